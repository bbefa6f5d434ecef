"""The simulator's speed against the networkx oracle, how its time grows, and its memory.

It runs `exponential` with the thesis's parameters, in CPU time. The oracle builds the thesis's
split-node graph for each request. It is timed on every 50th request, with the same bookings.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress

import networkx as nx

from algorithms.engine import warm_up
from algorithms.settings import Settings
from benchmarks.report import Result
from netmodel.generators import waxman, with_random_capacities
from netmodel.network import Network
from netmodel.placement import Placement
from netmodel.workloads import Workload, generate
from sluice.simulator import Simulation, simulate
from tests.oracles.split_graph import SplitGraphOracle

REQUESTS = 50_000
#: The oracle would take minutes, so it is timed on one request in this many.
STRIDE = 50


def _network(scale: int) -> Network:
    tcam, mbps = (500 * scale, 5000 * scale), (1000 * scale, 10_000 * scale)
    return with_random_capacities(waxman(250, seed=1), 1, tcam=tcam, mbps=mbps)


def _simulate(scale: int) -> Simulation:
    network = _network(scale)
    demands = generate(network, Workload(count=REQUESTS * scale, seed=1))
    return simulate(network, demands, Settings(policy="exponential"))


def _oracle_seconds(ours: Simulation) -> float:
    """The oracle's time for the whole run, from samples taken with the same bookings as ours."""
    oracle, spent = SplitGraphOracle(ours.ledger.network), 0.0
    for number, (demand, outcome) in enumerate(zip(ours.demands, ours.outcomes, strict=True)):
        source, target = demand.source.switch, demand.targets[0].switch
        if number % STRIDE == 0:
            started = time.process_time()
            with suppress(nx.NetworkXNoPath, nx.NodeNotFound):
                nx.bidirectional_dijkstra(
                    oracle.graph(demand.kbps), (source, "in"), (target, "out")
                )
            spent += time.process_time() - started
        if isinstance(outcome, Placement):
            oracle.book(source, outcome.links, demand.kbps)
    return spent * STRIDE


def _peak_megabytes() -> float:
    flags = ["--network=waxman:2500", f"--count={REQUESTS}", f"--out={os.devnull}"]
    with subprocess.Popen(
        [sys.executable, "-m", "sluice", "simulate", *flags], stdout=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, "the simulation failed"
    return usage.ru_maxrss / 1024


def run() -> Iterable[Result]:
    """Algorithm 2.1 on 250 switches; the longer run has ten times the capacity too."""
    # First, because a child's peak starts from the size of the process that forks it.
    yield Result("Peak memory at 2,500 switches, MB", _peak_megabytes(), at_most=1024)
    warm_up()
    ours = _simulate(1)
    seconds, theirs = ours.seconds, _oracle_seconds(ours)
    yield Result(
        f"{REQUESTS:,} requests, times faster than the networkx oracle",
        theirs / seconds,
        at_least=10,
        detail=f"{seconds:.1f} s against {theirs:.0f} s of CPU; {ours.admitted:,} admitted",
    )
    del ours
    longer = _simulate(10).seconds
    yield Result(
        "Ten times the requests, growth in time",
        longer / seconds,
        at_most=12,
        detail=f"{longer:.1f} s",
    )
