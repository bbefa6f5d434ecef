"""The answers of one call, and the admissions that are under way for it."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from algorithms.availability import Offer
from algorithms.retiming import held_back
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.admission.offers import deserves_offer
from ryu_apps.admission.refills import waited_out
from ryu_apps.core.gate import Gate, Landing
from ryu_apps.core.loop import first
from ryu_apps.core.overlaps import overlaps
from ryu_apps.core.proposal import ADMISSION, MOVE, WITHDRAWAL, Proposal, Swap, propose
from ryu_apps.core.records import Entry, Record, Rejected, visible
from ryu_apps.core.verify import verify_terms
from ryu_apps.core.view import View
from ryu_apps.planning.preempt import Displaced, Preempt, may_preempt
from ryu_apps.planning.retime import Retime, may_retime

#: A batch books no more than this ahead of what the switches have confirmed.
_MOST_UNCONFIRMED = 500

#: A demand's record as things stand, still to be placed; or why it can have none.
Draft = Callable[[View, Demand], Record | Rejected]
#: Waits a while for the requests that have lost their room to find other room, if there is any.
CatchUp = Callable[[], Awaitable[object]]

_TOO_STEEP = Reason(
    "bandwidth", "other transfers leave it only a rate that rises too steeply for TCP to follow"
)


class Answer(NamedTuple):
    """The decision on one request: if it is a repeat, whom it displaced, or what would fit."""

    record: Entry
    repeated: bool = False
    displaced: Displaced | None = None
    offer: Offer | None = None


def admission(record: Record) -> Proposal:
    """The proposal to admit a request where the policy, or a pre-emption, has placed it."""
    return Proposal(ADMISSION, [Swap(None, record)], chosen=True)


class Decisions:
    """An admission is answered as it is booked, and again if its change then fails."""

    def __init__(self, gate: Gate, draft: Draft, catch_up: CatchUp) -> None:
        self.gate, self.draft, self._catch_up = gate, draft, catch_up
        self.answers: dict[str, Answer] = {}
        #: The demands that have found no room.
        self.crowded_out: list[Demand] = []
        #: The oldest first.
        self._under_way: dict[str, Landing] = {}

    async def screen(self, demand: Demand) -> Record | None:
        """A record to place, valid until the next `await`; None if it is a repeat or rejected."""
        await self.confirm(_MOST_UNCONFIRMED)
        await self.gate.loop.pace()
        since = self.gate.loop.now
        while True:
            view = self.gate.view
            draft = self.draft(view, demand)
            if isinstance(draft, Rejected):
                refusal = draft.reason
            elif broken := verify_terms(view, admission(draft)):
                refusal = broken
            else:
                return draft
            if blocker := self._about_to_let_go(draft):
                await self.gate.idle(blocker)
                continue
            if isinstance(draft, Rejected):
                break
            if not await waited_out(self.gate, refusal, draft, since):
                break
        standing = view.records.get(demand.id)
        if standing and standing.request == draft.request and visible(standing, demand.tenant):
            self.answers[demand.id] = Answer(standing, repeated=True)
        else:
            self.reject(draft, refusal)
            if isinstance(draft, Record) and demand.transfer and refusal.code == "quota":
                self.crowded_out.append(draft.demand)  # a later deadline takes a lower rate
        return None

    def _about_to_let_go(self, draft: Record | Rejected) -> str | None:
        """A request of another call that has the id or the packets, and may not for long."""
        view, holder = self.gate.view, draft.id
        if isinstance(draft, Record) and not view.latest(draft.id):
            holder = next((held.id for held, *_ in overlaps(view, None, draft)), holder)
        pending = view.pending.get(holder)
        return holder if pending and pending.may_let_go and holder not in self._under_way else None

    def admit(self, record: Record) -> Reason | None:
        """Give the answer, and begin to carry it out; or say why the gate refuses."""
        landing = self.gate.submit(admission(record))
        if isinstance(landing, Reason):
            return landing
        self._under_way[record.id], self.answers[record.id] = landing, Answer(record)
        return None

    def reject(self, draft: Entry, reason: Reason) -> None:
        """Give the answer no."""
        self.answers[draft.id] = Answer(draft.rejected(reason))

    async def admit_lagging(self, draft: Record, placement: Placement) -> Outcome:
        """Admit a transfer whose TCP may lag on a placement, unless other transfers are why."""
        demand = draft.demand
        nearby = await Retime(self.gate, demand).nearby()
        if held_back(self.gate.view.ledger, demand, placement, nearby.transfers):
            return _TOO_STEEP
        if (fresh := await self.screen(demand)) is None:
            return self.answers[draft.id].record.reason or placement
        return self.admit(fresh.placed(placement)) or placement

    async def try_harder(self, draft: Record, reason: Reason) -> Outcome:
        """Answer a request that the policy has rejected, by the least harmful way to make room."""
        demand, placement = draft.demand, None
        if may_retime(self.gate.view, reason):
            outcome = await Retime(self.gate, demand).run(partial(self._redraft, demand))
            placement = self._answer(draft, outcome)
        if draft.id not in self.answers and self.gate.view.may_move_others(demand, reason):
            placement = await self._move_others(demand)
        if draft.id not in self.answers and may_preempt(self.gate.view, demand, reason):
            placement = await self._preempt(draft)
        if draft.id in self.answers:
            return placement or self.answers[draft.id].record.reason or reason
        if deserves_offer(demand, reason):
            self.crowded_out.append(demand)
        self.reject(draft, reason)
        return reason

    async def _redraft(self, demand: Demand, placement: Placement) -> Proposal | None:
        fresh = await self.screen(demand)
        return admission(fresh.placed(placement)) if fresh else None

    def _answer(
        self, draft: Record, outcome: Proposal | Reason | None, displaced: Displaced | None = None
    ) -> Placement | None:
        if isinstance(outcome, Proposal):
            record = outcome.swaps[0].new
            self.answers[draft.id] = Answer(record, displaced=displaced)
            return record.placement
        if outcome:
            self.reject(draft, outcome)
        return None

    async def _move_others(self, demand: Demand) -> Placement | None:
        gate, moved = self.gate, list[Record]()
        await self.confirm(0)  # only a request that is at rest can move
        if (aside := gate.view.way_aside(demand)) is None:
            return None
        records = {request_id: gate.view.records[request_id] for request_id in aside.moved}
        with gate.making_room():
            for request_id, placement in aside.moved.items():
                old = records[request_id]
                why = "another request needs its room"
                if await gate.carry_out(propose(MOVE, old, old.placed(placement), why=why)):
                    return None
                moved.append(old)
            fresh = await self.screen(demand)
            if fresh is None or self.admit(fresh.placed(aside.placement)):
                return None
        self.answers[demand.id] = self.answers[demand.id]._replace(displaced=Displaced(moved, []))
        await self.let_others_catch_up()
        return aside.placement

    async def _preempt(self, draft: Record) -> Placement | None:
        preempt = Preempt(self.gate, draft.demand)
        outcome = await preempt.run(partial(self._redraft, draft.demand))
        placement = self._answer(draft, outcome, preempt.displaced)
        if any(preempt.displaced):
            await self.let_others_catch_up()
        return placement

    async def let_others_catch_up(self) -> None:
        """After moving or ousting requests: those that wait choose before the next of this call."""
        await self.confirm(0)
        await self._catch_up()

    async def confirm(self, most_left: int) -> None:
        """Wait until no more than so many admissions are under way."""
        while len(self._under_way) > most_left:
            request_id, landing = next(iter(self._under_way.items()))
            if failure := await landing:
                self.reject(self.answers[request_id].record, failure)
            del self._under_way[request_id]

    async def take_back(self) -> None:
        """Release whatever has been admitted."""
        gate, landings = self.gate, []
        for landing in self._under_way.values():
            await first(landing)
        async for answer in gate.loop.paced(self.answers.values()):
            if answer.repeated or not isinstance(answer.record, Record):
                continue
            await gate.idle(answer.record.id, interrupt=True)
            standing = gate.view.records.get(answer.record.id)
            if standing and standing.created_at == answer.record.created_at:
                proposal = propose(WITHDRAWAL, standing, standing.released(), why="its call failed")
                landings.append(gate.submit(proposal))
        for release in landings:
            if not isinstance(release, Reason):
                await release
