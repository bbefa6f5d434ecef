"""The faults that follow from a request's record and the network: what it is going without."""

from algorithms.replicas.reliability import Target
from netmodel.decision import FaultCode
from netmodel.errors import some_of
from netmodel.placement import Leg, Placement, link_between, spell_part
from ryu_apps.core.core import Core
from ryu_apps.core.protocols import Health
from ryu_apps.core.records import Record
from ryu_apps.core.view import View
from ryu_apps.recovery.needs import links_shared

_CODES: tuple[FaultCode, ...] = ("unprotected", "unreached", "function", "not_apart")


def lapses(view: View, record: Record) -> dict[FaultCode, str]:
    """The message of each such fault that a request has."""
    demand, placement = record.demand, record.installed
    apart = demand.apart_from or record.id in view.ledger.shunned_by
    if placement is None or not (demand.protect or demand.chain or demand.invited or apart):
        return {}
    messages = (
        _unprotected(view, record, placement),
        _unreached(view, record),
        _failing(view, placement),
        _not_apart(view, record, placement),
    )
    return {code: message for code, message in zip(_CODES, messages, strict=True) if message}


def note_lapses(core: Core, record: Record) -> None:
    """Begin and end a request's faults to suit."""
    found = lapses(core.view, record)
    if found or core.faults.of(record.id):
        for code in _CODES:
            core.faults.set(record, code, found.get(code))


def lapses_noted(core: Core, record: Record) -> bool:
    """Whether a request has just the faults that it should."""
    return lapses(core.view, record).keys() == core.faults.of(record.id).keys() & set(_CODES)


def _unprotected(view: View, record: Record, placement: Placement) -> str | None:
    demand = record.demand
    if demand.replicated:
        servers = view.network.replica_servers(placement.routes)
        if not Target.of(demand).met_by(servers):
            names = some_of([server.name for server in servers])
            return f"its replicas on {names} are fewer than it needs, and no other server has room"
    for leg in placement.route.legs if demand.protect else ():
        if why := _without_backup(view, leg, demand.protect_switches):
            return f"{'its way back' if leg.reverse else 'it'} {why}"
    return None


def _without_backup(view: View, leg: Leg, by_switch: bool) -> str | None:
    if leg.links and not leg.backup:
        return "has no backup path, and no pair of paths has room"
    for arc in leg.links + leg.backup:
        if not view.network.cable_is_up(arc):
            link = spell_part(link_between(*arc))
            state = "runs on its backup path" if arc in leg.links else "has lost its backup path"
            return f"{state}, since {link} is down, and no new pair of paths has room"
    if by_switch and leg.shared_switches:
        return f"passes {leg.shared_switches[0]} on both its paths, and no better pair has room"
    return None


def _not_apart(view: View, record: Record, placement: Placement) -> str | None:
    for route in placement.routes:
        if links := links_shared(view, record.demand, route):
            names = some_of(list(map(spell_part, links)))
            return f"it shares {names} with a request that it should stay apart from"
    return None


def _unreached(view: View, record: Record) -> str | None:
    demand = record.demand
    missing = [host for host in demand.invited if host not in demand.receivers]
    if not missing:
        return None
    reason = view.out_of_reach(missing[:1], record.holding)
    why = reason.message if reason else f"no route with room leads to {missing[0].name}"
    return f"it does not reach {some_of([host.name for host in missing])}: {why}"


def _failing(view: View, placement: Placement) -> str | None:
    for instance in placement.route.instances:
        if view.health(instance) >= Health.DEAD:
            why = view.complaint(instance)
            return f"{instance.name} on {instance.server} is not running{f': {why}' if why else ''}"
    return None
