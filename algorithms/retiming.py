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
    if not held:
        return others
    return chain([held], () if demand.chain else others)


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
        key = frozenset(rival.id for rival in rivals)
        if rivals and key not in tried:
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
    """Slow the rivals down, and then time them and the demand again, by their deadlines."""
    trial = ledger.copy([demand.id, *(rival.id for rival in rivals)])
    routes = {r.id: held.route for r in rivals if (held := trial.booking(r.id))}
    is_new = trial.booking(demand.id) is None
    may_lag_too = True
    if demand.transfer and is_new:  # it may lag only if it would without these rivals
        for rival in rivals:
            trial.book(rival, Placement((routes[rival.id].at_rate(0),)), force=True)
        may_lag_too = lags(demand, timed(trial.room_for(demand), demand, way.route).route)
    for rival in rivals:
        trial.book(rival, _slowed(rival, routes[rival.id]), force=True)
    if demand.transfer and is_new:
        _keep_brisk_rate(trial, demand, way.route)

    def place_demand() -> Placement | None:
        if is_new:
            trial.release(demand.id)
        found = place(router._replace(ledger=trial.room_for(demand)), demand)
        if isinstance(found, Reason) or (lags(demand, found.route) and not may_lag_too):
            return None
        return found

    placements = {}
    for each in sorted([demand, *rivals], key=lambda d: (bool(d.transfer), d.window.end, d.id)):
        new = place_demand() if each is demand else _retimed(trial, each, routes[each.id])
        if new is None or trial.book(each, new):
            return None
        placements[each.id] = new
    placement = placements.pop(demand.id)
    changed = {r: new for r, new in placements.items() if new != ledger.booking(r)}
    return Retiming(placement, changed)


def _slowed(transfer: Demand, route: Route) -> Placement:
    """What a transfer keeps in any case: its entries, its way back and a brisk rate."""
    most_kbps = _brisk_kbps(transfer)
    phases = tuple(Phase(until, min(kbps, most_kbps)) for until, kbps in route.phases)
    return Placement((route.in_phases(phases),))


def _keep_brisk_rate(trial: Ledger, transfer: Demand, route: Route) -> None:
    """Book a brisk rate for a new transfer, so that those planned before it leave it that."""
    slow = replace(transfer, peak_kbps=min(transfer.fastest_kbps, _brisk_kbps(transfer)))
    brisk = timed(trial.room_for(transfer), slow, route)
    if brisk.fits:
        trial.book(transfer, Placement((brisk.route,)))


def _retimed(trial: Ledger, transfer: Demand, old: Route) -> Placement | None:
    """New rates on a transfer's route. None if they fall short, or would make it begin to lag."""
    new = timed(trial.room_for(transfer), transfer, old)
    if new.shortage or (lags(transfer, new.route) and not lags(transfer, old)):
        return None
    return Placement((new.route,))
