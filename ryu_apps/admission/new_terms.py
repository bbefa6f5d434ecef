"""Gives a record the rate, the duration, the priority or the receivers that a client asks for."""

from dataclasses import replace

from flowrules.circuit import Circuit, circuit_for
from netmodel.amendment import Amendment
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.errors import InputError
from netmodel.request import Request
from netmodel.units import to_kbps
from netmodel.window import ALWAYS, Window
from ryu_apps.admission.intake import Intake
from ryu_apps.core.gate import Gate
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.records import Record


def amended(gate: Gate, intake: Intake, old: Record, amendment: Amendment) -> Record | Reason:
    """The record with its new terms, on its old placement. Raises `InputError` for nonsense."""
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
        known = {target.name: target for target in demand.audience}
        asked = intake.resolve(old.id, request, old.tenant).targets
        targets = tuple(known.get(target.name, target) for target in asked)
        served = set(targets) - (set(demand.invited) - set(demand.targets))
        demand = replace(demand, targets=targets, invited=()).serving(served or targets)
    if isinstance(circuit := _circuit(gate.view.network, old.circuit, request, demand), Reason):
        return circuit
    new = replace(old, request=request, demand=demand, circuit=circuit)
    if "duration_s" not in amendment.changes:
        return new
    start, duration_s = old.window.start if old.scheduled else gate.view.now, amendment.duration_s
    deadline = gate.loop.steady() + duration_s if duration_s and not old.scheduled else None
    return replace(ending_at(new, Window.of(start, None, duration_s).end), deadline=deadline)


def ending_at(record: Record, end: float) -> Record:
    """The record with another end. If its room is promised to others, it need not find more."""
    booked = Window(record.window.start, min(end, record.cut_at or end))
    return replace(record, expires_at=end if end < ALWAYS.end else None).during(booked)


def _request(old: Record, amendment: Amendment) -> Request:
    fields = old.request.model_dump(mode="json", exclude_defaults=True) | amendment.changes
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
