"""Decisions and drains, as REST gives them to a caller who may be a tenant."""

from collections.abc import Sequence

from algorithms.availability import Offer
from algorithms.routing.legs import delay_us
from algorithms.scaling.costs import SlotCosts
from netmodel import api
from netmodel.decision import reason_view
from netmodel.placement import Instance
from netmodel.request import Request
from netmodel.units import to_mbps, to_ms
from ryu_apps.admission.advice import warnings
from ryu_apps.admission.applying import Applied, differences
from ryu_apps.admission.decisions import Answer
from ryu_apps.core.core import Core
from ryu_apps.core.records import Entry, Record, visible
from ryu_apps.core.symptoms import Finding
from ryu_apps.framework import paced
from ryu_apps.observe.events import subject_view
from ryu_apps.observe.progress import show_progress
from ryu_apps.observe.promises import fault_views, show_way_in_use
from ryu_apps.recovery.drain import Drained
from ryu_apps.recovery.moves import Moved


def request_view(core: Core, record: Entry, tenant: str | None) -> api.RequestView:
    """A request, with its warnings."""
    view = record.view()
    view["id"] = record.id_for(tenant)
    if isinstance(record, Record) and record.placement:  # a link may have been measured since
        legs = record.placement.route.legs
        view["delay_ms"] = to_ms(delay_us(core.topology, record.demand, legs))
    if record.request.protect and record.installed:
        show_way_in_use(view, record.installed.route, core.topology)
    if isinstance(record, Record) and (
        found := warnings(core.view, record, core.installer.best_effort)
    ):
        view["warnings"] = found
    if isinstance(record, Record) and record.demand.borrows:
        show_progress(view, core.view, record)
    if isinstance(record, Record) and record.circuit.igmp:
        has_joined, traffic = core.topology.wiring.has_joined, record.circuit.traffic
        view["joined"] = [h.name for h in record.demand.audience if has_joined(h.name, traffic)]
    if faults := fault_views(core.faults, record):
        view["faults"] = faults
    return view


def answer_view(core: Core, answer: Answer, tenant: str | None) -> api.RequestView:
    """A request as it was decided, with who gave way to it or with what would fit."""
    view = request_view(core, answer.record, tenant)
    if answer.offer:
        view["would_fit"] = availability_view(answer.offer)
    if answer.displaced and any(answer.displaced):
        moved, ousted = (
            list({r.id_for(tenant): None for r in records if visible(r, tenant)})
            for records in answer.displaced
        )
        view["preempts"] = {"moved": [r for r in moved if r not in ousted], "degraded": ousted}
        hidden = {r.id for records in answer.displaced for r in records if not visible(r, tenant)}
        if hidden:
            view["preempts"]["others"] = len(hidden)
    return view


def apply_view(applied: Applied) -> api.ApplyView:
    """How a file differed, and why nothing has changed if that is so."""
    view: api.ApplyView = {
        "added": [request.id or "" for request in applied.added],
        "changed": [_change(old, new) for old, new in paced(applied.changed)],
        "removed": applied.removed,
        "unchanged": applied.unchanged,
        "over": applied.over,
        "left": applied.left,
    }
    if applied.failure:
        view["reason"] = reason_view(applied.failure)
        view["refused"] = [{"id": n, "reason": reason_view(r)} for n, r in applied.refused.items()]
    return view


def _change(old: Request, new: Request) -> api.ChangeView:
    fields = set(differences(old, new)) - {"id"}
    before, after = (request.model_dump(mode="json", include=fields) for request in (old, new))
    return {"id": new.id or "", "before": before, "after": after}


def availability_view(offer: Offer) -> api.AvailabilityView:
    """What would fit."""
    view: api.AvailabilityView = {"max_mbps": to_mbps(offer.kbps), "earliest_start_at": offer.start}
    if offer.end is not None:
        view["latest_end_at"] = offer.end
    if offer.reverse_kbps is not None:
        view["max_reverse_mbps"] = to_mbps(offer.reverse_kbps)
    if offer.burst_ms is not None:
        view["max_burst_ms"] = offer.burst_ms
    if offer.delay_us is not None:
        view["least_delay_ms"] = to_ms(offer.delay_us)
    if offer.deadline is not None:
        view["earliest_deadline"] = offer.deadline
    if offer.refused:
        view["refused"] = {field: reason_view(why) for field, why in offer.refused.items()}
    return view


def scaling_view(costs: SlotCosts) -> api.ScalingView:
    """A slot's launches, migrations and costs."""
    return {
        "launches": list(map(_placed, costs.launches)),
        "migrations": [_move(old, new) for old, new in costs.migrations],
        "costs": {
            "service": costs.service,
            "setup": costs.setup,
            "migration": costs.migration,
            "links": costs.links,
        },
        "hops": costs.hops,
    }


def instances_moved_view(drained: Drained) -> api.InstancesMovedView:
    """The instances that left, and those that could not."""
    return {
        "moved": [_move(old, new) for old, new in drained.moved],
        "stuck": [{**_placed(i), "reason": reason_view(why)} for i, why in drained.stuck.items()],
    }


def routes_view(drained: Drained) -> api.RoutesView:
    """The requests that left, and those that could not."""
    return {
        "moved": [_rerouted(record, drained) for record in drained.rerouted],
        "stuck": [{"id": r.id, "reason": reason_view(why)} for r, why in drained.stranded],
    }


def _rerouted(record: Record, drained: Drained) -> api.ReroutedView:
    view: api.ReroutedView = {"id": record.id, "links": record.view()["links"]}
    if faults := drained.faults.get(record.id):
        view["faults"] = [{"code": code, "message": text} for code, text in faults.items()]
    return view


def optimize_view(moves: Sequence[Moved]) -> api.OptimizeView:
    """The requests that have found shorter routes."""
    moved: list[api.ShortenedView] = [
        {"id": new.id, "links": new.view()["links"], "before": old.view()["links"]}
        for old, new in moves
    ]
    freed_kbps = sum(_kbps_on_links(old) - _kbps_on_links(new) for old, new in moves)
    return {"moved": moved, "freed_mbps": to_mbps(freed_kbps)}


def _kbps_on_links(record: Record) -> int:
    footprint = record.placement.footprint if record.placement else {}
    return sum(kbps for resource, kbps in footprint.items() if resource[0] == "link")


def finding_view(finding: Finding) -> api.FindingView:
    """One of the doctor's findings."""
    view: api.FindingView = {"code": finding.code, "message": finding.message}
    if finding.subject:
        view["subject"] = subject_view(*finding.subject)
    return view


def _placed(instance: Instance) -> api.PlacedView:
    return {"id": instance.name, "function": instance.function, "server": instance.server}


def _move(old: Instance, new: Instance) -> api.MoveView:
    return {**_placed(old), "to": new.server}
