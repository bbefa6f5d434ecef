"""`lp-rounding`: price the resources by a linear program over walks, then round its answer."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.chains.cheapest_first import cheapest_first
from algorithms.chains.columns import Columns
from algorithms.chains.packing import pack
from algorithms.chains.walks import book, cheapest, weighted_router
from algorithms.routing.router import Candidate
from netmodel.decision import Outcome, Reason
from netmodel.placement import Placement

#: Effort is counted in searches and moves, never in seconds, so that answers repeat.
_SEARCHES, _FEWEST_ROUNDS, _MOST_ROUNDS = 4000, 4, 16
_MOVES_PER_COLUMN, _MOST_MOVES = 300, 1_000_000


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
    pool = Columns(problem, start)
    for _ in range(min(max(_SEARCHES // len(problem.demands), _FEWEST_ROUNDS), _MOST_ROUNDS)):
        if not pool.grow(hurried):
            break
    master, prices = pool.master, pool.prices + pool.least
    charges, owners = master.charges(), np.array(master.owners)
    order = np.lexsort((charges.T @ prices, -pool.shares.round(6)))
    moves = 0 if hurried() else min(_MOVES_PER_COLUMN * len(owners), _MOST_MOVES)
    goal = math.floor(pool.shares.sum() + 1e-6)
    return pool.placements(pack(charges, owners, master.room, prices, order, moves, goal).tolist())
