"""The cheapest pair of disjoint paths (Suurballe, 1974)."""

import numpy as np

from algorithms.compiled import Floats, Ints
from algorithms.graph import Graph
from algorithms.routing.search import BLOCKED, distances


def disjoint_pair(
    graph: Graph, costs: Floats, source: int, targets: tuple[int, int], by_node: bool = False
) -> tuple[Ints, Ints] | None:
    """The arcs of a path from `source` to each target, cheapest in sum; None if there is no pair.

    The paths share no link, in either direction. With `by_node` they share no node either, but
    for the source and a target that is given twice. Costs are not negative, and an arc that
    costs `BLOCKED` or more is not used. Two runs of Dijkstra's algorithm: O(m log n).
    """
    tails, twins = graph.tails, graph.twins
    costs = np.where(costs < BLOCKED, costs, np.inf)
    dist, via = distances(graph.offsets, graph.heads, costs, source)
    if np.isinf(dist[list(targets)]).any():
        return None
    first = np.array(_trail(tails, via, targets[0]), dtype=np.int64)

    # Measured against the first search no cost is negative, and undoing the first path is free.
    potential = np.where(np.isinf(dist), 0.0, dist)
    reduced = np.maximum(costs + potential[tails] - potential[graph.heads], 0.0)
    reduced[first], reduced[twins[first]] = np.inf, 0.0
    heads = graph.heads
    if by_node:
        # Whatever runs into a node of the first path must undo the arc into that node, so it
        # lands one node earlier. That has the effect of splitting the nodes, on the same graph.
        taken = first[1:] if targets[0] == targets[1] else first
        landing = np.arange(len(dist))
        landing[heads[taken]] = tails[taken]
        heads = landing[heads]
        heads[twins[first]] = tails[first]
    detour, second_via = distances(graph.offsets, heads, reduced, source)
    if np.isinf(detour[targets[1]]):
        return None

    flow = set(first.tolist())
    for arc in _trail(tails, second_via, targets[1]):
        if twins.item(arc) in flow:
            flow.remove(twins.item(arc))
        else:
            flow.add(arc)
            if heads[arc] != graph.heads[arc]:
                flow.remove(via.item(graph.heads[arc]))
    return _split(graph, flow, source, targets)


def _trail(tails: Ints, via: Ints, node: int) -> list[int]:
    """The arcs by which a search reached `node`, last first."""
    arcs = []
    while (arc := via.item(node)) >= 0:
        arcs.append(arc)
        node = tails.item(arc)
    return arcs


def _split(
    graph: Graph, flow: set[int], source: int, targets: tuple[int, int]
) -> tuple[Ints, Ints]:
    """Two units of flow as two paths, in the order of `targets`."""
    leaving: dict[int, list[int]] = {}
    for arc in sorted(flow):
        leaving.setdefault(graph.tails.item(arc), []).append(arc)
    waiting, paths = list(targets), []
    while waiting:
        nodes: list[int] = [source]
        arcs: list[int] = []
        while nodes[-1] not in waiting:
            arcs.append(leaving[nodes[-1]].pop())
            nodes.append(graph.heads.item(arcs[-1]))
            # Arcs that cost nothing can close a loop.
            seen_at = nodes.index(nodes[-1])
            del nodes[seen_at + 1 :], arcs[seen_at:]
        waiting.remove(nodes[-1])
        paths.append(np.array(arcs, dtype=np.int64))
    return (paths[1], paths[0]) if nodes[-1] != targets[1] else (paths[0], paths[1])
