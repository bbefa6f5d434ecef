"""Shared chains: what each policy admits in one slot beside the optimum, and at what cost.

The slot starts from the instances that three slots of `multistage` have left. 60% of the running
requests leave after each, and no prices are paid. Cost is the slot's service, setup and migration
cost, and the time of `optimal` includes that of the default.

Chains have one to three of five functions, at 10 to 120 Mbit/s. An instance carries 400 Mbit/s and
takes 100 to 400 MHz. Its setup costs its MHz, and a slot of service a fifth of that. Servers have
600 to 1,200 MHz. The tight case has bounds of 12 to 30 ms and 6 servers, and the loose one 20 to 60
ms and 4. The slot of 1,000 chains has 10 servers.
"""

import random
import time
from collections.abc import Iterable, Iterator
from statistics import fmean, median
from typing import NamedTuple

from algorithms.batch import Plan
from algorithms.engine import Engine
from algorithms.scaling.costs import account, numbers
from algorithms.settings import Settings
from benchmarks.report import Result
from netmodel import generators
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.workloads import Workload, generate
from sluice.networks import load_network
from sluice.simulator import simulate

EARLIER_SLOTS, LEAVING, TIME_LIMIT_S = 3, 0.6, 5
#: The default's constants were chosen on seeds from 100 up.
SEEDS = range(16)
DEFAULT = Settings().scaling_policy
BASELINES: tuple[str, ...] = ("multistage", "launch-only")
HEURISTICS: tuple[str, ...] = (*BASELINES, "launch-migrate", DEFAULT)


class Case(NamedTuple):
    """A network and its load, small enough for the integer program."""

    topology: str
    servers: int
    mhz: tuple[int, int]
    requests: int
    delay_ms: tuple[float, float]


CASES = {
    "tight bounds": Case("zoo:Geant2012", 6, (600, 1200), 24, (12, 30)),
    "loose bounds": Case("zoo:Abilene", 4, (600, 1200), 26, (20, 60)),
}


class Run(NamedTuple):
    """One policy's answer to one slot."""

    admitted: int
    cost: float
    plan: Plan
    seconds: float


def prepare(case: Case, seed: int) -> tuple[Engine, list[Demand]]:
    """A slot's arrivals, and an engine with what `multistage` has left from the slots before."""
    network = generators.with_random_capacities(load_network(case.topology), seed, duplex="full")
    network = generators.with_servers(network, case.servers, seed, case.mhz)
    network = generators.with_functions(network, generators.SHARED_FUNCTIONS)
    workload = Workload(
        count=(EARLIER_SLOTS + 1) * case.requests, seed=seed, chain=3, sharing="shared",
        min_mbps=10, max_mbps=120, min_delay_ms=case.delay_ms[0], max_delay_ms=case.delay_ms[1],
    )  # fmt: skip
    demands, draw = generate(network, workload), random.Random(seed)
    # Prices would hold room back for later slots, and the bound is for this one alone.
    engine = Engine(network, Settings(policy="shortest", scaling_policy="multistage"))
    for slot in range(EARLIER_SLOTS):
        engine.admit_together(demands[slot * case.requests : (slot + 1) * case.requests])
        for request_id in [r for r in engine.running if draw.random() < LEAVING]:
            engine.release(request_id)
    return engine, demands[-case.requests :]


def decide(case: Case, seed: int, policy: str) -> Run:
    """Book the slot under a policy."""
    engine, demands = prepare(case, seed)
    engine.settings = Settings(scaling_policy=policy, time_limit_s=TIME_LIMIT_S)
    before, started = numbers(engine.ledger), time.process_time()
    plan = engine.admit_together(demands)
    seconds = time.process_time() - started
    admitted = sum(isinstance(outcome, Placement) for outcome in plan.outcomes.values())
    return Run(admitted, account(engine.ledger, before, plan.migrations).total, plan, seconds)


