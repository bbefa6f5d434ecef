"""Replicas for 1,000 requests on 10 servers: revenue and speed against the ILP, and memory.

Requests have no endpoints, and pay 1 to 100. Servers have 2,000 to 4,000 MHz, and 20 functions take
40 to 400. The integer program starts cold, and stops at a gap of 1% or after 20 s. Its time is the
solver's alone, while a policy's includes every placement and reason.

Memory is the peak of a process that runs `uniform` on requests for 1 to 10 replicas of 40 MHz, also
on servers of about 20,000 MHz, where nearly all fit.
"""

import multiprocessing
import random
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean

from algorithms.batch import Problem
from algorithms.engine import Engine, solve
from algorithms.replicas.optimal import Formulation
from algorithms.replicas.server_options import survey
from algorithms.settings import Settings
from benchmarks.report import Result
from netmodel.demand import NOWHERE, Demand
from netmodel.functions import Function
from netmodel.network import Network, Server, Switch
from netmodel.placement import Placement

SERVERS, REQUESTS, FUNCTIONS, TIME_LIMIT_S, GAP = 10, 1000, 20, 20, 0.01
#: The constants of `packing` were chosen on seeds from 100 up.
SEEDS = range(5)


def instance(
    seed: int,
    replicas: tuple[int, int] = (1, 5),
    function_mhz: tuple[int, int] = (40, 400),
    server_mhz: tuple[int, int] = (2000, 4000),
) -> Problem:
    """By default, the parameters of section 5.7.1, with payments from 1 to 100."""
    draw = random.Random(seed)
    servers = [
        Server(name=f"m{i}", switch="s1", mhz=draw.randint(*server_mhz), failure_probability=0.1)
        for i in range(SERVERS)
    ]
    functions = [Function(name=f"f{i}", mhz=draw.randint(*function_mhz)) for i in range(FUNCTIONS)]
    demands = [
        Demand(
            f"r{i}", NOWHERE, (), 0, payment=draw.randint(1, 100),
            chain=(draw.choice(functions),), replicas=draw.randint(*replicas),
        )
        for i in range(REQUESTS)
    ]  # fmt: skip
    return Engine(Network(switches=(Switch(name="s1"),), servers=tuple(servers))).problem(demands)


def earn(problem: Problem, policy: str) -> tuple[float, float]:
    """A policy's revenue, and its CPU seconds from the demands to every placement and reason."""
    started = time.process_time()
    outcomes = solve(problem._replace(settings=Settings(replica_policy=policy))).outcomes
    seconds = time.process_time() - started
    return sum(d.payment for d in problem.demands if isinstance(outcomes[d.id], Placement)), seconds


def exact(problem: Problem) -> tuple[float, float, bool]:
    """The ILP's bound, the solver's CPU seconds from a cold start, and if it reached the gap."""
    formulation = Formulation(problem.ledger, survey(problem))
    started = time.process_time()
    _, solution = formulation.solve(TIME_LIMIT_S, GAP)
    return solution.bound, time.process_time() - started, solution.proven


def _compare(
    label: str, problems: list[Problem], policies: Iterable[str], targets: bool
) -> Iterator[Result]:
    bounds, ilp_seconds, reached = zip(*map(exact, problems), strict=True)
    for policy in policies:
        earn(problems[0], policy)  # loads its kernels
        revenues, seconds = zip(*(earn(problem, policy) for problem in problems), strict=True)
        shares = [revenue / bound for revenue, bound in zip(revenues, bounds, strict=True)]
        judged = targets and policy == "packing"
        yield Result(
            f"{label}, {policy} relative to the ILP's bound",
            fmean(shares),
            at_least=0.98 if judged else None,
            detail=f"mean {fmean(shares):.3f}, worst seed {min(shares):.3f}; "
            f"{fmean(seconds) * 1000:.0f} ms of CPU",
        )
        if judged:
            ratios = [ilp / own for ilp, own in zip(ilp_seconds, seconds, strict=True)]
            yield Result(
                f"{label}, times faster than the ILP",
                sum(ilp_seconds) / sum(seconds),
                at_least=20,
                detail=f"by seed {', '.join(f'{ratio:.0f}' for ratio in ratios)}; the ILP takes "
                f"{fmean(ilp_seconds):.2f} s of CPU, and reaches a gap of {GAP:.0%} for "
                f"{sum(reached)} of {len(problems)} seeds",
            )


def _uniform_peak(server_mhz: tuple[int, int]) -> tuple[float, float]:
    """The peak MB of a process that runs `uniform`, and the policy's CPU seconds."""
    _, seconds = earn(instance(0, (1, SERVERS), (40, 40), server_mhz), "uniform")
    # Unlike getrusage, this does not count the memory of the parent process.
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return int(peak_kb) * 1024 / 10**6, seconds


def run() -> Iterable[Result]:
    """The bound is at or above the optimum, so the shares err on the low side."""
    general = [instance(seed) for seed in SEEDS]
    yield from _compare("1 to 5 replicas", general, ("greedy", "exponential", "packing"), True)
    twos = [instance(seed, (2, 2)) for seed in SEEDS]
    yield from _compare("2 replicas", twos, ("pairs", "packing"), False)
    lone = [general[0]._replace(demands=[demand]) for demand in general[0].demands]
    yield Result("ms for a lone request", 1000 * fmean(earn(p, "packing")[1] for p in lone))
    # The tables are largest where nearly all the requests fit.
    for low, high in (2000, 4000), (18_000, 22_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            megabytes, seconds = pool.submit(_uniform_peak, (low, high)).result()
        yield Result(
            f"peak MB of a process running uniform, servers of {low} to {high} MHz",
            megabytes,
            at_most=1000,
            detail=f"{seconds:.1f} s of CPU, loading the kernel included",
        )
