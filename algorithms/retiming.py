"""Room for a request, made by giving transfers other rates with which they still finish.

The transfers in the way are planned afresh on their routes, the earliest deadline first, above
a rate that keeps TCP going. On one link that finds a plan whenever there is one; over several it
is a heuristic.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from algorithms.books import Books
from algorithms.ledger import Ledger
from algorithms.moving import Place, nearest_fits
from algorithms.routing.router import Router
from algorithms.routing.timing import timed
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement, Route
from netmodel.transfer import BRISK_KBPS, Phase, may_lag

#: So many transfers may be retimed for one request.
MOST_RETIMED = 32
#: Each keeps this share of its mean rate at all times, so that its rises are not too steep.
_LEAST_SHARE = 0.05


class Retiming(NamedTuple):
    """A placement that fits once some transfers have these others, all at once."""

    placement: Placement
    retimed: dict[str, Placement]


def ways_in(ledger: Books, demand: Demand, place: Place) -> Iterator[Placement]:
    """Where room for a demand might be made: where it is, and on the routes that lack least."""
    held = ledger.booking(demand.id)
    steady = demand
    if demand.transfer:  # a later deadline may be on offer, so its rate must not rule a route out
        steady = replace(demand, transfer=None, peak_kbps=1, kbps=1)
    others = nearest_fits(ledger, demand, lambda router: place(router, steady))
    return chain([held] if held else [], () if held and demand.chain else others)


def retime(
    ledger: Ledger,
    demand: Demand,
    transfers: Mapping[str, Demand],
    router: Router,
    place: Place,
    ways: list[Placement],
) -> Retiming | None:
    """A way to fit a demand in on one of its `ways_in`, if any is found. Books nothing.

    `transfers` has what is left of those that may be retimed.
    """
    tried = set()
    for way in ways:
        rivals = _in_the_way(ledger, demand, way, transfers)
        if rivals and (key := frozenset(rival.id for rival in rivals)) not in tried:
            tried.add(key)
            if found := _plan_afresh(ledger, demand, rivals, router, place, way):
                return found
    return None


def held_back(
    ledger: Books, demand: Demand, placement: Placement, transfers: Mapping[str, Demand]
) -> bool:
    """Whether other transfers leave one too little time for its TCP to follow a rise."""
    return lags(demand, placement.route) and bool(_in_the_way(ledger, demand, placement, transfers))


def lags(demand: Demand, route: Route) -> bool:
    """Whether it is a transfer whose TCP might not follow a route's rates in time."""
    return demand.transfer is not None and may_lag(demand.transfer, route.phases)


def _in_the_way(
    ledger: Books, demand: Demand, way: Placement, transfers: Mapping[str, Demand]
) -> list[Demand]:
    free, needs_kbps = ledger.room(demand.window), demand.kbps + demand.reverse_kbps
    lacking = {s for s in ledger.packed(way) if not ledger.is_table[s] and free[s] < needs_kbps}
    rivals = [
        rival
        for rival in transfers.values()
        if rival.window.overlaps(demand.window)
        and (held := ledger.booking(rival.id))
        and not lacking.isdisjoint(ledger.packed(held))
    ]
    return sorted(rivals, key=lambda rival: (-rival.kbps, rival.id))[:MOST_RETIMED]


def _brisk_kbps(transfer: Demand) -> int:
    return max(BRISK_KBPS, int(_LEAST_SHARE * transfer.kbps))


def _plan_afresh(
    ledger: Ledger,
    demand: Demand,
    rivals: list[Demand],
    router: Router,
    place: Place,
    way: Placement,
) -> Retiming | None:
    trial, placements = ledger.copy([demand.id, *(rival.id for rival in rivals)]), {}
    routes = {r.id: held.route for r in rivals if (held := trial.booking(r.id))}
    is_new, may_lag_too = trial.booking(demand.id) is None, True
    if demand.transfer and is_new:  # it may lag only if it would without these rivals
        for rival in rivals:
            trial.book(rival, Placement((routes[rival.id].at_rate(0),)), force=True)
        may_lag_too = lags(demand, timed(trial.room_for(demand), demand, way.route).route)
    for rival in rivals:  # each keeps its entries, its way back and a brisk rate
        route = routes[rival.id]
        least = tuple(Phase(until, min(kbps, _brisk_kbps(rival))) for until, kbps in route.phases)
        trial.book(rival, Placement((route.in_phases(least),)), force=True)
    if demand.transfer and is_new:
        slow = replace(demand, peak_kbps=min(demand.fastest_kbps, _brisk_kbps(demand)))
        if (brisk := timed(trial.room_for(demand), slow, way.route)).fits:
            trial.book(demand, Placement((brisk.route,)))
    for each in sorted([demand, *rivals], key=lambda d: (bool(d.transfer), d.window.end, d.id)):
        if each is demand and is_new:
            trial.release(demand.id)
        room, outcome = trial.room_for(each), None
        if each is demand:
            outcome = place(router._replace(ledger=room), demand)
            if isinstance(outcome, Placement) and lags(each, outcome.route) and not may_lag_too:
                return None
        else:
            route, shortage, *_ = timed(room, each, routes[each.id])
            if lags(each, route) and not lags(each, routes[each.id]):
                return None
            outcome = shortage or Placement((route,))
        if isinstance(outcome, Reason) or trial.book(each, outcome):
            return None
        placements[each.id] = outcome
    placement = placements.pop(demand.id)
    return Retiming(
        placement, {r: new for r, new in placements.items() if new != ledger.booking(r)}
    )