def _large_slot(what: str, mhz: tuple[int, int], **terms: float) -> Iterator[Result]:
    network = generators.with_servers(load_network("waxman:100"), 10, 0, mhz)
    network = generators.with_functions(network, generators.SHARED_FUNCTIONS)
    demands = generate(network, Workload(count=1000, chain=3, sharing="shared", **terms))
    patient = Settings(time_limit_s=1e6)
    _, few, many = (simulate(network, demands[:count], patient) for count in (5, 100, 1000))
    yield Result(
        f"1,000 chains, {what}, times the time of 100",
        many.seconds / few.seconds,
        at_most=15,
        detail=f"{many.seconds:.1f} s against {few.seconds:.1f} s of CPU",
    )
    theirs = simulate(network, demands, Settings(scaling_policy="multistage")).admitted
    detail = f"{many.admitted} against {theirs}"
    yield Result("  admitted, times multistage", many.admitted / theirs, 1, detail=detail)
    started = time.perf_counter()
    hurried = simulate(network, demands, Settings(time_limit_s=3))
    seconds, detail = time.perf_counter() - started, f"{hurried.admitted} admitted"
    yield Result("  seconds under a limit of 3", seconds, at_most=3.5, detail=detail)


def large_slots() -> Iterator[Result]:
    """On 100 switches with 10 servers."""
    yield from _large_slot("with room for all", (20_000, 40_000))
    yield from _large_slot("short of servers", (800, 1600), min_delay_ms=5, max_delay_ms=20)
    yield from _large_slot("short of links", (2000, 4000), min_mbps=10, max_mbps=120)


def _summary(runs: list[Run]) -> str:
    return (
        f"{fmean(run.admitted for run in runs):.1f} requests, "
        f"cost {fmean(run.cost for run in runs):,.0f}, "
        f"{fmean(len(run.plan.migrations) for run in runs):.1f} migrations, "
        f"{fmean(run.seconds for run in runs):.3f} s of CPU"
    )


def _measure(name: str, case: Case) -> Iterator[Result]:
    exact = [decide(case, seed, "optimal") for seed in SEEDS]
    bounds = [run.plan.bound or case.requests for run in exact]
    yield Result(
        f"{name}, requests of {case.requests} that optimal admits",
        fmean(run.admitted for run in exact),
        detail=f"its bound is {fmean(bounds):.1f}, proven for "
        f"{sum(bool(run.plan.proven) for run in exact)} of {len(SEEDS)} seeds; {_summary(exact)}",
    )
    admitted = {}
    for policy in HEURISTICS:
        runs = [decide(case, seed, policy) for seed in SEEDS]
        admitted[policy] = sum(run.admitted for run in runs)
        shares = [run.admitted / bound for run, bound in zip(runs, bounds, strict=True)]
        yield Result(
            f"{name}, {policy} relative to optimal's bound",
            fmean(shares),
            at_least=0.95 if policy == DEFAULT else None,
            detail=f"mean {fmean(shares):.3f}, worst seed {min(shares):.3f}; {_summary(runs)}",
        )
    yield Result(
        f"{name}, {DEFAULT} relative to the better of {' and '.join(BASELINES)}",
        admitted[DEFAULT] / max(admitted[policy] for policy in BASELINES),
        at_least=1,
    )
    lone = sorted(ms for seed in SEEDS for ms in _lone_ms(case, seed))
    yield Result(
        f"{name}, median ms of CPU for {DEFAULT} to decide a lone request",
        median(lone),
        detail=f"the slowest of {len(lone)} took {lone[-1]:.1f} ms",
    )


def _lone_ms(case: Case, seed: int) -> Iterator[float]:
    engine, demands = prepare(case, seed)
    engine.settings = Settings()
    for demand in demands:
        started = time.process_time()
        engine.admit(demand)
        yield 1000 * (time.process_time() - started)


def run() -> Iterable[Result]:
    """Compare with the bound, which is the optimum where that is proven and above it otherwise."""
    for name, case in CASES.items():
        yield from _measure(name, case)
    yield from large_slots()
