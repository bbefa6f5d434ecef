"""Gives a record the terms that a client asks for."""

from collections.abc import Container, Iterable
from dataclasses import replace

from flowrules.circuit import Circuit, circuit_for
from netmodel.amendment import Amendment
from netmodel.decision import Reason
from netmodel.demand import Demand, terms_of
from netmodel.errors import InputError
from netmodel.placement import Endpoint
from netmodel.request import Request
from netmodel.units import to_kbps, to_us
from netmodel.window import ALWAYS, TICK_S, Window
from ryu_apps.admission.intake import Intake
from ryu_apps.core.conflicts import NO_LABEL_TO_CHANGE
from ryu_apps.core.gate import Gate
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.records import Record

#: A change of these alone leaves a transfer's plan as it is.
_NOT_PLANNED = {"priority", "labels"}


def amended(gate: Gate, intake: Intake, old: Record, amendment: Amendment) -> Record | Reason:
    """The record with its new terms, on its old placement. Raises `InputError` for nonsense."""
    request = _request(old, amendment, gate.view.now)
    return restated(gate, intake, old, request, amendment.changes)


def restated(
    gate: Gate,
    intake: Intake,
    old: Record,
    request: Request,
    changed: Iterable[str],
    arriving: Container[str] = (),
) -> Record | Reason:
    """The same, for a request with some fields changed. It may name partners that are arriving."""
    changes = set(changed)
    demand = replace(
        old.demand, reverse_kbps=to_kbps(request.reverse_mbps or 0), **terms_of(request)
    )
    if request.mbps:
        demand = replace(demand, kbps=to_kbps(request.mbps), duration_s=request.duration_s)
    if changes & {"max_delay_ms", "strict_delay"}:
        demand = replace(demand, max_delay_us=_bound_us(old, request))
    if "apart_from" in changes:
        demand = intake.with_partners(demand, request.apart_from, arriving)
    if changes & {"destinations", "avoid", "path"}:
        asked = intake.resolve(old.id, request, old.tenant)
        demand = _for_receivers(demand, asked.targets) if "destinations" in changes else demand
    if old.circuit.entries == "shared" and not demand.may_share:
        return NO_LABEL_TO_CHANGE
    if isinstance(circuit := _circuit(gate.view.network, old.circuit, request, demand), Reason):
        return circuit
    new = replace(old, request=request, demand=demand, circuit=circuit)
    if changes & {"start_at", "deadline"}:
        intake.check_window(request)
    return _with_new_times(gate, new, changes)


def _bound_us(old: Record, request: Request) -> int | None:
    """A strict request keeps what it has been promised, if that is within its new bound."""
    asked_us = to_us(request.max_delay_ms) if request.max_delay_ms else None
    if asked_us and request.strict_delay and old.demand.strict and old.demand.max_delay_us:
        return min(asked_us, old.demand.max_delay_us) if old.placement else asked_us
    return asked_us


def _for_receivers(demand: Demand, asked: tuple[Endpoint, ...]) -> Demand:
    """A receiver that stays is left where it was; following a host is recovery's work."""
    known = {target.name: target for target in demand.audience}
    targets = tuple(known.get(target.name, target) for target in asked)
    served = set(targets) - (set(demand.invited) - set(demand.targets))
    return replace(demand, targets=targets, invited=()).serving(served or targets)


def _with_new_times(gate: Gate, new: Record, changes: set[str]) -> Record:
    view, request = gate.view, new.request
    if "start_at" in changes:  # it stays scheduled, so that the clock starts it
        start = round(max(request.start_at or 0, view.now + TICK_S), 3)
        end = request.deadline or Window.of(view.now, request.start_at, request.duration_s).end
        new = ending_at(new.during(Window(start, new.window.end)), round(end, 3))
        new = new.during(new.window)
    elif request.deadline:
        new = ending_at(new, round(request.deadline, 3))
    elif "duration_s" in changes:
        start, duration_s = new.window.start if new.scheduled else view.now, request.duration_s
        deadline = gate.loop.steady() + duration_s if duration_s and not new.scheduled else None
        new = replace(ending_at(new, Window.of(start, None, duration_s).end), deadline=deadline)
    if not (request.megabytes and new.demand.transfer) or changes <= _NOT_PLANNED:
        return new
    size_bytes, transfer = round(request.megabytes * 1e6), new.demand.transfer
    finished = transfer.finished and size_bytes <= transfer.size_bytes
    demand = new.demand.transferring(transfer._replace(size_bytes=size_bytes, finished=finished))
    return replace(new, demand=view.remaining(replace(new, demand=demand)))


def ending_at(record: Record, end: float) -> Record:
    """The record with another end. If its room is promised to others, it need not find more."""
    booked = Window(record.window.start, min(end, record.cut_at or end))
    return replace(record, expires_at=end if end < ALWAYS.end else None).during(booked)


def _request(old: Record, amendment: Amendment, now: float) -> Request:
    changes = amendment.changes
    if "start_at" in changes:
        if not old.scheduled:
            raise InputError.at("start_at", f"{old.name} has started already")
        changes["start_at"] = changes["start_at"] or round(now, 3)
    if changes.get("max_delay_ms", 0) is None:
        changes.setdefault("strict_delay", None)
    if not old.demand.transfer and (amendment.megabytes or amendment.deadline is not None):
        raise InputError.at(
            "megabytes" if amendment.megabytes else "deadline", f"{old.name} is no transfer"
        )
    fields = old.request.model_dump(mode="json", exclude_defaults=True) | changes
    fields = {name: value for name, value in fields.items() if value is not None}
    if amendment.destinations:
        if not old.circuit.multicast:
            raise InputError.at("destinations", "only a multicast request can change its receivers")
        if len(amendment.destinations) == 1:  # without a group it would read as unicast
            fields["group"] = old.circuit.traffic.destination
    return Request.parse(fields)


def _circuit(
    network: KnownNetwork, held: Circuit, request: Request, demand: Demand
) -> Circuit | Reason:
    """The circuit, with replies claimed if the way back is new and let go if it is given up."""
    if not demand.reverse_kbps:
        return held._replace(replies=())
    if held.replies:
        return held
    if reason := network.absent(demand.hosts):
        return reason
    return circuit_for(held.serial, request, demand, network.wiring)
