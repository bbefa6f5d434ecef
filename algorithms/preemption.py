"""Room for a demand, taken from requests of lower priority with the least harm that is found.

The demand is placed as if those requests were not there. Then it is booked on top of them, and
they give way until nothing is overbooked: first those that can move, and then the fewest and
cheapest of the rest. Whoever turns out not to be in the way after all is put back.
"""

from collections.abc import Container, Iterator, Mapping
from functools import cache, partial
from itertools import groupby
from statistics import fmean
from typing import NamedTuple

from algorithms.booked_windows import needs
from algorithms.books import Books
from algorithms.chains.walks import cheapest
from algorithms.compiled import Floats
from algorithms.engine import place_quickly
from algorithms.ledger import Charge, Ledger
from algorithms.moving import Place, elsewhere, overbooked, relief
from algorithms.routing.router import Router
from algorithms.settings import Settings
from netmodel.decision import NO_ROOM, Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Instance, Placement
from netmodel.window import Window

#: A delay bound or a reliability may be out of reach only because the best parts are full.
FOR_WANT_OF_ROOM = *NO_ROOM, "delay", "reliability", "policy"
PROMISED = Reason("preempted", "its room is promised to a reservation")
#: How many placements are tried for each priority level that may be pre-empted.
_TRIES = 3


class Room(NamedTuple):
    """A placement that fits once some requests have `moved`, in order, and others are `ousted`.

    An ousted request keeps what it has of its window before the demand's opens, if anything.
    """

    placement: Placement
    moved: dict[str, Placement]
    ousted: dict[str, Window | None]


def taken_by(demand: Demand) -> Reason:
    """Why a request has lost its room. It names no other, since that may be another tenant's."""
    return Reason("preempted", f"a request of priority {demand.priority} has taken its room")


