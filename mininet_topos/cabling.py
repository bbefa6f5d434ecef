"""The names, port numbers and cables that a network gets in the lab."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from netmodel.errors import SluiceError
from netmodel.network import DEFAULT_BUFFER_MS, DEFAULT_MTU, Host, Network, Server

_SAFE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_LONGEST_INTERFACE = 15
#: A bridge is an interface too, and the kernel keeps these names for itself.
_KERNEL_NAME = re.compile(r"lo|all|default|(tunl|sit|gre|gretap|erspan|ip6tnl|ip6gre|ip6?_vti)0")


class _Run(NamedTuple):
    """A cable whose interfaces have no names yet. Each end is a node and its port."""

    a: tuple[str, int]
    b: tuple[str, int]
    mbps: float | None
    delay_ms: float
    buffer_ms: float
    mtu: int


@dataclass(frozen=True)
class End:
    """One end of a cable, on the node that the network calls `node`."""

    node: str
    port: int
    interface: str


@dataclass(frozen=True)
class Cable:
    """A cable between switches, or from a switch (`a`) to a host or server (`b`)."""

    a: End
    b: End
    mbps: float | None
    delay_ms: float
    #: The tag that the host's frames have at the switch.
    vlan: int | None = None
    buffer_ms: float = DEFAULT_BUFFER_MS
    mtu: int = DEFAULT_MTU


@dataclass(frozen=True)
class Cabling:
    """Every cable, and for each node an alias that is safe in a shell and in an interface name."""

    aliases: dict[str, str]
    cables: tuple[Cable, ...]


def wire(network: Network) -> Cabling:
    """Lay out a network. Hosts take a switch's lowest ports, then links, then servers."""
    taken: defaultdict[str, set[int]] = defaultdict(set)
    attached: list[Host | Server] = [*network.hosts, *network.servers]
    for node in attached:
        if node.port in taken[node.switch]:
            raise SluiceError(
                f"{node.name} shares port {node.port} of {node.switch}, and the lab gives each"
                " host a cable of its own; give it another port, or none"
            )
        if node.port:
            taken[node.switch].add(node.port)

    def plug(switch: str, port: int | None = None) -> tuple[str, int]:
        port = port or next(n for n in count(1) if n not in taken[switch])
        taken[switch].add(port)
        return switch, port

    edge_mtus = network.edge_mtus()

    def edge(node: Host | Server, mbps: float | None) -> _Run:
        near = plug(node.switch, node.port)
        return _Run(near, (node.name, 0), mbps, 0.0, DEFAULT_BUFFER_MS, edge_mtus[node.switch])

    runs = [edge(host, host.mbps) for host in network.hosts]
    runs += [
        _Run(plug(k.a), plug(k.b), mbps, k.delay_ms, k.buffer_ms, k.mtu or DEFAULT_MTU)
        for k in network.links
        for mbps in k.cables or [k.mbps]
    ]
    runs += [edge(server, None) for server in network.servers]

    prefixes = {s.name: "sw" for s in network.switches} | {n.name: "host" for n in attached}
    aliases = {}
    numbers = count(1)
    for name, prefix in prefixes.items():
        spare = (alias for n in numbers if (alias := f"{prefix}{n}") not in prefixes)
        aliases[name] = name if _is_safe(name, max(taken[name], default=0)) else next(spare)

    def end(node: str, port: int) -> End:
        return End(node, port, f"{aliases[node]}-eth{port}")

    vlans = {host.name: host.vlan for host in network.hosts}
    cables = (
        Cable(end(*a), end(*b), mbps, delay_ms, vlans.get(b[0]), buffer_ms, mtu)
        for a, b, mbps, delay_ms, buffer_ms, mtu in runs
    )
    return Cabling(aliases, tuple(cables))


def _is_safe(name: str, highest_port: int) -> bool:
    fits = len(f"{name}-eth{highest_port}") <= _LONGEST_INTERFACE
    return fits and bool(_SAFE_NAME.fullmatch(name)) and not _KERNEL_NAME.fullmatch(name)
