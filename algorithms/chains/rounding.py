"""`lp-rounding`: price the resources by a linear program over walks, then round its answer."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.chains.cheapest_first import cheapest_first
from algorithms.chains.master import Master
from algorithms.chains.packing import pack
from algorithms.chains.walks import Walks, book, cheapest, weighted_router
from algorithms.compiled import Floats
from algorithms.ledger import Ledger
from algorithms.routing.router import Candidate, Router
from algorithms.routing.trees import TREES
from netmodel.decision import Outcome, Reason
from netmodel.placement import Placement

#: Effort is counted in searches and moves, never in seconds, so that answers repeat.
_SEARCHES, _FEWEST_ROUNDS, _MOST_ROUNDS = 4000, 4, 16
_MOVES_PER_COLUMN, _MOST_MOVES = 300, 1_000_000
#: The servers tried for a request in each round.
_SERVERS = 3
#: A walk this close to paying its way is kept too: rounding needs alternatives.
_NEARLY = 0.05
#: The share of its price that a resource keeps into the next round. LP prices swing widely.
_MEMORY = 0.5
#: The least that the whole of a resource costs, so that a walk wastes none.
_LEAST_PRICE = 0.02


def lp_rounding(problem: Problem, hurried: Callable[[], bool] = lambda: False) -> Plan:
    """Admit at least as many requests as `cheapest_first`, and usually close to the most.

    No solver runs if `cheapest_first` rejects only requests that would not fit alone.
    Once `hurried` answers True, the search makes do with the walks that it has.
    """
    ledger, simple = problem.ledger, problem.settings.simple_paths
    if len(problem.demands) == 1:
        return cheapest_first(problem)
    greedy = cheapest_first(problem._replace(ledger=ledger.copy())).outcomes
    best = {name: o for name, o in greedy.items() if isinstance(o, Placement)}
    router = weighted_router(ledger, problem.settings)
    hopeful = [
        demand
        for demand in problem.demands
        if demand.id in best or isinstance(cheapest(router, demand, simple), Candidate)
    ]
    if len(best) < len(hopeful) and not hurried():
        rounded = _search(problem._replace(demands=hopeful), best, hurried)
        # The greedy plan leaves no room to fill, so it wins only if it is larger as it stands.
        best = max(rounded, best, key=len)
    return Plan(settle(problem, best))


def settle(problem: Problem, chosen: Mapping[str, Placement]) -> dict[str, Outcome]:
    """Book placements that fit together, then whatever else fits. The rest learn their reasons."""
    ledger, settings = problem.ledger, problem.settings
    outcomes: dict[str, Outcome] = dict(chosen)
    for name, placement in chosen.items():
        refusal = ledger.reserve(name, placement)
        assert refusal is None, refusal
    router = weighted_router(ledger, settings)
    for demand in sorted(problem.demands, key=lambda d: (d.mhz, d.kbps)):
        if demand.id not in chosen:
            found = cheapest(router, demand, settings.simple_paths)
            outcomes[demand.id] = found if isinstance(found, Reason) else found.placement
            if isinstance(found, Candidate):
                book(ledger, demand, found)
                router = weighted_router(ledger, settings)
    return {demand.id: outcomes[demand.id] for demand in problem.demands}


def _search(
    problem: Problem, start: Mapping[str, Placement], hurried: Callable[[], bool]
) -> dict[str, Placement]:
    """Generate columns from `start` on, and pack them."""
    ledger, demands = problem.ledger, problem.demands
    master = Master(np.maximum(ledger.residual, 0), len(demands))
    for owner, demand in enumerate(demands):
        if demand.id in start:
            master.add(owner, [_column(ledger, start[demand.id])])
    least = _LEAST_PRICE / np.maximum(master.room, 1)
    prices, surplus = np.zeros(len(least)), np.zeros(len(demands))
    for _ in range(min(max(_SEARCHES // len(demands), _FEWEST_ROUNDS), _MOST_ROUNDS)):
        known = len(master.owners)
        _price(problem, master, prices + least, 1 + _NEARLY - surplus, hurried)
        shares, duals, surplus = master.solve()
        settled = len(master.owners) == known and np.allclose(prices, duals, 0.05, least)
        prices = _MEMORY * prices + (1 - _MEMORY) * duals
        if settled or hurried() or shares.sum() > len(demands) - 1e-6:
            break
    charges, owners = master.charges(), np.array(master.owners)
    order = np.lexsort((charges.T @ (prices + least), -shares.round(6)))
    moves = 0 if hurried() else min(_MOVES_PER_COLUMN * len(owners), _MOST_MOVES)
    goal = math.floor(shares.sum() + 1e-6)
    packed = pack(charges, owners, master.room, prices + least, order, moves, goal)
    return {demands[owners[c]].id: master.candidates[c].placement for c in packed}


def _column(ledger: Ledger, placement: Placement) -> Candidate:
    charge = ledger.quote(placement)
    assert not isinstance(charge, Reason), charge
    return Candidate(placement, charge)


def _price(
    problem: Problem, master: Master, prices: Floats, budgets: Floats, hurried: Callable[[], bool]
) -> None:
    """Give the master each request's cheapest walks at these prices, if within its budget."""
    ledger, settings = problem.ledger, problem.settings
    # The router weighs an entry singly, and all else by the thousand.
    weights = np.where(ledger.is_table, prices, 1000 * prices)
    router = Router(ledger, weights, TREES[settings.tree], per_mbps=True)
    for owner, demand in enumerate(problem.demands):
        if hurried():
            return
        master.add(owner, _walks(Walks(router, demand, settings.simple_paths), budgets[owner]))


def _walks(walks: Walks, budget: float) -> list[Candidate]:
    found: list[Candidate] = []
    for server in sorted(walks.servers, key=walks.floor):
        if len(found) == _SERVERS or walks.floor(server) > budget:
            break
        if isinstance(walk := walks.through(server), Candidate):
            found.append(walk)
    return found
