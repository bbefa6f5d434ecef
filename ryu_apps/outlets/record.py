"""The record of `--record`: every call that asks for something, every event, and the bytes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from algorithms.settings import Settings
from flowrules.wiring import Attachment
from netmodel.decision import reason_view
from netmodel.tenants import Tenant
from ryu_apps.core.channel import Counters
from ryu_apps.core.core import Core
from ryu_apps.core.history import NETWORK, Event, Story
from ryu_apps.core.records import Entry, Record
from ryu_apps.observe.events import event_view
from ryu_apps.outlets.lines import Lines

#: A request's bytes are recorded at most once in this long, unless something happens to it.
_USAGE_S, _LOOK_S = 55, 5
#: The events after which a part of the network is out of use.
_OUTAGES = ("link_down", "switch_down", "host_down", "server_down", "drained")


class _Recorded(NamedTuple):
    """A request's totals as the record has them, and when they were last known to be so."""

    entry: Entry
    carried_bytes: int
    dropped_bytes: int
    time: float


class Recorder:
    """Listens to the history and the meters. The manual gives the format of each kind of line."""

    def __init__(self, core: Core, lines: Lines, hold_down_s: float | None = None) -> None:
        self._core, self._lines, self._hold_down_s = core, lines, hold_down_s
        self._started_at = core.view.now
        self._recorded: dict[str, _Recorded] = {}
        #: The requests with bytes that the record lacks.
        self._unrecorded: dict[str, None] = {}
        self._setup: dict[str, Any] | None = None
        #: Where the record says that hosts are, and the revision of the network that it has.
        self._hosts: dict[str, Attachment] = {}
        self._revision = -1
        #: The admissions that a restart has told of, kept until it has taken up their requests.
        self._recalled: dict[str, dict[str, Any]] = {}
        lines.on_rotated = self._begin_file
        core.settled.then(self._add_recalled)
        core.history.listeners.append(self._hear)
        core.usage.listeners.append(self._count)
        core.loop.every(_LOOK_S, self._add_due_usage, bulk=True)

    def note_setup(self, settings: Settings, tenants: Iterable[Tenant]) -> None:
        """Record what decisions depend on, apart from the network."""
        limits = [t.model_dump(exclude={"token_file"}, exclude_defaults=True) for t in tenants]
        given = settings.model_dump(mode="json", exclude_unset=True)
        # JSON has no number for infinity.
        chosen = {name: "inf" if value == math.inf else value for name, value in given.items()}
        self._setup = {"kind": "setup", "settings": chosen, "tenants": limits}
        if self._hold_down_s is not None:
            self._setup["hold_down_s"] = self._hold_down_s
        self._add(self._setup)

    def note_call(self, call: Mapping[str, Any]) -> None:
        """Record what a client asks for."""
        self._add_hosts()
        self._add(call)

    async def finish(self) -> None:
        """Record the bytes up to now, before the controller stops."""
        await self._core.usage.read_all()
        for request_id in list(self._unrecorded):
            self._add_usage(request_id)
        self._add_recalled()
        await self._lines.flush()
        await self._lines.flush()  # the first may have begun a new file, which adds lines

    def _add(self, line: Mapping[str, Any]) -> None:
        self._lines.add({"time": round(self._core.view.now, 3), **line})

    def _hear(self, event: Event) -> None:
        self._add_hosts()
        if event.subject.startswith(NETWORK):
            self._lines.add(self._network_line(event))
            if event.kind == "controller_started":
                self._add_outages()
        else:
            self._hear_of_request(event)

    # The network

    def _begin_file(self) -> None:
        """Repeat what a replay needs of the earlier files."""
        if self._setup:
            self._add(self._setup)
        self._hosts, self._revision = {}, -1
        self._add_hosts()
        self._add_outages()

    def _network_line(self, event: Event) -> dict[str, Any]:
        topology = self._core.topology
        line: dict[str, Any] = {**event_view(self._core, event, None)}
        if event.kind == "server_down":
            servers = (s for s in topology.declared.servers if [s.name] == line["subject"]["names"])
            if not any(map(topology.server_is_down, servers)):
                line["silent"] = True
        return line

    def _add_outages(self) -> None:
        stories = self._core.history.stories
        last = (story.events[-1] for name, story in stories.items() if name.startswith(NETWORK))
        if events := [self._network_line(event) for event in last if event.kind in _OUTAGES]:
            self._add({"kind": "outages", "events": events})

    def _add_hosts(self) -> None:
        """Record each host that has been found where neither the file nor the record has it."""
        topology, found = self._core.topology, {}
        if self._revision == topology.revision:
            return
        self._revision = topology.revision
        for name, place in topology.wiring.hosts.items():
            if name in self._hosts:
                known = self._hosts[name].segment == place.segment
            else:
                declared = topology.declared_hosts.get(name)
                known = declared is not None and declared.switch == place.switch
            if not known:
                self._hosts[name] = place
                found[name] = {"switch": place.switch, "port": place.port, "vlan": place.vlan}
        if found:
            self._add({"kind": "hosts", "hosts": found})

    # Requests

    def _hear_of_request(self, event: Event) -> None:
        core, request_id = self._core, event.subject
        line: dict[str, Any] = {**event_view(core, event, None)}
        entry = core.find(request_id)
        if entry is None and event.kind in ("admitted", "scheduled"):
            self._recalled[request_id] = line
            return
        if entry:
            if request_id in self._recalled:
                self._lines.add(self._recalled.pop(request_id) | _identity(entry))
            if request_id in self._unrecorded:
                self._add_usage(request_id)
            if not entry.installed:
                self._recorded.pop(request_id, None)
            elif request_id in self._recorded:
                self._recorded[request_id] = self._recorded[request_id]._replace(entry=entry)
            line |= _details(entry)
            story = core.history.stories[request_id]
            # A rejection leaves the totals of the id's last request in the story.
            if (story.carried_bytes or story.dropped_bytes) and event.kind != "rejected":
                line |= _totals(story)
            if event.kind == "amended":
                line["terms"] = entry.request.model_dump(mode="json", exclude_defaults=True)
        self._lines.add(line)

    def _add_recalled(self) -> None:
        for request_id, line in self._recalled.items():
            if entry := self._core.find(request_id):
                self._lines.add(line | _identity(entry))
        self._recalled.clear()

    def _count(self, request_id: str, reverse: bool, new: Counters) -> None:
        """A meter has been read. This is called before its new bytes are added to the story."""
        core = self._core
        entry, story = core.view.records.get(request_id), core.history.stories[request_id]
        if entry is None or request_id in self._unrecorded:
            return
        since = core.view.now
        if new.bytes:
            known = self._recorded.get(request_id)
            since = known.time if known else self._began(entry)
            self._unrecorded[request_id] = None
        self._recorded[request_id] = _Recorded(
            entry, story.carried_bytes, story.dropped_bytes, since
        )

    def _began(self, entry: Record) -> float:
        """The earliest time of the bytes in a request's first reading."""
        events = self._core.history.stories[entry.id].events
        return max(self._started_at, events[-1].time if events else entry.created_at)

    async def _add_due_usage(self) -> None:
        self._add_hosts()
        async for request_id in self._core.loop.paced(list(self._unrecorded)):
            if request_id not in self._unrecorded:
                continue
            if abs(self._core.view.now - self._recorded[request_id].time) >= _USAGE_S:
                self._add_usage(request_id)

    def _add_usage(self, request_id: str) -> None:
        del self._unrecorded[request_id]
        was, story = self._recorded[request_id], self._core.history.stories[request_id]
        now = self._core.view.now
        self._recorded[request_id] = _Recorded(
            was.entry, story.carried_bytes, story.dropped_bytes, now
        )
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
                **_totals(story),
            }
        )


def _totals(story: Story) -> dict[str, int]:
    return {"total_carried_bytes": story.carried_bytes, "total_dropped_bytes": story.dropped_bytes}


def _identity(entry: Entry) -> dict[str, Any]:
    """`created_at` tells apart the requests that have had one id."""
    identity: dict[str, Any] = {"created_at": entry.created_at}
    if entry.name != entry.id:
        identity["name"] = entry.name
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
