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
#: Algorithm 3.1 takes time in proportion to requests² × arcs: a few seconds, at this many.
_MOST_GREEDY_WORK = 3e8


def lp_rounding(problem: Problem, hurried: Callable[[], bool] = lambda: False) -> Plan:
    """Admit close to the most requests; up to `_MOST_GREEDY_WORK`, never fewer than Algorithm 3.1.

    No solver runs if a greedy pass rejects only requests that would not fit alone.
    Once `hurried` answers True, the search makes do with the walks that it has.
    """
    ledger, simple = problem.ledger, problem.settings.simple_paths
    if len(problem.demands) == 1:
        return Plan(settle(problem, {}))
    best = _admitted(settle(problem._replace(ledger=ledger.copy()), {}))
    router = weighted_router(ledger, problem.settings)
    hopeful = [
        demand
        for demand in problem.demands
        if demand.id in best or isinstance(cheapest(router, demand, simple), Candidate)
    ]
    work = len(hopeful) ** 2 * len(ledger.graph.arcs)
    if len(best) < len(hopeful) and work <= _MOST_GREEDY_WORK:
        greedy = cheapest_first(problem._replace(ledger=ledger.copy()))
        best = max(best, _admitted(greedy.outcomes), key=len)
    if len(best) < len(hopeful) and not hurried():
        best = max(_search(problem._replace(demands=hopeful), best, hurried), best, key=len)
    return Plan(settle(problem, best))


def _admitted(outcomes: Mapping[str, Outcome]) -> dict[str, Placement]:
    return {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Placement)}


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
