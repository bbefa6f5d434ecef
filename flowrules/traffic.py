"""Which packets belong to a request, and whether two requests claim the same ones."""

from bisect import bisect_left, insort
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Network
from itertools import chain, product
from typing import NamedTuple

from flowrules.pattern_table import Pattern, PatternTable
from flowrules.prefix_tree import Prefix, PrefixTree
from flowrules.rules import IPV4, TAGGED, Match
from netmodel.window import ALWAYS, Window

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}


class Traffic(NamedTuple):
    """A set of IPv4 packets. None matches anything, and an address may be a prefix.

    Only a set that was asked for with a prefix has a `sender`: the address of the host, such as a
    router, that hands the packets to its switch.
    """

    source: str
    destination: str
    protocol: str | None = None
    src_port: int | None = None
    dst_port: int | None = None
    sender: str | None = None

    @property
    def host(self) -> str:
        """The address of the host that the packets come in from."""
        return self.sender or self.source

    def replies(self) -> "Traffic":
        """The packets that answer these."""
        return Traffic(self.destination, self.source, self.protocol, self.dst_port, self.src_port)

    def overlaps(self, other: "Traffic") -> bool:
        """Whether some packet is in both sets, wherever it comes in."""
        return self._compare(other, IPv4Network.overlaps) and all(
            a is None or b is None or a == b for a, b in zip(self[2:5], other[2:5], strict=True)
        )

    def covers(self, other: "Traffic") -> bool:
        """Whether every packet of the other set is in this one."""
        return self._compare(other, IPv4Network.supernet_of) and all(
            a in (None, b) for a, b in zip(self[2:5], other[2:5], strict=True)
        )

    def _compare(self, other: "Traffic", test: Callable[..., bool]) -> bool:
        ends = (self.source, other.source), (self.destination, other.destination)
        return all(a == b or test(IPv4Network(a), IPv4Network(b)) for a, b in ends)

    def match(self, in_port: int, vlan: int | None = None) -> Match:
        """The OpenFlow match for these packets arriving on one port."""
        match: Match = (("in_port", in_port), ("eth_type", IPV4))
        if vlan:
            match += (("vlan_vid", TAGGED | vlan),)
        if self.protocol:
            match += (("ip_proto", PROTOCOLS[self.protocol]),)
        for field, address in ("ipv4_src", self.source), ("ipv4_dst", self.destination):
            if "/" not in address:
                match += ((field, address),)
            elif not address.endswith("/0"):
                match += ((field, IPv4Network(address).with_netmask),)
        if self.src_port:
            match += ((f"{self.protocol}_src", self.src_port),)
        if self.dst_port:
            match += ((f"{self.protocol}_dst", self.dst_port),)
        return match

    def __str__(self) -> str:
        source = f"{self.source}:{self.src_port}" if self.src_port else self.source
        target = f"{self.destination}:{self.dst_port}" if self.dst_port else self.destination
        return f"{self.protocol or 'ip'} {source} -> {target}"


#: A protocol, a source port and a destination port, as claims are filed. 0 is one left out.
_Fields = tuple[str | int | None, int | None, int | None]
#: A set that keeps its order.
_Filed = dict[Traffic, None]

_NETMASKS = [2**32 - 2 ** (32 - length) for length in range(33)]


