"""What would fit: how much, from when, and for how long. Prices play no part in it."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import count
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from algorithms.compiled import Ints
from algorithms.engine import place_quickly
from algorithms.ledger import Ledger
from algorithms.queues.strict import linger_s
from algorithms.retiming import held_back, retime
from algorithms.routing.router import Router, fewest_links
from algorithms.settings import Settings
from algorithms.timeline import to_time
from netmodel.decision import OfferField, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.request import MAX_DELAY_MS
from netmodel.units import to_us
from netmodel.window import Window

#: Later than any reservation ends, in milliseconds.
_LAST_MS = 2**50
#: The most start times to try. Each try skips past a shortage, so few searches need this many.
_MOST_LEAPS = 2000
#: After so many ends that leave the queues too little, the search goes on from the last of all.
_MOST_ENDS = 100
_LEAST_BURST_MS = 0.1
#: A deadline is looked for up to a year ahead.
_FURTHEST_S = 366 * 86_400


class Offer(NamedTuple):
    """The largest rate in a demand's window, and the earliest start for its own rate."""

    kbps: int
    start: float | None
    #: The latest end for its own rate and start, if only a reservation is in its way.
    end: float | None = None
    #: The rate of the way back beside `kbps`, if its own does not fit.
    reverse_kbps: int | None = None
    #: The longest burst, and the least delay bound, with which its own rate fits.
    burst_ms: float | None = None
    delay_us: int | None = None
    #: For a transfer, the earliest deadline that fits.
    deadline: float | None = None
    #: Why some of these would be turned away although they fit.
    refused: Mapping[OfferField, Reason] = MappingProxyType({})


