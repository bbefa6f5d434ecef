"""Joint batches that are planted so that everything fits, and every link is then exactly full.

SLUICE_SEED plants others.
"""

import random
import time
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import networkx as nx

from benchmarks.report import Result, first_seed
from netmodel.network import Network
from sluice.networks import load_network
from sluice.simulator import simulate

_REQUESTS = 1500


def planted(
    graph: "nx.Graph[Any]", count: int, noise: float, chance: random.Random
) -> tuple[Network, list[dict[str, Any]]]:
    """Each request takes a path that is shortest once each link is up to `noise` longer."""
    graph = nx.convert_node_labels_to_integers(graph)
    load, requests = Counter[frozenset[int]](), []
    for number in range(count):
        source, target = chance.sample(range(len(graph)), 2)
        lengths = {frozenset(ends): 1 + noise * chance.random() for ends in graph.edges}
        nx.set_edge_attributes(graph, {tuple(ends): n for ends, n in lengths.items()}, "length")
        mbps = chance.randint(1, 50)
        for ends in pairwise(nx.dijkstra_path(graph, source, target, "length")):
            load[frozenset(ends)] += mbps
        ends_named = {"source": f"s{source}", "destinations": [f"s{target}"]}
        requests.append({"id": f"r{number}", "mbps": mbps, **ends_named})
    network = {
        "duplex": "shared",
        "switches": [{"name": f"s{n}", "tcam": count} for n in graph],
        "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": mbps} for (a, b), mbps in load.items()],
    }
    return Network.parse(network), requests


def _graph(spec: str) -> "nx.Graph[Any]":
    return nx.Graph((link.a, link.b) for link in load_network(spec).links)


def run() -> Iterable[Result]:
    """The batch is one slot of a simulation, which decides it as the controller does."""
    cases = [
        ("a grid of 64", nx.grid_2d_graph(8, 8), _REQUESTS, 0.01),
        ("the same, on paths that may be longer", nx.grid_2d_graph(8, 8), _REQUESTS, 5),
        ("a grid of 144", nx.grid_2d_graph(12, 12), 2 * _REQUESTS, 0.01),
        ("germany50", _graph("sndlib:germany50"), _REQUESTS, 0.01),
        ("a Waxman graph of 100", _graph("waxman:100"), _REQUESTS, 0.01),
    ]
    for name, graph, count, noise in cases:
        network, requests = planted(graph, count, noise, random.Random(first_seed()))
        offered_mbps = sum(request["mbps"] for request in requests)
        in_order, began = simulate(network, requests), time.monotonic()
        jointly = simulate(network, requests, jointly=True)
        yield Result(
            f"Percent carried of {count:,} requests on {name}",
            100 * jointly.carried_mbps / offered_mbps,
            at_least=98.5,
            detail=f"in {time.monotonic() - began:.1f} s; in order, "
            f"{in_order.carried_mbps / offered_mbps:.1%}",
        )
