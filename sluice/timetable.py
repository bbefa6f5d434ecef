"""The simulator's event queue: demands start, depart, are pre-empted and are restored."""

import heapq
import math
from collections.abc import Iterator, Sequence

from algorithms.availability import longest_stay
from algorithms.batch import Plan
from algorithms.engine import Engine, place_quickly
from algorithms.preemption import FOR_WANT_OF_ROOM, PROMISED, Preemption, taken_by
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.window import Window

#: Events due at the same time run in this order. A demand yields when a shortened booking ends.
_LEAVES, _YIELDS, _STARTS = range(3)


class Timetable:
    """Runs an engine in simulated time. `outcomes` has each demand's placement or reason."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.ledger, self.now = engine, engine.ledger, 0.0
        self.outcomes: dict[str, Outcome] = {}
        #: The id of every demand that has ever been pre-empted.
        self.preempted: set[str] = set()
        #: The demands that are on the ledger, each with the window that is booked.
        self.booked: dict[str, Demand] = {}
        #: Pre-empted demands that are unbooked or booked only in part, each with its full window.
        self._short: dict[str, Demand] = {}
        self._due: list[tuple[float, int, str]] = []

    def advance(self, until: float) -> Iterator[float]:
        """Run the events due by `until`, and yield each event time once its events have run."""
        while self._due and self._due[0][0] <= until:
            self.now = self._due[0][0]
            while self._due and self._due[0][0] == self.now:
                self._happen(*heapq.heappop(self._due)[1:])
            self._restore()
            yield self.now
        self.now = until

    def finish(self) -> Iterator[float]:
        """Keep advancing while a reservation has yet to start, or a demand to be restored."""
        while self._due and (self._short or self.ledger.reserved):
            yield from self.advance(self._due[0][0])

    def _happen(self, what: int, request_id: str) -> None:
        demand = self.booked.get(request_id)
        if what == _LEAVES:
            self._short.pop(request_id, None)
            self._vacate(request_id)
        elif what == _YIELDS and demand and demand.window.end == self.now:
            self._oust(demand, PROMISED)
        elif what == _STARTS:
            if whole := self._short.get(request_id):
                self._short[request_id] = whole.during(Window(end=whole.window.end))
            if demand:
                started = demand.during(Window(end=demand.window.end))
                if refusal := self._book(started, self.ledger.reserved[request_id]):
                    self._oust(started, refusal)

    def admit(self, demand: Demand) -> None:
        """Decide a demand without a chain."""
        self._decided(demand, self.engine.admit(demand))

    def admit_together(self, demands: Sequence[Demand]) -> Plan:
        """Decide one group of chains from `Engine.families`."""
        plan = self.engine.admit_together(demands)
        for demand in sorted(demands, key=lambda d: isinstance(plan.outcomes[d.id], Reason)):
            self._decided(demand, plan.outcomes[demand.id])
        return plan

    def _decided(self, demand: Demand, outcome: Outcome) -> None:
        self.outcomes[demand.id] = outcome
        if isinstance(outcome, Placement):
            self.booked[demand.id] = demand
        elif not (outcome.code in FOR_WANT_OF_ROOM and self._preempt(demand)):
            return
        start, end = demand.window
        if end < math.inf or demand.slots:
            leaves = end if end < math.inf else demand.slot + (demand.slots or 0)
            heapq.heappush(self._due, (leaves, _LEAVES, demand.id))
        if demand.window.ahead:
            heapq.heappush(self._due, (start, _STARTS, demand.id))
        if isinstance(outcome, Reason):
            self._restore()

    def _preempt(self, demand: Demand) -> bool:
        if not demand.priority:
            return False
        lower = {r: d for r, d in self.booked.items() if d.priority < demand.priority}
        search = Preemption(self.ledger, lower, self.engine.router(demand), self.engine.settings)
        if (room := search.make_room(demand)) is None:
            return False
        for request_id in (*room.moved, *room.ousted):
            self.engine.release(request_id)
        for request_id, head in room.ousted.items():
            victim, held = lower[request_id], self.outcomes[request_id]
            self._oust(victim, taken_by(demand))
            if head and isinstance(held, Placement):
                self._book(victim.during(head), held)
        for moved, placement in ((lower[r], p) for r, p in room.moved.items()):
            if refusal := self._book(moved, placement):
                self._oust(moved, refusal)
        return not self._book(demand, room.placement)

    def _restore(self) -> None:
        """Rebook pre-empted demands, highest priority first, for as long as reservations allow."""
        for demand in sorted(self._short.values(), key=self.engine.settings.rank):
            had, held = self.booked.get(demand.id), self.outcomes[demand.id]
            self._vacate(demand.id)
            beyond = had.window.end if had else self.now
            found = demand if self._fits(demand) else None
            if not found and self.ledger.reserved:
                found = longest_stay(demand, beyond, self._fits)
            if found and isinstance(placement := self._place(found), Placement):
                self._book(found, placement)
            if demand.id not in self.booked and had and isinstance(held, Placement):
                self._book(had, held)
            if demand.id not in self.booked:
                self._preempt(demand)

    def _place(self, demand: Demand) -> Outcome:
        if demand.chain:
            return place_quickly(self.ledger.room_for(demand), demand, self.engine.settings)
        return self.engine.router(demand).place(demand)

    def _fits(self, demand: Demand) -> bool:
        return isinstance(self._place(demand), Placement)

    def _book(self, demand: Demand, placement: Placement) -> Reason | None:
        if refusal := self.engine.book(demand, placement):
            return refusal
        self.booked[demand.id], self.outcomes[demand.id] = demand, placement
        if whole := self._short.get(demand.id):
            if demand.window.end < whole.window.end:
                heapq.heappush(self._due, (demand.window.end, _YIELDS, demand.id))
            else:
                del self._short[demand.id]
        return None

    def _vacate(self, request_id: str) -> None:
        self.engine.release(request_id)
        self.booked.pop(request_id, None)

    def _oust(self, demand: Demand, reason: Reason) -> None:
        self._vacate(demand.id)
        self._short.setdefault(demand.id, demand)
        self.outcomes[demand.id] = Reason("preempted", reason.message)
        self.preempted.add(demand.id)
