"""Where to draw each switch. The same network always gives the same picture.

A unit is the room that one switch needs, and y grows downwards.
"""

from collections.abc import Collection, Iterator
from itertools import chain, combinations, pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from netmodel.api import LayoutView
from netmodel.placement import Arc

Points = NDArray[np.float64]

#: Size limits for networkx's layouts, which are quadratic or worse. Larger graphs use hop counts.
_MOST_KAMADA_KAWAI, _MOST_SPRING = 100, 499
#: In a larger network, links pass under switches whatever is done.
_MOST_CLEARED = 80
_MOST_TIERS = 8
#: Up to this size, a drawing in which links cross is tried again.
_MOST_UNTANGLED = 16
#: The map's width over its height, its area for each switch, and a link's distance from others.
_ASPECT, _AREA, _CLEARANCE = 2.1, 2.5, 0.45


class Shape(NamedTuple):
    """All that a layout depends on. Whether a part is up is none of it."""

    switches: tuple[str, ...]
    links: frozenset[Arc]
    with_hosts: frozenset[str] = frozenset()
    positions: tuple[tuple[str, tuple[float, ...]], ...] = ()


def lay_out(shape: Shape) -> LayoutView:
    """By the declared positions, in tiers if the graph has them, or else by hops."""
    graph = nx.Graph()
    graph.add_nodes_from(shape.switches)
    graph.add_edges_from(sorted(shape.links))
    if not graph:
        return {"positions": {}, "tiers": [], "pods": []}
    given = {name: (x, -y) for name, (x, y) in shape.positions}  # north is up
    tiers = _tiers(graph, shape.with_hosts)
    # Declared positions give way only if they are those same rows.
    if tiers and all(len({given[s][1] for s in tier if s in given}) < 2 for tier in tiers):
        layout = _in_tiers(graph, tiers)
        if shape.with_hosts <= set(tiers[-1]):
            return layout
    else:
        layout = _spread(graph, _by_forces(graph, given))
    # Tiers with hosts above the lowest are only a guess, and forces may settle in a tangle.
    if not given and _may_untangle(graph, layout):
        return next(_untangled(graph), layout)
    return layout


def _spread(graph: nx.Graph, points: Points) -> LayoutView:
    points = _fill(points)
    index = {name: i for i, name in enumerate(graph)}
    _separate(points, np.array([(index[a], index[b]) for a, b in graph.edges], int))
    positions = dict(zip(graph, points.round(2).tolist(), strict=True))
    return {"positions": positions, "tiers": [], "pods": []}


def _may_untangle(graph: nx.Graph, layout: LayoutView) -> bool:
    if len(graph) > _MOST_UNTANGLED or not nx.is_connected(graph):
        return False
    return _has_crossing(graph, layout) and bool(nx.is_planar(graph))


def _untangled(graph: nx.Graph) -> Iterator[LayoutView]:
    """Drawings in which no links cross, the more even ones first."""
    planar = nx.planar_layout(graph)
    starts = [_by_hops(graph), planar, *(nx.random_layout(graph, seed=n) for n in range(6))]
    relaxed = (nx.kamada_kawai_layout(graph, pos=start) for start in starts)
    for found in chain(relaxed, [planar]):
        layout = _spread(graph, np.array([found[s] for s in graph], float))
        if not _has_crossing(graph, layout):
            yield layout


def _has_crossing(graph: nx.Graph, layout: LayoutView) -> bool:
    at = {name: complex(*point) for name, point in layout["positions"].items()}

    def separates(link: Arc, other: Arc) -> bool:
        """Whether the ends of the other link lie on opposite sides of this one's line."""
        start, along = at[link[0]], at[link[1]] - at[link[0]]
        one, two = (((at[end] - start) * along.conjugate()).imag for end in other)
        return one * two < 0

    pairs = (pair for pair in combinations(graph.edges, 2) if len({*pair[0], *pair[1]}) == 4)
    return any(separates(one, other) and separates(other, one) for one, other in pairs)


