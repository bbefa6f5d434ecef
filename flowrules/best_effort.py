"""The rules that carry what no request claims: a learning switch's, on a spanning tree."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from flowrules import numbering
from flowrules.circuit import Circuit
from flowrules.rules import BEST_EFFORT_TABLE, IGMP, IPV4, Action, Flow, Match, Rule
from flowrules.wiring import Attachment, Wiring
from netmodel.demand import Demand

#: A port's entry has its role as its priority, so the roles can be read back from a switch.
_EDGE, _TREE, _BLOCKED = 10, 11, 200
_HOST, _NO_HOST, _RESERVED = 100, 50, 400
#: Each request's guards have a priority of their own, since two may need the same one.
_FIRST_GUARD = 500
#: The addresses that no bridge passes on (IEEE 802.1D): those of STP, PAUSE, LACP and 802.1X.
_LINK_LOCAL = "01:80:c2:00:00:00/ff:ff:ff:ff:ff:f0"


class Roles(NamedTuple):
    """A switch's ports: to hosts, on the tree, and to any other switch or to a server."""

    edge: frozenset[int] = frozenset()
    tree: frozenset[int] = frozenset()
    blocked: frozenset[int] = frozenset()

    @property
    def open(self) -> frozenset[int]:
        """The ports that frames may leave by."""
        return self.edge | self.tree

    @classmethod
    def of(cls, rules: Iterable[Rule]) -> "Roles":
        """The roles that some rules were made from."""
        flows = [rule for rule in rules if isinstance(rule, Flow) and rule.match]
        ports = [(f.priority, int(f.match[0][1])) for f in flows if f.match[0][0] == "in_port"]
        return cls(*(frozenset(n for p, n in ports if p == r) for r in (_EDGE, _TREE, _BLOCKED)))


def best_effort_rules(
    switch: str, roles: Roles, ports: Mapping[Attachment, int], routing: bool
) -> Iterator[Flow]:
    """A frame leaves by the port towards its host, or else by every open port.

    With `routing`, a packet that is sent to a gateway goes to the host that has its address.
    """

    def flow(priority: int, match: Match, *actions: Action) -> Flow:
        cookie = numbering.cookie(numbering.BEST_EFFORT)
        return Flow(switch, priority, match, actions, cookie, table=BEST_EFFORT_TABLE)

    # Drop reserved MACs, so that no host can forge a label, reach an instance or jump a queue.
    for field in ("eth_dst", "eth_src"):
        yield flow(_RESERVED, ((field, numbering.RESERVED_MACS),))
    yield flow(_RESERVED, (("eth_dst", _LINK_LOCAL),))
    for mac in (numbering.CONTROLLER_MAC, numbering.VIRTUAL_MAC):
        yield flow(_NO_HOST, (("eth_dst", mac),))
    flood = [("output", port) for port in sorted(roles.open)]
    for priority, members in zip((_EDGE, _TREE, _BLOCKED), roles, strict=True):
        for port in sorted(members):
            yield flow(priority, (("in_port", port),), *(flood if priority != _BLOCKED else ()))
    by_mac: dict[str, set[int]] = {}
    for host, port in ports.items():
        by_mac.setdefault(host.mac, set()).add(port)
        if routing:
            match = ("eth_dst", numbering.VIRTUAL_MAC), ("eth_type", IPV4), ("ipv4_dst", host.ip)
            yield flow(_HOST, match, ("eth_dst", host.mac), ("output", port))
    for mac, (port, *others) in by_mac.items():
        if not others:
            yield flow(_HOST, (("eth_dst", mac),), ("output", port))


def guard_rules(circuit: Circuit, demand: Demand, wiring: Wiring) -> list[Rule]:
    """Entries that keep a request's packets out of best effort, whether or not it has a route.

    They are at both ends, so a host that moves or is impersonated does not get round them.
    """
    source, rules = demand.source, list[Rule]()
    priority, cookie = _FIRST_GUARD + circuit.serial, numbering.cookie(circuit.serial)
    if circuit.serial in numbering.WIDE_SERIALS:  # the priorities have run out
        priority, cookie = _FIRST_GUARD, numbering.cookie(numbering.SHARED)
    sent = [(circuit.traffic, source, () if circuit.multicast else demand.receivers)]
    sent += [(t, r, (source,)) for t, r in zip(circuit.replies, demand.receivers, strict=False)]
    for traffic, sender, receivers in sent:
        matches = traffic.matches()
        if traffic.sender and sender.name in wiring.hosts:  # a prefix: match its router's MAC too
            router = "eth_src", wiring.hosts[sender.name].mac
            matches, receivers = [(router, *match) for match in matches], ()
        # A switch sees port 0 in a fragment.
        fragments = tuple((f, 0 if f.startswith(("tcp", "udp")) else v) for f, v in matches[0])
        rules += [
            Flow(end.switch, priority, fields, (), cookie, table=BEST_EFFORT_TABLE)
            for end in (sender, *receivers)
            for fields in (*matches, fragments)
        ]
    if circuit.igmp:  # under IGMPv2, a host that hears another's report leaves out its own
        reports = ("eth_type", IPV4), ("ip_proto", IGMP), ("ipv4_dst", circuit.traffic.destination)
        rules += [
            Flow(end.switch, priority, reports, (), cookie, table=BEST_EFFORT_TABLE)
            for end in demand.audience
        ]
    return list(dict.fromkeys(rules))
