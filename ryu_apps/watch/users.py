"""Which active requests send over each direction of each link."""

from collections.abc import Callable
from typing import NamedTuple

from netmodel.decision import Reason
from netmodel.placement import Arc
from netmodel.queues import Queue
from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.core.records import Record

_ROUND_S = 0.25


class Line(NamedTuple):
    """One class on one direction of a link."""

    arc: Arc
    queue: Queue


def arcs_of(record: Record) -> list[Arc]:
    """The arcs that a request's packets take now, both ways."""
    legs = record.installed.route.legs if record.installed else ()
    return list(dict.fromkeys(arc for leg in legs for arc in leg.links))


def lines_of(record: Record) -> list[Line]:
    """Where a request's packets wait, if it has a delay bound."""
    if record.demand.max_delay_us is None:
        return []
    return [Line(arc, queue_of(record)) for arc in arcs_of(record)]


def queue_of(record: Record) -> Queue:
    """The queue of an active request."""
    assert record.installed
    return record.installed.route.legs[0].queue


class Users:
    """It catches up with changes in the bulk lane, so that no admission waits for it."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.active: dict[str, Record] = {}
        self.of_arc: dict[Arc, dict[str, None]] = {}
        self.of_line: dict[Line, dict[str, None]] = {}
        #: Told of each request that has changed or ended, by its id.
        self.listeners: list[Callable[[str], object]] = []
        self._changed = dict.fromkeys(core.view.records)
        core.listeners.append(self._on_landed)
        core.loop.every(_ROUND_S, self._catch_up, bulk=True)

    def _on_landed(self, change: Change, _: Reason | None) -> None:
        for part in change.parts:
            self._changed[part.new.id] = None

    async def _catch_up(self) -> None:
        changed, self._changed = self._changed, {}
        async for request_id in self._core.loop.paced(changed):
            old, new = self.active.pop(request_id, None), self._core.view.records.get(request_id)
            if old:
                self._remove(old)
            if new and new.installed:
                self._add(new)
            if old or request_id in self.active:
                for listener in self.listeners:
                    listener(request_id)

    def _add(self, record: Record) -> None:
        self.active[record.id] = record
        for arc in arcs_of(record):
            self.of_arc.setdefault(arc, {})[record.id] = None
        for line in lines_of(record):
            self.of_line.setdefault(line, {})[record.id] = None

    def _remove(self, record: Record) -> None:
        for arc in arcs_of(record):
            del self.of_arc[arc][record.id]
        for line in lines_of(record):
            del self.of_line[line][record.id]
            if not self.of_line[line]:
                del self.of_line[line]
