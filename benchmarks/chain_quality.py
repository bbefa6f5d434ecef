"""Chains on GÉANT: the requests that each policy admits, as a share of the optimum.

There are 9 servers. With the thesis's parameters they run out. With a tenth of the links' speed and
four times the servers' MHz, the links do.
"""

import time
from collections.abc import Iterable, Iterator
from statistics import fmean

from algorithms.batch import Plan
from algorithms.engine import Engine
from algorithms.settings import Settings
from benchmarks.report import Result
from netmodel.generators import with_random_capacities, with_servers
from netmodel.placement import Placement
from netmodel.workloads import Workload, generate
from sluice.networks import load_network

SERVERS, REQUESTS, TIME_LIMIT_S = 9, 160, 10
#: The policies' constants were chosen on seeds from 100 up.
SEEDS = range(5)
#: For each bottleneck, the ranges of server MHz and link Mbit/s. The first is the thesis's.
LOADS = {"compute": ((4000, 8000), (1000, 10_000)), "bandwidth": ((16_000, 32_000), (100, 1000))}
TARGETS: dict[str, float | None] = {
    "min-hop": None,
    "assignment": None,
    "cheapest-first": None,
    Settings().chain_policy: 0.98,
}


def decide(load: str, seed: int, policy: str) -> tuple[int, Plan, float]:
    """How many requests a policy admits, its plan, and its CPU seconds."""
    mhz, mbps = LOADS[load]
    network = with_random_capacities(
        load_network("zoo:Geant2012"), seed, (1000, 8000), mbps, duplex="full"
    )
    network = with_servers(network, SERVERS, seed, mhz)
    workload = Workload(
        count=REQUESTS, seed=seed, chain=3, min_mbps=10, max_mbps=120,
        min_delay_ms=40, max_delay_ms=400,
    )  # fmt: skip
    engine = Engine(network, Settings(chain_policy=policy, time_limit_s=TIME_LIMIT_S))
    demands, started = generate(network, workload), time.process_time()
    plan = engine.admit_together(demands)
    admitted = sum(isinstance(outcome, Placement) for outcome in plan.outcomes.values())
    return admitted, plan, time.process_time() - started


def _measure(load: str) -> Iterator[Result]:
    exact = [decide(load, seed, "optimal") for seed in SEEDS]
    bounds = [plan.bound or REQUESTS for _, plan, _ in exact]
    yield Result(
        f"short of {load}, requests of {REQUESTS} that optimal admits",
        fmean(admitted for admitted, _, _ in exact),
        detail=f"its bound is {fmean(bounds):.1f}, proven for "
        f"{sum(bool(plan.proven) for _, plan, _ in exact)} of {len(SEEDS)} seeds; "
        f"{fmean(seconds for _, _, seconds in exact):.1f} s of CPU",
    )
    for policy, target in TARGETS.items():
        runs = [decide(load, seed, policy) for seed in SEEDS]
        shares = [run[0] / bound for run, bound in zip(runs, bounds, strict=True)]
        yield Result(
            f"short of {load}, {policy} relative to optimal's bound",
            fmean(shares),
            at_least=target,
            detail=f"mean {fmean(shares):.3f}, worst seed {min(shares):.3f}; "
            f"{fmean(seconds for _, _, seconds in runs):.2f} s of CPU",
        )


def run() -> Iterable[Result]:
    """Compare with the bound, which is the optimum where that is proven and above it otherwise."""
    for load in LOADS:
        yield from _measure(load)