class Claims:
    """The traffic that requests have claimed. A query leaves nothing behind.

    A query for two exact addresses is the usual one, and takes no longer as the claims grow. It
    finds exact claims by hashing, and claims with a prefix in trees of their sources and their
    destinations. A query with a prefix scans a compact table of all claims.

    The same packets may be claimed twice, on their way to a router and from it. So claims overlap
    only if their hosts are in one `place`, and their windows overlap too.
    """

    def __init__(self, place: Callable[[str], Hashable] = str) -> None:
        self._place = place
        self._exact: dict[tuple[str, str], dict[_Fields, _Filed]] = {}
        self._prefixed: dict[_Fields, PrefixTree[PrefixTree[_Filed]]] = {}
        self._all: PatternTable[Traffic] = PatternTable()
        #: The (start, end, request) of each claim, in order.
        self._turns: dict[Traffic, list[tuple[float, float, str]]] = {}

    def holder(
        self, wanted: Iterable[Traffic], window: Window = ALWAYS, besides: str | None = None
    ) -> tuple[str, Traffic] | None:
        """A request, `besides` one, whose traffic overlaps any of `wanted`; with that traffic."""
        for traffic in wanted:
            for held in self.holders(traffic, window):
                if held[0] != besides:
                    return held
        return None

    def holders(self, wanted: Traffic, window: Window = ALWAYS) -> Iterator[tuple[str, Traffic]]:
        """Each claim that overlaps, with its request."""
        if _is_exact(wanted):
            overlapping = self._containing(wanted)
        else:
            overlapping = self._all.overlapping(_pattern(wanted))
        place = self._place
        for traffic in overlapping:
            if traffic.host == wanted.host or place(traffic.host) == place(wanted.host):
                for request_id in self._during(traffic, window):
                    yield request_id, traffic

    def _containing(self, wanted: Traffic) -> Iterator[Traffic]:
        """The claimed traffic that overlaps some between two exact addresses."""
        exact = self._exact.get(wanted[:2], {})
        if not (exact or self._prefixed):
            return
        for fields in _sought_under(wanted):
            if fields in exact:
                yield from reversed(exact[fields])
            if fields in self._prefixed:
                source, destination = _prefix(wanted.source)[0], _prefix(wanted.destination)[0]
                for destinations in self._prefixed[fields].containing(source):
                    for filed in destinations.containing(destination):
                        yield from reversed(filed)

    def _during(self, traffic: Traffic, window: Window) -> Iterator[str]:
        """The requests that claim this traffic within a window.

        Claims do not overlap in time, except that the earliest may overrun into later ones.
        """
        turns = self._turns[traffic]
        first = max(0, bisect_left(turns, (window.start,)) - 1)
        for i in chain(range(min(first, 1)), range(first, bisect_left(turns, (window.end,)))):
            if turns[i][1] > window.start:
                yield turns[i][2]

    def add(self, request_id: str, claimed: Iterable[Traffic], window: Window = ALWAYS) -> None:
        """Record a request's claims."""
        for traffic in claimed:
            if traffic not in self._turns:
                self._file(traffic)
            insort(self._turns.setdefault(traffic, []), (*window, request_id))

    def remove(self, request_id: str, claimed: Iterable[Traffic], window: Window = ALWAYS) -> None:
        """Forget claims made earlier."""
        for traffic in claimed:
            turns = self._turns[traffic]
            del turns[bisect_left(turns, (*window, request_id))]
            if not turns:
                del self._turns[traffic]
                self._all.remove(traffic)
                if _is_exact(traffic):
                    self._forget_exact(traffic)
                else:
                    self._forget_prefixed(traffic)

    def _file(self, traffic: Traffic) -> None:
        self._all.add(traffic, _pattern(traffic))
        if _is_exact(traffic):
            exact = self._exact.setdefault(traffic[:2], {})
            for fields in _filed_under(traffic):
                exact.setdefault(fields, {})[traffic] = None
            return
        source, destination = _prefix(traffic.source), _prefix(traffic.destination)
        for fields in _filed_under(traffic):
            sources = self._prefixed.setdefault(fields, PrefixTree())
            sources.ensure(source, PrefixTree).ensure(destination, dict)[traffic] = None

    def _forget_exact(self, traffic: Traffic) -> None:
        exact = self._exact[traffic[:2]]
        for fields in _filed_under(traffic):
            del exact[fields][traffic]
            if not exact[fields]:
                del exact[fields]
        if not exact:
            del self._exact[traffic[:2]]

    def _forget_prefixed(self, traffic: Traffic) -> None:
        source, destination = _prefix(traffic.source), _prefix(traffic.destination)
        for fields in _filed_under(traffic):
            sources = self._prefixed[fields]
            destinations = sources.ensure(source, PrefixTree)
            filed = destinations.ensure(destination, dict)
            del filed[traffic]
            if not filed:
                destinations.remove(destination)
            if not destinations:
                sources.remove(source)
            if not sources:
                del self._prefixed[fields]


def _filed_under(claim: Traffic) -> tuple[_Fields, ...]:
    """A claim's fields for each shape of match that may ask. A port needs a protocol.

    A field that the asking match leaves out cannot rule an overlap out, so it is left out here too.
    """
    _, _, protocol, src_port, dst_port, _ = claim
    return (
        (0, 0, 0),
        (protocol, 0, 0),
        (protocol, src_port, 0),
        (protocol, 0, dst_port),
        (protocol, src_port, dst_port),
    )


def _sought_under(wanted: Traffic) -> Iterator[_Fields]:
    """For each field that a match gives, a claim that overlaps has the same or None."""
    _, _, protocol, src_port, dst_port, _ = wanted
    return product(
        (protocol, None) if protocol else (0,),
        (src_port, None) if src_port else (0,),
        (dst_port, None) if dst_port else (0,),
    )


def _is_exact(traffic: Traffic) -> bool:
    return "/" not in traffic.source and "/" not in traffic.destination


@lru_cache(maxsize=1024)
def _prefix(end: str) -> Prefix:
    """Several times quicker than `ipaddress`, and the text has been checked already."""
    address, _, length = end.partition("/")
    return int.from_bytes(map(int, address.split("."))), int(length or 32)


def _pattern(traffic: Traffic) -> Pattern:
    """One word has the two addresses, and the other the protocol and the two ports."""
    source, source_length = _prefix(traffic.source)
    destination, destination_length = _prefix(traffic.destination)
    address_mask = _NETMASKS[source_length] << 32 | _NETMASKS[destination_length]
    fields = field_mask = 0
    if traffic.protocol:
        fields, field_mask = PROTOCOLS[traffic.protocol] << 32, 0xFF << 32
    if traffic.src_port:
        fields |= traffic.src_port << 16
        field_mask |= 0xFFFF << 16
    if traffic.dst_port:
        fields |= traffic.dst_port
        field_mask |= 0xFFFF
    return source << 32 | destination, address_mask, fields, field_mask
