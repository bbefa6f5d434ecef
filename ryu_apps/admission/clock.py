"""Starts and ends requests, and the phases of transfers, when their time comes."""

import heapq
import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

from algorithms.preemption import PROMISED
from flowrules.circuit import NO_PACKETS
from netmodel.decision import NO_ROOM, Reason
from netmodel.window import Window
from ryu_apps.admission.drafts import started
from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.core.loop import Future, first
from ryu_apps.core.proposal import (
    DEGRADATION,
    EXPIRY,
    PHASE,
    REDATING,
    REINSTATEMENT,
    START,
    Proposal,
    Swap,
    TooSoon,
    propose,
)
from ryu_apps.core.protocols import StoreError
from ryu_apps.core.records import Record

#: The time of day has jumped if it gains or loses this much on the steady clock.
JUMP_S = 2.0
#: How long a start waits for the room that it was promised, for a new plan, or for a switch.
PATIENCE_S = 5.0
#: The first pause before a step is tried again, and the longest. Each is twice the last.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.01, 1.0
#: How long the ends that are due may hold up a start of the same client, which must know what
#: their meters passed; and how long all that is due may hold up the requests that wait for room.
_HANDOVER_S = 0.5
_UNUSABLE = Reason("unreachable", "a part of its planned route is out of use")


@dataclass(slots=True)
class _Errand:
    """A request whose time has come."""

    since: float
    #: Whether it waits for something else: the network, a change, a label or a rate.
    excused: bool = False
    #: Done when a change of the request lands, such as a new plan.
    changed: Future[None] = field(default_factory=Future)


