"""Changes the rate, the duration, the priority or the receivers of a request in force."""

from dataclasses import replace
from typing import NamedTuple

from algorithms.availability import Offer
from algorithms.routing.policy import PolicyError
from algorithms.routing.refit import Refit, refit
from algorithms.routing.router import Router
from flowrules.circuit import Circuit, circuit_for
from netmodel.amendment import Amendment
from netmodel.decision import NO_ROOM, Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import InputError
from netmodel.placement import Placement
from netmodel.request import Request
from netmodel.units import to_kbps
from netmodel.window import Window
from ryu_apps.admission.decisions import Answer
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.offers import Question, offers, with_offer
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import AMENDMENT, Proposal, Swap
from ryu_apps.core.records import Record
from ryu_apps.core.verify import asks_for_more, verify_terms
from ryu_apps.planning.preempt import Preempt, may_preempt


class Refusal(NamedTuple):
    """Why a request stays as it was, and what would have fitted."""

    reason: Reason
    offer: Offer | None = None


class Amend:
    """One attempt to change a request that is idle."""

    def __init__(self, gate: Gate, intake: Intake, old: Record) -> None:
        self._gate, self._intake, self._old = gate, intake, old

    async def to(self, amendment: Amendment) -> Answer | Refusal:
        """The changed record, or why the old one stands."""
        if isinstance(new := self._draft(amendment), Reason):
            return Refusal(new)
        if refusal := verify_terms(self._gate.view, self._proposal(new)):
            return Refusal(refusal)
        outcome = await self._place(new)
        if asks_for_more(self._old, new):
            self._teach(new.demand, outcome)
        return outcome

    def _proposal(self, new: Record, in_place: bool = True) -> Proposal:
        return Proposal(AMENDMENT, [Swap(self._old, new)], in_place=in_place)

    async def _place(self, new: Record) -> Answer | Refusal:
        in_place, held = True, self._old.placement
        if held and not _fits_within(new.demand, self._old.demand):
            found = refit(self._gate.view.router(new.demand), held, new.demand)
            if isinstance(found, Reason):
                return await self._take_room(new, held, found)
            new, in_place = new.placed(found.placement), found.in_place
        failure = await self._gate.carry_out(self._proposal(new, in_place))
        return Refusal(failure) if failure else Answer(new)

    async def _take_room(self, new: Record, held: Placement, reason: Reason) -> Answer | Refusal:
        gate, demand = self._gate, new.demand

        def place(router: Router, demand: Demand) -> Outcome:
            found = refit(router, held, demand)
            return found.placement if isinstance(found, Refit) else found

        async def draft(placement: Placement) -> Proposal | None:
            proposal = self._proposal(new.placed(placement))
            return None if verify_terms(gate.view, proposal) else proposal

        if may_preempt(gate.view, demand, reason):
            preempt = Preempt(gate, demand, place)
            outcome = await preempt.run(draft)
            if isinstance(outcome, Proposal):
                return Answer(outcome.swaps[0].new, displaced=preempt.displaced)
            if refusal := outcome or verify_terms(gate.view, self._proposal(new)):
                return Refusal(refusal)
        if reason.code not in NO_ROOM:
            return Refusal(reason)
        (offer,) = await offers(gate, [Question(demand, demand.kbps - 1, False, True)])
        return Refusal(with_offer(reason, demand, offer), offer)

    def _teach(self, demand: Demand, outcome: Answer | Refusal) -> None:
        lesson = outcome.record.placement if isinstance(outcome, Answer) else outcome.reason
        if lesson is None or (
            isinstance(lesson, Reason) and lesson.code not in (*NO_ROOM, "policy")
        ):
            return
        try:
            self._gate.learn(demand, lesson)
        except PolicyError as error:  # the change has been made, so the client must hear of that
            self._gate.loop.report(error)

    def _draft(self, amendment: Amendment) -> Record | Reason:
        """The record with its new terms, on its old placement."""
        old = self._old
        request = _request(old, amendment)
        demand = replace(
            old.demand,
            kbps=to_kbps(request.mbps),
            reverse_kbps=to_kbps(request.reverse_mbps or 0),
            priority=request.priority,
            duration_s=request.duration_s,
        )
        if amendment.destinations:
            # A receiver that stays is left where it was; following a host is recovery's work.
            known = {target.name: target for target in demand.targets}
            targets = self._intake.resolve(old.id, request, old.tenant).targets
            demand = replace(demand, targets=tuple(known.get(t.name, t) for t in targets))
        if isinstance(circuit := self._circuit(request, demand), Reason):
            return circuit
        new = replace(old, request=request, demand=demand, circuit=circuit)
        return self._ending(new, amendment.duration_s) if "duration_s" in amendment.changes else new

    def _circuit(self, request: Request, demand: Demand) -> Circuit | Reason:
        """The circuit, with replies claimed if the way back is new and let go if it is given up."""
        held, network = self._old.circuit, self._gate.view.network
        if not demand.reverse_kbps:
            return held._replace(replies=())
        if held.replies:
            return held
        if reason := network.absent(demand.hosts):
            return reason
        circuit = circuit_for(held.serial, request, demand, network.wiring)
        return circuit._replace(express=held.express)

    def _ending(self, new: Record, duration_s: float | None) -> Record:
        old, start = self._old, self._old.window.start
        end = Window.of(start if old.scheduled else self._gate.view.now, None, duration_s).end
        from_now_s = None if old.scheduled else duration_s
        deadline = self._gate.loop.steady() + from_now_s if from_now_s else None
        new = replace(new, expires_at=end if duration_s else None, deadline=deadline)
        # One whose room is promised to others already is not made to find more.
        return new.during(Window(start, min(end, old.cut_at or end)))


def _fits_within(new: Demand, old: Demand) -> bool:
    same = replace(new, window=old.window, priority=old.priority, duration_s=old.duration_s) == old
    return same and new.window.end <= old.window.end


def _request(old: Record, amendment: Amendment) -> Request:
    fields = old.request.model_dump(mode="json", exclude_defaults=True) | amendment.changes
    if amendment.destinations:
        if not old.circuit.multicast:
            raise InputError.at("destinations", "only a multicast request can change its receivers")
        if len(amendment.destinations) == 1:  # without a group it would read as unicast
            fields["group"] = old.circuit.traffic.destination
    return Request.parse(fields)
