"""What a reload has done to requests and instances, for its reply."""

from collections.abc import Mapping

from netmodel.api import ReloadView, ReplacedView
from netmodel.decision import reason_view
from netmodel.placement import Instance
from ryu_apps.core.records import Record
from ryu_apps.recovery.renewal import Renewal


def no_outcome() -> ReloadView:
    """The outcome of a reload that leaves the network as it is."""
    return {
        "changes": [], "moved": [], "degraded": [], "restored": [], "replaced": [], "stuck": [],
    }  # fmt: skip


def outcome(
    before: Mapping[str, Record], after: Mapping[str, Record], renewal: Renewal
) -> ReloadView:
    """What has become of each request that there was before, and of their instances."""
    view = no_outcome()
    for request_id, old in before.items():
        new = after.get(request_id)
        if new is None or new is old:
            continue
        if new.reason and not old.reason:
            view["degraded"].append({"id": request_id, "reason": reason_view(new.reason)})
        elif old.reason and not new.reason:
            view["restored"].append(request_id)
        elif new.placement and _way(new) != _way(old):
            view["moved"].append({"id": request_id, "links": new.view()["links"]})
    for gone, heir in sorted(renewal.done.replaced):
        view["replaced"].append(_replaced(gone, heir, restarted=False))
    view["replaced"] += (_replaced(i, i, restarted=True) for i in sorted(renewal.done.restarted))
    view["stuck"] = [{"id": r, "reason": reason_view(why)} for r, why in renewal.stuck.items()]
    return view


def _way(record: Record) -> object:
    """Equal for records whose traffic takes the same servers and links."""
    route = record.placement and record.placement.route
    return route and ([i.server for i in route.instances], [leg.links for leg in route.legs])


def _replaced(old: Instance, new: Instance, restarted: bool) -> ReplacedView:
    return {
        "id": old.name,
        "function": old.function,
        "server": old.server,
        "to": new.server,
        "restarted": restarted,
    }
