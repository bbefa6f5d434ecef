"""Changes the rate, the duration, the priority or the receivers of a request in force."""

from dataclasses import replace
from typing import NamedTuple

from algorithms.availability import Offer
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
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.offers import offers, with_offer
from ryu_apps.admission.preempt import Preempt, may_preempt
from ryu_apps.admission.slot import Answer
from ryu_apps.core.change import INTERRUPTED
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core


class Refusal(NamedTuple):
    """Why a request stays as it was, and what would have fitted."""

    reason: Reason
    offer: Offer | None = None


async def amend(
    intake: Intake, old: Record, amendment: Amendment, dry_run: bool
) -> Answer | Refusal:
    """The changed record, or why the old one stands. The request must be idle."""
    core = intake.core
    if isinstance(new := _draft(intake, old, amendment), Reason):
        return Refusal(new)
    assert old.demand and new.demand
    in_place, held = True, old.placement
    if held and not _fits_within(new.demand, old.demand):
        core.refresh()
        router = core.engine.policy.router(core.ledger.room_for(new.demand).copy())
        if isinstance(found := refit(router, held, new.demand), Reason):
            return await _take_room(core, old, new, found, dry_run)
        new, in_place = new.placed(found.placement), found.in_place
    failure = None if dry_run else await core.begin("amendment", [new], in_place=in_place)
    return Refusal(failure) if failure else Answer(new)


def _fits_within(new: Demand, old: Demand) -> bool:
    same = replace(new, window=old.window, priority=old.priority, duration_s=old.duration_s) == old
    return same and new.window.end <= old.window.end


async def _take_room(
    core: Core, old: Record, new: Record, reason: Reason, dry_run: bool
) -> Answer | Refusal:
    demand, held = new.demand, old.placement
    assert old.demand and demand and held

    def place(router: Router, demand: Demand) -> Outcome:
        found = refit(router, held, demand)
        return found.placement if isinstance(found, Refit) else found

    async def draft(placement: Placement) -> Record | None:
        return new.placed(placement) if core.stands(old) else None

    if may_preempt(core, demand, reason):
        preempt = Preempt(core, demand, place)
        if isinstance(outcome := await preempt.run("amendment", draft, dry_run), Record):
            return Answer(outcome, displaced=preempt.displaced)
        if outcome or not core.stands(old):
            return Refusal(outcome or INTERRUPTED)
    if reason.code not in NO_ROOM:
        return Refusal(reason)
    (offer,) = await offers(core, [(demand, demand.kbps - 1, False)])
    return Refusal(with_offer(reason, demand, offer), offer)


def _draft(intake: Intake, old: Record, amendment: Amendment) -> Record | Reason:
    """The record with its new terms, on its old placement."""
    core = intake.core
    assert old.circuit and old.demand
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
        targets = intake.resolve(old.id, request).targets
        demand = replace(demand, targets=tuple(known.get(t.name, t) for t in targets))
        joining = tuple(target for target in targets if target.name not in known)
        if joining and (
            reason := intake.out_of_reach(replace(demand, source=joining[0], targets=joining))
        ):
            return reason
    circuit = _circuit(core, old.circuit, request, demand)
    if isinstance(circuit, Reason):
        return circuit
    new = replace(old, request=request, demand=demand, circuit=circuit)
    if "duration_s" in amendment.changes:
        duration_s, start = amendment.duration_s, old.window.start
        end = Window.of(start if old.scheduled else core.time(), None, duration_s).end
        deadline = core.loop.steady() + duration_s if duration_s and not old.scheduled else None
        new = replace(new, expires_at=end if duration_s else None, deadline=deadline)
        # One whose room is promised to others already is not made to find more.
        new = new.during(Window(start, min(end, old.cut_at or end)))
    longer = new.window.end > old.window.end
    claims = [claim for claim in circuit.claims if longer or claim not in old.circuit.claims]
    taken = intake.overlap(new, claims)
    return (taken[1] if taken else core.quotas.refusal(new)) or new


def _request(old: Record, amendment: Amendment) -> Request:
    assert old.circuit
    fields = old.request.model_dump(mode="json", exclude_defaults=True) | amendment.changes
    if amendment.destinations:
        if not old.circuit.multicast:
            raise InputError.at("destinations", "only a multicast request can change its receivers")
        if len(amendment.destinations) == 1:  # without a group it would read as unicast
            fields["group"] = old.circuit.traffic.destination
    return Request.parse(fields)


def _circuit(core: Core, held: Circuit, request: Request, demand: Demand) -> Circuit | Reason:
    """The circuit, with replies claimed if the way back is new and let go if it is given up."""
    if not demand.reverse_kbps:
        return held._replace(replies=())
    if held.replies:
        return held
    topology = core.topology
    if reason := topology.absent(demand.hosts):
        return reason
    circuit = circuit_for(held.serial, request, demand, topology.wiring)
    return circuit._replace(express=held.express)
