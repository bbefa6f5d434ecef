"""Finds room for the new terms of a request in force, disturbing it as little as it can."""

from dataclasses import replace
from typing import NamedTuple

from algorithms.availability import Offer
from algorithms.routing.legs import follows_path, slowest_path_us
from algorithms.routing.policy import PolicyError
from algorithms.routing.refit import Refit, refit
from algorithms.routing.router import Router
from netmodel.decision import NO_ROOM, Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.admission.decisions import Answer
from ryu_apps.admission.offers import Question, deserves_offer, offers, with_offer
from ryu_apps.admission.refills import waited_out
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import AMENDMENT, Proposal, Swap
from ryu_apps.core.records import Record
from ryu_apps.core.verify import asks_for_more, verify_terms
from ryu_apps.core.view import View
from ryu_apps.planning.preempt import Preempt, may_preempt
from ryu_apps.planning.retime import Retime, may_retime


class Refusal(NamedTuple):
    """Why a request stays as it was, and what would have fitted."""

    reason: Reason
    offer: Offer | None = None


class Amend:
    """One attempt to change a request that is idle."""

    def __init__(self, gate: Gate, old: Record) -> None:
        self._gate, self._old = gate, old
        #: Whether it needs new routes, whatever room there is on the old ones.
        self._afresh = False

    async def to(self, new: Record) -> Answer | Refusal:
        """The changed record, or why the old one stands. `new` is still on the old placement."""
        since = self._gate.loop.now
        while refusal := verify_terms(self._gate.view, self._proposal(new)):
            if not await waited_out(self._gate, refusal, new, since):
                return Refusal(refusal)
        outcome = await self._place(new)
        if asks_for_more(self._old, new):
            self._teach(new.demand, outcome)
        return outcome

    def _proposal(self, new: Record, in_place: bool = True) -> Proposal:
        return Proposal(AMENDMENT, [Swap(self._old, new)], in_place=in_place)

    async def _place(self, new: Record) -> Answer | Refusal:
        in_place, held = True, self._old.placement
        self._afresh = bool(held) and not _suits(self._gate.view, self._old, new.demand)
        if held and (self._afresh or not _fits_within(new.demand, self._old.demand)):
            found = self._refit(self._gate.view.router(new.demand), new.demand)
            if isinstance(found, Reason) and new.loosened() is not new:
                new = new.loosened()  # it asks for more itself, so it may be promised less
                found = self._refit(self._gate.view.router(new.demand), new.demand)
            if isinstance(found, Reason):
                return await self._take_room(new, found)
            new, in_place = new.placed(found.placement), found.in_place
        failure = await self._gate.carry_out(self._proposal(new, in_place))
        return Refusal(failure) if failure else Answer(new)

    def _refit(self, router: Router, demand: Demand) -> Refit | Reason:
        assert self._old.placement
        return refit(router, self._old.placement, demand, self._afresh)

    async def _take_room(self, new: Record, reason: Reason) -> Answer | Refusal:
        gate, demand = self._gate, new.demand

        def place(router: Router, demand: Demand) -> Outcome:
            found = self._refit(router, demand)
            return found.placement if isinstance(found, Refit) else found

        async def proposer(placement: Placement) -> Proposal | None:
            proposal = self._proposal(new.placed(placement))
            return None if verify_terms(gate.view, proposal) else proposal

        if may_retime(gate.view, reason):
            outcome = await Retime(gate, demand, place).run(proposer)
            if isinstance(outcome, Proposal):
                return Answer(outcome.swaps[0].new)
            if outcome:
                return Refusal(outcome)
        if may_preempt(gate.view, demand, reason):
            preempt = Preempt(gate, demand, place)
            outcome = await preempt.run(proposer)
            if isinstance(outcome, Proposal):
                return Answer(outcome.swaps[0].new, displaced=preempt.displaced)
            if refusal := outcome or verify_terms(gate.view, self._proposal(new)):
                return Refusal(refusal)
        if not deserves_offer(demand, reason):
            return Refusal(reason)

        async def judge(offered: Demand) -> Reason | None:
            changed = replace(new, demand=offered)
            if not (gate.view.stands(self._old) and asks_for_more(self._old, changed)):
                return None
            found = self._refit(gate.view.router(offered), offered)
            if isinstance(found, Reason):
                return found
            return gate.view.objection(changed.placed(found.placement))

        (offer,) = await offers(gate, [Question(demand, demand.kbps - 1, end=True)], judge)
        return Refusal(with_offer(reason, demand, offer), offer)

    def _teach(self, demand: Demand, outcome: Answer | Refusal) -> None:
        lesson = outcome.record.placement if isinstance(outcome, Answer) else outcome.reason
        beside_the_point = isinstance(lesson, Reason) and lesson.code not in (*NO_ROOM, "policy")
        if lesson is None or beside_the_point:
            return
        try:
            self._gate.learn(demand, lesson)
        except PolicyError as error:  # the change has been made, so the client must hear of that
            self._gate.loop.report(error)


def _suits(view: View, old: Record, new: Demand) -> bool:
    """Whether a request's links and class will do for the terms of its route that change."""
    held, was = old.placement, old.demand
    assert held
    protection = new.protect, new.protect_switches
    if new.queue != was.queue or protection != (was.protect, was.protect_switches):
        return False
    if new.avoid & held.parts() or (new.path and not follows_path(new, held.route)):
        return False
    partners, known = view.ledger.partners(new), view.ledger.partners(was)
    if any(held.crossed() & partners[r].crossed() for r in partners.keys() - known.keys()):
        return False
    if new.max_delay_us is None or new.max_delay_us == was.max_delay_us:
        return True
    slowest_us = held.worst_us or max(slowest_path_us(view.network, new, r) for r in held.routes)
    return slowest_us <= new.max_delay_us


def _fits_within(new: Demand, old: Demand) -> bool:
    """Whether only its priority changes, or its time grows shorter."""
    same = replace(new, window=old.window, priority=old.priority, duration_s=old.duration_s) == old
    return same and old.window.hull(new.window) == old.window
