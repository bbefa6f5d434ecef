"""Spreads a transfer over its window, on a route that has been found for it.

It takes the lowest rate that will do, and less wherever less is free. That leaves the most room
at each instant for requests with a steady rate, and gives TCP something to send at all times.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from algorithms.books import Books
from algorithms.compiled import Floats, Ints
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement, Route
from netmodel.transfer import Phase, Transfer, kbit_in, lag_kbit
from netmodel.units import to_mbps

#: Each phase is a change of the request, and is stored with it.
MOST_PHASES = 16


class Timed(NamedTuple):
    """A route with as much of a transfer as it has room for."""

    route: Route
    #: If that is not all: why, and the slot that is most in the way.
    shortage: Reason | None = None
    tightest: int | None = None
    #: False if even its entries or its way back lack room.
    fits: bool = True


def timed(ledger: Books, demand: Demand, route: Route) -> Timed:
    """The route with its phases. `ledger` is the room for the demand."""
    assert demand.transfer
    fixed, per_kbps = _charges(ledger, route)
    slots = np.array(list(fixed), dtype=np.int64)
    if ledger.outlook:
        ends, free = ledger.outlook.of(slots)
    else:
        ends, free = np.array([demand.window.end]), ledger.residual[slots][np.newaxis]
    left = free - np.array(list(fixed.values()))
    if left.min() < 0 and (lacking := _lacking(ledger, slots, free, fixed)):
        return Timed(route, *lacking, fits=False)
    carrying = per_kbps > 0
    rates = left[:, carrying].clip(0) // per_kbps[carrying]
    most = rates.min(axis=1, initial=demand.fastest_kbps)
    since, kbit = demand.transfer.since, demand.transfer.kbit
    ends, most = _coarsened(since, ends, most)
    lengths = np.diff(ends, prepend=since).clip(0)
    level = _level(lengths, most, kbit)
    if level is not None and (most[:-1] < level).any():
        level = _allowing_for_lag(demand.transfer, ends, lengths, most, level)
    route = route.in_phases(_phases(ends, np.minimum(most, level) if level is not None else most))
    if level is not None:
        return Timed(route)
    amounts = f"room for {_megabits(lengths @ most)} of the {_megabits(kbit)} that it must book"
    if (most == demand.fastest_kbps).all():
        limit = f"at no more than {to_mbps(demand.fastest_kbps):.10g} Mbit/s"
        return Timed(route, Reason("bandwidth", f"{limit}, its window has {amounts}"))
    tightest = slots[carrying][rates.sum(axis=0).argmin()].item()
    why = f"by its deadline, its route over {ledger.name(tightest)} has {amounts}"
    return Timed(route, Reason("bandwidth", why, ledger.bottleneck(tightest)), tightest)


def _charges(ledger: Books, route: Route) -> tuple[dict[int, int], Ints]:
    """What a route takes of each slot whatever its rate, and how much more for each kbit/s."""
    fixed, one = (ledger.takes(Placement((route.at_rate(kbps),))) for kbps in (0, 1))
    return fixed, np.array([one[slot] - amount for slot, amount in fixed.items()])


def _lacking(
    ledger: Books, slots: Ints, free: Ints, fixed: dict[int, int]
) -> tuple[Reason, int] | None:
    for slot, least in zip(slots.tolist(), free.min(axis=0).tolist(), strict=True):
        if fixed[slot] > max(0, least):
            return ledger.lacking(slot, least, fixed[slot]), slot
    return None


def _coarsened(since: float, ends: Floats, most: Ints) -> tuple[Floats, Ints]:
    """At most `MOST_PHASES` stretches. Neighbours are joined where that gives up the least."""
    last = np.append(most[1:] != most[:-1], True)
    ends, most = ends[last], most[last]
    while len(ends) > MOST_PHASES:
        lengths, rise = np.diff(ends, prepend=since), np.diff(most)
        losses = np.where(rise > 0, rise * lengths[1:], -rise * lengths[:-1])
        joined = np.argsort(losses, kind="stable")[: math.ceil((len(ends) - MOST_PHASES) / 2)]
        firsts = np.delete(np.arange(len(ends)), joined + 1)
        ends, most = np.delete(ends, joined), np.minimum.reduceat(most, firsts)
    return ends, most


def _level(lengths: Floats, most: Ints, kbit: float) -> int | None:
    """The least rate that carries so much, where no stretch takes more than its most."""
    left_s = float(lengths.sum())
    for place in np.argsort(most).tolist():
        if left_s > 0 and most.item(place) * left_s >= kbit:
            return math.ceil(kbit / left_s)
        kbit -= most.item(place) * lengths.item(place)
        left_s -= lengths.item(place)
    return 0 if kbit <= 0 else None


def _allowing_for_lag(
    transfer: Transfer, ends: Floats, lengths: Floats, most: Ints, level: int
) -> int:
    """A level at which TCP ends in time though it follows rises late; failing that, twice this."""
    highest = most.max().item()

    def will_do(kbps: int) -> bool:
        rates = np.minimum(most, kbps)
        lag = lag_kbit(_phases(ends, rates), transfer.since)
        return bool(lengths @ rates - lag >= transfer.bare_kbit)

    if will_do(level):
        return level
    if not will_do(highest):
        return min(2 * level, highest)
    return level + bisect_left(range(level, highest), True, key=will_do)


def _phases(ends: Floats, rates: Ints) -> tuple[Phase, ...]:
    last = np.append(rates[1:] != rates[:-1], True)
    return tuple(map(Phase, ends[last].tolist(), rates[last].tolist()))


def _megabits(kbit: float) -> str:
    return f"{kbit / 1000:,.1f} Mbit"


def with_risk(demand: Demand, route: Route) -> Demand:
    """A transfer's demand, marked as at risk if a route has too little for the rest of it."""
    assert demand.transfer
    at_risk = kbit_in(route.phases, demand.transfer.since) < demand.transfer.bare_kbit
    return demand.transferring(demand.transfer._replace(at_risk=at_risk))
