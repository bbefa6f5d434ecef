"""A lower bound on the cheapest multicast tree, by dual ascent (Wong, 1984).

Every tree enters each set of switches that holds a terminal but not the root. Charging such a
set some amount, and taking that off every arc into it, leaves the cheapest tree no dearer than
it was in all. The amounts add up to the bound.
"""

import heapq

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.graph import Graph


def tree_lower_bound(
    graph: Graph, costs: Floats, root: int, terminals: Ints, enough: float = np.inf
) -> float:
    """No tree from the root to the terminals costs less. Stops early on reaching `enough`."""
    return _ascend(graph.offsets, graph.heads, costs[graph.twins], root, terminals, enough)


@kernel
def _ascend(
    offsets: Ints, heads: Ints, inward: Floats, root: int, terminals: Ints, enough: float
) -> float:
    """Grow a ball round each terminal in turn, until it meets the root or a growing terminal.

    Small sets have few arcs to pay with, so all balls grow a little before any grows far.
    """
    nodes = len(offsets) - 1
    growing = np.zeros(nodes, dtype=np.bool_)
    growing[terminals] = True
    growing[root] = False
    dist = np.full(nodes, np.inf)
    ball = np.empty(nodes, dtype=np.int64)
    total, limit = 0.0, 1
    while total < enough and growing.any():
        for terminal in terminals:
            if not growing[terminal]:
                continue
            dist[terminal], size, radius = 0.0, 0, np.inf
            heap = [(0.0, terminal)]
            while heap:
                reached, node = heapq.heappop(heap)
                if reached > dist[node]:
                    continue
                met = node == root or (growing[node] and node != terminal)
                if met or size == limit:
                    radius, growing[terminal] = reached, not met
                    break
                ball[size] = node
                size += 1
                for arc in range(offsets[node], offsets[node + 1]):
                    if reached + inward[arc] < dist[heads[arc]]:
                        dist[heads[arc]] = reached + inward[arc]
                        heapq.heappush(heap, (dist[heads[arc]], heads[arc]))
            if radius == np.inf:
                return radius
            total += radius
            for node in ball[:size]:
                for arc in range(offsets[node], offsets[node + 1]):
                    paid = min(dist[heads[arc]], radius) - dist[node]
                    inward[arc] = max(0.0, inward[arc] - max(0.0, paid))
            dist[:] = np.inf
        limit += (limit + 1) // 2
    return total
