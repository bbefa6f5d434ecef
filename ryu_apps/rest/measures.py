"""What the meters and the sensors know of one request, and why they know no more."""

from statistics import median

from flowrules import numbering
from flowrules.rules import Meter
from netmodel.api import MeasuresView, MeteredView
from netmodel.units import to_ms
from ryu_apps.core.core import Core
from ryu_apps.core.records import Entry, Record
from ryu_apps.watch.sensors import Sensors
from ryu_apps.watch.users import arcs_of

_ONE_SWITCH = "it crosses no link between switches"


async def measures_view(
    core: Core, sensors: Sensors, record: Entry, tenant: str | None
) -> MeasuresView:
    """The meters are read now. The sensors give what they last found."""
    view: MeasuresView = {"id": record.id_for(tenant), "steady_s": 0, "unmeasured": {}}
    if isinstance(record, Record) and record.installed:
        _add_loss(view, sensors, record, borrowing=record.id in core.view.loans.by_request)
        _add_delay(view, sensors, record)
        await _add_meters(view, core, record)
    else:
        why = f"it is {record.state}"
        view["unmeasured"] = {"rate": why, "loss": why, "delay": why}
    view["steady_s"] = round(core.loop.steady(), 4)
    return view


async def _add_meters(view: MeasuresView, core: Core, record: Record) -> None:
    ways: dict[bool, MeteredView] = {}
    rules = core.installer.rules_of(record.circuit.serial)
    for meter in [rule for rule in rules if isinstance(rule, Meter)]:
        channel = core.installer.channel(meter.switch)
        counted = (await channel.count([meter.id])).get(meter.id) if channel else None
        if counted is None:
            view["unmeasured"]["rate"] = f"{meter.switch} gives no count of its meter"
            return
        reverse = numbering.is_reverse(meter.id)
        way = ways.setdefault(reverse, {"passed_bytes": 0, "dropped_bytes": 0})
        way["passed_bytes"] += counted.bytes - counted.dropped_bytes
        way["dropped_bytes"] += counted.dropped_bytes
    if False in ways:
        view["forward"] = ways[False]
    else:
        view["unmeasured"]["rate"] = "it has no meter at present"
    if True in ways:
        view["reverse"] = ways[True]


def _add_loss(view: MeasuresView, sensors: Sensors, record: Record, borrowing: bool) -> None:
    assert record.installed
    share = sensors.losses.lost_share(record)
    if share is not None:
        view["loss"] = {"share": round(share, 4)}
    elif not arcs_of(record):
        view["unmeasured"]["loss"] = _ONE_SWITCH
    elif borrowing:
        view["unmeasured"]["loss"] = "it is borrowing, and what it borrows may be lost"
    elif record.installed.shared:
        view["unmeasured"]["loss"] = "its entries are shared, so they count others' packets too"
    else:
        view["unmeasured"]["loss"] = "no packets have been counted along its route lately"


def _add_delay(view: MeasuresView, sensors: Sensors, record: Record) -> None:
    if times_us := sensors.lateness.probed_us(record):
        typical_us, worst_us = round(median(times_us)), max(times_us)
        view["delay"] = {"median_ms": to_ms(typical_us), "worst_ms": to_ms(worst_us)}
    elif not arcs_of(record):
        view["unmeasured"]["delay"] = _ONE_SWITCH
    elif record.demand.max_delay_us is None:
        view["unmeasured"]["delay"] = "only requests with a delay bound are probed"
    else:
        view["unmeasured"]["delay"] = "its links have not all been probed yet"
