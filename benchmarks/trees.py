"""Multicast trees at 250 switches: what each method's trees cost, and take to find."""

import time
from collections.abc import Iterable, Iterator
from typing import get_args

import numpy as np

from algorithms.routing.dual_ascent import tree_lower_bound
from algorithms.routing.exponential import Exponential
from algorithms.routing.search import BLOCKED, arc_costs
from algorithms.routing.trees import TREES
from algorithms.settings import Settings, Tree
from benchmarks.report import Result
from netmodel.generators import waxman, with_random_capacities
from netmodel.workloads import Workload, generate
from sluice.simulator import simulate

SWITCHES = 250
#: Requests that load the network first, and those then decided on that one ledger.
LOAD, DEMANDS = 1000, 200


def _measure(degree: int) -> Iterator[Result]:
    network = with_random_capacities(waxman(SWITCHES, degree), 0)
    demands = generate(network, Workload(count=LOAD + DEMANDS, multicast=1))
    settings = Settings(policy="exponential", tree="spt")
    ledger = simulate(network, demands[:LOAD], settings).ledger
    graph, weights = ledger.graph, Exponential(settings).router(ledger).weights
    totals, least = dict.fromkeys(TREES, 0.0), 0.0
    for demand in demands[LOAD:]:
        slots = graph.link_slots, graph.table_slots
        costs = arc_costs(*slots, ledger.residual, weights, 1.0, demand.kbps)
        root = graph.index[demand.source.switch]
        ends = np.array([graph.index[target.switch] for target in demand.targets])
        if (bound := tree_lower_bound(graph, costs, root, ends)) < BLOCKED / 2:
            least += bound
            for name, method in TREES.items():
                totals[name] += costs[method(graph, costs, root, ends)].sum()
    for name in get_args(Tree):
        policy = Exponential(Settings(tree=name))
        policy.decide(ledger, demands[0])
        started = time.process_time()
        for demand in demands[LOAD:]:
            policy.decide(ledger, demand)
        microseconds = (time.process_time() - started) / DEMANDS * 1e6
        yield Result(
            f"{name} at mean degree {degree}, cost relative to spt",
            totals[name] / totals["spt"],
            detail=f"{totals[name] / least:.3f} times a lower bound on the cheapest tree; "
            f"{microseconds:,.0f} µs of CPU per decision",
        )


def run() -> Iterable[Result]:
    """Give every method the same requests and the same weights."""
    for degree in (4, 10):
        yield from _measure(degree)
