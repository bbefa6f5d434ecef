"""A step and a copy of the Gymnasium environment, beside a decision of the simulator.

It steps through 5,000 requests at load 2 with Gymnasium's default wrappers, on GÉANT and on 250
switches with and without multicast. The baseline is `shortest` on the same requests, and figures
are medians of five rounds.
"""

import copy
import gc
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
#: The requests of a short and of a long episode, and how many of their last steps are copied.
SHORT, LONG, COPIES = 2000, 50_000, 500


def _episode_s(env: gymnasium.Env) -> float:
    """The agent takes the first candidate, as `shortest` does."""
    began, over = time.process_time(), False
    env.reset()
    while not over:
        _, _, over, _, _ = env.step(1)
    return time.process_time() - began


def _copy_s(count: int) -> float:
    """A copy before each of an episode's last steps, so that each has something new to take."""
    workload = Workload(load=2, count=count)
    env = gymnasium.make("sluice.gym:Sluice-v0", network="geant", requests=workload)
    env.reset(seed=first_seed())
    for _ in range(count - COPIES):
        env.step(1)
    gc.collect()  # or what the steps have left would be charged to a copy
    total = 0.0
    for _ in range(COPIES):
        began = time.process_time()
        copy.deepcopy(env)
        total += time.process_time() - began
        env.step(1)
    return total / COPIES


def run() -> Iterable[Result]:
    """Against the quickest policy, with Gymnasium's default wrappers on."""
    warm_up()
    decisions_us = {}
    for name, multicast in CASES:
        network = load_network(name)
        workload = Workload(load=2, count=COUNT, multicast=multicast, seed=first_seed())
        demands = generate(network, workload)
        envs = [
            gymnasium.make(
                "sluice.gym:Sluice-v0", network=network, requests=demands, observation=observation
            )
            for observation in ("flat", "graph")
        ]
        rounds = [
            (
                *map(_episode_s, envs),
                simulate(network, demands, Settings(policy="shortest")).seconds,
            )
            for _ in range(ROUNDS)
        ]
        flat, graph, decision = (median(times) / COUNT * 1e6 for times in zip(*rounds, strict=True))
        decisions_us[name] = decision
        for what, step, at_most in ("A step", flat, 10), ("A step with a graph", graph, None):
            yield Result(
                f"{what} on {name}, {multicast:.0%} multicast, in simulated decisions",
                step / decision,
                at_most=at_most,
                detail=f"{step:.0f} µs against {decision:.0f} µs",
            )
    short, long = (_copy_s(count) * 1e6 for count in (SHORT, LONG))
    yield Result(
        "A copy on geant, in simulated decisions",
        short / decisions_us["geant"],
        detail=f"{short:.0f} µs against {decisions_us['geant']:.0f} µs",
    )
    yield Result(
        f"A copy late in {LONG:,} requests, against one late in {SHORT:,}",
        long / short,
        at_most=2,
        detail=f"{long:.0f} µs against {short:.0f} µs",
    )
