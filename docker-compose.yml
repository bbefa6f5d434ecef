# Choose one profile: `single`, or `standby` for etcd and two controllers. See docs/install.md.
# Chains need Linux 5.16 or later on the host, or in Docker's virtual machine. The lab checks that
# as it starts; without it, the lab says so in its log and carries plain requests only.

x-sluice: &sluice
  build: .
  init: true
  volumes:
    - state:/srv
    - sockets:/tmp  # where the lab's agents listen

# A controller trusts a lab's agents only if its switches connect from loopback, so every
# service joins the lab's network namespace.
x-beside-lab: &beside-lab
  <<: *sluice
  network_mode: service:lab
  restart: on-failure
  environment:
    SLUICE_TOKEN: ${SLUICE_TOKEN:?set it to a secret of 16 characters or more}

services:
  lab:
    <<: *sluice
    command: sluice lab mesh --no-prompt --controller 127.0.0.1:6653 --controller 127.0.0.1:6654
    privileged: true  # it makes network namespaces
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:8081:8081

  controller:
    <<: *beside-lab
    profiles: [single]
    command: sluice controller --network mesh --state /srv/controller --listen 0.0.0.0:8080

  etcd:
    <<: *beside-lab
    profiles: [standby]
    environment:
      ETCD_UNSUPPORTED_ARCH: arm64  # etcd 3.4 does not start on arm64 without it; amd64 ignores it
    command: etcd --data-dir /srv/etcd --auto-compaction-retention 1

  primary:
    <<: *beside-lab
    profiles: [standby]
    depends_on: [etcd]
    command: >-
      sluice controller --network mesh --state /srv/primary --etcd http://127.0.0.1:2379
      --listen 0.0.0.0:8080 --advertise http://127.0.0.1:8080

  standby:
    <<: *beside-lab
    profiles: [standby]
    depends_on: [etcd]
    command: >-
      sluice controller --network mesh --state /srv/standby --etcd http://127.0.0.1:2379
      --listen 0.0.0.0:8081 --advertise http://127.0.0.1:8081 --openflow 127.0.0.1:6654

volumes:
  state:
  sockets:
