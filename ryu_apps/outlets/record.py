"""The record of `--record`: every call that asks for something, every event, and the bytes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from algorithms.settings import Settings
from netmodel.decision import reason_view
from netmodel.tenants import Tenant
from ryu_apps.core.channel import Counters
from ryu_apps.core.core import Core
from ryu_apps.core.history import NETWORK, Event
from ryu_apps.core.records import Entry, Record
from ryu_apps.observe.events import event_view
from ryu_apps.outlets.lines import Lines

#: A request's bytes are recorded at most once in this long, unless something happens to it.
_USAGE_S, _LOOK_S = 55, 5


class _Tally(NamedTuple):
    """A request's totals as the record has them, and when they were last known to be so."""

    entry: Entry
    carried_bytes: int
    dropped_bytes: int
    time: float


class Recorder:
    """Listens to the history and the meters. The manual gives the format of each kind of line."""

    def __init__(self, core: Core, lines: Lines) -> None:
        self._core, self._lines = core, lines
        self._started_at = core.view.now
        self._tallies: dict[str, _Tally] = {}
        #: The requests with bytes that the record lacks.
        self._counted: dict[str, None] = {}
        core.history.listeners.append(self._hear)
        core.usage.listeners.append(self._count)
        core.loop.every(_LOOK_S, self._add_due_usage, bulk=True)

    def note_setup(self, settings: Settings, tenants: Iterable[Tenant]) -> None:
        """Record what decisions depend on, apart from the network."""
        limits = [t.model_dump(exclude={"token_file"}, exclude_defaults=True) for t in tenants]
        chosen = settings.model_dump(mode="json", exclude_unset=True)
        self.note_call({"kind": "setup", "settings": chosen, "tenants": limits})

    def note_call(self, call: Mapping[str, Any]) -> None:
        """Record what a client asks for."""
        self._lines.add({"time": round(self._core.view.now, 3), **call})

    async def finish(self) -> None:
        """Record the bytes up to now, before the controller stops."""
        await self._core.usage.read_all()
        for request_id in list(self._counted):
            self._add_usage(request_id)
        await self._lines.flush()

    def _hear(self, event: Event) -> None:
        core, subject = self._core, event.subject
        line: dict[str, Any] = {**event_view(core, event, None)}
        if entry := None if subject.startswith(NETWORK) else core.find(subject):
            if subject in self._counted:
                self._add_usage(subject)
            if not entry.installed:
                self._tallies.pop(subject, None)
            elif subject in self._tallies:
                self._tallies[subject] = self._tallies[subject]._replace(entry=entry)
            line |= _details(entry)
            if event.kind == "amended":
                line["terms"] = entry.request.model_dump(mode="json", exclude_defaults=True)
        self._lines.add(line)

    def _count(self, request_id: str, reverse: bool, new: Counters) -> None:
        """The story has yet to gain what is new."""
        core = self._core
        entry, story = core.view.records.get(request_id), core.history.stories[request_id]
        if entry is None or request_id in self._counted:
            return
        since = core.view.now
        if new.bytes:
            known = self._tallies.get(request_id)
            since = known.time if known else self._began(entry)
            self._counted[request_id] = None
        self._tallies[request_id] = _Tally(entry, story.carried_bytes, story.dropped_bytes, since)

    def _began(self, entry: Record) -> float:
        """The earliest time of the bytes in a request's first reading."""
        events = self._core.history.stories[entry.id].events
        return max(self._started_at, events[-1].time if events else entry.created_at)

    async def _add_due_usage(self) -> None:
        async for request_id in self._core.loop.paced(list(self._counted)):
            if request_id not in self._counted:
                continue
            if abs(self._core.view.now - self._tallies[request_id].time) >= _USAGE_S:
                self._add_usage(request_id)

    def _add_usage(self, request_id: str) -> None:
        del self._counted[request_id]
        was, story = self._tallies[request_id], self._core.history.stories[request_id]
        now = self._core.view.now
        self._tallies[request_id] = _Tally(was.entry, story.carried_bytes, story.dropped_bytes, now)
        self._lines.add(
            {
                "time": round(now, 3),
                "kind": "usage",
                "request": request_id,
                **({"tenant": was.entry.tenant} if was.entry.tenant else {}),
                **_identity(was.entry),
                "since": round(was.time, 3),
                "carried_bytes": story.carried_bytes - was.carried_bytes,
                "dropped_bytes": story.dropped_bytes - was.dropped_bytes,
                "total_carried_bytes": story.carried_bytes,
                "total_dropped_bytes": story.dropped_bytes,
            }
        )


def _identity(entry: Entry) -> dict[str, Any]:
    """`created_at` tells apart the requests that have had one id."""
    identity: dict[str, Any] = {"created_at": entry.created_at}
    if entry.request.labels:
        identity["labels"] = entry.request.labels
    return identity


def _details(entry: Entry) -> dict[str, Any]:
    details = _identity(entry)
    if entry.placement:
        details["links"] = entry.placement.links
    if entry.reason:
        details["reason"] = reason_view(entry.reason)
    return details
