"""What the controller shows: the topology, the instances, and a switch's tables."""

from collections import Counter

from algorithms.books import Books
from algorithms.ledger import Ledger
from flowrules import numbering
from flowrules.rules import ANY_PORT, Flow, Group, spell
from flowrules.text import buckets_text, flow_text
from netmodel.api import InstancesView, Status, SwitchView, TablesView, TopologyView
from netmodel.placement import Instance, link_between
from netmodel.tenants import Tenant
from netmodel.units import to_mbps, to_ms
from ryu_apps.core.channel import Counters
from ryu_apps.core.core import Core
from ryu_apps.core.fleet import Fleet
from ryu_apps.core.records import visible
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.tables import (
    is_ours,
    read_group_counters,
    read_meter_counters,
    read_rules,
)

_OWNERS = {
    None: "foreign",
    numbering.SYSTEM: "system",
    numbering.SHARED: "shared",
    numbering.BEST_EFFORT: "best-effort",
}


async def _booked_by(core: Core, tenant: Tenant | None) -> Books:
    if tenant is None:
        return core.ledger
    own = Ledger(core.topology.known())
    async for request_id, placement in core.loop.paced(list(core.ledger.placements.items())):
        if (record := core.view.records.get(request_id)) and visible(record, tenant.name):
            own.reserve(request_id, placement, force=True)
    return own


async def topology_view(core: Core, tenant: Tenant | None = None) -> TopologyView:
    """The network as discovered, with what is booked now. A tenant sees its own part of that."""
    ledger = await _booked_by(core, tenant)
    topology, closed = core.topology, core.ledger.closed
    usage, allowed = ledger.usage, topology.hosts_of(tenant) if tenant else None
    ports = topology.wiring.ports
    declared = topology.declared_hosts
    instances = Counter(instance.server for instance in ledger.instances)

    def booked(*resource: str) -> float:
        return to_mbps(usage(*resource)[0])

    def measured_ms(a: str, b: str) -> float | None:
        delay_us = topology.measures_of(a, b).delay_us
        return None if delay_us is None else round(to_ms(delay_us), 2)

    def status(up: bool, down: bool) -> Status:
        return "up" if up else "down" if down else "unknown"

    # A switch that cannot be reached is down if it has neighbours, and all say that of its links.
    linked = {a for a, _ in ports}
    cut_off = linked - {a for a, b in ports if topology.cable_is_up((a, b))}
    switches: list[SwitchView] = [
        {
            "name": name,
            "dpid": s.dpid,
            "up": s.up,
            "status": status(s.up, name in cut_off),
            "closed": name in closed,
            "entries": usage("table", name)[0],
            "tcam": s.tcam,
        }
        for name, s in sorted(topology.switches.items(), key=lambda item: item[1].dpid)
    ]
    positions = {switch.name: switch.position for switch in topology.declared.switches}
    for switch in switches:
        if position := positions.get(switch["name"]):
            switch["position"] = list(position)

    return {
        "duplex": topology.declared.duplex,
        "switches": switches,
        "links": [
            {
                "a": link.a,
                "b": link.b,
                "a_port": ports[link.a, link.b],
                "b_port": ports[link.b, link.a],
                "up": topology.link_is_up(link),
                "status": status(
                    topology.link_is_up(link), not topology.cable_is_up((link.a, link.b))
                ),
                "closed": link_between(link.a, link.b) in closed,
                "mbps": link.mbps,
                "delay_ms": link.delay_ms,
                "measured_delay_ms": measured_ms(link.a, link.b),
                "mtu": link.mtu,
                "booked_ab_mbps": booked("link", link.a, link.b),
                "booked_ba_mbps": booked("link", link.b, link.a),
            }
            for link in topology.links()
        ],
        "hosts": [
            {
                "name": name,
                "ip": host.ip,
                "mac": host.mac,
                "vlan": host.vlan,
                "switch": host.switch,
                "port": host.port,
                "up": topology.host_is_up(name),
                "mbps": declared[name].mbps if name in declared else None,
                "booked_up_mbps": booked("uplink", name),
                "booked_down_mbps": booked("downlink", name),
            }
            for name, host in sorted(topology.wiring.hosts.items(), key=lambda h: (len(h[0]), h[0]))
            if allowed is None or name in allowed
        ],
        "servers": [
            {
                "name": server.name,
                "switch": server.switch,
                "port": topology.wiring.servers.get(server.name),
                "up": topology.server_is_up(server),
                "status": status(topology.server_is_up(server), topology.server_is_down(server)),
                "closed": server.name in closed,
                "mhz": server.mhz,
                "booked_mhz": usage("server", server.name)[0],
                "instances": instances[server.name],
            }
            for server in topology.declared.servers
        ],
    }


