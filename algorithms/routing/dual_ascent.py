"""A lower bound on the cheapest multicast tree, by dual ascent (Wong, 1984).

Every tree enters each set of switches that holds a terminal but not the root. Charging such a
set some amount, and taking that off every arc into it, leaves the cheapest tree no dearer than
it was in all. The amounts add up to the bound.
"""

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.graph import Graph
from algorithms.routing.search import pop, push

# How fast the balls grow. Slower growth takes longer, and gives a higher bound.
_SLOW, _FAST = 1.5, 4.0


def tree_lower_bound(
    graph: Graph, costs: Floats, root: int, terminals: Ints, enough: float = np.inf
) -> float:
    """No tree from the root to the terminals costs less. Stops early on reaching `enough`."""
    inward = costs[graph.twins]
    return _ascend(graph.offsets, graph.heads, inward, root, terminals, enough, _SLOW)


def paid_arcs(graph: Graph, costs: Floats, root: int, terminals: Ints) -> tuple[float, Floats]:
    """A quicker, looser bound, and the costs of the arcs that it pays in full; the rest are inf.

    If the bound is finite, those arcs hold a tree, which is usually close to the cheapest.
    """
    return _paid(graph.offsets, graph.heads, graph.twins, costs, root, terminals)


@kernel
def _paid(
    offsets: Ints, heads: Ints, twins: Ints, costs: Floats, root: int, terminals: Ints
) -> tuple[float, Floats]:
    inward, paid = np.empty(len(costs)), np.empty(len(costs))
    for arc in range(len(costs)):
        inward[arc] = costs[np.uint64(twins[arc])]
    bound = _ascend(offsets, heads, inward, root, terminals, np.inf, _FAST)
    for arc in range(len(costs)):
        paid[arc] = np.inf if inward[np.uint64(twins[arc])] else costs[arc]
    return bound, paid


@kernel
def _ascend(
    offsets: Ints,
    heads: Ints,
    inward: Floats,
    root: int,
    terminals: Ints,
    enough: float,
    growth: float,
) -> float:
    """Grow a ball round each terminal in turn, until it meets the root or a growing terminal.

    Small sets have few arcs to pay with, so all balls grow a little before any grows far. In each
    round a ball may have `growth` times as many nodes as in the last.
    """
    nodes = len(offsets) - 1
    growing = np.zeros(nodes, dtype=np.bool_)
    growing[terminals] = True
    growing[root] = False
    dist = np.full(nodes, np.inf)
    ball = np.empty(nodes, dtype=np.int64)
    keys, queued = np.empty((1, len(heads) + 2)), np.empty((1, len(heads) + 2), dtype=np.int64)
    total, limit = 0.0, 1
    while total < enough and growing.any():
        for terminal in terminals:
            if not growing[terminal]:
                continue
            dist[terminal], size, radius, meeting = 0.0, 0, np.inf, np.inf
            keys[0, 1], queued[0, 1], waiting = 0.0, terminal, 1
            while waiting:
                reached, node = keys[0, 1], queued[0, 1]
                pop(keys, queued, 0, waiting)
                waiting -= 1
                if reached > dist[node]:
                    continue
                if reached >= meeting or size == limit:
                    radius, growing[terminal] = reached, reached < meeting
                    break
                ball[size] = node
                size += 1
                for arc in range(np.uint64(offsets[node]), np.uint64(offsets[node + 1])):
                    head, further = np.uint64(heads[arc]), reached + inward[arc]
                    if further < min(dist[head], meeting):
                        dist[head] = further
                        waiting += 1
                        push(keys, queued, 0, waiting, further, heads[arc])
                        if growing[head] or heads[arc] == root:
                            meeting = further
            if radius == np.inf:
                return radius
            total += radius
            _charge(offsets, heads, inward, ball[:size], dist, radius)
            dist[:] = np.inf
        limit = int(np.ceil(limit * growth))
    return total


@kernel
def _charge(
    offsets: Ints, heads: Ints, inward: Floats, ball: Ints, dist: Floats, radius: float
) -> None:
    """Take what a ball has paid off the arcs into its nodes."""
    for node in ball:
        for arc in range(np.uint64(offsets[node]), np.uint64(offsets[node + 1])):
            # Summed as in the search, so that an arc on a shortest path is left with exactly 0.
            left = dist[node] + inward[arc] - min(dist[np.uint64(heads[arc])], radius)
            inward[arc] = min(inward[arc], left)