def _tiers(graph: nx.Graph, with_hosts: Collection[str]) -> list[list[str]]:
    """From the top down. The lowest is the switches with hosts, or else those with fewest links."""
    if len(graph) < 3 or not nx.is_connected(graph):
        return []
    degrees = dict(graph.degree)
    fewest = min(degrees.values())
    for lowest in (
        [s for s in graph if s in with_hosts],
        [s for s in graph if degrees[s] == fewest],
    ):
        tiers: list[list[str]] = list(nx.bfs_layers(graph, lowest))
        level = {s: i for i, tier in enumerate(tiers) for s in tier}
        gathers = all(
            sum(level[near] < level[s] for near in graph[s]) > 1 for s in level if level[s]
        )
        if 1 < len(tiers) <= _MOST_TIERS and gathers:
            # A pair of cores may be joined, as no other switch is drawn between them.
            pair = set(tiers[-1]) if len(tiers[-1]) == 2 else set()
            if all(level[a] != level[b] or {a, b} == pair for a, b in graph.edges):
                return tiers[::-1]
    if nx.is_tree(graph) and max(degrees.values()) > 2:  # with branches of unequal length
        far = list(nx.bfs_tree(graph, next(iter(graph))))[-1]
        spine = nx.shortest_path(graph, far, list(nx.bfs_tree(graph, far))[-1])
        if len(spine) < 2 * _MOST_TIERS:
            return list(nx.bfs_layers(graph, spine[len(spine) // 2]))
    return []


def _in_tiers(graph: nx.Graph, tiers: list[list[str]]) -> LayoutView:
    """Each switch is above those that it gathers, which `multipartite_layout` does not ensure."""
    order = {name: i for i, name in enumerate(graph)}
    level = {s: i for i, tier in enumerate(tiers) for s in tier}
    across: dict[str, float] = {}
    pods: list[list[str]] = []

    def place(block: list[str], depth: int, left: float) -> float:
        below = graph.subgraph(s for s in block if level[s] > depth)
        parts = [sorted(part, key=order.__getitem__) for part in nx.connected_components(below)]
        right = left
        for part in sorted(parts, key=lambda part: order[part[0]]):
            margin = 0.2 * (len(part) > 1)
            right = place(part, depth + 1, right + margin) + margin
            if depth == 0 and len(tiers) == 3 and 1 < len(part) < len(below):
                pods.append(part)
        row = [s for s in block if level[s] == depth]
        width = max(right - left, len(row))
        across.update({s: left + (i + 0.5) * width / len(row) for i, s in enumerate(row)})
        return left + width

    width = place(list(graph), 0, 0)
    step = max(1.8, width / (_ASPECT + 0.5) / (len(tiers) - 1))
    return {
        "positions": {s: [round(across[s], 2), round(level[s] * step, 2)] for s in graph},
        "tiers": [sorted(tier, key=across.__getitem__) for tier in tiers],
        "pods": pods,
    }


def _by_forces(graph: nx.Graph, given: dict[str, tuple[float, float]]) -> Points:
    if len(given) == len(graph):
        return np.array([given[s] for s in graph], float)
    joined = graph.copy()  # or its islands would fly apart
    joined.add_edges_from(pairwise(map(min, nx.connected_components(graph))))
    if given:
        # A switch without a position starts beside the nearest that has one.
        known = nx.rescale_layout_dict({s: np.array(p, float) for s, p in given.items()})
        paths = nx.multi_source_dijkstra_path(joined, list(known))
        found = {s: known.get(s, known[paths[s][0]] + _nudge(i)) for i, s in enumerate(graph)}
        if len(graph) <= _MOST_SPRING:
            found = nx.spring_layout(joined, pos=found, fixed=known, seed=0)
    else:
        found = _by_hops(joined)
        if 2 < len(graph) <= _MOST_KAMADA_KAWAI:
            found = nx.kamada_kawai_layout(joined, pos=found)
        elif len(graph) <= _MOST_SPRING:
            found = nx.spring_layout(joined, pos=found, seed=0)
    return np.array([found[s] for s in graph], float)


def _by_hops(graph: nx.Graph) -> dict[str, Points]:
    """The two main axes of the hop counts to a few switches that are far apart."""
    names, pole, hops = list(graph), 0, list[list[int]]()
    for _ in range(12):
        lengths = nx.single_source_shortest_path_length(graph, names[pole])
        hops.append([lengths[s] for s in names])
        pole = int(np.min(hops, axis=0).argmax())
    centred = np.transpose(hops) - np.mean(hops, axis=1)
    points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    return {s: points[i] + _nudge(i) for i, s in enumerate(names)}


def _nudge(i: int) -> Points:
    return np.array([np.cos(i) / 100, np.sin(i) / 100])


def _fill(points: Points) -> Points:
    """Fill each axis, half by value and half by rank, which opens up crowded regions."""
    height = max(2.5, (len(points) * _AREA / _ASPECT) ** 0.5)
    by_rank, axes = 0.5 * (len(points) > 12), []
    for values, size in zip(points.T, (height * _ASPECT, height), strict=True):
        distinct, ranks = np.unique(values, return_inverse=True)
        share = (values - distinct[0]) / (np.ptp(values) or 1)
        axes.append(size * ((1 - by_rank) * share + by_rank * ranks / max(1, len(distinct) - 1)))
    return np.transpose(axes)


def _separate(points: Points, links: NDArray[np.int_]) -> None:
    """Push switches off each other, and off links that are not theirs, which networkx cannot."""
    points += np.random.default_rng(0).normal(0, 0.002, points.shape)
    gap = 1.05 if len(points) <= _MOST_CLEARED else 1.45  # a crowd is easier to read if it is even
    for rounds_left in range(min(150, 100_000 // len(points)), 0, -1):
        if len(links) and len(points) <= _MOST_CLEARED and rounds_left > 20:
            start, along = points[links[:, 0]], points[links[:, 1]] - points[links[:, 0]]
            offset = points[:, None] - start
            share = (offset * along).sum(2) / (along * along).sum(1)
            passes = (share > 0.01) & (share < 0.99)
            push = _push(offset - share[..., None] * along, _CLEARANCE) * passes[..., None]
            points += push.sum(1) / 2
        # Only the nearest few, so that a heap of switches in one place is not quadratic.
        near = KDTree(points).query(points, min(len(points), 7))[1].reshape(len(points), -1)
        points += _push(points[:, None] - points[near], gap).sum(1)


def _push(away: Points, least: float) -> Points:
    distance = np.linalg.norm(away, axis=-1, keepdims=True) + 1e-9
    push: Points = away / distance * np.maximum(0, least - distance) / 3
    return push
