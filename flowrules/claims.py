"""An index of the packets that requests have claimed."""

from bisect import bisect_left, insort
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import chain, product

from flowrules.pattern_table import Pattern, PatternTable
from flowrules.prefix_tree import PrefixTree
from flowrules.traffic import PROTOCOLS, Traffic, prefix_of
from netmodel.window import ALWAYS, Window

#: A protocol, a source port and a destination port, as claims are filed. None is a field that the
#: claim leaves open, and 0 is one that the query leaves open.
_Fields = tuple[str | int | None, int | None, int | None]
#: A set that keeps its order.
_Filed = dict[Traffic, None]

_NETMASKS = [2**32 - 2 ** (32 - length) for length in range(33)]


class Claims:
    """The traffic that requests have claimed. A query leaves nothing behind.

    A query for two exact addresses is the usual one, and takes no longer as the claims grow. It
    finds exact claims by hashing, and claims with a prefix in trees of their sources and their
    destinations. A query with a prefix scans a compact table of all claims. Ranges of ports and
    DSCPs are in no index, and are compared afterwards.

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
        """A claim that overlaps any of `wanted`, with its request, which is not `besides`."""
        for traffic in wanted:
            for request_id, claim in self.holders(traffic, window):
                if request_id != besides:
                    return request_id, claim
        return None

    def holders(self, wanted: Traffic, window: Window = ALWAYS) -> Iterator[tuple[str, Traffic]]:
        """Each claim that overlaps, with its request."""
        place = self._place
        for traffic in self._overlapping(wanted):
            if traffic.host == wanted.host or place(traffic.host) == place(wanted.host):
                for request_id in self._during(traffic, window):
                    yield request_id, traffic

    def anywhere(self, wanted: Traffic, window: Window) -> Iterator[str]:
        """The requests whose claims overlap, wherever their packets come in."""
        for traffic in self._overlapping(wanted):
            yield from self._during(traffic, window)

    def _overlapping(self, wanted: Traffic) -> Iterator[Traffic]:
        if _is_exact(wanted):
            return filter(wanted.fields_overlap, self._containing(wanted))
        return filter(wanted.fields_overlap, self._all.overlapping(_pattern(wanted)))

    def _containing(self, wanted: Traffic) -> Iterator[Traffic]:
        """The claimed traffic that may overlap some between two exact addresses."""
        exact = self._exact.get(wanted[:2], {})
        if not (exact or self._prefixed):
            return
        for fields in _sought_under(wanted):
            if fields in exact:
                yield from reversed(exact[fields])
            if fields in self._prefixed:
                source, destination = prefix_of(wanted.source)[0], prefix_of(wanted.destination)[0]
                for destinations in self._prefixed[fields].containing(source):
                    for filed in destinations.containing(destination):
                        yield from reversed(filed)

    def _during(self, traffic: Traffic, window: Window) -> Iterator[str]:
        """The requests that claim this traffic within a window.

        Claims do not overlap in time, except that the earliest may overrun into later ones.
        """
        turns = self._turns[traffic]
        first = max(0, bisect_left(turns, (window.start,)) - 1)
        beyond = bisect_left(turns, (window.end,))
        earliest = (0,) if first > 0 else ()
        for i in chain(earliest, range(first, beyond)):
            _, end, request_id = turns[i]
            if end > window.start:
                yield request_id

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
        source, destination = prefix_of(traffic.source), prefix_of(traffic.destination)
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
        source, destination = prefix_of(traffic.source), prefix_of(traffic.destination)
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


def _indexed(traffic: Traffic) -> tuple[str | None, int | None, int | None]:
    """Its protocol and its ports, where a range counts as any port."""
    source, destination = traffic.src_port, traffic.dst_port
    return (
        traffic.protocol,
        source if isinstance(source, int) else None,
        destination if isinstance(destination, int) else None,
    )


def _filed_under(claim: Traffic) -> tuple[_Fields, ...]:
    """A claim's keys: one for each choice of fields that a query may give.

    A field that a query leaves open overlaps any value, so it is 0 in the key. No query gives a
    port without a protocol.
    """
    protocol, src_port, dst_port = _indexed(claim)
    return (
        (0, 0, 0),
        (protocol, 0, 0),
        (protocol, src_port, 0),
        (protocol, 0, dst_port),
        (protocol, src_port, dst_port),
    )


def _sought_under(wanted: Traffic) -> Iterator[_Fields]:
    """A query's keys. In each field that it gives, an overlapping claim has the same or None."""
    protocol, src_port, dst_port = _indexed(wanted)
    return product(
        (protocol, None) if protocol else (0,),
        (src_port, None) if src_port else (0,),
        (dst_port, None) if dst_port else (0,),
    )


def _is_exact(traffic: Traffic) -> bool:
    return "/" not in traffic.source and "/" not in traffic.destination


def _pattern(traffic: Traffic) -> Pattern:
    """One word has the two addresses, and the other the protocol and the two ports."""
    source, source_length = prefix_of(traffic.source)
    destination, destination_length = prefix_of(traffic.destination)
    address_mask = _NETMASKS[source_length] << 32 | _NETMASKS[destination_length]
    protocol, src_port, dst_port = _indexed(traffic)
    fields = field_mask = 0
    if protocol:
        fields, field_mask = PROTOCOLS[protocol] << 32, 0xFF << 32
    if src_port:
        fields |= src_port << 16
        field_mask |= 0xFFFF << 16
    if dst_port:
        fields |= dst_port
        field_mask |= 0xFFFF
    return source << 32 | destination, address_mask, fields, field_mask
