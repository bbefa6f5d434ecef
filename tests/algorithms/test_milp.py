import itertools
import math
import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from algorithms.milp import Program


def knapsack(seed, items, rows):
    rng, program = random.Random(seed), Program()
    sizes = np.array([[rng.randint(1, 999) for _ in range(items)] for _ in range(rows)])
    gains = sizes.sum(axis=0) + [rng.randint(1, 99) for _ in range(items)]
    for gain in gains:
        program.variable(gain)
    for row in sizes:
        program.row(enumerate(row), upper=row.sum() // 2)
    return program, gains, lambda taken: (sizes @ taken <= sizes.sum(axis=1) // 2).all()


@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_brute_force(seed):
    program, gains, fits = knapsack(seed, 9, 2)
    best = max(gains @ taken for taken in itertools.product((0, 1), repeat=9) if fits(taken))
    found = program.maximize()
    assert found.proven
    assert fits(found.values)
    assert found.objective == best == pytest.approx(found.bound)


def test_continuous_variables_and_repeated_terms():
    program = Program()
    x = program.variable(3, upper=9, integer=False)
    program.row([(x, 1), (x, 1)], upper=5)
    found = program.maximize()
    assert (found.values[x], found.objective, found.bound) == (2.5, 7.5, 7.5)


def test_empty_infeasible_and_unbounded_programs():
    program = Program()
    assert program.maximize().objective == 0
    program.row({program.variable(1): 2}, 1, 1)
    found = program.maximize()
    assert (found.values, found.bound, found.proven) == (None, -math.inf, True)
    program = Program()
    program.variable(1, upper=math.inf)
    with pytest.raises(ValueError, match="no optimum"):
        program.maximize()


def test_a_start_survives_a_search_with_no_time():
    program, gains, _ = knapsack(0, 200, 30)
    found = program.maximize(seconds=0, start={0: 1})
    assert not found.proven
    assert gains[0] <= found.objective < found.bound


def test_a_gap_ends_the_search():
    found = knapsack(0, 200, 30)[0].maximize(gap=0.2)
    assert found.proven
    assert found.objective < found.bound <= 1.2 * found.objective


def test_other_threads_run_while_it_solves():
    program, turns = knapsack(0, 200, 30)[0], 0
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(program.maximize, seconds=1)
        while not solving.done():
            turns += 1
            time.sleep(0.001)
    assert not solving.result().proven
    assert turns > 50
