"""The controller's own admission, clock and repairs, for a simulation."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count

from algorithms.batch import Plan
from algorithms.booked_windows import Stay
from algorithms.engine import Engine
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.window import Window
from ryu_apps.admission.amend import Amend, Refusal
from ryu_apps.admission.clock import Clock
from ryu_apps.admission.new_terms import ending_at
from ryu_apps.admission.slot import Slot
from ryu_apps.core.change import Change
from ryu_apps.core.proposal import MOVE, RELEASE, SCALING, propose
from ryu_apps.core.records import Record
from ryu_apps.core.state import State
from ryu_apps.core.view import View
from ryu_apps.paper.edges import VirtualLoop, paper_core
from ryu_apps.paper.network import PaperNetwork
from ryu_apps.paper.records import paper_record
from ryu_apps.paper.senders import Sent
from ryu_apps.paper.traffic import Traffic, sends
from ryu_apps.recovery.homing import Homing
from ryu_apps.recovery.repairs import Repairs


class PaperController:
    """A slot is a second of its time of day, which stands still until all work is done."""

    def __init__(self, engine: Engine, demands: Sequence[Demand], jointly: bool = False) -> None:
        self.now, self._jointly = 0.0, jointly
        #: The placements that each request has moved from, and until when it had them.
        self.earlier: dict[str, list[Stay]] = {}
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
        self._traffic = Traffic(self._core, self._loop) if any(map(sends, demands)) else None
        self._homing = Homing(self._core, lambda: self.now)
        reverts = engine.settings.revert_s not in (None, math.inf)
        self._look_at = 0.0 if reverts else math.inf
        #: Stands for the time at which a record is made, which says who is older.
        self._drafts = count()
        #: The requests that have yet to start, to get back all of their room, or to stop sending.
        self._unfinished: set[str] = set()

    @property
    def sent(self) -> Mapping[str, Sent]:
        """What each request has sent, if any borrows or goes on and off."""
        return self._traffic.senders.sent if self._traffic else {}

    def booked(self) -> list[Demand]:
        """The demands that hold room, oldest first, each with the window that is booked."""
        return [record.demand for record in self._core.view.records.values() if record.placement]

    def decide(self, demands: Sequence[Demand]) -> list[Plan]:
        """Decide demands as one call. Returns the plans that solvers have made for them."""

        def draft(view: View, demand: Demand) -> Record:
            demand = view.to_plan(demand, demand.window) if demand.transfer else demand
            return paper_record(_until_it_leaves(demand), next(self._drafts))

        slot = Slot(
            self._core, demands, draft, lambda: self._repairs.catch_up(math.inf), self._jointly
        )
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
        while (at := min(self._clock.next_due_at, self._next_look_at(), until)) < math.inf:
            if self._traffic:
                self._traffic.flow(at, self._pass_to)
                if self.now < at:
                    continue
            self.now = at
            if self._clock.next_due_at <= at:
                self._clock.attend_to_due()
                if not self._clock.idle:
                    self._settle()
                    yield at
            elif self._next_look_at() <= at:
                self._look_at = at + self._homing.gap_s
                self._loop.run(self._homing.look())
                self._settle()
            elif at == until:
                return

    def _next_look_at(self) -> float:
        return max(self._look_at, self.now) if self._core.view.records else math.inf

    def _pass_to(self, now: float) -> None:
        self.now = now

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
            sending = (
                self._traffic
                and new.expires_at
                and not (new.demand.transfer and new.demand.transfer.finished)
            )
            if new.scheduled or new.cut_at or sending or not new.placement:
                self._unfinished.add(new.id)
            if part.ousted or not new.placement:
                self.preempted.add(new.id)
            if change.proposal.cause is MOVE and part.old and part.old.placement:
                left = Stay(part.old.placement, Window(end=self.now))
                self.earlier.setdefault(new.id, []).append(left)
            # A transfer's phases stay as they were admitted.
            retimed = part.retimed or (new.demand.transfer and change.proposal.in_place)
            if retimed and not part.ousted:
                continue
            if new.placement and change.proposal.cause is not SCALING:
                self.outcomes[new.id] = new.placement
            elif new.reason and not isinstance(self.outcomes[new.id], Reason):
                self.outcomes[new.id] = new.reason.reworded(new.reason.message, "preempted")


def _until_it_leaves(demand: Demand) -> Demand:
    if demand.slots and demand.window.end == math.inf:
        return demand.during(Window(demand.window.start, demand.slot + demand.slots))
    return demand
