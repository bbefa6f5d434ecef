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
from netmodel.placement import Placement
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
    free, tried = ledger.room(demand.window), set()
    for way in ways:
        lacking = {slot for slot in ledger.packed(way) if not ledger.is_table[slot]}
        lacking = {slot for slot in lacking if free[slot] < demand.kbps + demand.reverse_kbps}
        rivals = [
            rival
            for rival in transfers.values()
            if rival.window.overlaps(demand.window)
            and (held := ledger.booking(rival.id))
            and not lacking.isdisjoint(ledger.packed(held))
        ]
        rivals = sorted(rivals, key=lambda rival: (-rival.kbps, rival.id))[:MOST_RETIMED]
        if rivals and (key := frozenset(rival.id for rival in rivals)) not in tried:
            tried.add(key)
            if found := _plan_afresh(ledger, demand, rivals, router, place, way):
                return found
    return None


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
    for rival in rivals:  # each keeps its entries, its way back and a brisk rate
        route = routes[rival.id]
        least = tuple(Phase(until, min(kbps, _brisk_kbps(rival))) for until, kbps in route.phases)
        trial.book(rival, Placement((route.in_phases(least),)), force=True)
    is_new = trial.booking(demand.id) is None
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
        else:
            route, shortage, *_ = timed(room, each, routes[each.id])
            assert each.transfer
            was_safe = not may_lag(each.transfer, routes[each.id].phases)
            if was_safe and may_lag(each.transfer, route.phases):
                return None
            outcome = shortage or Placement((route,))
        if isinstance(outcome, Reason) or trial.book(each, outcome):
            return None
        placements[each.id] = outcome
    placement = placements.pop(demand.id)
    return Retiming(
        placement, {r: new for r, new in placements.items() if new != ledger.booking(r)}
    )
