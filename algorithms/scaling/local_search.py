"""The default policy for shared chains: take part of a plan apart, rebuild it, keep the better."""

import random

from algorithms.batch import Plan, Problem
from algorithms.scaling.conclusion import conclude, pruned
from algorithms.scaling.draft import Draft, Slot, loads_kbps
from algorithms.scaling.insertion import insert
from algorithms.scaling.launch_migrate import launch_only
from algorithms.scaling.multistage import multistage
from algorithms.scaling.stages import MIGRATING, Prices
from netmodel.demand import Demand
from netmodel.placement import Placement

#: Effort is counted in rounds and not in seconds, so that the plan is the same on any machine.
_ROUNDS_PER_REQUEST, _MOST_ROUNDS = 6, 200
#: The most requests that a round takes out, and the most others that it tries to bring in.
_MOST_WITHDRAWN, _MOST_NEWCOMERS = 12, 12


def local_search(problem: Problem) -> Plan:
    """Admit as many requests as the search can, and then cut the cost of doing so.

    It starts from the best of `multistage`, `launch_only` and cheapest insertion, and so never
    admits fewer than they do.
    """
    slot = Slot(problem)
    best = pruned(insert(Draft(slot), sorted(problem.demands, key=_size), MIGRATING))
    if len(problem.demands) == 1 and best.admitted:
        return conclude(best)
    starts = (_adopt(slot, policy(problem)) for policy in (launch_only, multistage))
    best = max(best, *starts, key=lambda draft: draft.merit)
    if len(problem.demands) > 1:
        rounds = min(_ROUNDS_PER_REQUEST * len(problem.demands), _MOST_ROUNDS)
        draw = random.Random(0)
        best = _economize(_grow(best, rounds, draw), rounds // 2, draw)
    return conclude(best)


def _adopt(slot: Slot, plan: Plan) -> Draft:
    draft = Draft(slot)
    for request_id, outcome in plan.outcomes.items():
        if isinstance(outcome, Placement):
            draft.book(request_id, outcome)
    return draft


def _size(demand: Demand) -> float:
    """The MHz that a demand would take if it paid for its share of each instance."""
    return sum(
        function.mhz * (kbps / 1000 / function.max_mbps if function.max_mbps else 0.1)
        for function, kbps in zip(demand.chain, loads_kbps(demand), strict=True)
    )


def _grow(best: Draft, rounds: int, draw: random.Random) -> Draft:
    """Walk among the drafts that admit no fewer, whatever they cost, and return the best seen."""
    current, slot = best, best.slot
    # No search helps those that are too slow through every server.
    hopeless = {demand.id for demand in best.waiting if not slot.near(demand)}
    for _ in range(rounds):
        waiting = [demand for demand in current.waiting if demand.id not in hopeless]
        if not waiting:
            break
        trial = _ruin(current, draw)
        withdrawn = [demand for demand in trial.waiting if demand.id in current.admitted]
        newcomers = sorted(waiting, key=lambda d: _size(d) * draw.uniform(0.1, 1))[:_MOST_NEWCOMERS]
        queue = sorted(withdrawn + newcomers, key=lambda d: _size(d) * draw.uniform(0.3, 1))
        if draw.random() < 0.5:
            first = draw.choice(waiting)
            queue = [first, *(demand for demand in queue if demand is not first)]
        trial = insert(trial, queue, _scarcity(slot, draw))
        if len(trial.admitted) >= len(current.admitted):
            current = trial
            best = max(best, current, key=lambda draft: draft.merit)
    return pruned(best)


def _economize(best: Draft, rounds: int, draw: random.Random) -> Draft:
    """Rebuild parts of a draft at the operator's costs, and keep each gain."""
    for _ in range(rounds):
        if not best.launches and not best.migrations:
            break
        trial = _ruin(best, draw)
        withdrawn = [demand for demand in trial.waiting if demand.id in best.admitted]
        draw.shuffle(withdrawn)
        trial = insert(trial, withdrawn, _outlay(best.slot, draw))
        best = max(trial, best, key=lambda draft: draft.merit)
    return best


def _outlay(slot: Slot, draw: random.Random) -> Prices:
    """The operator's costs, shaken, since what is best for one request may not be for the next."""
    bias = {name: draw.uniform(1, 1.2) for name in slot.servers}
    moving = draw.choice((None, 1.0, 2.0))
    return Prices(lambda f, server: (f.setup_cost + f.slot_cost) * bias[server.name], moving)


def _scarcity(slot: Slot, draw: random.Random) -> Prices:
    """Prices by MHz, of which a move takes none. Each round favours different servers."""
    bias = {name: draw.uniform(1, 1.5) for name in slot.servers}
    moving = 1e-3 if draw.random() < 0.5 else None
    return Prices(lambda function, server: function.mhz * bias[server.name], moving)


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
