"""How the use of each slot will step up and down, and the most that it reaches in a window.

The steps are kept in order of time, in pages of a few thousand. Each page has a summary for every
slot: the sum of its steps, and the highest that their running sum gets. So a change rewrites two
pages, and a query reads two pages and the summaries between them. Changes wait until there is a
query or a batch of them, since rewriting a page for many costs no more than for one.
"""

import copy
import math
from bisect import bisect_right
from collections.abc import Hashable, Iterable, Mapping
from typing import Self

import numpy as np

from algorithms.compiled import Ints, kernel
from netmodel.window import Window

#: Rows of (millisecond, slot, step), in that order.
Steps = Ints

#: The end of what is held now, but promised for no time to come. It is before every instant.
PAST = -1.0
_FOREVER = 2**62
#: A page is split above so many rows, and as many for each slot, which bounds the summaries.
_ROWS, _ROWS_PER_SLOT = 2048, 16
_MOST_WAITING = 32
_NO_STEPS: Steps = np.zeros((0, 3), dtype=np.int64)
#: Steps times this are their opposites.
_UNDO = np.array([1, 1, -1], dtype=np.int64)


def steps_of(now: Mapping[int, int], spans: Iterable[tuple[Window, Mapping[int, int]]]) -> Steps:
    """From amounts held `now`, to the most that any span has at each instant."""
    spans, rows, level = list(spans), [], now
    times = {time for window, _ in spans for time in window if math.isfinite(time)}
    for time in sorted({PAST, *times}):
        alive = [amounts for window, amounts in spans if window.start <= time < window.end]
        after = alive[0] if len(alive) == 1 else _most(alive)
        if after != level:
            at = to_tick(time)
            for slot in sorted({*level, *after}):
                if step := after.get(slot, 0) - level.get(slot, 0):
                    rows.append((at, slot, step))
        level = after
    return np.array(rows, dtype=np.int64) if rows else _NO_STEPS


def ending(end: float, amounts: Mapping[int, int]) -> Steps:
    """What `steps_of` gives for amounts that are held from now until `end`."""
    if end == math.inf:
        return _NO_STEPS
    at, rows = to_tick(max(end, PAST)), list[int]()
    for slot in sorted(amounts):
        if amounts[slot]:
            rows += at, slot, -amounts[slot]
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


def _most(several: list[Mapping[int, int]]) -> dict[int, int]:
    return {slot: max(one.get(slot, 0) for one in several) for some in several for slot in some}


def _in_order(rows: Steps) -> Steps:
    return rows[np.lexsort((rows[:, 1], rows[:, 0]))]


def to_tick(time: float) -> int:
    """An instant in the milliseconds that steps have."""
    if math.isfinite(time):
        return round(time * 1000)
    return _FOREVER if time > 0 else -_FOREVER


