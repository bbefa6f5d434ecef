"""Multicast trees. Each method returns arcs, each after the arc that leads to it."""

from collections.abc import Callable

import numpy as np

from algorithms.compiled import Flags, Floats, Ints, kernel
from algorithms.graph import Graph
from algorithms.routing.dual_ascent import paid_arcs
from algorithms.routing.search import distances, relax
from algorithms.routing.tree_search import improve

#: (graph, arc costs, root, terminals) -> arcs. Terminals out of reach are left out.
TreeMethod = Callable[[Graph, Floats, int, Ints], Ints]

# A tree's cost as a multiple of the lower bound: optimal but for rounding, too close to be worth
# local search, and far enough to be worth a second start.
_OPTIMAL, _CLOSE, _FAR = 1 + 1e-12, 1.001, 1.1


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


def nearest_tree(graph: Graph, costs: Floats, root: int, terminals: Ints) -> Ints:
    """Join the terminal nearest to the tree, until none is left (Takahashi and Matsuyama, 1980).

    At most twice the optimum if costs are symmetric, and k times otherwise. O(k m log n) at
    worst, but each search only revisits the nodes that the last branch brought closer.
    """
    via = _grow(graph.offsets, graph.heads, graph.tails, costs, root, terminals)
    return _collect(graph.tails, via, terminals)


@kernel
def _grow(
    offsets: Ints, heads: Ints, tails: Ints, costs: Floats, root: int, terminals: Ints
) -> Ints:
    dist, via = distances(offsets, heads, costs, root)
    joined = np.zeros(len(via), dtype=np.bool_)
    joined[root] = True
    while True:
        nearest, least = -1, np.inf
        for node in terminals:
            if not joined[node] and dist[node] < least:
                nearest, least = node, dist[node]
        if nearest < 0:
            return via
        relax(offsets, heads, costs, _join(tails, via, dist, joined, nearest), dist, via)


@kernel
def _join(tails: Ints, via: Ints, dist: Floats, joined: Flags, node: int) -> Ints:
    """Add the path to `node` to the tree, and list its new nodes.

    They are put at distance 0, so no later search changes the arcs that enter them.
    """
    branch = np.empty(len(via), dtype=np.int64)
    count = 0
    while not joined[node]:
        joined[node], dist[node], branch[count] = True, 0.0, node
        count += 1
        node = tails[via[node]]
    return branch[:count]


def improved_tree(graph: Graph, costs: Floats, root: int, terminals: Ints) -> Ints:
    """Local search from a tree that dual ascent suggests, and if need be from `nearest_tree`'s.

    It never costs more than `nearest_tree`'s. The ascent's lower bound says when to stop.
    """
    bound, paid = paid_arcs(graph, costs, root, terminals)

    def weight(arcs: Ints) -> float:
        return _total(costs, arcs)

    def improved(arcs: Ints) -> Ints:
        via = improve(graph, costs, root, terminals, arcs, enough=bound * _CLOSE)
        return _collect(graph.tails, via, terminals)

    if bound == np.inf:  # a terminal is out of reach, so the ascent gave up
        return nearest_tree(graph, costs, root, terminals)
    guided = improved(nearest_tree(graph, paid, root, terminals))
    if weight(guided) <= bound * _OPTIMAL:
        return guided
    plain = nearest_tree(graph, costs, root, terminals)
    if weight(guided) <= min(weight(plain), bound * _FAR):
        return guided
    return min(guided, improved(plain), key=weight)


@kernel
def _total(costs: Floats, arcs: Ints) -> float:
    """Several times faster than numpy, on so few."""
    return float(costs[arcs].sum())


def charikar_tree(graph: Graph, costs: Floats, root: int, terminals: Ints) -> Ints:
    """Add the star that costs least per terminal, until none is left (Charikar et al., 1999).

    A star, the tree of level 2, is a path to a hub and a path from there to each of some
    terminals. O(√k) times the optimum for any costs; O(k m log n + k² n).
    """
    bought = _stars(graph.offsets, graph.heads, graph.twins, costs, root, np.unique(terminals))
    # Stars may cross, so keep only a tree within them.
    return nearest_tree(graph, np.where(bought, costs, np.inf), root, terminals)


@kernel
def _stars(
    offsets: Ints, heads: Ints, twins: Ints, costs: Floats, root: int, terminals: Ints
) -> Flags:
    nodes, tails, backwards = len(offsets) - 1, heads[twins], costs[twins]
    spokes = np.empty((nodes, len(terminals)))
    onward = np.empty((len(terminals), nodes), dtype=np.int64)
    for i, terminal in enumerate(terminals):
        spokes[:, i], onward[i] = distances(offsets, heads, backwards, terminal)
    ranks = np.empty(spokes.shape, dtype=np.int64)
    for node in range(nodes):
        ranks[node] = np.argsort(spokes[node])
    dist, via = distances(offsets, heads, costs, root)
    joined = np.zeros(nodes, dtype=np.bool_)
    joined[root] = True
    bought = np.zeros(len(costs), dtype=np.bool_)
    while True:
        hub, reach = _densest(dist, spokes, ranks, joined[terminals])
        if hub < 0:
            return bought
        before = joined.copy()
        bought[via[_join(tails, via, dist, joined, hub)]] = True
        for i in ranks[hub, :reach]:
            node = terminals[i] if before[terminals[i]] else hub
            while node != terminals[i]:
                bought[twins[onward[i, node]]] = True
                node = tails[onward[i, node]]
                joined[node], dist[node] = True, 0.0
        relax(offsets, heads, costs, np.nonzero(joined != before)[0], dist, via)


@kernel
def _densest(dist: Floats, spokes: Floats, ranks: Ints, served: Flags) -> tuple[int, int]:
    """The hub of the best star, or -1, and how far down the hub's ranking the star reaches."""
    least, best, reach = np.inf, -1, 0
    for hub in range(len(dist)):
        total, count = dist[hub], 0
        for rank in range(len(served)):
            i = ranks[hub, rank]
            if spokes[hub, i] >= least:
                break
            if not served[i]:
                total += spokes[hub, i]
                count += 1
                if total / count < least:
                    least, best, reach = total / count, hub, rank + 1
    return best, reach


TREES: dict[str, TreeMethod] = {
    "spt": shortest_path_tree,
    "nearest": nearest_tree,
    "charikar": charikar_tree,
    "local-search": improved_tree,
}
