"""Arrivals and departures, for workloads in which no request waits for or displaces another."""

import copy
import heapq
from collections.abc import Iterator, MutableMapping, Sequence

from algorithms.batch import Plan
from algorithms.booked_windows import Stay
from algorithms.engine import Engine
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.window import Window
from ryu_apps.paper.carriage import Carriage
from ryu_apps.paper.layers import fork
from ryu_apps.paper.senders import Sent


class Timetable:
    """Does what the controller on paper would, straight on the engine, and so much faster."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self.now = engine, 0.0
        #: Each demand's placement or reason.
        self.outcomes: MutableMapping[str, Outcome] = {}
        self.preempted: set[str] = set()
        #: The placements that each request has moved from, and until when it had them.
        self.earlier: dict[str, list[Stay]] = {}
        self.sent: dict[str, Sent] = {}
        self.carriage, self.looks = Carriage(), 0
        self._booked: dict[str, Demand] = {}
        #: Who leaves in each slot, and those slots as a heap.
        self._leaving: dict[float, list[str]] = {}
        self._slots: list[float] = []

    def copy(self, engine: Engine) -> "Timetable":
        """One that goes on by itself, on a copy of the engine."""
        twin = copy.copy(self)
        twin._engine, twin._booked = engine, dict(self._booked)
        self.outcomes, twin.outcomes = fork(self.outcomes)
        twin.earlier = {request_id: list(stays) for request_id, stays in self.earlier.items()}
        twin._leaving = {slot: list(ids) for slot, ids in self._leaving.items()}
        twin._slots, twin.carriage = list(self._slots), self.carriage.copy()
        return twin

    def booked(self) -> list[Demand]:
        """The demands that hold room, oldest first."""
        return list(self._booked.values())

    def decide(self, demands: Sequence[Demand]) -> list[Plan]:
        """Decide one demand without a chain, or the chains of a slot. Returns the plans made."""
        engine, plans = self._engine, []
        if not demands[0].chain:
            self._decided(demands[0], engine.admit(demands[0], self._make_way))
            return []
        for family in engine.families(demands):
            plans.append(plan := engine.admit_together(family))
            for migration in plan.migrations:
                for request_id, placement in migration.placements.items():
                    self.carriage.note(request_id, self.now, placement, True)
            for demand in family:
                self._decided(demand, plan.outcomes[demand.id])
        return plans

    def _make_way(self, demand: Demand) -> Placement | None:
        if (aside := self._engine.way_aside(demand, self._booked.get)) is None:
            return None
        for request_id, placement in aside.moved.items():
            left = self._engine.ledger.placements[request_id]
            self.earlier.setdefault(request_id, []).append(Stay(left, Window(end=self.now)))
            self._engine.ledger.book(self._booked[request_id], placement, force=True)
            self.outcomes[request_id] = placement
            self.carriage.note(request_id, self.now, placement, True)
        return aside.placement

    def _decided(self, demand: Demand, outcome: Outcome) -> None:
        self.outcomes[demand.id] = outcome
        if isinstance(outcome, Reason):
            return
        self._booked[demand.id] = demand
        self.carriage.note(demand.id, self.now, outcome, True)
        if demand.slots:
            slot = demand.leaves_at
            if slot not in self._leaving:
                self._leaving[slot] = []
                heapq.heappush(self._slots, slot)
            self._leaving[slot].append(demand.id)

    def is_in_force(self, request_id: str) -> bool:
        """Whether a demand has been admitted, and has not ended."""
        return request_id in self._booked

    def release(self, *ids: str) -> None:
        """End some demands that are in force."""
        for request_id in ids:
            self._engine.release(request_id)
            del self._booked[request_id]

    def advance(self, until: float) -> Iterator[float]:
        """Let time pass, and yield each slot in which demands leave once they have."""
        while self._slots and self._slots[0] <= until:
            self.now = slot = heapq.heappop(self._slots)
            self.release(*self._leaving.pop(slot))
            yield slot
        self.now = until

    def finish(self) -> Iterator[float]:
        """Nothing is left to happen after the last arrival."""
        return iter(())
