# Alerts for Sluice. A `critical` one needs someone now, a `warning` soon, and `info` is for planning.
# Rules leave out `instance`, so that an alert is the same one whichever controller leads.
# Ids and tenants' names are users' text, so summaries quote them and put them in no command.
groups:
  - name: sluice-controller
    rules:
      # A standby answers /metrics with 503, so one target that is down means nothing.
      - alert: SluiceNoLeader
        expr: max without (instance) (up{job="sluice"}) == 0 or absent(up{job="sluice"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            No controller answers as the leader, so nothing is admitted or repaired. Read /healthz
            on each, and start any that is down. If one is ready, check Prometheus's target and token.

      - alert: SluiceNotReady
        expr: max without (instance) (sluice_ready) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            The leader is not ready. Read the status in its /healthz, which names what it waits for.

      - alert: SluiceWorkStuck
        expr: max without (instance) (sluice_stuck) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            Work is stuck, waiting for the {{ $labels.waiting_for }}. Read /healthz and the
            controller's log, and check the disk or etcd, the agent or the switch that is slow.

      - alert: SluiceRecordLosingLines
        expr: sum without (instance) (increase(sluice_record_lost_lines_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            The record has lost lines in the last 10 minutes. Check that its disk has room and keeps
            up, and read the controller's log.

      - alert: SluiceWebhookDroppingEvents
        expr: sum without (instance) (increase(sluice_webhook_dropped_events_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            Events for a webhook were dropped in the last 10 minutes. Check that its receiver
            answers, and read what it missed with `sluice events`.

  # A part that is drained may be down, since that is what a drain is for.
  - name: sluice-network
    rules:
      - alert: SluiceSwitchRefusing
        expr: max without (instance) (sluice_switch_refusing) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            Switch {{ $labels.switch }} refuses the controller. Read the reason under `refusing` in
            /healthz, and check that its table has room and that no other controller is its master.

      - alert: SluiceSwitchDown
        expr: max without (instance) (sluice_switch_up == 0 and sluice_switch_drained == 0)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            Switch {{ $labels.switch }} is not connected. Check its power and its connection to the
            controller, or drain it if this is planned.

      # sluice_link_drained has one direction of each link, so a link makes one alert. The links of
      # a switch that is down make none.
      - alert: SluiceLinkDown
        expr: |
          max without (instance) (
            (sluice_link_up == 0 and sluice_link_drained == 0)
            unless on (instance, from) label_replace(sluice_switch_up == 0, "from", "$1", "switch", "(.*)")
            unless on (instance, to) label_replace(sluice_switch_up == 0, "to", "$1", "switch", "(.*)")
          )
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            The link {{ $labels.from }} - {{ $labels.to }} is down. Check its cable and ports, and
            run `sluice doctor`, or drain it if this is planned.

      - alert: SluiceServerDown
        expr: max without (instance) (sluice_server_up == 0 and sluice_server_drained == 0)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            Server {{ $labels.server }} is down or cannot be reached. Check its agent, its cable and
            its switch, or drain it if this is planned.

      - alert: SluiceLinkNearlyFull
        expr: max without (instance) (sluice_link_booked_mbps / sluice_link_capacity_mbps) > 0.9
        for: 15m
        labels: {severity: info}
        annotations:
          summary: >-
            The link from {{ $labels.from }} to {{ $labels.to }} is {{ $value | humanizePercentage }}
            booked. Release what is not needed, run `sluice optimize`, or add capacity.

      - alert: SluiceTableNearlyFull
        expr: max without (instance) (sluice_switch_booked_entries / sluice_switch_capacity_entries) > 0.9
        for: 15m
        labels: {severity: info}
        annotations:
          summary: >-
            The table of switch {{ $labels.switch }} is {{ $value | humanizePercentage }} booked.
            Release what is not needed, use `--entries shared`, or raise its `tcam` if it has more.

      - alert: SluiceServerNearlyFull
        expr: max without (instance) (sluice_server_booked_mhz / sluice_server_capacity_mhz) > 0.9
        for: 15m
        labels: {severity: info}
        annotations:
          summary: >-
            Server {{ $labels.server }} is {{ $value | humanizePercentage }} booked. See what runs
            there with `sluice instances`, and share instances or add a server.

  # The operators' own requests have no `tenant`.
  - name: sluice-requests
    rules:
      # The code is left out, since it may change while the request stays degraded.
      - alert: SluiceRequestDegraded
        expr: max without (instance, code) (sluice_request_degraded)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            Request {{ printf "%q" $labels.id }}{{ with $labels.tenant }} of tenant {{ printf "%q" . }}{{ end }}
            is degraded, and carries nothing. `sluice request show` says what it lacks: mend that,
            make room, or release it.

      # A transfer that is degraded is at risk too, and has its alert already.
      - alert: SluiceRequestAtRisk
        expr: |
          max without (instance, code) (sluice_request_at_risk)
          unless max without (instance, code) (sluice_request_degraded)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Request {{ printf "%q" $labels.id }}{{ with $labels.tenant }} of tenant {{ printf "%q" . }}{{ end }}
            may not start, or not end in time. `sluice request show` says why: mend that, make room,
            or move its time.

      - alert: SluiceRequestFault
        expr: max without (instance) (sluice_request_fault)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Request {{ printf "%q" $labels.id }}{{ with $labels.tenant }} of tenant {{ printf "%q" . }}{{ end }}
            has the fault {{ $labels.code }}. Find the part at fault with `sluice request show` and
            `sluice doctor`, and mend or drain it.

      # A policy declines requests by design, so those do not count. `for` is longer than the range,
      # so one bad batch makes no alert.
      - alert: SluiceManyRejections
        expr: |
          (
            sum without (instance, state, reason) (
              increase(sluice_tenant_decisions_total{state="rejected", reason!="policy"}[10m])
            ) >= 10
          )
          / sum without (instance, state, reason) (increase(sluice_tenant_decisions_total[10m]))
          > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the new requests of
            {{ with $labels.tenant }}tenant {{ printf "%q" . }}{{ else }}the operators{{ end }} are
            rejected. Read why in `sluice events`, and add what they lack or have the client ask for less.

      - alert: SluiceTenantAtQuota
        expr: |
          max without (instance) (
            label_replace(sluice_tenant_booked_mbps / sluice_tenant_quota_mbps, "quota", "max_mbps", "", "")
            or label_replace(sluice_tenant_booked_mhz / sluice_tenant_quota_mhz, "quota", "max_mhz", "", "")
            or label_replace(
              sum without (state) (sluice_tenant_requests{state!="scheduled"}) / sluice_tenant_quota_requests,
              "quota", "max_requests", "", ""
            )
          ) >= 0.95
        for: 15m
        labels: {severity: info}
        annotations:
          summary: >-
            Tenant {{ printf "%q" $labels.tenant }} uses {{ $value | humanizePercentage }} of its
            {{ $labels.quota }}. Raise that in the tenants file, or have it release what it does not need.
