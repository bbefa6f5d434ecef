"""Walk a packet through flow tables, as the switches would."""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from flowrules.rules import (
    ANY_PORT,
    FIELD_ORDER,
    IN_PORT,
    POP_VLAN,
    TAGGED,
    Action,
    Flow,
    Group,
    Rule,
    spell,
)
from flowrules.traffic import Traffic
from flowrules.wiring import Attachment, Wiring
from netmodel.agents import side_mac, side_of
from netmodel.api import HopView
from netmodel.placement import Instance
from netmodel.ports import Ports, span

Packet = dict[str, int | str]
Port = tuple[str, int]

_MOST_HOPS = 4096


class Delivery(NamedTuple):
    """A packet as a host receives it."""

    host: str
    packet: Packet


class Walk(NamedTuple):
    """Each table lookup on the way, each copy that reaches a host, and the instances passed."""

    hops: list[HopView]
    deliveries: list[Delivery]
    visits: list[Instance]


def sample(traffic: Traffic, in_port: int, vlan: int | None = None) -> Packet:
    """One packet of `traffic`. What it leaves open takes a value that requests seldom name."""
    source, destination = (str(IPv4Network(end)[-1]) if "/" in end else end for end in traffic[:2])
    src_port = span(traffic.src_port)[0] if traffic.src_port else None
    dst_port = span(traffic.dst_port)[0] if traffic.dst_port else None
    one = Traffic(source, destination, traffic.protocol, src_port, dst_port, dscp=traffic.dscp or 0)
    (match,) = one.matches_on(in_port, vlan)
    return {"eth_dst": "00:00:00:00:00:00", "ip_proto": 253, **dict(match)}


def samples_of(traffic: Traffic) -> Iterator[Traffic]:
    """Endless random parts of `traffic`, each with exact addresses and no range of ports."""
    chance = random.Random(0)

    def address(end: str) -> str:
        network = IPv4Network(end)
        return str(network[chance.randrange(network.num_addresses)])

    def port(ports: Ports | None) -> int | None:
        return chance.randint(*span(ports)) if ports else None

    while True:
        src_port, dst_port = port(traffic.src_port), port(traffic.dst_port)
        ends = address(traffic.source), address(traffic.destination)
        dscp = chance.randrange(64) if traffic.dscp is None else traffic.dscp
        yield Traffic(*ends, traffic.protocol, src_port, dst_port, traffic.sender, dscp)


def _matches(flow: Flow, packet: Packet) -> bool:
    return all(
        (have := packet.get(field)) == value or (have is not None and _within(have, value))
        for field, value in flow.match
    )


@lru_cache(maxsize=65_536)
def _within(have: int | str, masked: int | str) -> bool:
    value, _, mask = str(masked).partition("/")
    return bool(mask) and not (_number(str(have)) ^ _number(value)) & _number(mask)


def _number(text: str) -> int:
    return (
        int(IPv4Address(text))
        if "." in text
        else int(text.replace(":", ""), 16 if ":" in text else 10)
    )


