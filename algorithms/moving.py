"""Other routes for requests in force, onto which they can move without loss."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache

import numpy as np

from algorithms.books import Books
from algorithms.compiled import Floats, Ints
from algorithms.graph import Graph
from algorithms.ledger import Charge, Ledger
from algorithms.routing.router import Router
from algorithms.routing.search import distances
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Instance, Placement

#: Places a demand on a router's ledger.
Place = Callable[[Router, Demand], Outcome]
#: Places a demand on its room, through some instances.
Find = Callable[[Books, tuple[Instance, ...]], Outcome]

#: How many of the routes that lack least are tried.
_NEAREST = 3


def elsewhere(trial: Ledger, demand: Demand, find: Find) -> Placement | None:
    """Another placement for a booked demand, which fits beside the one that it has.

    It leaves the trial as it was.
    """
    held, stays = trial.booking(demand.id), trial.stays.get(demand.id, ())
    if not (held and held.route.legs and all(map(trial.supports, held.routes))):
        return None
    trial.release(demand.id)
    room = trial.room_for(demand)
    found = [find(room, route.instances) for route in held.routes]
    trial.reserve(demand.id, held, stays, force=True)
    routes = tuple(outcome.route for outcome in found if isinstance(outcome, Placement))
    if len(routes) < len(found):
        return None
    moved = Placement(routes, held.reliability).after(held)
    return moved if moved != held and not trial.refusal_beside(demand, moved) else None


def length(placement: Placement) -> int:
    """How many times its routes cross a link, backups included."""
    return sum(len(leg.arcs) for route in placement.routes for leg in route.legs)


def overbooked(free: Ints, slots: Iterable[int]) -> Charge:
    """Those of some slots that have less than nothing free, and by how much."""
    return {slot: -free.item(slot) for slot in slots if free.item(slot) < 0}


def relief(taken: Mapping[int, int], excess: Charge) -> float:
    """How much a request's leaving would help: 1 for each slot whose excess it would end."""
    return sum(min(taken.get(slot, 0) / short, 1) for slot, short in excess.items())


def detours(graph: Graph) -> Callable[[Placement], bool]:
    """A quick test of whether a placement might be shortened. It errs towards yes."""

    @cache
    def hops_from(switch: str) -> Floats:
        costs = np.ones(len(graph.arcs))
        return distances(graph.offsets, graph.heads, costs, graph.index[switch])[0]

    def is_detour(placement: Placement) -> bool:
        for leg in (leg for route in placement.routes for leg in route.legs):
            ends = [stop.switch for stop in (leg.origin, *leg.targets)]
            if not all(end in graph.index for end in ends):
                return False
            hops = hops_from(ends[0])
            if len(leg.arcs) > max(hops.item(graph.index[end]) for end in ends[1:]):
                return True
        return False

    return is_detour


def nearest_fits(
    ledger: Books, demand: Demand, place: Callable[[Router], Outcome]
) -> Iterator[Placement]:
    """Placements that would suit a demand on an idle network; first those that lack least."""
    room = ledger.room_for(demand)
    need = np.where(room.is_table, 1, max(1, demand.kbps))
    lack = (1 - room.residual / need).clip(0, 1)
    router = Router(room.idle(), np.where(room.is_table, 0, 1) + (lack > 0) + 2 * lack)
    seen = set()
    for _ in range(_NEAREST):
        if isinstance(found := place(router), Reason):
            return
        slots = list(ledger.packed(found))
        router.weights[slots] += 2 * (lack[slots] > 0)
        if (key := tuple(slots)) not in seen:
            seen.add(key)
            yield found
