"""A large problem goes to a worker process, and must come back as if solved in place."""

import os

import pytest

from algorithms.batch import Problem
from algorithms.engine import Engine, solve
from netmodel.demand import Demand
from netmodel.errors import SluiceError
from netmodel.placement import Endpoint
from ryu_apps.core.loop import Future, Loop
from ryu_apps.rest.turns import Turns
from ryu_apps.solver import Solvers
from tests.simulation.world import network_of

NETWORK = network_of([(1, 2), (2, 3)], servers=(1, 2))
LOOP = Loop(lambda: 0, lambda: None)


async def in_place(function, *args, account):
    return function(*args)


def solved(solvers, policy, problem):
    with pytest.raises(StopIteration) as end:
        solvers(policy, problem).send(None)
    return end.value.value


def problem(shared):
    """Twelve chains, beside one that runs and a plain request."""
    engine, ends = Engine(NETWORK), (Endpoint("h1", "s1"), (Endpoint("h3", "s3"),))
    chain = (NETWORK.catalogue["nat"],)
    first, *demands = (Demand(f"r{n}", *ends, 5000, chain=chain, shared=shared) for n in range(13))
    engine.admit(first)
    engine.admit(Demand("plain", *ends, 60_000))
    return Problem(engine.ledger.copy(), demands, engine.settings, engine.running)


@pytest.mark.parametrize("shared", [False, True])
def test_a_worker_gives_the_same_plan(shared):
    def shape(plan):
        return {r: getattr(outcome, "footprint", outcome) for r, outcome in plan.outcomes.items()}

    posed = problem(shared)
    plan = solved(Solvers(LOOP, in_place), solve, posed)
    assert shape(plan) == shape(solve(problem(shared)))
    for request_id, outcome in plan.outcomes.items():
        assert not hasattr(outcome, "routes") or posed.ledger.reserve(request_id, outcome) is None
    numbers = [instance.number for instance in posed.ledger.instances]
    assert len(set(numbers)) == len(numbers)
    assert max(numbers) < next(posed.ledger.numbers) < 100


class Fatal:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (3,)


def test_a_worker_that_dies_fails_one_call():
    solvers = Solvers(LOOP, in_place)
    with pytest.raises(SluiceError, match="status 3"):
        solved(solvers, Fatal(), problem(False))
    assert len(solved(solvers, solve, problem(False)).outcomes) == 12


def test_a_worker_that_died_while_idle_is_replaced():
    solvers = Solvers(LOOP, in_place)
    solved(solvers, solve, problem(False))
    (worker,) = solvers._idle
    worker.kill()
    worker.wait()
    assert len(solved(solvers, solve, problem(False)).outcomes) == 12


def test_one_tenant_leaves_places_for_another():
    loop, started = Loop(lambda: 0, lambda: None), []

    def never_ending(function, *args, account):
        started.append(account)
        return Future()

    solvers, posed = Solvers(loop, never_ending), problem(False)._replace(demands=())
    greedy, modest = map(Turns(loop).account, ("greedy", "modest"))
    for account in [greedy] * 20 + [modest]:
        loop.spawn_for(account, solvers(solve, posed), bulk=False)
    loop.turn()
    assert started == [greedy] * 4 + [modest]