class Preemption:
    """`lower` has the requests that may give way, and the `pinned` ones cannot do so by moving.

    `router` has the policy's weights.
    """

    def __init__(
        self,
        ledger: Ledger,
        lower: Mapping[str, Demand],
        router: Router,
        settings: Settings,
        pinned: Container[str] = (),
    ) -> None:
        self._ledger, self._lower, self._router, self._settings = ledger, lower, router, settings
        self._pinned = pinned
        self._needs = cache(lambda request_id: needs(ledger, self._held(request_id)))

    def _held(self, request_id: str) -> Placement:
        held = self._ledger.booking(request_id)
        assert held
        return held

    def make_room(self, demand: Demand, place: Place | None = None) -> Room | None:
        """The least harmful way found to fit a demand in, if there is any. Books nothing."""
        best: tuple[tuple[float, ...], Room] | None = None
        rivals = [d for d in self._lower.values() if d.window.overlaps(demand.window)]
        unit = fmean(map(self._settings.value, rivals)) if rivals else 0
        place = place or partial(place_one, settings=self._settings)
        for placement in self._placements(demand, rivals, place):
            if room := self._clear(demand, placement, rivals):
                harm = self._harm(room, unit)
                if best is None or harm < best[0]:
                    best = harm, room
                if not room.ousted:
                    break
        return best[1] if best else None

    def _cost(self, demand: Demand, unit: float) -> float:
        """The harm of ousting a request: 1, plus its value relative to the mean, `unit`."""
        return 1 + (self._settings.value(demand) / unit if unit else 0)

    def _harm(self, room: Room, unit: float) -> tuple[float, ...]:
        ousted = [self._lower[request_id] for request_id in room.ousted]
        by_priority = (
            sum(self._cost(d, unit) for d in ousted if d.priority == priority)
            for priority in reversed(range(7))
        )
        return *by_priority, sum(d.payment for d in ousted), len(room.moved)

    def _placements(
        self, demand: Demand, rivals: list[Demand], place: Place
    ) -> Iterator[Placement]:
        """Distinct placements, found by releasing rivals a priority at a time, lowest first."""
        emptied, seen = self._ledger.copy(), set()
        free = self._ledger.room_for(demand).residual
        need = emptied.by_kind(max(1, demand.kbps), max(1, demand.mhz))
        for _, level in groupby(sorted(rivals, key=lambda d: d.priority), lambda d: d.priority):
            for rival in level:
                emptied.release(rival.id)
            weights: Floats = (free < need) * (2 - free.clip(0) / need) + 1e-3
            for _ in range(_TRIES):
                room = emptied.room_for(demand)
                found = place(Router(room, weights, self._router.tree), demand)
                if isinstance(found, Reason):
                    break
                slots = list(needs(emptied, found))
                weights[slots] *= 4
                if (key := tuple(slots)) not in seen:
                    seen.add(key)
                    yield found

    def _clear(self, demand: Demand, placement: Placement, rivals: list[Demand]) -> Room | None:
        trial, held = self._ledger.copy(), self._ledger.placements.get(demand.id)
        if trial.book(demand, held.beside(placement) if held else placement, force=True):
            return None
        wanted, room = needs(trial, placement), Room(placement, {}, {})
        limited = [instance for instance in placement.loads if instance.max_kbps]

        def excess(window: Window) -> Charge:
            over = overbooked(trial.room(window.within(demand.window)), wanted)
            for i in limited:  # an instance's rate limit has no ledger slot, so use its server's
                if (kbps := trial.load(i) - (i.max_kbps or 0)) > 0:
                    over.setdefault(trial.slots["server", i.server], kbps)
            for slot, kbps in trial.queue_excess(demand, window.within(demand.window)).items():
                if slot in wanted or demand.strict:
                    over.setdefault(slot, kbps)
            return over

        def in_the_way() -> Iterator[Demand]:
            for rival in order:
                if not excess(demand.window):
                    return
                if rival.id in room.moved:
                    continue
                if excess(rival.window).keys() & self._needs(rival.id):
                    yield rival

        order = self._in_order(rivals, excess(demand.window))
        for rival in in_the_way():
            if rival.id not in self._pinned and (moved := self._move(trial, rival)):
                room.moved[rival.id] = moved
        for rival in in_the_way():
            head = Window(rival.window.start, demand.window.start)
            room.ousted[rival.id] = head if head.start < head.end else None
            self._oust(trial, rival, room)
        if excess(demand.window):
            return None
        for gave_way in room.ousted, room.moved:
            for request_id in reversed(list(gave_way)):
                if not trial.book(self._lower[request_id], self._held(request_id)):
                    del gave_way[request_id]
        return room

    def _in_order(self, rivals: list[Demand], excess: Charge) -> list[Demand]:
        """Rivals on overbooked resources: lowest priority first, then most relief per harm."""
        users = [rival for rival in rivals if not excess.keys().isdisjoint(self._needs(rival.id))]
        unit = fmean(map(self._settings.value, users)) if users else 0

        def bargain(rival: Demand) -> tuple[float, ...]:
            helps = relief(self._needs(rival.id), excess)
            return rival.priority, -helps / self._cost(rival, unit), rival.payment

        users.reverse()  # of equals, the newest gives way
        return sorted(users, key=bargain)

    def _oust(self, trial: Ledger, rival: Demand, room: Room) -> None:
        if head := room.ousted[rival.id]:
            trial.book(rival.during(head), self._held(rival.id), force=True)
        else:
            trial.release(rival.id)

    def _move(self, trial: Ledger, rival: Demand) -> Placement | None:
        """Book other routes, or a dedicated chain's other instances, in place of the old ones."""

        def find(room: Books, instances: tuple[Instance, ...]) -> Outcome:
            outcome = self._router._replace(ledger=room).place(rival, instances)
            dedicated = rival.chain and not (rival.replicated or rival.shared)
            if dedicated and isinstance(outcome, Reason):
                return place_quickly(room, rival, self._settings)
            return outcome

        if moved := elsewhere(trial, rival, find):
            trial.book(rival, moved, force=True)
        return moved


def place_one(router: Router, demand: Demand, settings: Settings) -> Outcome:
    """A placement for a demand of any kind, by a router's weights where that is quick."""
    if not demand.chain:
        return router.place(demand)
    kept = router.ledger.placements.get(demand.id)  # the instances of a degraded chain
    if kept and not demand.replicated:
        without = router.ledger.copy()
        without.release(demand.id)
        router = router._replace(ledger=without)
        if isinstance(outcome := router.place(demand, kept.route.instances), Placement):
            return outcome
    if demand.shared or demand.replicated:
        return place_quickly(router.ledger, demand, settings)
    found = cheapest(router, demand, settings.simple_paths)
    return found if isinstance(found, Reason) else found.placement