class Timeline:
    """Steps, each set of them under the key of whatever takes them. Levels count from now."""

    def __init__(self, slots: int, steps: Mapping[Hashable, Steps] | None = None) -> None:
        self._steps = {key: rows for key, rows in (steps or {}).items() if len(rows)}
        rows = np.concatenate([_NO_STEPS, *self._steps.values()])
        #: Pages are replaced and never changed, so copies share them.
        self._pages, self._firsts = [_NO_STEPS], [-_FOREVER]
        self._summaries = np.zeros((1, 2, slots), dtype=np.int64)
        self._waiting: list[Steps] = []
        self._write(0, _in_order(rows))

    def widen(self, slots: int) -> None:
        """Make room for slots that are new, and so have no steps."""
        if more := slots - self._summaries.shape[2]:
            self._summaries = np.pad(self._summaries, ((0, 0), (0, 0), (0, more)))

    def put(self, steps: Mapping[Hashable, Steps | None]) -> dict[Hashable, Steps | None]:
        """Replace the steps of some keys. Putting what it returns undoes that."""
        before: dict[Hashable, Steps | None] = {}
        for key, rows in steps.items():
            before[key] = old = self._steps.pop(key, None)
            if old is not None:
                self._waiting.append(old * _UNDO)
            if rows is not None and len(rows):
                self._steps[key] = rows
                self._waiting.append(rows)
        if len(self._waiting) >= _MOST_WAITING:
            self._catch_up()
        return before

    def _catch_up(self) -> None:
        if not self._waiting:
            return
        waiting, self._waiting = self._waiting, []
        rows = waiting[0] if len(waiting) == 1 else _in_order(np.concatenate(waiting))
        while len(rows):
            page = bisect_right(self._firsts, rows.item(0, 0)) - 1
            limit = self._firsts[page + 1] if page + 1 < len(self._firsts) else _FOREVER
            mine = len(rows) if rows.item(-1, 0) < limit else rows[:, 0].searchsorted(limit)
            self._write(page, rows[:mine])
            rows = rows[mine:]

    def _write(self, page: int, rows: Steps) -> None:
        merged = self._pages[page] = _merge(self._pages[page], rows, self._summaries[page])
        most = max(_ROWS, _ROWS_PER_SLOT * self._summaries.shape[2])
        if len(merged) > most:
            # A slot has one row for an instant, so a page can always end between two instants.
            times, count = merged[:, 0], -(-len(merged) // (most * 3 // 4))
            firsts = times[np.arange(1, count) * len(merged) // count]
            summaries = np.zeros((count, *self._summaries.shape[1:]), dtype=np.int64)
            parts = zip(np.split(merged, times.searchsorted(firsts)), summaries, strict=True)
            self._pages[page : page + 1] = [_merge(_NO_STEPS, p, into) for p, into in parts]
            self._firsts[page + 1 : page + 1] = firsts.tolist()
            others = self._summaries[:page], self._summaries[page + 1 :]
            self._summaries = np.concatenate([others[0], summaries, others[1]])
        elif page and not len(merged):
            del self._pages[page], self._firsts[page]
            self._summaries = np.delete(self._summaries, page, axis=0)

    def peaks(self, window: Window) -> Ints:
        """For each slot, the highest level within a window."""
        self._catch_up()
        start, end = to_tick(window.start), to_tick(window.end)
        first = bisect_right(self._firsts, start) - 1
        last = max(first, bisect_right(self._firsts, end) - 1)
        head, tail = self._pages[first], self._pages[last]
        return _peaks(self._summaries, first, head, last, tail, start, end)

    def within(self, start: int, end: int) -> Steps:
        """The steps that lie strictly between two instants, which are in milliseconds."""
        self._catch_up()
        first, last = (bisect_right(self._firsts, at) - 1 for at in (start, end))
        rows = np.concatenate(self._pages[first : max(first, last) + 1])
        return rows[rows[:, 0].searchsorted(start, "right") : rows[:, 0].searchsorted(end)]

    def above(self, limits: Ints) -> Ints:
        """Rows of (slot, from, to), in milliseconds, for each time that one is above its limit."""
        self._catch_up()
        return _above(np.concatenate(self._pages), limits, _FOREVER)

    def turns(self, rising: bool) -> list[float]:
        """Each time at which some slot steps up, or down, in order."""
        self._catch_up()
        rows = np.concatenate(self._pages)
        return list(map(to_time, np.unique(rows[(rows[:, 2] > 0) == rising, 0]).tolist()))

    def copy(self, keys: Iterable[Hashable] | None = None) -> Self:
        """An independent copy. Given `keys`, it can change only the steps of those."""
        self._catch_up()
        twin, steps = copy.copy(self), self._steps
        twin._waiting = []
        twin._steps = dict(steps) if keys is None else {k: steps[k] for k in keys if k in steps}
        twin._summaries = self._summaries.copy()
        twin._pages, twin._firsts = list(self._pages), list(self._firsts)
        return twin


def to_time(milliseconds: int) -> float:
    """An instant that `Timeline.above` gives, as windows have it."""
    return milliseconds / 1000 if abs(milliseconds) < _FOREVER else milliseconds * math.inf


@kernel
def _merge(page: Steps, rows: Steps, summary: Ints) -> Steps:
    """A page with more rows, one for each instant and slot. It writes the page's summary."""
    merged = np.empty((len(page) + len(rows), 3), dtype=np.int64)
    size = old = new = 0
    while old < len(page) or new < len(rows):
        if new == len(rows) or (
            old < len(page) and (page[old, 0], page[old, 1]) <= (rows[new, 0], rows[new, 1])
        ):
            time, slot, step = page[old, 0], page[old, 1], page[old, 2]
            old += 1
        else:
            time, slot, step = rows[new, 0], rows[new, 1], rows[new, 2]
            new += 1
        if size and merged[size - 1, 0] == time and merged[size - 1, 1] == slot:
            size -= 1
            step += merged[size, 2]
        if step:
            merged[size, 0], merged[size, 1], merged[size, 2] = time, slot, step
            size += 1
    summary[:] = 0
    for row in range(size):
        slot = merged[row, 1]
        summary[0, slot] += merged[row, 2]
        summary[1, slot] = max(summary[1, slot], summary[0, slot])
    return merged[:size]


@kernel
def _climb(page: Steps, end: int, level: Ints, peak: Ints) -> None:
    row = 0
    while row < len(page) and page[row, 0] < end:
        slot = page[row, 1]
        level[slot] += page[row, 2]
        peak[slot] = max(peak[slot], level[slot])
        row += 1


@kernel
def _peaks(
    summaries: Ints, first: int, head: Steps, last: int, tail: Steps, start: int, end: int
) -> Ints:
    slots = summaries.shape[2]
    level = np.zeros(slots, dtype=np.int64)
    for page in range(first):
        for slot in range(slots):
            level[slot] += summaries[page, 0, slot]
    row = 0
    while row < len(head) and head[row, 0] <= start:
        level[head[row, 1]] += head[row, 2]
        row += 1
    peak = level.copy()
    _climb(head[row:], end, level, peak)
    for page in range(first + 1, last):
        for slot in range(slots):
            peak[slot] = max(peak[slot], level[slot] + summaries[page, 1, slot])
            level[slot] += summaries[page, 0, slot]
    if last > first:
        _climb(tail, end, level, peak)
    return peak


@kernel
def _above(rows: Steps, limits: Ints, forever: int) -> Ints:
    found = np.empty((len(rows) + len(limits), 3), dtype=np.int64)
    level, since = np.zeros(len(limits), dtype=np.int64), np.full(len(limits), -forever)
    size = 0
    for row in range(len(rows)):
        time, slot = rows[row, 0], rows[row, 1]
        was_above = level[slot] > limits[slot]
        level[slot] += rows[row, 2]
        if not was_above:
            since[slot] = time
        elif level[slot] <= limits[slot]:
            found[size, 0], found[size, 1], found[size, 2] = slot, since[slot], time
            size += 1
    for slot in range(len(limits)):
        if level[slot] > limits[slot]:
            found[size, 0], found[size, 1], found[size, 2] = slot, since[slot], forever
            size += 1
    return found[:size].copy()