class Openings:
    """Searches a ledger by trying a demand on it, so whatever it finds does fit."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger, self._settings = ledger, settings

    def fits(self, demand: Demand, room: Ledger | None = None) -> bool:
        """Whether a demand has room."""
        room = room or self._ledger.room_for(demand)
        return not isinstance(place_quickly(room, demand, self._settings), Reason)

    def most_kbps(self, demand: Demand, ceiling: int) -> int:
        """The largest rate up to a ceiling, or 0. The way back keeps its rate."""
        return self._most(demand, ceiling, lambda kbps: replace(demand, kbps=kbps))

    def most_each_way(self, demand: Demand, ceiling: int) -> tuple[int, int]:
        """Like `most_kbps`, with the way back. If that must be lower, both have one limit."""
        kbps = self.most_kbps(demand, ceiling)
        if kbps or not demand.reverse_kbps:
            return kbps, demand.reverse_kbps

        def capped(most: int) -> Demand:
            return replace(demand, kbps=min(demand.kbps, most), reverse_kbps=most)

        most = self._most(demand, demand.reverse_kbps - 1, capped)
        return min(demand.kbps, most), most or demand.reverse_kbps

    def _most(self, demand: Demand, ceiling: int, at: Callable[[int], Demand]) -> int:
        room = self._ledger.room_for(demand)

        def too_much(kbps: int) -> bool:
            return not self.fits(at(kbps), room)

        if ceiling < 1 or too_much(1):
            return 0
        # It is nearly always all that some link has left, and there are few of those to try.
        rates = np.unique([1, ceiling, *room.residual.clip(1, ceiling)]).tolist()
        above = bisect_left(rates, True, lo=1, key=too_much)
        least: int = rates[above - 1]
        if above == len(rates) or too_much(least + 1):
            return least
        return least + bisect_left(range(least + 1, rates[above]), True, key=too_much)

    def longest_burst_ms(self, demand: Demand) -> float | None:
        """The longest burst below its own with which a demand fits, to a tenth of a millisecond."""

        def too_long(tenths: int) -> bool:
            return not self.fits(replace(demand, burst_ms=tenths / 10))

        shorter = range(1, math.ceil(demand.burst_ms * 10))
        if not (self._queues_matter(demand) and shorter) or too_long(1):
            return None
        return bisect_left(shorter, True, lo=1, key=too_long) / 10

    def least_delay_us(self, demand: Demand) -> int | None:
        """The least bound above its own with which a strict demand fits, to 0.1 ms."""
        if not (demand.strict and demand.max_delay_us):
            return None
        room, endless = self._ledger.room_for(demand), to_us(MAX_DELAY_MS)
        loosest = place_quickly(room, replace(demand, max_delay_us=endless), self._settings)
        if isinstance(loosest, Reason) or loosest.worst_us is None:
            return None

        def fits(bound_us: int) -> bool:
            return self.fits(replace(demand, max_delay_us=bound_us), room)

        bounds = range(demand.max_delay_us // 100 * 100 + 100, loosest.worst_us + 200, 100)
        first = bisect_left(bounds, True, key=fits)
        return bounds[first] if first < len(bounds) else None

    def earliest_deadline(
        self, demand: Demand, since: float, transfers: Mapping[str, Demand], ways: list[Placement]
    ) -> float | None:
        """For a transfer that begins no sooner than `since`. The other arguments are `retime`'s."""
        assert demand.transfer
        since = round(max(since, demand.transfer.since), 3)
        demand = demand.transferring(demand.transfer._replace(since=since))
        ledger = self._ledger
        router = fewest_links(ledger)

        def fits(tenths: int) -> bool:
            later = due_by(demand, tenths / 10)
            found = router._replace(ledger=ledger.room_for(later)).place(later)
            if isinstance(found, Placement) and not held_back(ledger, later, found, transfers):
                return True
            return bool(retime(ledger, later, transfers, router, Router.place, ways))

        too_soon = math.floor(max(demand.window.end, since) * 10)
        step = max(10, too_soon - math.floor(since * 10))
        while not fits(too_soon + step):
            too_soon, step = too_soon + step, 4 * step
            if too_soon / 10 > since + _FURTHEST_S:
                return None
        later = range(too_soon + 1, too_soon + step + 1)
        return later[bisect_left(later, True, hi=len(later) - 1, key=fits)] / 10

    def _queues_matter(self, demand: Demand) -> bool:
        return demand.strict or self._ledger.counts_bursts(demand.burst_ms)

    def earliest_start(self, demand: Demand, now: float, duration: float | None) -> float | None:
        """The first time, from the start of its window on, at which a demand fits for so long."""
        if not self._queues_matter(demand):
            return self._first_room(demand, now, duration)
        # Each time that links and tables have room, the queues may not until some booking ends.
        smooth = replace(demand, strict=False, burst_ms=_LEAST_BURST_MS)
        ends, start = self._ledger.queue_ends(demand), max(now, demand.window.start)
        for tries in count():
            found = self._first_room(smooth.during(Window.of(now, start, duration)), now, duration)
            if found is None or self.fits(demand.during(Window.of(now, found, duration))):
                return found
            later = ends[bisect_right(ends, found) :]
            if not later:
                break
            start = later[0] if tries < _MOST_ENDS else later[-1]
        return None

    def _first_room(self, demand: Demand, now: float, duration: float | None) -> float | None:
        start, shortages = max(now, demand.window.start), None
        for _ in range(_MOST_LEAPS):
            demand = demand.during(Window.of(now, start, duration))
            room = self._ledger.room_for(demand)
            if self.fits(demand, room):
                return start
            shortages = self._shortages(demand) if shortages is None else shortages
            shortages = shortages[shortages[:, 2] > start * 1000 + 0.5]
            start = self._leap(room, demand, shortages)
            if start == math.inf:
                break
        return None

    def latest_end(self, demand: Demand, now: float) -> float | None:
        """Until when a demand fits, if it is a reservation that keeps it from staying longer."""
        if not self._ledger.books_ahead:
            return None
        # A strict request's last packets must have left by the time that a reservation starts.
        margin_s = linger_s(demand.max_delay_us) if demand.strict else 0
        start, end = demand.window
        rises = (round(at - margin_s, 3) for at in self._ledger.timeline.turns(rising=True))
        ends = [at for at in rises if max(start, now) < at < end]

        def too_late(at: float) -> bool:
            return not self.fits(demand.during(Window(start, at)))

        if not ends or too_late(ends[0]):
            return None
        return ends[bisect_left(ends, True, lo=1, key=too_late) - 1]

    def _shortages(self, demand: Demand) -> Ints:
        """Rows of (slot, from, to, amount), for each time that a slot lacks what may be needed."""
        ledger, found = self._ledger, []
        rates = {
            *demand.rates,
            demand.reverse_kbps or demand.kbps,
            demand.kbps + demand.reverse_kbps,
        }
        sizes = {demand.mhz, *(function.mhz for function in demand.chain)}
        pairs = {*((kbps, min(sizes)) for kbps in rates), *((min(rates), mhz) for mhz in sizes)}
        levels = [ledger.by_kind(*pair) for pair in pairs]
        # It may pass a slot many times, or take many entries at once.
        if demand.chain or demand.reverse_kbps or demand.protect or demand.port_blocks != (1, 1):
            levels += [2 * ledger.by_kind(max(rates), 0), ledger.capacity]
        for amounts in levels:
            rows = ledger.timeline.above(ledger.residual - amounts)
            found.append(np.column_stack([rows, amounts[rows[:, 0]]]))
        return np.concatenate(found)

    def _leap(self, room: Ledger, demand: Demand, shortages: Ints) -> float:
        """The earliest start that the shortages within the demand's window do not rule out."""
        in_the_way = shortages[shortages[:, 1] < demand.window.end * 1000 - 0.5]
        hopeful = room.copy()

        def may_fit(at: int) -> bool:
            slots, _, _, amounts = in_the_way[in_the_way[:, 2] > at].T
            hopeful.residual = room.capacity.copy()
            np.minimum.at(hopeful.residual, slots, amounts - 1)
            return self.fits(demand, hopeful)

        if may_fit(-_LAST_MS):  # it needs some slot twice over, so try each time that one frees
            return to_time(shortages[:, 2].min().item()) if len(shortages) else math.inf
        ends = np.unique(in_the_way[:, 2]).tolist()
        first = bisect_left(ends, True, key=may_fit)
        return to_time(ends[first]) if first < len(ends) else math.inf


def due_by(demand: Demand, deadline: float) -> Demand:
    """A transfer's demand, with another deadline."""
    assert demand.transfer
    return demand.during(Window(demand.window.start, deadline)).transferring(demand.transfer)


def longest_stay(demand: Demand, beyond: float, fits: Callable[[Demand], bool]) -> Demand | None:
    """The demand, shortened to the latest end that fits. None if no end after `beyond` does."""
    start, end = demand.window
    ends = range(math.floor(max(start, beyond) * 1000 + 1.5), round(min(end * 1000, _LAST_MS)))

    def cut(at: int) -> Demand:
        return demand.during(Window(start, at / 1000))

    if not ends or not fits(cut(ends[0])):
        return None
    return cut(ends[bisect_left(ends, True, lo=1, key=lambda at: not fits(cut(at))) - 1])