async def instances_view(core: Core, fleet: Fleet, tenant: str | None = None) -> InstancesView:
    """The instances that are booked, with counters read from their servers.

    A tenant sees those that it uses, and no counters of one that is shared.
    """
    counters, ledger = await fleet.counters(), core.ledger

    def users(instance: Instance) -> dict[str, int]:
        if tenant is None:
            return dict(ledger.instances[instance])
        loads = ((core.view.records.get(r), n) for r, n in ledger.instances[instance].items())
        return {record.name: kbps for record, kbps in loads if record and visible(record, tenant)}

    def carries(instance: Instance) -> bool:
        records = map(core.view.records.get, ledger.instances[instance])
        # The ledger is ahead of the record while a request is being installed.
        placements = [r.placement for r in records if r and r.placement] or [
            ledger.placements[request_id] for request_id in ledger.instances[instance]
        ]
        return any(instance in placement.route.instances for placement in placements)

    return {
        "instances": [
            {
                "id": instance.name,
                "function": instance.function,
                "server": instance.server,
                "role": "primary" if carries(instance) else "standby",
                "requests": list(loads),
                "pid": fleet.pid(instance),
                "mhz": instance.mhz,
                "booked_mbps": to_mbps(sum(loads.values())),
                "counters": {}
                if tenant and instance.shared
                else counters.get((instance.server, instance.number), {}),
            }
            for instance in sorted(ledger.instances, key=lambda instance: instance.number)
            if (loads := users(instance))
        ]
    }


async def tables_view(
    core: Core, channel: OpenFlowChannel, tenant: str | None = None
) -> TablesView:
    """Flows, groups, meters and their counters, read from the switch. A tenant gets its own."""
    switch, rules = channel.name, await read_rules(channel)
    group_counters = await read_group_counters(channel)
    meter_counters = await read_meter_counters(channel)
    view: TablesView = {"switch": switch, "flows": [], "groups": [], "meters": []}
    async for rule, counters in core.loop.paced(rules.items()):
        given = channel.as_given(rule)
        serial = numbering.owner(given) if given and is_ours(given) else None
        request = core.view.id_of(serial)
        if tenant:
            if not ((record := core.view.records.get(request or "")) and visible(record, tenant)):
                continue
            request = record.name
        if isinstance(rule, Flow):
            view["flows"].append(
                {
                    "request": request,
                    "owner": _OWNERS.get(serial, "request"),
                    "table": rule.table,
                    "priority": rule.priority,
                    "cookie": f"{rule.cookie:#x}",
                    "match": dict(rule.match),
                    "actions": list(map(spell, rule.actions)),
                    "meter": rule.meter or None,
                    "packets": counters.packets,
                    "bytes": counters.bytes,
                }
            )
            view["flows"][-1]["text"] = flow_text(view["flows"][-1])
        elif isinstance(rule, Group):
            counters = group_counters.get(rule.id, Counters())
            buckets = [
                [
                    *([] if b.watch_port == ANY_PORT else [f"watch:{b.watch_port}"]),
                    *map(spell, b.actions),
                ]
                for b in rule.buckets
            ]
            view["groups"].append(
                {
                    "request": request,
                    "id": rule.id,
                    "type": rule.type,
                    "buckets": buckets,
                    "packets": counters.packets,
                    "bytes": counters.bytes,
                }
            )
            view["groups"][-1]["text"] = buckets_text(view["groups"][-1])
        else:
            counters = meter_counters.get(rule.id, Counters())
            view["meters"].append(
                {
                    "request": request,
                    "id": rule.id,
                    "mbps": to_mbps(rule.kbps),
                    "burst_kbit": rule.burst_kbit,
                    "packets": counters.packets,
                    "bytes": counters.bytes,
                    "dropped_packets": counters.dropped_packets,
                    "dropped_bytes": counters.dropped_bytes,
                }
            )
    view["flows"].sort(key=lambda flow: (flow["table"], -flow["priority"], flow["cookie"]))
    return view
