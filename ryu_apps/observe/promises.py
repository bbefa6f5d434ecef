"""The faults of requests, as decisions, traces and the doctor give them."""

from collections.abc import Iterator

from netmodel.decision import FAULT_CODES, Decision, FaultView
from netmodel.placement import Route
from netmodel.units import to_ms
from ryu_apps.core.faults import Faults
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.records import Entry
from ryu_apps.core.symptoms import Finding

#: The doctor names so many requests for each code, and counts the rest.
_MOST_NAMED = 20


def fault_views(faults: Faults, entry: Entry) -> list[FaultView]:
    """The faults of one request."""
    found = faults.of(entry.id) if entry.installed else {}
    return [{"code": code, "message": message} for code, message in found.items()]


def show_way_in_use(view: Decision, route: Route, network: KnownNetwork) -> None:
    """Correct a protected request's decision if its path, or its backup, is down."""
    for leg in route.legs:
        down = [i for i, arc in enumerate(leg.links + leg.backup) if not network.cable_is_up(arc)]
        if not (leg.backup and down):
            continue
        arcs = leg.detour(down[0]) if down[0] < len(leg.links) else leg.links
        if leg.reverse:
            view["reverse_links"] = [list(arc) for arc in arcs]
            del view["reverse_backup_links"]
        else:
            view["links"] = [list(arc) for arc in arcs]
            view["delay_ms"] = to_ms(sum(network.delay_us[arc] for arc in arcs))
            del view["backup_links"]


def fault_findings(faults: Faults) -> Iterator[Finding]:
    """A finding for each fault, under the fault's own code."""
    for code in FAULT_CODES:
        having = faults.having(code)
        for request_id in having[:_MOST_NAMED]:
            yield Finding(code, f"request {request_id} has a fault: {faults.of(request_id)[code]}")
        if more := len(having[_MOST_NAMED:]):
            yield Finding(code, f"the {code} fault is on {more} more; see `sluice request list`")
