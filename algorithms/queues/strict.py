"""The strict queue of each link: who is in it and when, and whether all get what they were told.

No request has a share of a link's wait. Each has a total for its whole way, and a booking is
refused if it would take any request over that, at any instant.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from algorithms.booked_windows import Stay
from algorithms.queues.calculus import Inflow, Wire, wait_us
from algorithms.queues.occupancy import Occupancy, Way, occupancy_of
from netmodel.network import DEFAULT_MTU, Network
from netmodel.placement import Placement, Resource
from netmodel.units import to_kbps
from netmodel.window import Window

#: By request and by way, the longest that a packet can wait.
Waits = dict[tuple[str, Way], float]


class Overrun(NamedTuple):
    """A way on which a request could wait for longer than it may."""

    request_id: str
    way: Way
    wait_us: float


class StrictQueues:
    """A queue is named for its link's resource. One without a `Wire` holds nothing up."""

    def __init__(self) -> None:
        self.wires: dict[Resource, Wire] = {}
        #: The switches that are known to have no strict queue.
        self.lacking: frozenset[str] = frozenset()
        self.occupancies: dict[str, Sequence[Occupancy]] = {}
        #: The requests in each queue. Copies share the sets, so those are never changed.
        self._users: dict[Resource, frozenset[str]] = {}
        #: Whether nobody was found late since the wires last changed.
        self._sound = False

    def declare(self, network: Network) -> None:
        """Take on a network. A link that it lacks keeps its last wire."""
        wires, mtus = dict(self.wires), network.edge_mtus()
        for link in network.links:
            wire = Wire(max(1, to_kbps(link.mbps)), link.mtu or DEFAULT_MTU)
            wires["link", link.a, link.b] = wires["link", link.b, link.a] = wire
        for host in network.hosts:
            if host.mbps:
                wires["downlink", host.name] = Wire(max(1, to_kbps(host.mbps)), mtus[host.switch])
        self._sound &= wires == self.wires
        self.wires = wires
        self.lacking = frozenset(s.name for s in network.switches if s.queues is False)

    def put(self, request_id: str, spans: Sequence[Stay]) -> None:
        """Replace what a request has in the queues."""
        for queue in _queues(self.occupancies.pop(request_id, ())):
            self._users[queue] -= {request_id}
        if occupancies := occupancies_of(spans):
            self.occupancies[request_id] = tuple(occupancies)
            for queue in _queues(occupancies):
                self._users[queue] = self._users.get(queue, frozenset()) | {request_id}

    def overruns(self, request_id: str, spans: Sequence[Stay]) -> list[Overrun]:
        """What would be over its time with these spans for a request, and is not so already."""
        occupancies, held = occupancies_of(spans), self.occupancies.get(request_id, ())
        late = _late(self.waits(request_id, occupancies))
        late = [one for one in late if not (one.way.superseded and one.request_id == request_id)]
        if late and held:
            before = self._waits(request_id, held, _queues(occupancies), _hull(occupancies))
            late = [one for one in late if one.wait_us > before.get(one[:2], 0)]
        return late

    def overruns_of(self, request_id: str, window: Window) -> list[Overrun]:
        """What is over its time within a window, in the queues that a request is in."""
        held = self.occupancies.get(request_id, ())
        return _late(self._waits(request_id, held, _queues(held), window))

    def broken(self) -> set[str]:
        """The requests that could be late as things stand, which only a changed link can cause."""
        if self._sound:
            return set()
        late = _late(self._waits("", (), self._users.keys(), Window()))
        self._sound = not late
        return {overrun.request_id for overrun in late if not overrun.way.superseded}

    def waits(self, request_id: str, occupancies: Sequence[Occupancy]) -> Waits:
        """The waits of a request with these occupancies, and of all that share a queue with it."""
        if not occupancies:
            return {}
        return self._waits(request_id, occupancies, _queues(occupancies), _hull(occupancies))

    def _waits(
        self,
        request_id: str,
        occupancies: Sequence[Occupancy],
        queues: Collection[Resource],
        window: Window,
    ) -> Waits:
        def during(request_ids: set[str]) -> list[tuple[str, Occupancy]]:
            others = sorted(request_ids - {request_id})
            held = ((other, one) for other in others for one in self.occupancies[other])
            return [(other, one) for other, one in held if one.window.overlaps(window)]

        near = self._users_of(queues)
        judged = [*((request_id, occupancy) for occupancy in occupancies), *during(near)]
        passed = _queues(occupancy for _, occupancy in judged)
        entries = [*judged, *during(self._users_of(passed) - near)]
        waits: Waits = {}
        for present in _busiest(entries, window):
            wait_at = self._wait_at([entries[i][1] for i in present], passed)
            for name, occupancy in (judged[i] for i in present if i < len(judged)):
                for way in occupancy.ways:
                    wait = sum(wait_at.get(queue, 0) for queue in way.queues)
                    if wait >= waits.get((name, way), 0):
                        waits[name, way] = wait
        return waits

    def _users_of(self, queues: Iterable[Resource]) -> set[str]:
        return set[str]().union(*(self._users.get(queue, ()) for queue in queues))

    def _wait_at(
        self, occupancies: list[Occupancy], queues: Collection[Resource]
    ) -> dict[Resource, float]:
        sums: dict[Resource, dict[Resource | None, Inflow]] = defaultdict(dict)
        for occupancy in occupancies:
            for queue, via, inflow in occupancy.feeds:
                if queue in queues and queue in self.wires:
                    if so_far := sums[queue].get(via):
                        inflow = Inflow(so_far.bits + inflow.bits, so_far.kbps + inflow.kbps)
                    sums[queue][via] = inflow
        return {q: wait_us(self.wires[q], inflows, self.wires) for q, inflows in sums.items()}

    def wait_at(self, window: Window) -> dict[Resource, float]:
        """Roughly how long each queue that is in use holds a packet up. It guides a search."""
        held = (one for some in self.occupancies.values() for one in some)
        during = [one for one in held if one.window.overlaps(window)]
        return self._wait_at(during, self.wires.keys())

    def copy(self) -> "StrictQueues":
        """An independent copy."""
        twin = copy.copy(self)
        twin.occupancies, twin._users = dict(self.occupancies), dict(self._users)
        return twin

    def detached(self) -> "StrictQueues":
        """A `copy` that shares nothing which could be written to."""
        twin = self.copy()
        twin.wires = dict(self.wires)
        return twin

    def emptied(self) -> "StrictQueues":
        """The same queues, with nobody in them."""
        twin = copy.copy(self)
        twin.occupancies, twin._users = {}, {}
        return twin


