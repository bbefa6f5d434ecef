"""Algorithm 3.2: assign requests to servers all at once, then drop those that overload."""

from collections.abc import Mapping, Sequence

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.blocks.gap import UNASSIGNED, assign
from algorithms.chains.walks import book, candidates, cheapest, length, weighted_router
from algorithms.compiled import Ints
from algorithms.routing.router import Candidate, Router
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand


def assignment(problem: Problem) -> Plan:
    """Decide a slot on the weights at its start. A request's profit is 1 / its walk's length."""
    ledger, demands, simple = problem.ledger, problem.demands, problem.settings.simple_paths
    router = weighted_router(ledger, problem.settings)
    chosen = _choose(router, demands, simple)
    dropped = overloaders([walk.charge for walk in chosen.values()], ledger.residual)
    outcomes: dict[str, Outcome] = {}
    for position, (number, walk) in enumerate(chosen.items()):
        if position not in dropped:
            book(ledger, demands[number], walk)
            outcomes[demands[number].id] = walk.placement
    for number, demand in enumerate(demands):
        if demand.id not in outcomes:
            found = cheapest(router, demand, simple)
            outcomes[demand.id] = (
                found if isinstance(found, Reason) else _declined(number in chosen)
            )
    return Plan({demand.id: outcomes[demand.id] for demand in demands})


def _choose(router: Router, demands: Sequence[Demand], simple: bool) -> dict[int, Candidate]:
    """Walks, by the demand's number, that respect the servers but maybe not links and tables."""
    ledger = router.ledger
    bins = {server.name: b for b, server in enumerate(ledger.open_servers())}
    profits = np.zeros((len(demands), len(bins)))
    walks = {}
    for number, demand in enumerate(demands):
        for walk in candidates(router, demand, simple):
            pair = number, bins[walk.placement.route.instances[0].server]
            walks[pair], profits[pair] = walk, 1 / length(router, walk)
    sizes = np.array([demand.mhz for demand in demands], dtype=np.int64)
    room = np.array([max(0, ledger.free_mhz(name)) for name in bins], dtype=np.int64)
    placed = assign(sizes[:, None], profits, room).tolist()
    return {number: walks[number, b] for number, b in enumerate(placed) if b != UNASSIGNED}


def overloaders(charges: Sequence[Mapping[int, int]], residual: Ints) -> set[int]:
    """The positions of the charges to drop so that the others fit (Figure 3.5).

    Each round drops the one whose shares of the overloaded resources add up to the most, and of
    equals the last.
    """
    entries = [(i, slot, n) for i, charge in enumerate(charges) for slot, n in charge.items() if n]
    owners, slots, amounts = np.array(entries, dtype=np.int64).reshape(-1, 3).T
    load = np.zeros_like(residual)
    np.add.at(load, slots, amounts)
    dropped = set()
    while (over := load[slots] > residual[slots]).any():
        owners, slots, amounts = owners[over], slots[over], amounts[over]
        blame = np.bincount(owners, amounts / load[slots])
        worst = int(np.flatnonzero(blame == blame.max())[-1])
        dropped.add(worst)
        own = owners == worst
        load[slots[own]] -= amounts[own]
        owners, slots, amounts = owners[~own], slots[~own], amounts[~own]
    return dropped


def _declined(overloaded: bool) -> Reason:
    why = (
        "dropped it to relieve a link or table that the slot's walks overloaded"
        if overloaded
        else "gave the servers on its walks to other requests"
    )
    return Reason("policy", f"it fits, but the assignment {why}")
