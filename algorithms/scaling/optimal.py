"""`optimal`: the most worth, the least cost and then the fewest hops, by integer programming.

The program is a relaxation, so the ledger may refuse parts of an answer. If a migration finds no
room, the program is solved again with migrations in waves. Other refused choices are ruled out one
by one. Both may exclude plans that fit, so only the first solution gives a bound.
"""

import math
from typing import NamedTuple

from algorithms.batch import Migration, Plan, Problem
from algorithms.deadline import Deadline
from algorithms.routing.router import fewest_links
from algorithms.scaling.context import Context
from algorithms.scaling.draft_plan import Draft
from algorithms.scaling.final_plan import conclude
from algorithms.scaling.formulation import Choice, Formulation, Goal
from algorithms.scaling.launch_migrate import launch_only
from algorithms.scaling.local_search import local_search
from algorithms.scaling.migration import carry_out, plan_migration
from algorithms.scaling.shortening import shortened
from netmodel.decision import Outcome, Reason
from netmodel.placement import Instance

#: The parts of the time left that the searches for more requests may take, without migrations
#: and then with them. Cost gets the rest, less a part for hops if they only break ties.
_STAYING_SHARE = 0.25
_COUNT_SHARE = 0.75
_COST_SHARE = 0.75
_UNORDERED_SHARE = 0.6
#: The part of the time limit that is kept for routing the last answer.
_RESERVE = 0.05
#: How many answers that the ledger refuses are ruled out before a search gives up.
_MOST_ROUNDS = 20
#: How many migrations may wait in line, each for the room that the one before it leaves.
_WAVES = 3
#: Functions of requests, times servers. Beyond this, the program is not even built.
_MOST_CHOICES = 2_000
#: On far larger programs, HiGHS overruns its time limit several times over.
_MOST_VARIABLES = 15_000


class _Found(NamedTuple):
    """A plan that fits the ledger."""

    plan: Plan
    worth: float
    outlay: float
    merit: tuple[float, float, int]
    choice: Choice


def optimal(problem: Problem) -> Plan:
    """The best plan found within `time_limit_s`, and never a worse one than `local_search`'s.

    No plan is worth more than `Plan.bound`, and `Plan.proven` says that this one is worth as much.
    """
    deadline = Deadline((1 - _RESERVE) * problem.settings.time_limit_s)
    ledger, demands, worths = problem.ledger, problem.demands, problem.worths()
    start = best = _assess(problem, local_search(problem._replace(ledger=ledger.copy())))
    bound = worths.total(worths.of)
    if sum(len(d.chain) for d in demands) * len(ledger.network.servers) <= _MOST_CHOICES:
        if not worths.reach(best.choice.chains, bound) and problem.running:
            # With nothing to migrate the program is far easier, and its plan a better start.
            staying = problem._replace(running={})
            best, _ = _improve(staying, best, Goal(), Deadline(_STAYING_SHARE * deadline.left()))
        if not worths.reach(best.choice.chains, bound):
            best, most = _improve(problem, best, Goal(), Deadline(_COUNT_SHARE * deadline.left()))
            bound = worths.tighten(bound, most)
        if best.worth:
            best = _economize(problem, start, best, deadline)
    proven = worths.reach(best.choice.chains, bound)
    return best.plan._replace(bound=max(bound, best.worth) * worths.unit, proven=proven)


def _economize(problem: Problem, start: _Found, best: _Found, deadline: Deadline) -> _Found:
    """Find the least cost for as much worth, and then the fewest hops for that cost."""
    if problem.ledger.network.hop_cost:
        best = _shorten(problem, start, best, deadline)
        return _improve(problem, best, Goal(best.worth), deadline)[0]
    best, _ = _improve(problem, best, Goal(best.worth), Deadline(_COST_SHARE * deadline.left()))
    best = _shorten(problem, start, best, deadline)
    return _improve(problem, best, Goal(best.worth, best.outlay), deadline)[0]


def _shorten(problem: Problem, start: _Found, best: _Found, deadline: Deadline) -> _Found:
    """Give a plan that took no heed of links the last step of `local_search`, as `start` had."""
    if best is start or not deadline.left():
        return best
    plan = conclude(shortened(Draft.of(Context(problem, deadline), best.plan)))
    return max(best, _assess(problem, plan), key=lambda found: found.merit)


def _improve(
    problem: Problem, best: _Found, goal: Goal, deadline: Deadline
) -> tuple[_Found, float]:
    """Solve, and rule out what the ledger refuses, until an answer holds or is no gain.

    Also gives the first solution's bound. The later ones' rows may exclude plans that fit.
    """
    if not deadline.left():
        return best, math.inf
    model, bound = Formulation(problem, problem.worths(), goal), math.inf
    if model.size > _MOST_VARIABLES:
        return best, bound
    unordered = model.migrates
    for attempt in range(_MOST_ROUNDS):
        if not deadline.left():
            break
        # Migrations that have no order may come to nothing, so time is kept for another try.
        seconds = deadline.left() * (_UNORDERED_SHARE if unordered else 1)
        solution = model.program.maximize(seconds, start=model.encode(best.choice))
        if not attempt:
            bound = solution.bound
        failures: list[Choice] = []
        gains = goal.worth is not None or solution.objective > best.worth + 1e-9
        if solution.values is not None and gains:
            plan, failures = _realize(problem, model.decode(solution.values))
            best = max(best, _assess(problem, plan), key=lambda found: found.merit)
        if unordered and (not solution.proven or any(failure.moves for failure in failures)):
            model.order_migrations(_WAVES)
            unordered = False
        elif failures:
            for failure in failures:
                model.forbid(failure)
        else:
            break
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
        chain = choice.chains.get(demand.id)
        if not chain or any(real.get(i, i).server not in servers for i in chain):
            continue
        for draft, function in zip(chain, demand.chain, strict=True):
            if draft.number < 0 and draft not in real:
                real[draft] = ledger.new_instance(function, servers[draft.server], shared=True)
        router = fewest_links(ledger)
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


def _assess(problem: Problem, plan: Plan) -> _Found:
    draft = Draft.of(Context(problem), plan)
    first = {instance.number: instance for instance in problem.ledger.instances}
    choice = Choice(
        {first[migration.old.number]: migration.new for migration in plan.migrations},
        {name: placement.route.instances for name, placement in draft.admitted.items()},
    )
    return _Found(plan, draft.worth, draft.outlay, draft.merit, choice)
