"""What discovery has found, stored a switch to a key, since rules are compiled from it."""

from collections.abc import Mapping

from flowrules.wiring import Attachment
from netmodel.queues import Queue
from ryu_apps.core.known_network import Measures
from ryu_apps.core.topology import PortState, SwitchState, Topology
from ryu_apps.store.schema import StoredLink, StoredSwitch


def snapshot(topology: Topology) -> dict[str, StoredSwitch]:
    """Each switch as it is known now, by name."""
    switches: dict[str, StoredSwitch] = {
        name: {
            "dpid": switch.dpid,
            "tcam": switch.tcam,
            "up": switch.up,
            "queue_ids": sorted(topology.wiring.queues.get(name, ())),
            "ports": [{"number": n, "up": p.up, "mac": p.mac} for n, p in switch.ports.items()],
            "links": {},
            "hosts": {},
            "servers": {},
        }
        for name, switch in topology.switches.items()
    }
    wiring = topology.wiring
    for (near, far), port in wiring.ports.items():
        if (near, far) not in topology.forgotten:
            link: StoredLink = {
                "port": port,
                "up": topology.cable_is_up((near, far)),
                "cables": topology.cables.get((near, far), 1),
            }
            measures = topology.measures_of(near, far)
            if measures.longer_us and not topology.gives_delay(near, far):
                link["delay_us"] = measures.longer_us
            if measures.mtu:
                link["mtu"] = measures.mtu
            switches[near]["links"][far] = link
    for name, host in wiring.hosts.items():
        if name in topology.former_hosts:
            continue
        switches[host.switch]["hosts"][name] = {
            "port": host.port,
            "ip": host.ip,
            "mac": host.mac,
            "vlan": host.vlan,
            "present": name in topology.hosts_at((host.switch, host.port)),
        }
        if joined := wiring.joined.get(name):
            switches[host.switch]["hosts"][name]["joined"] = sorted(joined)
    for server in topology.declared.servers:
        if server.switch in switches and server.name in wiring.servers:
            switches[server.switch]["servers"][server.name] = {
                "port": wiring.servers[server.name],
                "up": topology.server_is_up(server),
                "probed": server.name in topology.probed,
            }
    return switches


def recall(topology: Topology, stored: Mapping[str, StoredSwitch], needed: set[str]) -> None:
    """Fill a new topology with what was stored, unless the network file now contradicts it.

    Each switch is down until it connects. One that was down, and is not `needed`, is forgotten.
    """
    kept = {
        name: switch
        for name, switch in stored.items()
        if (switch["up"] or name in needed) and topology.name_of(switch["dpid"]) == name
    }
    tcams = {switch.name: switch.tcam for switch in topology.declared.switches}
    for name, switch in kept.items():
        ports = {port["number"]: PortState(port["up"], port["mac"]) for port in switch["ports"]}
        tcam = min(switch["tcam"], tcams.get(name, switch["tcam"]))
        topology.switches[name] = SwitchState(switch["dpid"], tcam, ports=ports)
        older = [Queue.RESERVED, Queue.EXPRESS] if switch.get("queues") else []
        if queues := switch.get("queue_ids", older):
            topology.wiring.queues[name] = frozenset(queues)
        for far, link in switch["links"].items():
            if far in kept and (back := kept[far]["links"].get(name)):
                topology.wiring.ports[name, far] = link["port"]
                if link.get("cables", 1) > 1:
                    topology.cables[name, far] = link["cables"]
                if link["up"]:
                    topology.heard[name, link["port"]] = far, back["port"]
                if name < far:
                    delay_us = None if topology.gives_delay(name, far) else link.get("delay_us")
                    measures = Measures(delay_us, delay_us, link.get("mtu"))
                    topology.set_measures({(name, far): measures})
        for host in switch["hosts"].values():
            place = Attachment(name, host["port"], host["ip"], host["mac"], host.get("vlan"))
            if topology.agrees_with_file(place):
                host_name = topology.host_name(place.ip)
                topology.recall_host(host_name, place, host["present"])
                if "joined" in host:
                    topology.wiring.joined[host_name] = frozenset(host["joined"])
    for server in topology.declared.servers:
        if server.switch in kept and (seen := kept[server.switch]["servers"].get(server.name)):
            topology.wiring.servers.setdefault(server.name, seen["port"])
            if seen.get("probed"):
                topology.probed.add(server.name)
    topology.changed()
