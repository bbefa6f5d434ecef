"""`optimal`: the integer program of section 3.3, on the footprint that the ledger charges.

It starts from `lp_rounding`'s plan, and takes these steps until the plan meets the bound:

1. A program that chooses servers as if hops were free may lower the bound.
2. Column generation gives a Lagrangian bound at each round's prices.
3. A program over those columns may improve the plan.
4. The full program, over arcs, may improve both.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from algorithms.batch import Plan, Problem, Worths, placements_in
from algorithms.chains.column_generation import Columns
from algorithms.chains.formulation import Chain, Site, Sum, sites
from algorithms.chains.rounding import lp_rounding, settle
from algorithms.chains.server_distances import ServerDistances
from algorithms.deadline import Deadline
from algorithms.ledger import Ledger
from algorithms.milp import Program, Solution
from algorithms.routing.router import fewest_links
from netmodel.decision import Reason
from netmodel.placement import Placement

#: Beyond about this many variables, HiGHS takes gigabytes and overruns its time limit.
_MOST_VARIABLES = 500_000
#: The part of the time left that the program without links may take.
_RELAXED_SHARE = 0.2
_MOST_ROUNDS = 50


def optimal(problem: Problem) -> Plan:
    """Admit the most worth, or the most found within `time_limit_s`.

    The search starts from `lp_rounding`'s plan. No plan is worth more than `Plan.bound`.
    """
    ledger, demands, worths = problem.ledger, problem.demands, problem.worths()
    deadline = Deadline(problem.settings.time_limit_s)
    start = lp_rounding(problem._replace(ledger=ledger.copy()))
    best = placements_in(start.outcomes)
    bound = worths.total(worths.of)
    where: dict[str, list[Site]] = {}
    for demand in demands:
        if worths.reach(best, bound) or not deadline.left():
            break
        where[demand.id] = sites(ledger, demand)
        bound -= 0 if where[demand.id] else worths.of[demand.id]
    if not worths.reach(best, bound) and deadline.left():
        relaxed = _without_links(ledger, where, worths, best, _RELAXED_SHARE * deadline.left())
        bound = worths.tighten(bound, relaxed.bound)
    for step in _over_walks, _over_arcs:
        if not worths.reach(best, bound) and deadline.left():
            hopeful = problem._replace(demands=[d for d in demands if where[d.id]])
            best, bound = step(hopeful, where, worths, best, bound, deadline)
    outcomes = settle(problem, best, deadline)
    best = placements_in(outcomes)
    return Plan(outcomes, max(bound, worths.total(best)) * worths.unit, worths.reach(best, bound))


def _limit(program: Program, ledger: Ledger, charges: Iterable[tuple[int, int, int]]) -> None:
    """Add a row for each slot that could run out."""
    rows: dict[int, Sum] = defaultdict(list)
    for slot, variable, amount in charges:
        rows[slot].append((variable, amount))
    for slot, terms in rows.items():
        if sum(amount for _, amount in terms) > (room := ledger.residual.item(slot)):
            # Dividing by the amounts' GCD and rounding the limit down tightens the relaxation.
            unit = math.gcd(*(int(amount) for _, amount in terms)) or 1
            program.row([(v, amount / unit) for v, amount in terms], upper=max(room, 0) // unit)


def _without_links(
    ledger: Ledger,
    where: Mapping[str, list[Site]],
    worths: Worths,
    start: Mapping[str, Placement],
    seconds: float,
) -> Solution:
    """Choose servers as if hops were free. Where compute is what runs out, this bound is tight."""
    program, charges, ones = Program(), [], {}
    for name, options in where.items():
        variables = {program.variable(worths.of[name]): site for site in options}
        program.row(dict.fromkeys(variables, 1), upper=1)
        for variable, site in variables.items():
            charges += [(slot, variable, amount) for slot, amount in site.charge.items()]
            if name in start and start[name].route.instances[0].server == site.instances[0].server:
                ones[variable] = 1.0
    _limit(program, ledger, charges)
    return program.maximize(seconds, start=ones)


def _over_walks(
    problem: Problem,
    where: Mapping[str, list[Site]],
    worths: Worths,
    start: dict[str, Placement],
    bound: float,
    deadline: Deadline,
) -> tuple[dict[str, Placement], float]:
    """A bound from column generation's prices, and the best plan among its columns."""
    if not start:
        return start, bound
    pool, halfway = Columns(problem, worths, start), Deadline(deadline.left() / 2)
    for _ in range(_MOST_ROUNDS):
        growing = pool.grow(halfway)
        bound = worths.tighten(bound, _priced_bound(problem, where, pool))
        if not growing or bound <= pool.value + 1e-6:
            break
    if worths.reach(start, bound):
        return start, bound
    program, charges, ones = Program(), [], {}
    choices: dict[int, Sum] = defaultdict(list)
    for owner, candidate in zip(pool.master.owners, pool.master.candidates, strict=True):
        variable = program.variable(pool.master.values[owner])
        choices[owner].append((variable, 1))
        charges += [(slot, variable, amount) for slot, amount in candidate.charge.items()]
        ones[variable] = float(candidate.placement is start.get(problem.demands[owner].id))
    for terms in choices.values():
        program.row(terms, upper=1)
    _limit(program, problem.ledger, charges)
    values = program.maximize(deadline.left() / 2, start=ones).values
    found = {} if values is None else pool.placements(np.flatnonzero(values).tolist())
    return max(start, _fitting(problem.ledger, found), key=worths.total), bound


