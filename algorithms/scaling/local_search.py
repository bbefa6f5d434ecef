"""The default policy for shared chains: take part of a plan apart, rebuild it, keep the better.

A lone request takes its cheapest mix of sharing, launching, migrating and links. For several:

1. Start from the best of a few quick plans.
2. `_grow`: take some requests out, and insert them again with rejected ones, at prices by MHz.
3. `_economize`: rebuild in the same way at the operator's costs.
4. `shortened`: anneal the places of the new instances, and which requests they serve.

The random choices are seeded.
"""

import random

from algorithms.batch import Plan, Problem
from algorithms.deadline import Deadline
from algorithms.scaling.context import Context
from algorithms.scaling.draft_plan import Draft, loads_kbps
from algorithms.scaling.final_plan import FASTEST, conclude, pruned
from algorithms.scaling.insertion import insert
from algorithms.scaling.launch_migrate import assigned
from algorithms.scaling.shortening import shortened
from algorithms.scaling.stages import LAUNCHING, MIGRATING, Tariff, with_links
from netmodel.demand import Demand

#: Effort is counted in rounds so that the plan is the same on any machine that has the time.
_ROUNDS_PER_REQUEST, _MOST_ROUNDS = 6, 200
#: On full links, a round can lay thousands of routes for moves that then fail.
_MOST_ROUTES = 8000
#: The most requests that a round takes out, and the most others that it tries to bring in.
_MOST_WITHDRAWN, _MOST_NEWCOMERS = 12, 12
#: The starts whose time grows faster than the number of requests are left out above this many.
_LARGE = 200


def local_search(problem: Problem) -> Plan:
    """Admit as much worth as the search can in its time, and then cut the cost, and the hops.

    It starts from the best of cheapest insertion, `multistage` and, for a slot that is not large,
    `launch_only`. So it never admits less than they do, if there is time to run them.
    """
    limit_s, demands = problem.settings.time_limit_s, problem.demands
    end = Deadline(limit_s)
    context = Context(problem, end)
    by_size = sorted(demands, key=lambda demand: _size(context, demand))
    if len(demands) == 1 and (alone := _alone(context)).admitted:
        return conclude(alone)
    context.steers = True
    fastest = _filled(insert(Draft(context), demands, FASTEST))
    # Giving each rejection its reason, at the end, takes no longer than that did.
    context.deadline = Deadline(2 * end.left() - limit_s)
    small = len(demands) <= _LARGE
    starts = [pruned(insert(Draft(context), by_size, MIGRATING if small else LAUNCHING))]
    if small and context.deadline.left():
        starts.append(_filled(assigned(context, migrating=False)))
    best = max(*starts, fastest, key=lambda draft: draft.merit)
    if len(demands) > 1:
        rounds, draw = min(_ROUNDS_PER_REQUEST * len(demands), _MOST_ROUNDS), random.Random(0)
        context.routes_left = _MOST_ROUTES
        best = _grow(best, rounds, draw)
        context.routes_left = _MOST_ROUTES // 2
        best = shortened(pruned(_economize(best, rounds // 2, draw)))
    context.deadline = end
    return conclude(best)


def _alone(context: Context) -> Draft:
    """The cheapest way for a lone request."""
    context.steers = False
    demands = context.problem.demands
    draft = insert(Draft(context), demands, with_links(MIGRATING, context))
    if not context.hop_cost:
        return draft
    # That search shares wherever it can, and a launch nearby may cost less than the links.
    launching = insert(Draft(context), demands, with_links(LAUNCHING, context))
    return max(pruned(draft), launching, key=lambda one: one.merit)


def _filled(draft: Draft) -> Draft:
    conclude(draft)  # which gives those left a last try
    return draft


def _size(context: Context, demand: Demand) -> float:
    """The MHz that a demand would take for each unit of its worth, if it paid for its shares."""
    mhz = sum(
        function.mhz * (kbps / 1000 / function.max_mbps if function.max_mbps else 0.1)
        for function, kbps in zip(demand.chain, loads_kbps(demand), strict=True)
    )
    return mhz / max(context.worths.of[demand.id], 1e-300)


def _grow(best: Draft, rounds: int, draw: random.Random) -> Draft:
    """Walk among drafts that are worth no less, whatever they cost, and return the best seen."""
    current, context = best, best.context

    def roughly_by_size(demands: list[Demand], least_factor: float) -> list[Demand]:
        return sorted(demands, key=lambda d: _size(context, d) * draw.uniform(least_factor, 1))

    # No search helps those that are too slow through every server.
    hopeless = {demand.id for demand in best.waiting if not context.near(demand)}
    for _ in range(rounds):
        waiting = [demand for demand in current.waiting if demand.id not in hopeless]
        if not waiting or context.spent:
            break
        trial = _ruin(current, draw)
        withdrawn = [demand for demand in trial.waiting if demand.id in current.admitted]
        newcomers = roughly_by_size(waiting, 0.1)[:_MOST_NEWCOMERS]
        queue = roughly_by_size(withdrawn + newcomers, 0.3)
        if draw.random() < 0.5:
            first = draw.choice(waiting)
            queue = [first, *(demand for demand in queue if demand is not first)]
        trial = insert(trial, queue, _scarcity(context, draw))
        if trial.worth >= current.worth:
            current = trial
            best = max(best, current, key=lambda draft: draft.merit)
    return pruned(best)


def _economize(best: Draft, rounds: int, draw: random.Random) -> Draft:
    """Rebuild parts of a draft at the operator's costs, and keep each gain."""
    for _ in range(rounds):
        if not (best.launches or best.migrations) or best.context.spent:
            break
        trial = _ruin(best, draw)
        withdrawn = [demand for demand in trial.waiting if demand.id in best.admitted]
        draw.shuffle(withdrawn)
        trial = insert(trial, withdrawn, _outlay(best.context, draw))
        best = max(trial, best, key=lambda draft: draft.merit)
    return best


def _outlay(context: Context, draw: random.Random) -> Tariff:
    """The operator's costs, shaken, since what is best for one request may not be for the next."""
    bias = {name: draw.uniform(1, 1.2) for name in context.servers}
    moving = draw.choice((None, 1.0, 2.0))
    tariff = Tariff(lambda f, server: (f.setup_cost + f.slot_cost) * bias[server.name], moving)
    return with_links(tariff, context) if context.hop_cost else tariff


def _scarcity(context: Context, draw: random.Random) -> Tariff:
    """Prices by MHz, of which a move takes none. Each round favours different servers."""
    bias = {name: draw.uniform(1, 1.5) for name in context.servers}
    moving = 1e-3 if draw.random() < 0.5 else None
    return Tariff(lambda function, server: function.mhz * bias[server.name], moving)


def _ruin(draft: Draft, draw: random.Random) -> Draft:
    """A copy without a migration, or without the new users of a few instances."""
    if draft.migrations and draw.random() < 0.3:
        undone = draft.without(draw.choice(draft.migrations))
        if undone:
            return undone
    trial = draft.copy()
    for _ in range(draw.randint(1, 3)):
        if not trial.admitted or len(draft.admitted) - len(trial.admitted) >= _MOST_WITHDRAWN:
            break
        launches = trial.launches
        if launches and draw.random() < 0.6:
            instance = draw.choice(launches)
        else:
            instance = draw.choice(draw.choice(list(trial.admitted.values())).route.instances)
        users = [user for user in trial.ledger.instances[instance] if user in trial.admitted]
        for user in draw.sample(users, min(len(users), _MOST_WITHDRAWN)):
            trial.withdraw(user)
    return trial
