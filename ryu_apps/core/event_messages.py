"""Puts each event of a request into words, for its history."""

import json

from netmodel.api import EventKind
from netmodel.decision import route_text
from netmodel.window import spell_time
from ryu_apps.core.history import History
from ryu_apps.core.records import Entry, Record

#: The events whose words are followed by the request's route, and those that stand alone.
_ROUTED: dict[EventKind, str] = {
    "started": "has started",
    "rerouted": "is rerouted",
    "moved": "has moved",
    "failover": "has lost a replica, and runs",
    "restored": "is restored",
}
_PLAIN: dict[EventKind, str] = {
    "rejected": "is rejected",
    "released": "is released",
    "expired": "has expired",
    "degraded": "is degraded",
    "at_risk": "is at risk",
    "finished": "has been sent",
}


def narrate(
    history: History,
    event: EventKind,
    old: Record | None,
    new: Entry,
    why: str = "",
    time: float | None = None,
) -> None:
    """Add an event to a request's story."""
    story = history.story(new.id, new.name, new.tenant)
    words = _words(event, old, new) if isinstance(new, Record) else _PLAIN[event]
    if event == "admitted":
        story.carried_bytes = story.dropped_bytes = story.payload_bytes = 0
        story.meters = {}
        event = "scheduled" if new.scheduled else event
    elif event == "amended" and old and _is_another_transfer(old, new):
        story.payload_bytes = 0
    elif event in ("released", "expired"):
        words += f", after {story.carried_bytes} bytes carried and {story.dropped_bytes} dropped"
        story.meters = {}
    causes = dict.fromkeys(filter(None, (why, new.reason and new.reason.message)))
    message = f"{new.name} {words}{': ' if causes else ''}{'; '.join(causes)}"
    code = "preempted" if event == "preempted" else new.reason and new.reason.code
    history.add(new.id, event, message, code, time)


def _is_another_transfer(old: Record, new: Entry) -> bool:
    """Whether what a request has sent so far is no part of what it is to send now."""
    if not (isinstance(new, Record) and new.demand.transfer):
        return False
    return not old.demand.transfer or old.circuit.traffic != new.circuit.traffic


def _words(event: EventKind, old: Record | None, new: Record) -> str:
    if event == "admitted":
        rate = f"{_amount(new)} {_way(new)}"
        if new.scheduled:
            return f"is scheduled for {spell_time(new.window.start)}, {rate}"
        return f"is admitted {rate}"
    if event == "amended" and old:
        was, now = old.request.model_dump(mode="json"), new.request.model_dump(mode="json")
        changes = [f"{name} {json.dumps(now[name])}" for name in now if now[name] != was[name]]
        return f"is amended to {', '.join(changes) or 'the same terms'}"
    if event == "reinstated":
        return "is scheduled again" if new.scheduled else "is in force again"
    if event == "preempted":
        return f"is pre-empted from {spell_time(new.cut_at)}" if new.cut_at else "is pre-empted"
    if event == "replanned":
        return f"{'is planned' if new.scheduled else 'has its room'} {_way(new)}"
    return _PLAIN.get(event) or f"{_ROUTED[event]} {_way(new)}"


def _amount(record: Record) -> str:
    if record.request.megabytes:
        return f"for {record.request.megabytes:.10g} MB by {spell_time(record.window.end)}"
    return f"at {record.request.mbps:.10g} Mbit/s"


def _way(record: Record) -> str:
    if record.placement is None:
        return "with no route"
    links, instances = record.placement.links, record.placement.route.instances
    words = f"{'over ' if links else ''}{route_text(links)}"
    if instances:
        words += f", through {', '.join(f'{i.function} on {i.server}' for i in instances)}"
    back = record.placement.reverse_links
    if back and sorted(back) != sorted((head, tail) for tail, head in links):
        words += f", and back over {route_text(back)}"
    return f"{words}, until {spell_time(record.cut_at)}" if record.cut_at else words
