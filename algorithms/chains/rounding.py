"""`lp-rounding`: price the resources by a linear program over walks, then round its answer.

1. Place the requests one by one, the smallest for their worth first. If some are left, try
   `cheapest_first` too. Stop if all that could fit alone are admitted.
2. Generate columns: a linear program over the walks found so far gives each resource a price, and
   each request adds its cheapest walks at those prices.
3. Take the walks that fit, in order of their shares, and improve that choice by annealing.
4. Book the best plan of all these, and then whatever still fits.
"""

import math
from collections.abc import Mapping

import numpy as np

from algorithms.batch import Plan, Problem, Worths, placements_in
from algorithms.chains.cheapest_first import cheapest_first
from algorithms.chains.column_generation import Columns
from algorithms.chains.column_selection import pack
from algorithms.chains.walks import book, cheapest, weighted_router
from algorithms.deadline import NEVER, OUT_OF_TIME, Deadline
from algorithms.routing.router import Candidate
from netmodel.decision import Outcome, Reason
from netmodel.placement import Placement

#: Effort is counted in searches and moves, so that answers repeat unless time runs out.
_SEARCHES, _FEWEST_ROUNDS, _MOST_ROUNDS = 4000, 4, 16
_MOVES_PER_COLUMN, _MOST_MOVES = 300, 1_000_000
#: Algorithm 3.1 takes time in proportion to requests² × arcs: a few seconds, at this many.
_MOST_GREEDY_WORK = 3e8


def lp_rounding(problem: Problem) -> Plan:
    """Admit close to the most worth; up to `_MOST_GREEDY_WORK`, never less than Algorithm 3.1.

    No solver runs if a greedy pass rejects only requests that would not fit alone.
    As the time limit nears, the search makes do with the walks that it has.
    """
    ledger, simple, worths = problem.ledger, problem.settings.simple_paths, problem.worths()
    deadline = Deadline(problem.settings.time_limit_s)
    first = settle(problem._replace(ledger=ledger.copy()), {}, deadline)
    # The last pass takes no longer than the first did.
    search = Deadline(2 * deadline.left() - problem.settings.time_limit_s)
    best = start = placements_in(first)
    if len(problem.demands) == 1 or len(best) == len(first):
        return Plan(first)
    router = weighted_router(ledger, problem.settings)
    hopeful = [
        demand
        for demand in problem.demands
        if demand.id in best
        or (search.left() and isinstance(cheapest(router, demand, simple), Candidate))
    ]
    work = len(hopeful) ** 2 * len(ledger.graph.arcs)
    if len(best) < len(hopeful) and work <= _MOST_GREEDY_WORK:
        greedy = cheapest_first(problem._replace(ledger=ledger.copy()), search)
        best = max(best, placements_in(greedy.outcomes), key=worths.total)
    if len(best) < len(hopeful) and search.left():
        found = _search(problem._replace(demands=hopeful), worths, best, search)
        best = max(found, best, key=worths.total)
    return Plan(first if best is start and not search.left() else settle(problem, best))


def settle(
    problem: Problem, chosen: Mapping[str, Placement], deadline: Deadline = NEVER
) -> dict[str, Outcome]:
    """Book placements that fit together, then whatever else fits. The rest learn their reasons."""
    ledger, settings = problem.ledger, problem.settings
    outcomes: dict[str, Outcome] = dict(chosen)
    for name, placement in chosen.items():
        refusal = ledger.reserve(name, placement)
        assert refusal is None, refusal
    router = weighted_router(ledger, settings)
    worth = {name: max(value, 1e-300) for name, value in problem.worths().of.items()}
    for demand in sorted(
        problem.demands, key=lambda d: (d.mhz / worth[d.id], d.kbps / worth[d.id])
    ):
        if demand.id not in chosen:
            in_time = deadline.allows(len(outcomes))
            found = cheapest(router, demand, settings.simple_paths) if in_time else OUT_OF_TIME
            outcomes[demand.id] = found if isinstance(found, Reason) else found.placement
            if isinstance(found, Candidate):
                book(ledger, demand, found)
                router = weighted_router(ledger, settings)
    return {demand.id: outcomes[demand.id] for demand in problem.demands}


def _search(
    problem: Problem, worths: Worths, start: Mapping[str, Placement], deadline: Deadline
) -> dict[str, Placement]:
    """Generate columns from `start` on, and pack them."""
    pool = Columns(problem, worths, start)
    for _ in range(min(max(_SEARCHES // len(problem.demands), _FEWEST_ROUNDS), _MOST_ROUNDS)):
        if not pool.grow(deadline):
            break
    master, prices = pool.master, pool.prices + pool.least
    charges, owners = master.charges(), np.array(master.owners)
    order = np.lexsort((charges.T @ prices, -pool.shares.round(6)))
    moves = min(_MOVES_PER_COLUMN * len(owners), _MOST_MOVES) if deadline.left() else 0
    goal = math.floor(pool.value + 1e-6) if worths.alike else pool.value - 1e-6
    held = pack(charges, owners, master.values, master.room, prices, order, moves, goal)
    return pool.placements(held.tolist())