def occupancies_of(spans: Sequence[Stay]) -> list[Occupancy]:
    """What a booking has in the strict queues, in windows that do not overlap.

    Its last packets may still be there for as long after its end as they may take.
    """
    spans = [span for span in spans if span.placement.worst_us is not None]
    spans = [Stay(placement, _lingering(placement, window)) for placement, window in spans]
    times = sorted({time for span in spans for time in span.window})
    occupancies = []
    for window in map(Window, times, times[1:]):
        if placements := [span.placement for span in spans if span.window.overlaps(window)]:
            occupancies.append(occupancy_of(placements, window))
    return occupancies


def linger_s(worst_us: int | None) -> float:
    """For how long after its end a request's packets may still be queued, in whole ticks."""
    return math.ceil((worst_us or 0) / 1000) / 1000


def _lingering(placement: Placement, window: Window) -> Window:
    return Window(window.start, round(window.end + linger_s(placement.worst_us), 3))


def _queues(occupancies: Iterable[Occupancy]) -> set[Resource]:
    return {feed.queue for occupancy in occupancies for feed in occupancy.feeds}


def _hull(occupancies: Sequence[Occupancy]) -> Window:
    return Window(occupancies[0].window.start, occupancies[-1].window.end)


def _late(waits: Waits) -> list[Overrun]:
    return [Overrun(name, way, wait) for (name, way), wait in waits.items() if wait > way.wait_us]


def _busiest(entries: list[tuple[str, Occupancy]], window: Window) -> Iterator[Collection[int]]:
    """Each largest set of entries that are in force together within a window, by their places."""
    events = []
    for i, (_, occupancy) in enumerate(entries):
        start, end = occupancy.window.within(window)
        if start < end:
            events += [(start, True, i), (end, False, i)]
    present: dict[int, None] = {}
    grown = False
    for _, begins, i in sorted(events):
        if begins:
            present[i], grown = None, True
            continue
        if grown:
            yield present
        del present[i]
        grown = False
