"""Keeps what is booked for each transfer in line with what it has left to send."""

import math
from collections.abc import Callable
from dataclasses import replace

from algorithms.routing.refit import replanned
from algorithms.routing.timing import timed, with_risk
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.transfer import kbit_in, lag_kbit, lag_s
from ryu_apps.core.backoff import Backoff
from ryu_apps.core.core import Core
from ryu_apps.core.proposal import CATCHING_UP, COMPLETION, RETIMING, SHORTFALL, Proposal, Swap
from ryu_apps.core.records import LATE, Record
from ryu_apps.planning.preempt import Preempt, may_preempt
from ryu_apps.planning.retime import Retime

REVIEW_S = 1.0
#: A transfer is planned again once its booking, divided by what it needs, is outside these limits.
_TOO_LITTLE, _TOO_MUCH = 0.95, 1.25
#: A sender that has been silent for this long has stopped.
_SILENCE_S = 1.5


class Transfers:
    """It gives back what a transfer no longer needs, and finds more for one that is behind."""

    def __init__(self, core: Core, clock: Callable[[], float]) -> None:
        self._core, self._view, self._clock = core, core.view, clock
        #: What each had sent at the last review, and when that last grew.
        self._progress: dict[str, tuple[int, float]] = {}
        #: Its booked rate then, and by when TCP will have followed its last rise.
        self._rates: dict[str, tuple[float, float]] = {}
        self._searches = Backoff(clock)
        self._searching: set[str] = set()

    def watch(self) -> None:
        """Review every transfer from now on."""
        self._core.loop.every(REVIEW_S, self.review, bulk=True)

    @property
    def idle(self) -> bool:
        """Whether no search is under way."""
        return not self._searching

    async def review(self) -> None:
        """Look at every transfer, the earliest deadline first."""
        view = self._view
        await self._core.settled
        self._progress = {r: seen for r, seen in self._progress.items() if r in view.transfers}
        self._rates = {r: seen for r, seen in self._rates.items() if r in view.transfers}
        records = sorted((view.records[r] for r in view.transfers), key=lambda r: r.window.end)
        async for record in self._core.loop.paced(records):
            busy = record.troubled or record.id in self._searching
            if view.stands(record) and not busy and view.now < record.window.end:
                self._review(record)

    def _is_sending(self, record: Record, sent_bytes: int) -> bool:
        before, grew_at = self._progress.get(record.id, (None, 0))
        if sent_bytes != before:
            grew_at = self._clock()
        self._progress[record.id] = sent_bytes, grew_at
        return self._clock() - grew_at < _SILENCE_S

    def _has_just_risen(self, record: Record) -> bool:
        """Whether TCP may still be following a rise of its rate, and so needs its whole booking."""
        before, followed_at = self._rates.get(record.id, (math.inf, -math.inf))
        if record.floor_kbps > _TOO_MUCH * before and not record.scheduled:
            followed_at = max(followed_at, self._clock() + lag_s(before))
        self._rates[record.id] = record.floor_kbps, followed_at
        return self._clock() < followed_at

    def _review(self, record: Record) -> None:
        view, placement, planned = self._view, record.placement, record.demand.transfer
        assert placement and planned
        if planned.finished:
            return
        transfer = planned._replace(sent_bytes=view.sent_bytes(record.id))
        sending = self._is_sending(record, transfer.sent_bytes)
        finished = transfer.sent_bytes >= transfer.size_bytes and not sending
        phases, since = placement.route.phases, max(view.now, record.window.start)
        booked_kbit = kbit_in(phases, since)
        too_much = booked_kbit - lag_kbit(phases, since) > _TOO_MUCH * transfer.kbit
        lagging = self._has_just_risen(record)
        about_right = booked_kbit >= _TOO_LITTLE * transfer.kbit and (lagging or not too_much)
        if about_right and not (finished or planned.at_risk):
            return
        if not transfer.bare_kbit and not finished:  # it keeps what it has until it stops
            if planned.at_risk:
                self._retime(record, view.remaining(record), booked_kbit)
            return
        demand = view.remaining(record)
        assert demand.transfer
        if finished:
            demand = demand.transferring(demand.transfer._replace(finished=True))
        self._retime(record, demand, booked_kbit)
        behind = planned.at_risk and (sending or record.scheduled) and view.stands(record)
        if behind and not self._searches.wait_s(record.id):
            self._searching.add(record.id)
            self._core.loop.spawn(self._search(record, demand))

    def _retime(self, record: Record, demand: Demand, booked_kbit: float) -> None:
        """Plan it again on its route, if that changes enough."""
        assert record.placement and record.demand.transfer
        room = self._view.ledger.room_for(demand)
        route, shortage, _, fits = timed(room, demand, record.placement.route)
        demand = with_risk(demand, route)
        assert demand.transfer
        cause = COMPLETION if demand.transfer.finished else RETIMING
        if demand.transfer.at_risk != record.demand.transfer.at_risk:
            cause = SHORTFALL if demand.transfer.at_risk else CATCHING_UP
        gains = _TOO_LITTLE * kbit_in(route.phases, demand.transfer.since) > booked_kbit
        if fits and (cause is not RETIMING or gains or not shortage):
            new = replace(record, demand=demand).placed(Placement((route,)))
            why = LATE.message if cause is SHORTFALL else ""
            self._core.submit(Proposal(cause, [Swap(record, new)], in_place=True, why=why))

    async def _search(self, record: Record, demand: Demand) -> None:
        """For one that is at risk: another route, the room of other transfers, or pre-emption."""
        core, view = self._core, self._view

        async def proposer(placement: Placement) -> Proposal | None:
            new = replace(record, demand=demand).placed(placement)
            return Proposal(CATCHING_UP, [Swap(record, new)]) if view.stands(record) else None

        try:
            outcome = replanned(view.router(demand), demand)
            if not isinstance(outcome, Reason):
                if proposal := await proposer(outcome):
                    await core.carry_out(proposal)
                return
            retimed = await Retime(core, demand, replanned).run(proposer)
            if not retimed and may_preempt(view, demand, outcome):
                await Preempt(core, demand, replanned).run(proposer)
        except Exception as error:
            core.loop.report(error)
        finally:
            self._searches.note(record.id)
            self._searching.remove(record.id)