def _priced_bound(problem: Problem, where: Mapping[str, list[Site]], pool: Columns) -> float:
    """The price of all that is free, plus what each request is worth beyond its cheapest walk.

    This holds at any prices (Lagrangian duality), and with any underestimate of a walk's cost.
    """
    prices, router = pool.duals, pool.router(pool.duals)
    servers = {server.name: server for server in problem.ledger.open_servers()}
    total = float(prices @ pool.master.room)
    for demand, value in zip(problem.demands, pool.master.values.tolist(), strict=True):
        survey = ServerDistances(router, demand)
        cheapest = min(
            survey.least(servers[site.instances[0].server])
            + sum(prices.item(slot) * amount for slot, amount in site.charge.items())
            for site in where[demand.id]
        )
        total += max(0, value - cheapest)
    return total


def _fitting(ledger: Ledger, placements: Mapping[str, Placement]) -> dict[str, Placement]:
    """Those that fit together. The solver allows each row a tolerance, and the ledger none."""
    trial = ledger.copy()
    return {name: p for name, p in placements.items() if trial.reserve(name, p) is None}


def _over_arcs(
    problem: Problem,
    where: Mapping[str, list[Site]],
    worths: Worths,
    start: dict[str, Placement],
    bound: float,
    deadline: Deadline,
) -> tuple[dict[str, Placement], float]:
    """The better of `start` and the whole program's answer, with the better bound."""
    ledger, program, chains = problem.ledger, Program(), {}
    demands = problem.demands
    paths = sum((1 + len(d.receivers)) * (2 if d.reverse_kbps else 1) for d in demands)
    if paths * len(ledger.graph.arcs) > _MOST_VARIABLES:
        return start, bound
    for demand in demands:
        if not deadline.left():
            return start, bound
        chains[demand.id] = Chain(program, ledger, demand, where[demand.id], worths.of[demand.id])
        if problem.settings.simple_paths:
            chains[demand.id].keep_simple()
    _limit(program, ledger, (cell for chain in chains.values() for cell in chain.charges()))
    ones = {v: 1.0 for name, held in start.items() for v in chains[name].encode(held.route)}
    solution = program.maximize(deadline.left(), start=ones)
    if solution.values is None:
        return start, bound
    router, found = fewest_links(ledger), {}
    for name, chain in chains.items():
        if choice := chain.decode(solution.values):
            candidate = router.assemble(chain.demand, *choice)
            if not isinstance(candidate, Reason):
                found[name] = candidate.placement
    best = max(start, _fitting(ledger, found), key=worths.total)
    return best, worths.tighten(bound, solution.bound)