class Clock:
    """A window goes by the time of day. A duration from now goes by the steady clock."""

    def __init__(self, core: Core) -> None:
        self._core, self._loop, self._view = core, core.loop, core.view
        self._timers: list[tuple[float, str]] = []
        self._errands: dict[str, _Errand] = {}
        #: How many of those errands are ends, by client.
        self._ending: Counter[Hashable] = Counter()
        self._progress_at = core.loop.now
        self._set_all_timers()
        core.listeners.append(self._on_landed)

    @property
    def next_due_at(self) -> float:
        """No request is due before this."""
        return self._timers[0][0] if self._timers else math.inf

    @property
    def idle(self) -> bool:
        """Whether it has seen to all that it has found due."""
        return not self._errands

    def overdue_since(self) -> list[float]:
        """For each request that should have changed, since when the clock has got nothing done."""
        return [max(e.since, self._progress_at) for e in self._errands.values() if not e.excused]

    def attend_to_due(self) -> None:
        """Begin on the requests whose time has come."""
        now, began = self._view.now, len(self._errands)
        while self.next_due_at <= now:
            due_at, request_id = heapq.heappop(self._timers)
            record = self._view.records.get(request_id)
            if record and record.due_at == due_at:
                self._attend(record)
        if len(self._errands) > began:
            self._loop.spawn(self._keep_the_room(), bulk=False)

    async def _keep_the_room(self) -> None:
        """All that is due at one instant happens before those that wait get what is left."""
        with self._core.making_room():
            await self._loop.until(lambda: self.idle, _HANDOVER_S)

    async def review(self) -> None:
        """Look at every request, for one that is overdue or that a jump has left misdated."""
        async for record in self._loop.paced(list(self._view.records.values())):
            if self._is_due(record):
                self._attend(record)

    def _is_due(self, record: Record) -> bool:
        return (record.due_at or math.inf) <= self._view.now or bool(self._misdated(record))

    def _set_all_timers(self) -> None:
        records = self._view.records.values()
        self._timers = sorted((due_at, r.id) for r in records if (due_at := r.due_at))

    def _set_timer(self, record: Record) -> None:
        if due_at := record.due_at:
            heapq.heappush(self._timers, (due_at, record.id))
            if len(self._timers) > 2 * len(self._view.records) + 100:
                self._set_all_timers()

    def _on_landed(self, change: Change, failure: Reason | None) -> None:
        for part in change.parts:
            if errand := self._errands.get(part.new.id):
                errand.changed.set(None)
            elif record := self._view.records.get(part.new.id):
                self._set_timer(record)
                if self._misdated(record):  # the clock has jumped while it was changing
                    self._attend(record)

    def _attend(self, record: Record) -> None:
        if record.id in self._errands:
            return
        errand = self._errands[record.id] = _Errand(self._loop.now)
        task = self._loop.spawn(self._follow(record.id, errand), bulk=True)
        if record.installed:
            self._ending[record.client] += 1
            task.then(lambda: self._ending.subtract([record.client]))

    async def _follow(self, request_id: str, errand: _Errand) -> None:
        """Change a request until it is as the clock says."""
        pause_s = _FIRST_PAUSE_S
        while record := await self._when_idle_and_due(request_id, errand):
            try:
                if await self._advance(record, errand) is None:
                    self._progress_at = self._loop.now
                    continue
            except StoreError:  # a change that is undone may meet one
                pass
            except Exception as error:
                errand.excused = False
                self._loop.report(error)
            errand.changed = Future()
            await first(errand.changed, self._loop.sleep(pause_s))
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
        del self._errands[request_id]
        if record := self._view.records.get(request_id):
            self._set_timer(record)

    async def _when_idle_and_due(self, request_id: str, errand: _Errand) -> Record | None:
        core, view = self._core, self._view
        record = view.records.get(request_id)
        if record and record.scheduled and not core.settled.done and view.now < record.window.end:
            errand.excused = True
            await core.settled
            errand.since, errand.excused = self._loop.now, False
        await core.idle(request_id, interrupt=True)
        record = view.records.get(request_id)
        return record if record and self._is_due(record) else None

    def _misdated(self, record: Record) -> Window | None:
        """The window that a request should have, if the clock has jumped since it got its own."""
        start_at = record.request.start_at
        if record.deadline is not None:
            end = round(self._view.now + record.deadline - self._loop.steady(), 3)
            return Window(end=end) if abs(end - record.window.end) > JUMP_S else None
        if start_at and not record.scheduled and start_at > self._view.now + JUMP_S:
            return Window(round(start_at, 3), record.window.end)
        return None

    async def _advance(self, record: Record, errand: _Errand) -> Reason | None:
        """Take one step, or say why it has to wait."""
        if window := self._misdated(record):
            return await self._redate(record, window)
        if record.window.end <= self._view.now:
            return await self._expire(record)
        if record.scheduled:
            return await self._start(record, errand)
        if (record.cut_at or math.inf) > self._view.now:
            return await self._next_phase(record, errand)
        return await self._core.carry_out(propose(DEGRADATION, record, record.ousted(PROMISED)))

    async def _next_phase(self, record: Record, errand: _Errand) -> Reason | None:
        """A higher rate waits for those who are to leave, and any rate for its switch."""
        swap = Swap(record, record.in_phase_at(self._view.now))
        errand.excused = True
        return await self._core.carry_out(Proposal(PHASE, [swap], in_place=True))

    async def _expire(self, record: Record) -> Reason | None:
        # An end that the steady clock has seen come is final. Any other may be a jump's doing.
        seen = record.deadline and self._view.now - record.window.end < JUMP_S
        final = seen or record.circuit is NO_PACKETS
        ended = record.released(None if final else record.expires_at)
        return await self._core.carry_out(propose(EXPIRY, record, ended))

    async def _redate(self, record: Record, window: Window) -> Reason | None:
        core, why = self._core, "the clock has jumped"
        if window.ahead:
            return await core.carry_out(
                propose(REINSTATEMENT, record, record.during(window), why=why)
            )
        new = replace(record, expires_at=window.end)
        landing = core.submit(propose(REDATING, record, new.during(window)))
        if isinstance(landing, Reason):  # the longer stay meets a reservation, so its booking stays
            return await core.carry_out(propose(REDATING, record, new))
        return await landing

    async def _start(self, record: Record, errand: _Errand) -> Reason | None:
        """Install its plan, or else leave it to recovery. For a while it keeps its room."""
        core, reason = self._core, record.reason or _UNUSABLE
        if self._ending[record.client] and self._loop.now < errand.since + _HANDOVER_S:
            return reason
        new = started(self._view, record)
        if isinstance(new, Record) and _can_follow_plan(new):
            landing = core.submit(propose(START, record, new))
            errand.excused = isinstance(landing, TooSoon) or not isinstance(landing, Reason)
            failure = landing if isinstance(landing, Reason) else await landing
            if failure is None or isinstance(failure, TooSoon):
                return failure
            # If its route is out of use, and recovery has found no other, waiting will not help.
            hopeless = record.reason and failure is landing and failure.code not in NO_ROOM
            if not hopeless and self._loop.now < errand.since + PATIENCE_S:
                errand.excused = False
                return failure
            new, reason = started(self._view, record), record.reason or failure
        if isinstance(new, Reason):
            errand.excused = True
            return new
        refusal = await core.carry_out(propose(DEGRADATION, record, new.ousted(reason)))
        errand.excused = refusal is not None  # an earlier request still has its packets
        return refusal


def _can_follow_plan(record: Record) -> bool:
    """A plan with entries of its own needs a label, which a request may not have got."""
    if record.placement is None:
        return False
    labelled = any(leg.links and not leg.trie for leg in record.placement.route.legs)
    return not (labelled and record.demand.entries == "shared")
