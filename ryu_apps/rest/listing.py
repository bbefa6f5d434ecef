"""Which requests a listing has, and in what order."""

import heapq
import re
from collections.abc import Callable, Iterable
from itertools import islice
from operator import itemgetter
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from netmodel.api import MAX_BATCH
from netmodel.decision import State
from netmodel.labels import MAX_LABELS, Selector, has_labels
from netmodel.placement import link_between
from ryu_apps.core.records import Entry, Record, visible
from ryu_apps.framework import paced
from ryu_apps.rest.http import Query, listed

Column = Literal[
    "created", "id", "source", "destination", "mbps", "priority", "state", "tenant", "start", "end"
]

#: A sort cannot give way to other work, so it is done in runs of this length, which are merged.
_RUN = 2000
_DIGITS = re.compile("[0-9]+")


Selectors = Annotated[
    list[Selector],
    BeforeValidator(listed),
    Field(
        max_length=MAX_LABELS,
        description="`name=value`, or a name alone for any value. If repeated, all must hold.",
    ),
]


class ListQuery(Query):
    """Filters, order and paging."""

    state: State | None = Field(None, description="Only the requests in this state.")
    source: str | None = Field(None, description="As the request gave it.")
    destination: str | None = Field(None, description="As the request gave it.")
    switch: str | None = Field(None, description="A switch where the request has entries.")
    on: str | None = Field(
        None, description="A switch, a server or a link `a/b` that it has booked, now or for later."
    )
    tenant: str | None = Field(None, description="Only this tenant's requests.")
    label: Selectors = []  # noqa: RUF012
    search: str | None = Field(
        None,
        max_length=256,
        description="Words that must each be part of the id, a host or the tenant, in any case.",
    )
    at_risk: bool | None = Field(None, description="Whether it is `at_risk`.")
    faulty: bool | None = Field(None, description="Whether it has `faults`.")
    in_force: bool | None = Field(None, description="Whether it is active, scheduled or degraded.")
    timed: bool | None = Field(
        None, description="Whether it is in force, and has a start or an end ahead of it."
    )
    sort: Column = Field(
        "created",
        description="What to order by. Numbers within names count as numbers, and `destination` "
        "is the first one. What has started comes first by `start`, and what never ends last by "
        "`end`.",
    )
    order: Literal["asc", "desc"] = Field("asc", description="Rising or falling.")
    offset: int = Field(0, ge=0, description="How many to skip.")
    limit: int = Field(MAX_BATCH, ge=1, le=10 * MAX_BATCH, description="The most to list.")

    def passes(self, record: Entry, caller: str | None) -> bool:
        """Whether a record passes every filter but `faulty`, which its record does not show."""
        return (
            self.state in (None, record.state)
            and self.tenant in (None, record.tenant)
            and self.source in (None, record.request.source)
            and self.destination in (None, *record.request.destinations)
            and self.switch in (None, *(record.installed.entries if record.installed else ()))
            and self.at_risk in (None, record.risk is not None)
            and (self.timed is None or self.timed == bool(record.due_at))
            and self.in_force in (None, isinstance(record, Record))
            and (self.on is None or _is_on(record, self.on))
            and has_labels(record.request.labels, self.label)
            and (not self.search or _mentions(record, caller, self.search))
        )

    def page(self, records: Iterable[Entry], caller: str | None) -> tuple[list[Entry], int]:
        """The page that a caller asks for, and how many pass the filters."""
        key, falling = _key(self.sort, caller), self.order == "desc"
        found = (r for r in paced(records) if visible(r, caller) and self.passes(r, caller))
        rows, runs, first = ((key(r), r) for r in found), [], itemgetter(0)
        while run := list(islice(rows, _RUN)):
            runs.append(sorted(run, key=first, reverse=falling))
        total = sum(map(len, runs))
        merged = paced(heapq.merge(*runs, key=first, reverse=falling))
        wanted = islice(merged, min(self.offset, total), min(self.offset + self.limit, total))
        return [record for _, record in wanted], total


def _is_on(record: Entry, name: str) -> bool:
    a, slash, b = name.partition("/")
    part = link_between(a, b) if slash else name
    return record.holding is not None and part in record.holding.parts()


def _mentions(record: Entry, caller: str | None, search: str) -> bool:
    request = record.request
    names = record.id_for(caller), request.source, *request.destinations, record.tenant or ""
    text = " ".join(names).casefold()
    return all(word in text for word in search.casefold().split())


def _key(column: Column, caller: str | None) -> Callable[[Entry], Any]:
    keys: dict[Column, Callable[[Entry], Any]] = {
        "id": lambda r: _natural(r.id_for(caller)),
        "source": lambda r: _natural(r.request.source),
        "destination": lambda r: _natural(r.request.destinations[0]),
        "mbps": lambda r: r.request.mbps or 0,
        "priority": lambda r: r.request.priority,
        "state": lambda r: r.state,
        "tenant": lambda r: _natural(r.tenant or ""),
        "start": lambda r: r.window.start,
        "end": lambda r: r.window.end,
    }
    if key := keys.get(column):
        return lambda r: (key(r), r.created_at)
    return lambda r: r.created_at


def _natural(name: str) -> str:
    """Sorts r2 before r10."""
    return _DIGITS.sub(lambda digits: f"{len(digits[0]):03}{digits[0]}", name.casefold())
