"""Sums a record's requests and bytes by tenant, label and period."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, get_args

from pydantic import BaseModel, Field

from netmodel.api import EventKind
from netmodel.labels import has_labels
from netmodel.window import ALWAYS, Window
from sluice.records.files import Line, Time
from sluice.records.periods import ALL_TIME, Period, Periods

#: `by` may have one of `GROUPINGS`, or `LABEL` followed by a label's name.
GROUPINGS, LABEL = ("tenant", "request"), "label:"
SUMS = "admitted", "rejected", "carried_bytes", "dropped_bytes"

_ADMITTED, _REJECTED, _CARRIED, _DROPPED = range(len(SUMS))
_EVENTS = frozenset((*get_args(EventKind), "refused"))
_ADMISSIONS, _ENDS = ("admitted", "scheduled"), ("released", "expired")

Group = tuple[str | None, ...]
Row = dict[str, str | int | None]
_Bytes = Annotated[int, Field(ge=0, lt=2**80)]


class Question(NamedTuple):
    """How to group the sums, and what to count."""

    by: Sequence[str] = ("tenant",)
    periods: Periods | None = None
    window: Window = ALWAYS
    #: Any of these tenants, and all of these labels.
    tenants: Sequence[str] = ()
    labels: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """The names in each row."""
        return [*(["period"] if self.periods else []), *self.by, *SUMS]


class _Event(BaseModel):
    request: str
    created_at: float
    tenant: str | None = None
    labels: dict[str, str] | None = None
    total_carried_bytes: _Bytes = 0
    total_dropped_bytes: _Bytes = 0


class _Usage(_Event):
    since: Time
    carried_bytes: _Bytes
    dropped_bytes: _Bytes
    total_carried_bytes: _Bytes
    total_dropped_bytes: _Bytes


@dataclass(slots=True)
class _Seen:
    """A request in force: its highest totals, and the time of its last line."""

    created_at: float
    carried_bytes: int
    dropped_bytes: int
    time: float


def usage(lines: Iterable[Line], question: Question) -> list[Row]:
    """A row for each period and group that has anything, in order.

    It holds only the sums and the requests that are in force.
    """
    sums = _Sums(question)
    in_force: dict[str, _Seen] = {}
    for line in lines:
        if line.kind == "usage":
            _count_usage(sums, in_force, line.read(_Usage), line.time)
        elif line.kind in _EVENTS and "created_at" in line.fields:
            _count_event(sums, in_force, line.read(_Event), line.kind, line.time)
    return list(sums.rows())


class _Sums:
    def __init__(self, question: Question) -> None:
        self._question = question
        self._sums: dict[tuple[Period, Group], list[int]] = defaultdict(lambda: [0] * len(SUMS))

    def group_of(self, event: _Event) -> Group | None:
        """None if the request is not to be counted."""
        question, labels = self._question, event.labels or {}
        if question.tenants and event.tenant not in question.tenants:
            return None
        if not has_labels(labels, question.labels):
            return None
        return tuple(
            getattr(event, by) if by in GROUPINGS else labels.get(by.removeprefix(LABEL))
            for by in question.by
        )

    def add(self, group: Group | None, column: int, amount: int, start: float, end: float) -> None:
        """Spread an amount evenly over a time. The parts are whole, and add up to it exactly."""
        if group is None or not amount:
            return
        window = self._question.window
        if start >= end:
            if window.start <= end < window.end:
                self._sums[self._period(end), group][column] += amount
            return

        def until(time: float) -> int:
            return amount if time == end else math.floor(amount * (time - start) / (end - start))

        at, last = max(start, window.start), min(end, window.end)
        while at < last:
            period = self._period(at)
            edge = min(period.end, last)
            if part := until(edge) - until(at):
                self._sums[period, group][column] += part
            at = edge

    def _period(self, time: float) -> Period:
        periods = self._question.periods
        return periods.at(time) if periods else ALL_TIME

    def rows(self) -> Iterator[Row]:
        def order(key: tuple[Period, Group]) -> tuple[float, list[tuple[bool, str]]]:
            return key[0].start, [(value is None, value or "") for value in key[1]]

        columns = self._question.columns
        for period, group in sorted(self._sums, key=order):
            when = [period.name] if self._question.periods else []
            values: list[str | int | None] = [*when, *group, *self._sums[period, group]]
            yield dict(zip(columns, values, strict=True))


def _known(in_force: dict[str, _Seen], event: _Event) -> _Seen | None:
    seen = in_force.get(event.request)
    return seen if seen and seen.created_at == event.created_at else None


def _count_usage(sums: _Sums, in_force: dict[str, _Seen], line: _Usage, time: float) -> None:
    seen, group = _known(in_force, line), sums.group_of(line)
    if seen is None:  # what it carried before this line is in an earlier file
        carried = line.total_carried_bytes - line.carried_bytes
        dropped = line.total_dropped_bytes - line.dropped_bytes
        seen = in_force[line.request] = _Seen(line.created_at, carried, dropped, line.since)
    for column, own, new in (
        (_CARRIED, line.carried_bytes, line.total_carried_bytes - seen.carried_bytes),
        (_DROPPED, line.dropped_bytes, line.total_dropped_bytes - seen.dropped_bytes),
    ):
        if new > own:  # lines are missing since the last one
            sums.add(group, column, new - own, seen.time, line.since)
        if new > 0:
            sums.add(group, column, min(new, own), line.since, time)
    _catch_up(seen, line, time)


def _count_event(
    sums: _Sums, in_force: dict[str, _Seen], event: _Event, kind: str, time: float
) -> None:
    seen, group = _known(in_force, event), sums.group_of(event)
    if kind in ("rejected", "refused"):
        sums.add(group, _REJECTED, 1, time, time)
        return
    if seen is None:
        totals = event.total_carried_bytes, event.total_dropped_bytes
        in_force[event.request] = _Seen(event.created_at, *totals, time)
        if kind in _ADMISSIONS:
            sums.add(group, _ADMITTED, 1, time, time)
    elif kind not in _ADMISSIONS:  # a restart may tell of an admission again
        for column, new in (
            (_CARRIED, event.total_carried_bytes - seen.carried_bytes),
            (_DROPPED, event.total_dropped_bytes - seen.dropped_bytes),
        ):
            sums.add(group, column, max(0, new), seen.time, time)
        _catch_up(seen, event, time)
    if kind in _ENDS:
        del in_force[event.request]


def _catch_up(seen: _Seen, line: _Event, time: float) -> None:
    """Totals that a crash has set back count again only once they have passed their highest."""
    seen.carried_bytes = max(seen.carried_bytes, line.total_carried_bytes)
    seen.dropped_bytes = max(seen.dropped_bytes, line.total_dropped_bytes)
    seen.time = time
