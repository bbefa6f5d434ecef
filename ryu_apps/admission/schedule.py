"""Starts and ends requests as the clock says, and puts right what a wrong clock has done."""

import logging
import math
from contextlib import suppress
from dataclasses import replace

from algorithms.preemption import PROMISED
from netmodel.decision import Reason
from netmodel.errors import InputError
from netmodel.window import Window, spell_time
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.plan_checks import bookable
from ryu_apps.core.history import NETWORK
from ryu_apps.core.protocols import StoreError
from ryu_apps.core.records import Record

log = logging.getLogger(__name__)

_CHECK_S, _RETRY_S = 0.05, 0.01
#: The time of day has jumped if it gains or loses this much on the steady clock.
_JUMP_S = 2.0
#: How long a start waits for the room that it was promised, or for a switch that refuses it.
_PATIENCE_S = 5.0
#: For how long, and for how many requests, an expiry can be taken back.
_REVOCABLE_S, _MOST_REVOCABLE = 86_400, 200_000


class Schedule:
    """A window goes by the time of day. A duration from now goes by the steady clock.

    After a restart there is only the time of day. What that has ended is remembered, and is in
    force again if the clock goes back.
    """

    def __init__(self, intake: Intake) -> None:
        self._intake, self._core, self._loop = intake, intake.core, intake.core.loop
        self._offset_s = self._core.time() - self._loop.steady()
        self._busy: set[str] = set()
        self._review_number = 0
        self._jumped_at = self._loop.now
        self._loop.every(0, self._check, bulk=True)
        self._loop.spawn(self._review(), bulk=True)

    async def _check(self) -> None:
        core, registry = self._core, self._core.registry
        await self._loop.sleep(min(max(registry.next_due_at - core.time(), 0.001), _CHECK_S))
        now = core.time()
        offset_s, before_s = now - self._loop.steady(), self._offset_s
        self._offset_s = offset_s
        if abs(jump_s := offset_s - before_s) > _JUMP_S:
            way = "forward" if jump_s > 0 else "back"
            message = f"the clock has jumped {way} by {abs(jump_s):.0f} s"
            log.warning("%s", message)
            self._jumped_at = self._loop.now
            core.history.add(f"{NETWORK}clock", "clock_jumped", message)
            self._loop.spawn(self._review())
            registry.recent = registry.recent or set()
        while registry.recent:  # a change from before a jump may end after the review
            if (record := registry.admitted.get(registry.recent.pop())) and self._misdated(record):
                self._attend(record.id)
        for request_id in registry.pop_due(now):
            self._attend(request_id)
        self._forget_expiries()

    def _attend(self, request_id: str) -> None:
        if request_id not in self._busy:
            self._busy.add(request_id)
            self._loop.spawn(self._follow(request_id))

    async def _review(self) -> None:
        async for record in self._loop.paced(list(self._core.registry.admitted.values())):
            if self._misdated(record):
                self._attend(record.id)
        await self._reinstate()

    def _misdated(self, record: Record) -> Window | None:
        """The window that a request should have, if the clock has jumped since it got its own."""
        now, start_at = self._core.time(), record.request.start_at
        if record.deadline is not None:
            end = round(now + record.deadline - self._loop.steady(), 3)
            return Window(end=end) if abs(end - record.window.end) > _JUMP_S else None
        early = start_at and start_at > now + _JUMP_S and not record.scheduled
        return Window(round(start_at, 3), record.window.end) if start_at and early else None

    async def _follow(self, request_id: str) -> None:
        """Change a request until it is as the clock says."""
        core, began = self._core, self._loop.now
        try:
            while True:
                await core.idle(request_id, interrupt=True)
                if (record := core.registry.admitted.get(request_id)) is None:
                    return
                if record.scheduled and not core.settled.done and core.time() < record.window.end:
                    await core.settled
                    began = self._loop.now
                    continue
                if not self._misdated(record) and core.time() < (record.due_at or math.inf):
                    core.registry.set_timer(record)
                    return
                patient = self._loop.now < began + _PATIENCE_S
                with suppress(StoreError):  # a change that is undone may meet one
                    if not await self._advance(record, patient):
                        continue
                await self._loop.sleep(_RETRY_S if patient else 1)
        finally:
            self._busy.remove(request_id)

    async def _advance(self, record: Record, patient: bool) -> Reason | None:
        core = self._core
        if window := self._misdated(record):
            return await self._redate(record, window)
        if record.window.end <= core.time():
            # An end that the steady clock has seen come is final. Any other may be a jump's doing.
            final = record.deadline and core.time() - record.window.end < _JUMP_S
            ended = replace(record.released(), expires_at=None if final else record.expires_at)
            return await core.begin("expiry", [ended], urgent=True)
        if record.scheduled:
            return await self._start(record, patient)
        return await core.begin("degraded", [record.ousted(PROMISED)], urgent=True)

    async def _redate(self, record: Record, window: Window) -> Reason | None:
        core, why = self._core, "the clock has jumped"
        if window.ahead:
            new = record.placed(record.placement) if record.placement else replace(record, spare=())
            return await core.begin("upkeep", [new.during(window)], urgent=True, why=why)
        new = replace(record, expires_at=window.end)
        change = core.begin("upkeep", [new.during(window)], urgent=True, why=why)
        if change.done:  # the longer stay meets a reservation, so its booking stays as it is
            change = core.begin("upkeep", [new], urgent=True, why=why)
        return await change

    async def _start(self, record: Record, patient: bool) -> Reason | None:
        """Install its plan, or else leave it to recovery. It keeps its room while `patient`."""
        core = self._core
        if isinstance(started := self._intake.started(record), Reason):
            return started
        reason = record.reason or Reason("unreachable", "a part of its planned route is out of use")
        if (plan := started.placement) and self._usable(started):
            change = core.begin("start", [started.placed(plan)], urgent=True)
            # Worth a retry if a switch refused it, or if a request that is changing may free room.
            passing = not change.done or len(self._busy) > 1 or core.changes
            if (failure := await change) is None or (patient and passing):
                return failure
            if not core.stands(record):
                return failure
            if isinstance(started := self._intake.started(record), Reason):
                return started
            reason = failure
        elif plan and patient and not record.reason:  # a switch may be about to reconnect
            return reason
        return await core.begin("degraded", [started.ousted(reason)], urgent=True)

    def _usable(self, record: Record) -> bool:
        demand, plan, core = record.demand, record.placement, self._core
        assert demand and plan
        labelled = any(leg.links and not leg.trie for leg in plan.route.legs)
        return (
            bookable(core, None, plan)
            and not (labelled and demand.entries == "shared")
            and not core.topology.absent(plan.route.hosts())
        )

    async def _reinstate(self) -> None:
        """Schedule again what has expired but has time left, once its hosts and packets allow."""
        core, wait_s = self._core, _RETRY_S
        self._review_number = number = self._review_number + 1
        await core.settled
        waiting = list(core.registry.expired.values())
        while waiting and number == self._review_number:
            waiting = [r async for r in self._loop.paced(waiting) if await self._must_wait(r)]
            await self._loop.sleep(wait_s := min(2 * wait_s, _PATIENCE_S))

    async def _must_wait(self, ended: Record) -> bool:
        core, intake, request = self._core, self._intake, ended.request
        window = Window(request.start_at or ended.created_at, ended.window.end)
        if not ended.created_at - _JUMP_S <= core.time() < window.end - _JUMP_S:
            return False
        await intake.locate((request.source, *request.destinations))
        if core.registry.expired.get(ended.id) is not ended:
            return False
        try:
            demand = intake.resolve(ended.id, request).during(window)
        except InputError:
            return True
        _, record = intake.draft(request, demand, ended.tenant)
        if record.reason:
            return True
        # It has no plan, so recovery finds it room.
        why = Reason("conflict", f"the clock is back before its end, {spell_time(window.end)}")
        core.begin(
            "upkeep", [replace(record, created_at=ended.created_at).ousted(why)], urgent=True
        )
        return False

    def _forget_expiries(self) -> None:
        """The time of day is believed only once it has gone without a jump for long."""
        core, expired = self._core, self._core.registry.expired
        trusted = self._loop.now - self._jumped_at > _REVOCABLE_S
        while oldest := next(iter(expired.values()), None):
            old = trusted and oldest.window.end < core.time() - _REVOCABLE_S
            if not (old or len(expired) > _MOST_REVOCABLE):
                break
            core.forget_expiry(oldest.id)
