"""The controller's own admission, clock and repairs, for a simulation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from algorithms.batch import Plan
from algorithms.engine import Engine
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.window import Window
from ryu_apps.admission.amend import Amend, Refusal
from ryu_apps.admission.clock import Clock
from ryu_apps.admission.new_terms import ending_at
from ryu_apps.admission.slot import Slot
from ryu_apps.core.change import Change
from ryu_apps.core.proposal import RELEASE, SCALING, propose
from ryu_apps.core.records import Record
from ryu_apps.core.state import State
from ryu_apps.core.view import View
from ryu_apps.paper.edges import VirtualLoop, paper_core
from ryu_apps.paper.network import PaperNetwork
from ryu_apps.paper.records import paper_record
from ryu_apps.recovery.repairs import Repairs


class PaperController:
    """A slot is a second of its time of day, which stands still until all work is done."""

    def __init__(self, engine: Engine, demands: Sequence[Demand]) -> None:
        self.now = 0.0
        #: Each demand's placement or reason, as it was decided or as pre-emption has left it.
        self.outcomes: dict[str, Outcome] = {}
        #: The id of every demand that has ever been pre-empted.
        self.preempted: set[str] = set()
        hosts = dict.fromkeys(host for demand in demands for host in demand.hosts)
        network, self._loop = PaperNetwork(engine.ledger.network, hosts), VirtualLoop()
        self._core = paper_core(self._loop, State(engine, network), network, lambda: self.now)
        self._core.listeners.append(self._note)
        self._clock, self._repairs = Clock(self._core), Repairs(self._core, hold_down_s=0)
        self._repairs.take_as_sound()
        #: Stands for the time at which a record is made, which says who is older.
        self._drafts = count()
        #: The requests that have yet to start, or to get back all of their room.
        self._unfinished: set[str] = set()

    def booked(self) -> list[Demand]:
        """The demands that hold room, oldest first, each with the window that is booked."""
        return [record.demand for record in self._core.view.records.values() if record.placement]

    def decide(self, demands: Sequence[Demand]) -> list[Plan]:
        """Decide demands as one call. Returns the plans that solvers have made for them."""

        def draft(view: View, demand: Demand) -> Record:
            return paper_record(_until_it_leaves(demand), next(self._drafts))

        slot = Slot(self._core, demands, draft, lambda: self._repairs.catch_up(math.inf))
        decided = self._loop.run(slot.decide())
        for answer in decided.answers:
            if answer.record.reason and not isinstance(answer.record, Record):
                self.outcomes[answer.record.id] = answer.record.reason
        self._settle()
        return decided.plans

    def change(self, demand: Demand) -> Reason | None:
        """Give a demand that is in force other rates, receivers, priority or end, if it may."""
        old = self._core.view.records[demand.id]
        terms = paper_record(demand.during(old.demand.window), old.created_at)
        new = ending_at(replace(old, request=terms.request, demand=terms.demand), demand.window.end)
        outcome = self._loop.run(Amend(self._core, old).to(new))
        self._settle()
        return outcome.reason if isinstance(outcome, Refusal) else None

    def release(self, request_id: str) -> None:
        """End a demand that is in force before its time."""
        record = self._core.view.records[request_id]
        self._loop.run(self._core.carry_out(propose(RELEASE, record, record.released())))
        self._settle()

    def advance(self, until: float) -> Iterator[float]:
        """Let time pass, and yield each time at which something was due once that is done."""
        while self._clock.next_due_at <= until:
            self.now = self._clock.next_due_at
            self._clock.attend_to_due()
            if not self._clock.idle:
                self._settle()
                yield self.now
        self.now = until

    def finish(self) -> Iterator[float]:
        """Keep advancing while a reservation has yet to start, or a demand to be restored."""
        while self._unfinished and self._clock.next_due_at < math.inf:
            yield from self.advance(self._clock.next_due_at)

    def _settle(self) -> None:
        if not self._at_rest():
            self._loop.run_until(self._at_rest)

    def _at_rest(self) -> bool:
        return self._clock.idle and self._repairs.finished and not self._core.changes

    def _note(self, change: Change, failure: Reason | None) -> None:
        for part in change.parts:
            new = part.new
            self._unfinished.discard(new.id)
            if not isinstance(new, Record):
                continue
            if new.scheduled or new.cut_at or not new.placement:
                self._unfinished.add(new.id)
            if part.ousted or not new.placement:
                self.preempted.add(new.id)
            if new.placement and change.proposal.cause is not SCALING:
                self.outcomes[new.id] = new.placement
            elif new.reason and not isinstance(self.outcomes[new.id], Reason):
                self.outcomes[new.id] = Reason("preempted", new.reason.message)


def _until_it_leaves(demand: Demand) -> Demand:
    if demand.slots and demand.window.end == math.inf:
        return demand.during(Window(demand.window.start, demand.slot + demand.slots))
    return demand
