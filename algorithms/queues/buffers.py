"""Each link's buffer. A request books its rate times its burst."""

import copy
import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Protocol

import numpy as np

from algorithms.booked_windows import Booked, Stay, hull
from algorithms.compiled import Ints
from algorithms.timeline import Steps, Timeline, steps_of
from netmodel.network import DEFAULT_BUFFER_MS, Network
from netmodel.placement import Placement, Resource, Route
from netmodel.units import to_kbps
from netmodel.window import ALWAYS, Window

#: Bursts count in tenths of a millisecond, so an amount of buffer is a tenth of a bit.
_TENTHS_PER_MS = 10
PER_KBIT = 1000 * _TENTHS_PER_MS
#: Routes that are only draining are held now, and promised for no time to come.
_JUST_NOW = Window(end=0)


class _Ledger(Booked, Protocol):
    @property
    def network(self) -> Network: ...


def in_tenths(burst_ms: float) -> int:
    """A burst in tenths of a millisecond, rounded up."""
    return max(1, math.ceil(round(burst_ms * _TENTHS_PER_MS, 6)))


class Buffers:
    """The buffer behind each slot of bandwidth, under the same number.

    If no burst is longer than the shallowest buffer, the buffers cannot run out before the links
    do. So nothing is counted until a *long* burst is first asked about.
    """

    def __init__(self) -> None:
        self.capacity: Ints = np.zeros(0, dtype=np.int64)
        self.shallowest_ms = math.inf
        #: The requests that have a long burst.
        self.long: set[str] = set()
        self.timeline: Timeline | None = None

    def declare(self, ledger: _Ledger) -> None:
        """Take on the ledger's network."""
        network, known, before = ledger.network, len(self.capacity), self.shallowest_ms
        sizes: list[tuple[Resource, Resource, float, float]] = [
            (("link", k.a, k.b), ("link", k.b, k.a), k.mbps, k.buffer_ms) for k in network.links
        ]
        sizes += [
            (("uplink", h.name), ("downlink", h.name), h.mbps, DEFAULT_BUFFER_MS)
            for h in network.hosts
            if h.mbps
        ]
        self.capacity = np.pad(self.capacity, (0, len(ledger.resources) - known))
        for there, back, mbps, buffer_ms in sizes:
            amount = max(1, to_kbps(mbps)) * in_tenths(buffer_ms)
            self.capacity[ledger.slots[there]] = self.capacity[ledger.slots[back]] = amount
            self.shallowest_ms = min(self.shallowest_ms, buffer_ms)
        if len(self.capacity) > known:
            self.timeline = None
        if self.shallowest_ms < before:
            booked = {**ledger.placements, **ledger.reserved}
            self.long = {r for r, held in booked.items() if held.burst_ms > self.shallowest_ms}

    def matter(self, burst_ms: float) -> bool:
        """Whether a request with this burst could find a buffer full."""
        return burst_ms > self.shallowest_ms or bool(self.long)

    def in_use(self, burst_ms: float) -> bool:
        """Whether it must be told of a booking with this burst."""
        return self.timeline is not None or self.matter(burst_ms)

    def put(
        self, ledger: _Ledger, request_id: str, held: Placement | None, stays: Sequence[Stay] = ()
    ) -> None:
        """Follow a booking, or with None a release."""
        if held and held.burst_ms > self.shallowest_ms:
            self.long.add(request_id)
        else:
            self.long.discard(request_id)
        if self.timeline:
            self.timeline.put({request_id: self._steps(ledger, held, stays) if held else None})

    def free(self, ledger: _Ledger, request_id: str, window: Window) -> Ints:
        """What the other requests leave of each buffer, throughout a window."""
        timeline = self._counted(ledger)
        before = timeline.put({request_id: None})
        free: Ints = self.capacity - timeline.peaks(window)
        timeline.put(before)
        return free

    def lack(
        self, ledger: _Ledger, request_id: str, held: Placement, stays: Sequence[Stay]
    ) -> tuple[int, int, int] | None:
        """A slot whose buffer a booking would overfill further, what is free and what it needs."""
        timeline, window = self._counted(ledger), hull(stays)
        before = timeline.peaks(window)
        undo = timeline.put({request_id: self._steps(ledger, held, stays)})
        after = timeline.peaks(window)
        timeline.put(undo)
        over = np.flatnonzero((after > self.capacity) & (after > before))
        if not len(over):
            return None
        slot = over[np.argmax(after[over] / self.capacity[over])].item()
        need = self._amounts(ledger, held)[slot]
        return slot, self.capacity.item(slot) - after.item(slot) + need, need

    def falls(self, ledger: _Ledger) -> set[float]:
        """Each time at which some buffer gains room."""
        return set(self._counted(ledger).turns(rising=False))

    def _counted(self, ledger: _Ledger) -> Timeline:
        if self.timeline is None:
            steps: dict[Hashable, Steps] = {
                request_id: self._steps(ledger, held, ledger.stays.get(request_id, ()))
                for request_id, held in {**ledger.placements, **ledger.reserved}.items()
            }
            self.timeline = Timeline(len(self.capacity), steps)
        return self.timeline

    def _steps(self, ledger: _Ledger, held: Placement, stays: Sequence[Stay]) -> Steps:
        spans = spans_of(held, stays)
        return steps_of({}, ((window, self._amounts(ledger, p)) for p, window in spans))

    def _amounts(self, ledger: _Ledger, placement: Placement) -> Mapping[int, int]:
        """A request whose burst is being changed has the larger of its old and new amounts."""
        by_burst: dict[float, tuple[Route, ...]] = defaultdict(tuple)
        for route in placement.routes:
            if route.legs:
                by_burst[route.legs[0].burst_ms] += (route,)
        amounts, size = dict[int, int](), self.capacity.item
        for burst_ms, routes in by_burst.items():
            alike = placement if len(by_burst) == 1 else Placement(routes)
            for slot, kbps in ledger.takes(alike).items():
                if size(slot):
                    amounts[slot] = max(amounts.get(slot, 0), kbps * in_tenths(burst_ms))
        return amounts

    def copy(self, ledger: _Ledger, about: Collection[str] | None) -> "Buffers":
        """An independent copy, which can change only the requests that it is `about`."""
        if about is not None and self.long:  # such a copy could not count them all itself
            self._counted(ledger)
        twin = copy.copy(self)
        twin.long = set(self.long)
        twin.timeline = self.timeline.copy(about) if self.timeline else None
        return twin


def spans_of(held: Placement, stays: Sequence[Stay]) -> Sequence[Stay]:
    """All that a booking has in the links' queues, and when."""
    if not stays:
        return [Stay(held, ALWAYS)]
    if hull(stays).ahead or (len(stays) == 1 and stays[0].placement is held):
        return stays
    return [*stays, Stay(held, _JUST_NOW)]
