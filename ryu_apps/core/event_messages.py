"""Turns each change of a request into an event in its history."""

import json

from netmodel.api import EventKind
from netmodel.decision import route_text
from netmodel.window import spell_time
from ryu_apps.core.history import History
from ryu_apps.core.records import Record

_EVENTS: dict[str, tuple[EventKind, str]] = {
    "start": ("started", "has started"),
    "reroute": ("rerouted", "is rerouted"),
    "migration": ("moved", "has moved"),
    "failover": ("failover", "has lost a replica, and runs"),
    "restored": ("restored", "is restored"),
}


def narrate(
    history: History,
    kind: str,
    old: Record | None,
    new: Record,
    why: str = "",
    time: float | None = None,
) -> None:
    """Add the event for a change or a rejection. An `upkeep` change may have none."""
    story = history.story(new.id, new.name, new.tenant)
    if kind == "admission" and new.circuit:
        story.carried_bytes, story.dropped_bytes, story.meters = 0, 0, {}
    if (told := _tell(kind, old, new)) is None:
        return
    event, words = told
    if event in ("released", "expired"):
        words += f", after {story.carried_bytes} bytes carried and {story.dropped_bytes} dropped"
        story.meters = {}
    causes = dict.fromkeys(filter(None, (why, new.reason and new.reason.message)))
    message = f"{new.name} {words}{': ' if causes else ''}{'; '.join(causes)}"
    code = "preempted" if event == "preempted" else new.reason and new.reason.code
    history.add(new.id, event, message, code, time)


def _tell(kind: str, old: Record | None, new: Record) -> tuple[EventKind, str] | None:
    if new.state == "rejected":
        return "rejected", "is rejected"
    if new.state == "released":
        return ("expired", "has expired") if kind == "expiry" else ("released", "is released")
    if kind == "admission":
        rate = f"at {new.request.mbps:.10g} Mbit/s {_way(new)}"
        if new.scheduled:
            return "scheduled", f"is scheduled for {spell_time(new.window.start)}, {rate}"
        return "admitted", f"is admitted {rate}"
    if old is None or (new.scheduled and not old.scheduled):
        return "reinstated", "is scheduled again" if new.scheduled else "is in force again"
    if kind == "amendment":
        was, now = old.request.model_dump(mode="json"), new.request.model_dump(mode="json")
        changes = [
            f"{field} {json.dumps(value)}" for field, value in now.items() if value != was[field]
        ]
        return "amended", f"is amended to {', '.join(changes) or 'the same terms'}"
    if kind == "preempted":
        until = f" from {spell_time(new.cut_at)}" if new.cut_at else ""
        return "preempted", f"is pre-empted{until}"
    if new.scheduled:
        if new.reason:
            return ("at_risk", "is at risk") if not old.reason else None
        same = (old.placement, old.reason, old.cut_at) == (new.placement, None, new.cut_at)
        return None if same else ("replanned", f"is planned {_way(new)}")
    if new.placement is None:
        return ("degraded", "is degraded") if old.placement or old.scheduled else None
    if kind in _EVENTS:
        return _EVENTS[kind][0], f"{_EVENTS[kind][1]} {_way(new)}"
    return ("replanned", f"has its room {_way(new)}") if old.cut_at != new.cut_at else None


def _way(record: Record) -> str:
    if record.placement is None:
        return "with no route"
    links, instances = record.placement.links, record.placement.route.instances
    words = f"{'over ' if links else ''}{route_text(links)}"
    if instances:
        words += f", through {', '.join(f'{i.function} on {i.server}' for i in instances)}"
    return f"{words}, until {spell_time(record.cut_at)}" if record.cut_at else words
