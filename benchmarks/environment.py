"""A step of the Gymnasium environment, beside a decision of the simulator."""

import time
from collections.abc import Iterable
from statistics import median

import gymnasium

from algorithms.engine import warm_up
from algorithms.settings import Settings
from benchmarks.report import Result, first_seed
from netmodel.workloads import Workload, generate
from sluice.networks import load_network
from sluice.simulator import simulate

CASES = [("geant", 0), ("waxman:250", 0), ("waxman:250", 0.2)]
COUNT, ROUNDS = 5000, 5


def _episode_s(env: gymnasium.Env) -> float:
    """The agent takes the first candidate, as `shortest` does."""
    began, over = time.process_time(), False
    env.reset()
    while not over:
        _, _, over, _, _ = env.step(1)
    return time.process_time() - began


def run() -> Iterable[Result]:
    """Against the quickest policy, with Gymnasium's default wrappers on."""
    warm_up()
    for name, multicast in CASES:
        network = load_network(name)
        workload = Workload(load=2, count=COUNT, multicast=multicast, seed=first_seed())
        demands = generate(network, workload)
        env = gymnasium.make("sluice.gym:Sluice-v0", network=network, requests=demands)
        rounds = [
            (_episode_s(env), simulate(network, demands, Settings(policy="shortest")).seconds)
            for _ in range(ROUNDS)
        ]
        step, decision = (median(times) / COUNT * 1e6 for times in zip(*rounds, strict=True))
        yield Result(
            f"A step on {name}, {multicast:.0%} multicast, in simulated decisions",
            step / decision,
            at_most=10,
            detail=f"{step:.0f} µs against {decision:.0f} µs",
        )
