"""Multicast trees. Each method returns arcs, each after the arc that leads to it."""

from collections.abc import Callable

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.graph import Graph
from algorithms.routing.search import distances

#: (graph, arc costs, root, terminals) -> arcs. Terminals out of reach are left out.
TreeMethod = Callable[[Graph, Floats, int, Ints], Ints]


def shortest_path_tree(graph: Graph, costs: Floats, root: int, terminals: Ints) -> Ints:
    """The union of the cheapest paths from the root, as in the thesis's experiments.

    Up to k times the optimum for k terminals; O(m log n).
    """
    _, via = distances(graph.offsets, graph.heads, costs, root)
    return _collect(graph.tails, via, terminals)


@kernel
def _collect(tails: Ints, via: Ints, terminals: Ints) -> Ints:
    arcs = np.empty(len(via), dtype=np.int64)
    taken = np.zeros(len(via), dtype=np.bool_)
    count = 0
    for node in terminals:
        start = count
        while via[node] >= 0 and not taken[node]:
            taken[node] = True
            arcs[count] = via[node]
            count += 1
            node = tails[via[node]]
        arcs[start:count] = arcs[start:count][::-1].copy()
    return arcs[:count]


TREES: dict[str, TreeMethod] = {"spt": shortest_path_tree}