class Tracer:
    """Follows packets through `tables`, which gives the rules of a switch when asked.

    Each of `instances` hands a packet back. One that has addresses is a balancer, and is followed
    to each of them. What else a function does to a packet is no matter to the switches.
    """

    def __init__(
        self,
        tables: Callable[[str], Iterable[Rule]],
        wiring: Wiring,
        is_up: Callable[[str, int], bool] = lambda switch, port: True,
        instances: Mapping[Instance, Sequence[str]] | None = None,
    ) -> None:
        self._backends = instances or {}
        self._instances = {
            (i.switch, wiring.servers[i.server], i.number): i for i in self._backends
        }
        self._tables = tables
        self._is_up = is_up
        self._rules: dict[str, list[Rule]] = {}
        self._peers = {(a, port): (b, wiring.ports[b, a]) for (a, b), port in wiring.ports.items()}
        self._hosts: dict[Port, dict[str, Attachment]] = {}
        #: The last flow that the last walk met at each hop; None where it met none.
        self.met: list[Flow | None] = []
        for name, host in wiring.hosts.items():
            self._hosts.setdefault((host.switch, host.port), {})[name] = host

    def walk(self, switch: str, packet: Packet) -> Walk:
        """Follow a packet that enters `switch` on its `in_port`. A loop ends the walk."""
        walk, self.met = Walk([], [], []), []
        queue = deque([(switch, packet)])
        while queue and len(walk.hops) < _MOST_HOPS:
            switch, packet = queue.popleft()
            hop: HopView = {
                "switch": switch,
                "in_port": int(packet["in_port"]),
                "actions": [],
                "to": [],
            }
            walk.hops.append(hop)
            self.met.append(None)
            for port, copy in self._forward(switch, packet, hop["actions"]):
                if not self._is_up(switch, port):
                    hop["to"].append(f"port {port} (down)")
                elif peer := self._peers.get((switch, port)):
                    hop["to"].append(peer[0])
                    queue.append((peer[0], {**copy, "in_port": peer[1]}))
                elif visit := self._visit(switch, port, copy):
                    hop["to"].append(f"{visit[0].name} on {visit[0].server}")
                    walk.visits.append(visit[0])
                    queue += [(switch, returned) for returned in visit[1]]
                elif hosts := self._hearers(switch, port, copy):
                    for name in hosts:
                        hop["to"].append(name)
                        walk.deliveries.append(Delivery(name, copy))
                else:
                    hop["to"].append(f"port {port}")
        return walk

    def _hearers(self, switch: str, port: int, packet: Packet) -> list[str]:
        """The hosts behind a port that a packet is addressed to, or else all on its VLAN."""
        hosts = {
            name: host
            for name, host in self._hosts.get((switch, port), {}).items()
            if packet.get("vlan_vid", 0) == (TAGGED | host.vlan if host.vlan else 0)
        }
        addressed = [name for name, host in hosts.items() if host.mac == packet["eth_dst"]]
        owners = [name for name in addressed if hosts[name].ip == packet.get("ipv4_dst")]
        return owners or addressed or list(hosts)

    def _visit(
        self, switch: str, port: int, packet: Packet
    ) -> tuple[Instance, list[Packet]] | None:
        number, side = side_of(str(packet["eth_dst"])) or (0, None)
        if (instance := self._instances.get((switch, port, number))) is None:
            return None
        returned = {
            **packet,
            "in_port": port,
            "eth_dst": packet.get("eth_src", ""),
            "eth_src": side_mac(number, "east" if side == "west" else "west"),
        }
        backends = self._backends[instance] if side == "west" else ()
        return instance, [{**returned, "ipv4_dst": address} for address in backends] or [returned]

    def _forward(
        self, switch: str, packet: Packet, log: list[str], table: int = 0
    ) -> Iterator[tuple[int, Packet]]:
        if switch not in self._rules:
            self._rules[switch] = list(self._tables(switch))
        matching = (
            rule
            for rule in self._rules[switch]
            if isinstance(rule, Flow) and rule.table == table and _matches(rule, packet)
        )
        flow = self.met[-1] = max(matching, key=lambda flow: flow.priority, default=None)
        if flow is None or not flow.actions:
            log.append("drop")
            return
        if flow.meter:
            log.append(f"meter:{flow.meter}")
        yield from self._apply(switch, flow.actions, dict(packet), log)

    def _apply(
        self, switch: str, actions: tuple[Action, ...], packet: Packet, log: list[str]
    ) -> Iterator[tuple[int, Packet]]:
        for action in actions:
            log.append(spell(action))
            name, value = action
            if name == "group":
                for bucket in self._buckets(switch, int(value)):
                    yield from self._apply(switch, bucket, dict(packet), log)
            elif name == "goto_table":
                yield from self._forward(switch, packet, log, int(value))
            elif action == POP_VLAN:
                packet["vlan_vid"] = 0
            elif name in FIELD_ORDER:
                packet[name] = value
            elif name == "output" and value != packet["in_port"]:
                yield int(packet["in_port"] if value == IN_PORT else value), dict(packet)

    def _buckets(self, switch: str, group_id: int) -> list[tuple[Action, ...]]:
        for rule in self._rules[switch]:
            if isinstance(rule, Group) and rule.id == group_id:
                live = [
                    bucket.actions
                    for bucket in rule.buckets
                    if bucket.watch_port == ANY_PORT or self._is_up(switch, bucket.watch_port)
                ]
                return live if rule.type == "all" else live[:1]
        return []
