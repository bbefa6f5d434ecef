"""The controller's own clock and repairs in virtual time, and what becomes of each request."""

import math
from collections.abc import Iterator, Mapping

from algorithms.booked_windows import Stay
from netmodel.decision import Outcome, Reason
from netmodel.window import Window
from ryu_apps.admission.clock import Clock
from ryu_apps.core.change import Change
from ryu_apps.core.proposal import MOVE, SCALING
from ryu_apps.core.records import Record
from ryu_apps.core.state import Pending, State
from ryu_apps.core.topology import Topology
from ryu_apps.paper.carriage import Carriage
from ryu_apps.paper.edges import PaperInstances, VirtualLoop, paper_core
from ryu_apps.paper.senders import Sent
from ryu_apps.paper.traffic import PaperTraffic
from ryu_apps.recovery.homing import Homing
from ryu_apps.recovery.repairs import Repairs


class PaperRun:
    """Its time of day stands still until all work is done. A subclass brings the requests."""

    def __init__(
        self,
        state: State,
        network: Topology,
        loop: VirtualLoop,
        sending: bool,
        hold_down_s: float = 0,
    ) -> None:
        self.now = 0.0
        #: The placements that each request has moved from, and until when it had them.
        self.earlier: dict[str, list[Stay]] = {}
        #: Each demand's placement or reason, as it was decided or as pre-emption has left it.
        self.outcomes: dict[str, Outcome] = {}
        #: The id of every demand that has ever been pre-empted.
        self.preempted: set[str] = set()
        self.carriage = Carriage()
        #: Whether parts may fail. A request that is left without a route then stays admitted.
        self._may_fail = False
        self._instances = PaperInstances(network)
        self._loop = loop
        self._core = paper_core(loop, state, network, self._time, self._instances)
        self._core.listeners.append(self._note)
        self._clock, self._repairs = Clock(self._core), Repairs(self._core, hold_down_s)
        self._repairs.take_as_sound()
        self._traffic = PaperTraffic(self._core, self._loop) if sending else None
        self._homing = Homing(self._core, lambda: self.now)
        #: When requests are next looked at for other routes, and how often they have been.
        self._look_at, self.looks = math.inf, 0
        #: The requests that have yet to start, to get back all of their room, or to stop sending.
        self._unfinished: set[str] = set()
        loop.run_until(lambda: True)  # the planners' tasks begin, so none is dropped unawaited

    def _time(self) -> float:
        return self.now

    @property
    def sent(self) -> Mapping[str, Sent]:
        """What each request has sent, if any borrows or goes on and off."""
        return self._traffic.senders.sent if self._traffic else {}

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
                self.looks += 1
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
                self.carriage.ends[self._name(new.id)] = self.now
                continue
            sending = (
                self._traffic
                and new.expires_at
                and not (new.demand.transfer and new.demand.transfer.finished)
            )
            if new.scheduled or new.cut_at or sending or not new.placement:
                self._unfinished.add(new.id)
            if part.old is None:
                self._note_admission(new)
            self._note_outcome(change, part, new)
            self._note_carriage(new)

    def _name(self, request_id: str) -> str:
        """What a request in force is called in the results."""
        return request_id

    def _note_admission(self, record: Record) -> None:
        """A request is new."""

    def _note_carriage(self, record: Record) -> None:
        name, placement = self._name(record.id), record.installed
        self.carriage.ends[name] = record.window.end
        if not record.scheduled:
            works = placement and all(map(self._instances.runs, placement.route.instances))
            self.carriage.note(name, self.now, placement, bool(works) and not record.demand.invited)

    def _note_outcome(self, change: Change, part: Pending, new: Record) -> None:
        name = self._name(new.id)
        if self._may_fail and not (new.placement or part.ousted or name in self.preempted):
            return
        if part.ousted or not new.placement:
            self.preempted.add(name)
        if change.proposal.cause is MOVE and part.old and part.old.placement:
            left = Stay(part.old.placement, Window(end=self.now))
            self.earlier.setdefault(name, []).append(left)
        # A transfer's phases stay as they were admitted.
        retimed = part.retimed or (new.demand.transfer and change.proposal.in_place)
        if retimed and not part.ousted:
            return
        if new.placement and change.proposal.cause is not SCALING:
            self.outcomes[name] = new.placement
        elif new.reason and not isinstance(self.outcomes[name], Reason):
            self.outcomes[name] = new.reason.reworded(new.reason.message, "preempted")
