"""Turns the clock by the time of day, and puts right what a wrong time of day has done."""

import logging
from dataclasses import replace

from netmodel.decision import Reason
from netmodel.errors import InputError
from netmodel.window import Window, spell_time
from ryu_apps.admission.clock import JUMP_S, Clock
from ryu_apps.admission.drafts import draft
from ryu_apps.admission.intake import Intake
from ryu_apps.core.core import Core
from ryu_apps.core.history import NETWORK
from ryu_apps.core.proposal import REINSTATEMENT, propose
from ryu_apps.core.records import Record, Released

log = logging.getLogger(__name__)

#: How often the timers are looked at, and how often every request is, in case a timer is lost.
_CHECK_S, _REVIEW_S = 0.05, 60
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.02, 5.0
#: For how long an expiry can be taken back.
_REVOCABLE_S = 86_400


class TimeOfDay:
    """What the time of day has ended is remembered, and is in force again if that goes back."""

    def __init__(self, core: Core, clock: Clock, intake: Intake) -> None:
        self._core, self._clock, self._intake = core, clock, intake
        self._loop, self._view = core.loop, core.view
        self._offset_s = self._view.now - self._loop.steady()
        self._jumped_at = self._loop.now
        self._reviews = 0
        self._loop.every(0, self._check, bulk=True)
        self._loop.every(_REVIEW_S, clock.review, bulk=True)
        self._loop.spawn(self._review(), bulk=True)

    async def _check(self) -> None:
        await self._loop.sleep(min(max(self._clock.next_due_at - self._view.now, 0.001), _CHECK_S))
        before_s, self._offset_s = self._offset_s, self._view.now - self._loop.steady()
        if abs(jump_s := self._offset_s - before_s) > JUMP_S:
            way = "forward" if jump_s > 0 else "back"
            message = f"the clock has jumped {way} by {abs(jump_s):.0f} s"
            log.warning("%s", message)
            self._jumped_at = self._loop.now
            self._core.history.add(f"{NETWORK}clock", "clock_jumped", message)
            self._loop.spawn(self._review())
        self._clock.attend_to_due()
        self._forget_expiries()

    async def _review(self) -> None:
        """Bring back what has expired but has time left, once its hosts and packets allow."""
        self._reviews += 1
        number, wait_s = self._reviews, _FIRST_RETRY_S
        await self._clock.review()
        await self._core.settled
        waiting = list(self._core.archive.expired.values())
        while waiting and number == self._reviews:
            waiting = [r async for r in self._loop.paced(waiting) if not await self._reinstate(r)]
            await self._loop.sleep(wait_s)
            wait_s = min(2 * wait_s, _LONGEST_RETRY_S)

    async def _reinstate(self, ended: Released) -> bool:
        """False if it is to be tried again."""
        core, request = self._core, ended.request
        window = Window(request.start_at or ended.created_at, ended.window.end)
        if not ended.created_at - JUMP_S <= self._view.now < window.end - JUMP_S:
            return True
        await self._intake.locate((request.source, *request.destinations))
        if core.archive.expired.get(ended.id) is not ended:
            return True
        try:
            demand = self._intake.resolve(ended.id, request, ended.tenant).during(window)
        except InputError:
            return False
        partners = (core.ids.find(name, ended.tenant) or NETWORK for name in request.apart_from)
        demand = replace(demand, apart_from=tuple(partners))
        if demand.transfer:
            demand = self._view.to_plan(demand, window, self._view.sent_bytes(ended.id))
        record = draft(self._view, request, demand, self._loop.steady())
        if not isinstance(record, Record):
            return False
        # It has no plan, so recovery finds it room.
        why = Reason("conflict", f"the clock is back before its end, {spell_time(window.end)}")
        record = replace(record, created_at=ended.created_at, deadline=None).ousted(why)
        return not isinstance(core.submit(propose(REINSTATEMENT, None, record)), Reason)

    def _forget_expiries(self) -> None:
        """The time of day is believed only once it has gone without a jump for long."""
        if self._loop.now - self._jumped_at <= _REVOCABLE_S:
            return
        expired, long_ago = self._core.archive.expired, self._view.now - _REVOCABLE_S
        while expired and (oldest := next(iter(expired.values()))).window.end < long_ago:
            self._core.make_end_final(oldest.id)
