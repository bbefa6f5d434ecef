"""Multicast trees: what each method's trees cost, and take to find.

Weights and CPU times are for 200 requests on a Waxman graph of 250 switches, after `exponential`
has decided 1,000. `charikar` skips instances with over 1,000 destinations.

SLUICE_PACE names a folder of Steiner instances from PACE 2018, with their weights in optima.csv.
`local-search` was tuned on the odd-numbered instances of tracks 1 and 2, so judge it on the others.
"""

import csv
import gzip
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import mean, median
from typing import get_args

import numpy as np

from algorithms.ledger import Ledger
from algorithms.routing.dual_ascent import tree_lower_bound
from algorithms.routing.exponential import Exponential
from algorithms.routing.search import BLOCKED, arc_costs
from algorithms.routing.trees import TREES
from algorithms.settings import Settings, Tree
from benchmarks.report import Result
from netmodel.generators import waxman, with_random_capacities
from netmodel.network import Link, Network, Switch
from netmodel.workloads import Workload, generate
from sluice.simulator import simulate

SWITCHES = 250
#: Requests that load the network first, and those then decided on that one ledger.
LOAD, DEMANDS, ROUNDS = 1000, 200, 5
#: `charikar` sits out instances with more terminals, since its time grows with their square.
CHARIKAR_TERMINALS = 1000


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

    def microseconds(policy: Exponential) -> float:
        started = time.process_time()
        for demand in demands[LOAD:]:
            policy.decide(ledger, demand)
        return (time.process_time() - started) / DEMANDS * 1e6

    policies = [Exponential(Settings(tree=name)) for name in get_args(Tree)]
    rounds = [list(map(microseconds, policies)) for _ in range(ROUNDS)]
    times = dict(zip(get_args(Tree), map(median, zip(*rounds, strict=True)), strict=True))
    for name, spent in times.items():
        yield Result(
            f"{name} at mean degree {degree}, cost relative to spt",
            totals[name] / totals["spt"],
            detail=f"{totals[name] / least:.3f} times a lower bound on the cheapest tree; "
            f"{spent:,.0f} µs of CPU per decision",
        )
    what = f"local-search at mean degree {degree}, CPU time relative to nearest"
    yield Result(what, times["local-search"] / times["nearest"], at_most=3)


def _solve(path: Path) -> dict[str, tuple[float, float]]:
    """Each method's weight and CPU seconds on one instance. Its first terminal is the root."""
    rows = [line.split() for line in gzip.decompress(path.read_bytes()).decode().splitlines()]
    edges = {frozenset(row[1:3]): float(row[3]) for row in rows if row[:1] == ["E"]}
    switches = tuple(Switch(name=name) for name in sorted(frozenset().union(*edges), key=int))
    links = tuple(Link(a=a, b=b) for a, b in edges)
    graph = Ledger(Network(switches=switches, links=links)).graph
    costs = np.array([edges[frozenset(arc)] for arc in graph.arcs])
    terminals = np.array([graph.index[row[1]] for row in rows if row[:1] == ["T"]])
    root, ends = int(terminals[0]), terminals[1:]
    found = {}
    for name, method in TREES.items():
        if name != "charikar" or len(ends) <= CHARIKAR_TERMINALS:
            started = time.process_time()
            arcs = method(graph, costs, root, ends)
            spent = time.process_time() - started
            found[name] = costs[arcs].sum(), spent
    return found


def _against_optima(folder: Path) -> Iterator[Result]:
    listed = csv.DictReader((folder / "optima.csv").read_text().splitlines())
    solved = [(_solve(folder / row["instance"]), float(row["optimum"])) for row in listed]
    seconds = {}
    for name in TREES:
        ratios = [found[name][0] / optimum for found, optimum in solved if name in found]
        seconds[name] = sum(found[name][1] for found, _ in solved if name in found)
        if ratios:
            yield Result(
                f"{name} on {len(ratios)} instances in {folder.name}, % above the optimum",
                100 * (mean(ratios) - 1),
                at_most=1.5 if name == "local-search" else None,
                detail=f"at worst {max(ratios) - 1:.1%}; {seconds[name] * 1e3:,.0f} ms of CPU",
            )
    what = f"local-search in {folder.name}, CPU time relative to nearest"
    yield Result(what, seconds["local-search"] / seconds["nearest"])


def run() -> Iterable[Result]:
    """Give every method the same requests and the same weights."""
    for degree in (4, 10):
        yield from _measure(degree)
    if folder := os.environ.get("SLUICE_PACE"):
        yield from _against_optima(Path(folder))
