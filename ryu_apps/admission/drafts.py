"""Gives a request its window and its circuit, so that it can be proposed."""

from dataclasses import replace

from flowrules.circuit import NO_PACKETS, circuit_for
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.request import Request
from netmodel.window import ALWAYS, Window
from ryu_apps.core.conflicts import no_label
from ryu_apps.core.records import Record, Rejected, Unplaced
from ryu_apps.core.view import View

#: How a draft stands.
UNDECIDED = Unplaced(Reason("bandwidth", "it has yet to be placed"))


def timed(view: View, request: Request, demand: Demand) -> Demand:
    """The demand, with the window that its request asks for now."""
    if request.deadline is not None:
        start = Window.of(view.now, request.start_at, None).start
        return view.to_plan(demand, Window(start, round(request.deadline, 3)))
    if request.start_at is None and request.duration_s is None:
        return demand
    return demand.during(Window.of(view.now, request.start_at, request.duration_s))


def draft(view: View, request: Request, demand: Demand, steady: float) -> Record | Rejected:
    """A record for the demand's window, if it can have a circuit. `steady` is the loop's clock."""
    window, now = demand.window, view.now
    if not all(host.name in view.network.wiring.hosts for host in demand.hosts):
        absent = view.out_of_reach(demand.hosts, None)
        assert absent, "a host that has never been found is not up"
        return Rejected(demand.id, request, now, demand.tenant, absent)
    serial = 0 if window.ahead and not request.multicast else _serial(view, demand)
    if isinstance(serial, Reason):
        return Rejected(demand.id, request, now, demand.tenant, serial)
    circuit = circuit_for(serial, request, demand, view.network.wiring)
    if circuit.entries and circuit.entries != demand.entries:
        demand = replace(demand, entries=circuit.entries)
    expires_at = window.end if window.end < ALWAYS.end else None
    counts_from_now = request.duration_s and request.start_at is None
    deadline = steady + window.end - now if counts_from_now else None
    return Record(
        demand.id, request, now, demand.tenant, circuit, demand, UNDECIDED, expires_at, deadline
    )


def started(view: View, record: Record) -> Record | Reason:
    """A scheduled request as it is once its window opens, or why it has no label."""
    record = record.during(Window(end=record.demand.window.end)).in_phase_at(view.now)
    if record.circuit.serial or record.circuit is NO_PACKETS:
        return record
    if isinstance(serial := _serial(view, record.demand), Reason):
        return serial
    circuit = record.circuit._replace(serial=serial)
    return replace(record, circuit=circuit, demand=replace(record.demand, entries=circuit.entries))


def _serial(view: View, demand: Demand) -> int | Reason:
    if serial := view.free_serial(demand):
        return serial
    return no_label(demand.tenant if view.has_its_labels(demand.tenant) else None)
