"""Which packets belong to a request, and whether two requests claim the same ones."""

from bisect import bisect_left, insort
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Network
from itertools import chain, product
from typing import NamedTuple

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


#: Which of protocol, source port and destination port a match may give. A port needs a protocol.
_SHAPES = ((0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 0, 1), (1, 1, 1))


#: The lengths of a source and a destination prefix.
_Lengths = tuple[int, int]
_EXACT = 32, 32
_Index = dict[Hashable, dict[Traffic, None]]


class Claims:
    """The traffic that requests have claimed. No operation takes longer as the claims grow.

    A claim is filed once for each shape of match that may ask about it, under the fields that
    this shape gives. A field that the shape leaves open cannot rule an overlap out. Likewise it is
    filed under as much of its addresses as each shorter prefix that has asked about it gives.

    The same packets may be claimed twice, on their way to a router and from it. So claims overlap
    only if their hosts are in one `place`, and their windows overlap too.
    """

    def __init__(self, place: Callable[[str], Hashable] = str) -> None:
        self._place = place
        #: By the lengths of the claims, and then by the lengths that they are cut to.
        self._indexes: dict[_Lengths, dict[_Lengths, _Index]] = {}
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
        asked, place = _lengths(wanted), self._place
        for held, indexes in self._indexes.items():
            cut = held if asked == _EXACT else (min(held[0], asked[0]), min(held[1], asked[1]))
            if cut not in indexes:
                indexes[cut] = {}
                for claims in indexes[held].values():
                    for traffic in claims:
                        _file(indexes[cut], cut, traffic)
            ends = _ends(wanted, cut)
            for key in product(*((field, None) if field else (0,) for field in wanted[2:5])):
                for traffic in reversed(indexes[cut].get((ends, *key), {})):
                    if traffic.host == wanted.host or place(traffic.host) == place(wanted.host):
                        yield from ((r, traffic) for r in self._during(traffic, window))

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
                held = _lengths(traffic)
                for cut, index in self._indexes.setdefault(held, {held: {}}).items():
                    _file(index, cut, traffic)
            insort(self._turns.setdefault(traffic, []), (*window, request_id))

    def remove(self, request_id: str, claimed: Iterable[Traffic], window: Window = ALWAYS) -> None:
        """Forget claims made earlier."""
        for traffic in claimed:
            turns = self._turns[traffic]
            del turns[bisect_left(turns, (*window, request_id))]
            if not turns:
                del self._turns[traffic]
                for cut, index in self._indexes[_lengths(traffic)].items():
                    for key in _keys(traffic, cut):
                        del index[key][traffic]
                        if not index[key]:
                            del index[key]


def _lengths(traffic: Traffic) -> _Lengths:
    if not traffic.sender:
        return _EXACT
    return _network(traffic.source).prefixlen, _network(traffic.destination).prefixlen


_network = lru_cache(maxsize=1024)(IPv4Network)


def _ends(traffic: Traffic, cut: _Lengths) -> Hashable:
    if cut == _EXACT:
        return traffic[:2]
    ends = zip((traffic.source, traffic.destination), cut, strict=True)
    return tuple(int(_network(end).network_address) >> 32 - length for end, length in ends)


def _file(index: _Index, cut: _Lengths, traffic: Traffic) -> None:
    for key in _keys(traffic, cut):
        index.setdefault(key, {})[traffic] = None


def _keys(traffic: Traffic, cut: _Lengths) -> list[Hashable]:
    ends, (protocol, src_port, dst_port) = _ends(traffic, cut), traffic[2:5]
    return [(ends, p and protocol, s and src_port, d and dst_port) for p, s, d in _SHAPES]
