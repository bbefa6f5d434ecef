"""`optimal`: the most requests, and then the least cost, by integer programming."""

import math
from typing import NamedTuple

import numpy as np

from algorithms.batch import Migration, Plan, Problem
from algorithms.ledger import Ledger
from algorithms.milp import Deadline
from algorithms.routing.router import Router
from algorithms.scaling.costs import account, numbers
from algorithms.scaling.formulation import Choice, Formulation
from algorithms.scaling.launch_migrate import launch_only
from algorithms.scaling.local_search import local_search
from algorithms.scaling.migration import carry_out, plan_migration
from netmodel.decision import Outcome, Reason
from netmodel.placement import Instance, Placement

#: The part of the time left that the search for more requests may take. Cost gets the rest.
_COUNT_SHARE = 0.75
#: The part of the time limit that is kept for routing the last answer.
_RESERVE = 0.05
#: How many answers that the ledger refuses are ruled out before a search gives up.
_MOST_ROUNDS = 20
_WAVES = 3
#: Functions of requests, times servers. Beyond this, building the program overruns the limit.
_MOST_CHOICES = 5_000


class _Found(NamedTuple):
    """A plan that fits the ledger."""

    plan: Plan
    admitted: int
    cost: float
    choice: Choice

    def rank(self) -> tuple[int, float]:
        return self.admitted, -self.cost


def optimal(problem: Problem) -> Plan:
    """The best plan found within `time_limit_s`, and never a worse one than `local_search`'s.

    No plan admits more than `Plan.bound`, and `Plan.proven` says that this one admits as many.
    """
    deadline = Deadline((1 - _RESERVE) * problem.settings.time_limit_s)
    ledger, demands = problem.ledger, problem.demands
    best = _assess(ledger, local_search(problem._replace(ledger=ledger.copy())))
    bound = len(demands)
    if sum(len(d.chain) for d in demands) * len(ledger.network.servers) <= _MOST_CHOICES:
        if best.admitted < bound:
            best, most = _improve(problem, best, None, Deadline(_COUNT_SHARE * deadline.left()))
            # The margin allows for the solver's tolerances.
            bound = math.floor(min(bound, most + 1e-3))
        if best.admitted:
            best, _ = _improve(problem, best, best.admitted, deadline)
    return best.plan._replace(bound=bound, proven=best.admitted == bound)


def _improve(
    problem: Problem, best: _Found, at_least: int | None, deadline: Deadline
) -> tuple[_Found, float]:
    """Solve, and rule out what the ledger refuses, until an answer holds or is no gain.

    Also gives the first solution's bound. The later ones' rows may exclude plans that fit.
    """
    if not deadline.left():
        return best, math.inf
    model, bound, ordered = Formulation(problem, at_least), math.inf, False
    for attempt in range(_MOST_ROUNDS):
        if not deadline.left():
            break
        start = model.encode(best.choice)
        solution = model.program.maximize(deadline.left(), start=start)
        if not attempt:
            bound = solution.bound
        if solution.values is None or (at_least is None and solution.objective <= best.admitted):
            break
        choice = model.decode(solution.values)
        plan, failures = _realize(problem, choice)
        best = max(best, _assess(problem.ledger, plan), key=_Found.rank)
        if not failures:
            break
        if not ordered and any(failure.moves for failure in failures):
            model.order_migrations(_WAVES)
            ordered = True
            continue
        for failure in failures:
            model.forbid(failure)
    return best, bound


def _realize(problem: Problem, choice: Choice) -> tuple[Plan, list[Choice]]:
    """A plan with as much of a choice as the ledger takes, and the parts that it refuses."""
    ledger = problem.ledger.copy()
    migrations, stuck = _migrate(problem._replace(ledger=ledger), choice.moves)
    failures = [Choice(stuck, {})] if stuck else []
    servers = {server.name: server for server in ledger.open_servers()}
    real = {new: old for old, new in stuck.items()}
    outcomes: dict[str, Outcome] = {}
    # The largest go first, as they have the fewest routes to choose from.
    for demand in sorted(problem.demands, key=lambda d: -d.kbps):
        if not (chain := choice.chains.get(demand.id)):
            continue
        for draft, function in zip(chain, demand.chain, strict=True):
            if draft.number < 0 and draft not in real:
                real[draft] = ledger.new_instance(function, servers[draft.server], shared=True)
        router = Router(ledger, np.zeros(len(ledger.residual)))
        found = router.route(demand, tuple(real.get(i, i) for i in chain))
        if not (isinstance(found, Reason) or ledger.reserve(demand.id, found.placement)):
            outcomes[demand.id] = found.placement
        elif not stuck:
            failures.append(Choice({}, {demand.id: chain}))
    # The rest get a place if one is left, and otherwise a reason.
    if rest := [demand for demand in problem.demands if demand.id not in outcomes]:
        outcomes |= launch_only(problem._replace(ledger=ledger, demands=rest)).outcomes
    return Plan({d.id: outcomes[d.id] for d in problem.demands}, migrations=migrations), failures


def _migrate(
    problem: Problem, moves: dict[Instance, Instance]
) -> tuple[tuple[Migration, ...], dict[Instance, Instance]]:
    """Book moves in an order in which each overlap fits. Also gives those that found no turn."""
    ledger, waiting = problem.ledger, dict(moves)
    servers = {server.name: server for server in ledger.open_servers()}
    done: list[Migration] = []
    while waiting:
        # Leaving a server that others wait for goes first.
        wanted = {new.server for new in waiting.values()}
        for old in sorted(waiting, key=lambda i: (i.server not in wanted, -i.mhz)):
            step = plan_migration(ledger, problem.running, old, servers[waiting[old].server])
            if not (isinstance(step, Reason) or carry_out(ledger, step)):
                done.append(step)
                del waiting[old]
                break
        else:
            break
    return tuple(done), waiting


def _assess(before: Ledger, plan: Plan) -> _Found:
    ledger = before.copy()
    admitted = {name: o for name, o in plan.outcomes.items() if isinstance(o, Placement)}
    refusals = [carry_out(ledger, migration) for migration in plan.migrations]
    refusals += [ledger.reserve(name, placement) for name, placement in admitted.items()]
    assert not any(refusals), "a plan fits the ledger that it was made on"
    last = {migration.new.number: migration.new for migration in plan.migrations}
    choice = Choice(
        {old: last[old.number] for old in before.instances if old.number in last},
        {name: placement.route.instances for name, placement in admitted.items()},
    )
    return _Found(
        plan, len(admitted), account(ledger, numbers(before), plan.migrations).total, choice
    )
