"""A network as JSON arguments for a Mininet Topo, which `topos.py` reads on the system's Python."""

import json
import sys
from typing import Any

from mininet_topos.cabling import Cable, wire
from mininet_topos.from_topo import MOST_SHAPED_MBPS
from netmodel.errors import SluiceError
from netmodel.files.text import collecting_notices
from sluice.networks import load_network


def layout(spec: str) -> dict[str, list[Any]]:
    """The options of each `addSwitch`, `addHost` and `addLink`, and notices for the user."""
    with collecting_notices() as collected:
        network = load_network(spec).with_hosts()
    if not network.switches:
        raise SluiceError(f"{spec}: the network has no switches")
    tagged = [host for host in network.hosts if host.vlan]
    # Tagged hosts may share a port. Only one can have it here: the untagged one, if there is one.
    untagged_last = sorted(network.hosts, key=lambda host: not host.vlan)
    by_port = {(host.switch, host.port or host.name): host for host in untagged_last}
    hosts = {h.name: h for h in network.hosts if by_port[h.switch, h.port or h.name] is h}
    wiring = wire(network.model_copy(update={"hosts": tuple(hosts.values())}))
    cables = [c for c in wiring.cables if c.b.node in hosts or c.b.node in network.dpids]

    notices = list(collected)
    if network.servers or tagged:
        notices.append(
            "servers and VLAN tags need `sluice lab`, and are left out"
            f" (servers: {len(network.servers)}, tagged hosts: {len(tagged)})"
        )
    if fast := sum((cable.mbps or 0) > MOST_SHAPED_MBPS for cable in cables):
        notices.append(f"links above {MOST_SHAPED_MBPS} Mbit/s, which TCLink cannot shape: {fast}")
    return {
        "switches": [
            {"name": wiring.aliases[name], "dpid": f"{dpid:016x}"}
            for name, dpid in network.dpids.items()
        ],
        "hosts": [
            {
                "name": wiring.aliases[end.node],
                "ip": f"{network.addresses[end.node]}/32",
                "defaultRoute": f"dev {end.interface}",  # every address and group is on the link
            }
            | ({"mac": mac} if (mac := hosts[end.node].mac) else {})
            for end in (cable.b for cable in cables)
            if end.node in hosts
        ],
        "links": [_link(cable, wiring.aliases) for cable in cables],
        "notices": notices,
    }


def _link(cable: Cable, aliases: dict[str, str]) -> dict[str, Any]:
    a, b = cable.a, cable.b
    link: dict[str, Any] = {"node1": aliases[a.node], "node2": aliases[b.node]}
    link |= {"port1": a.port, "port2": b.port}
    # A faster link goes unshaped: held to the maximum, it would drop what was admitted.
    if cable.mbps and cable.mbps <= MOST_SHAPED_MBPS:
        link["bw"] = cable.mbps
    if cable.delay_ms:
        link["delay"] = f"{cable.delay_ms:.10g}ms"
    return link


if __name__ == "__main__":
    try:
        print(json.dumps(layout(sys.argv[1])))
    except SluiceError as error:
        sys.exit(f"sluice: {error}")
