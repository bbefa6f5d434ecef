"""Dijkstra's algorithm over arc costs.

The thesis splits each switch into two nodes to give it a weight. Adding a switch's weight to
every arc that enters it finds the same paths on one fixed graph.
"""

import heapq

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.graph import Graph

#: The cost of an arc without room. It is finite so that, where nothing fits, the search still
#: returns the route with the fewest obstacles, which is what a rejection should name.
BLOCKED = 1e15

#: Added to every arc: weights are all zero in an empty network, and hop count breaks the tie.
HOP = 1e-9


#: Slots that are compared at once, with vector instructions.
_BLOCK = 64


@kernel
def changed_slots(seen: Ints, residual: Ints) -> list[int]:
    """The slots whose residual is not as last `seen`, which is brought up to date."""
    changed = []
    for start in range(0, len(seen), _BLOCK):
        # Unsigned indices spare numba its check for negative ones.
        first, last, differs = np.uint64(start), np.uint64(min(start + _BLOCK, len(seen))), 0
        for slot in range(first, last):
            differs |= seen[slot] ^ residual[slot]
        for slot in range(first, last if differs else first):
            if seen[slot] != residual[slot]:
                seen[slot] = residual[slot]
                changed.append(int(np.int64(slot)))
    return changed


@kernel
def _arc_cost(link_weight: float, table_weight: float, kbps_left: int, entries: int) -> float:
    return link_weight + table_weight + HOP + BLOCKED * ((kbps_left < 0) + (entries < 1))


@kernel
def arc_costs(
    link_slots: Ints,
    table_slots: Ints,
    residual: Ints,
    weights: Floats,
    link_scale: float,
    kbps: int,
) -> Floats:
    """What it costs to send `kbps` over each arc and take an entry at its head."""
    costs = np.empty(len(link_slots))
    for arc in range(len(link_slots)):
        link, table = np.uint64(link_slots[arc]), np.uint64(table_slots[arc])
        costs[arc] = _arc_cost(
            weights[link] * link_scale, weights[table], residual[link] - kbps, residual[table]
        )
    return costs


def link_costs(
    link_slots: Ints, residual: Ints, weights: Floats, link_scale: float, kbps: int
) -> Floats:
    """Like `arc_costs`, where the entry at the head is there already."""
    costs: Floats = weights[link_slots] * link_scale + HOP + BLOCKED * (residual[link_slots] < kbps)
    return costs


@kernel
def relax(offsets: Ints, heads: Ints, costs: Floats, starts: Ints, dist: Floats, via: Ints) -> None:
    """Lower `dist` outwards from `starts`, noting in `via` the arc that enters each node."""
    heap = [(dist[node], node) for node in starts]
    heapq.heapify(heap)
    while heap:
        reached, node = heapq.heappop(heap)
        if reached > dist[node]:
            continue
        for arc in range(offsets[node], offsets[node + 1]):
            head = heads[arc]
            if reached + costs[arc] < dist[head]:
                dist[head] = reached + costs[arc]
                via[head] = arc
                heapq.heappush(heap, (dist[head], head))


@kernel
def distances(offsets: Ints, heads: Ints, costs: Floats, source: int) -> tuple[Floats, Ints]:
    """The distance from `source` to every node, and the arc by which each is entered."""
    dist = np.full(len(offsets) - 1, np.inf)
    via = np.full(len(offsets) - 1, -1, dtype=np.int64)
    dist[source] = 0.0
    relax(offsets, heads, costs, np.array([source], dtype=np.int64), dist, via)
    return dist, via


def delays_from(graph: Graph, switch: str) -> Floats:
    """The least delay between a switch and each other, in µs."""
    costs = graph.delays.astype(np.float64)
    return distances(graph.offsets, graph.heads, costs, graph.index[switch])[0]


@kernel
def push(keys: Floats, nodes: Ints, heap: int, size: int, key: float, node: int) -> None:
    """Add to a heap, whose top is at 1, as its entry number `size`."""
    row, at, one = np.uint64(heap), np.uint64(size), np.uint64(1)
    while at > one and key < keys[row, at >> one]:
        keys[row, at], nodes[row, at] = keys[row, at >> one], nodes[row, at >> one]
        at >>= one
    keys[row, at], nodes[row, at] = key, node


@kernel
def pop(keys: Floats, nodes: Ints, heap: int, size: int) -> None:
    """Drop the top of a heap that has `size` entries."""
    row, last, at, below = np.uint64(heap), np.uint64(size), np.uint64(1), np.uint64(2)
    while below < last:
        below += np.uint64(keys[row, below + np.uint64(1)] < keys[row, below])
        if keys[row, below] >= keys[row, last]:
            break
        keys[row, at], nodes[row, at] = keys[row, below], nodes[row, below]
        at, below = below, below + below
    keys[row, at], nodes[row, at] = keys[row, last], nodes[row, last]


@kernel
def cheapest_path(
    offsets: Ints,
    heads: Ints,
    twins: Ints,
    costs: Floats,
    source: int,
    target: int,
    terms: tuple[Ints, Ints, Ints, float, int] | None = None,
) -> Ints:
    """The arcs of a cheapest path, found from both ends at once; empty if there is none.

    With `terms`, `costs` are weights by slot and `terms` the other arguments of `arc_costs`. Then
    only the arcs that the search meets are priced.
    """
    if terms is not None:
        link_slots, table_slots, residual, link_scale, kbps = terms
    dist = np.full((2, len(offsets) - 1), np.inf)
    via = np.empty((2, len(offsets) - 1), dtype=np.int64)
    # A binary heap for each side. In arrays it is about twice as fast as `heapq`.
    keys, queued = np.empty((2, len(heads) + 2)), np.empty((2, len(heads) + 2), dtype=np.int64)
    sizes = np.ones(2, dtype=np.int64)
    for side, end in enumerate((source, target)):
        dist[side, end], via[side, end], keys[side, 1], queued[side, 1] = 0.0, -1, 0.0, end
    best, meeting = np.inf, -1
    while source != target and sizes[0] and sizes[1] and keys[0, 1] + keys[1, 1] < best:
        side = 0 if sizes[0] <= sizes[1] else 1
        reached, node, beyond = keys[side, 1], queued[side, 1], keys[1 - side, 1]
        pop(keys, queued, side, sizes[side])
        sizes[side] -= 1
        if reached > dist[side, node]:
            continue
        for arc in range(np.uint64(offsets[node]), np.uint64(offsets[node + 1])):
            head, used = np.uint64(heads[arc]), np.uint64(twins[arc]) if side else arc
            if terms is None:
                further = reached + costs[used]
            else:
                link, table = np.uint64(link_slots[used]), np.uint64(table_slots[used])
                further = reached + _arc_cost(
                    costs[link] * link_scale, costs[table], residual[link] - kbps, residual[table]
                )
            if further < dist[side, head]:
                dist[side, head], via[side, head] = further, twins[arc]
                if further + dist[1 - side, head] < best:
                    best, meeting = further + dist[1 - side, head], heads[arc]
                if further + beyond < best:
                    sizes[side] += 1
                    push(keys, queued, side, sizes[side], further, heads[arc])
    path = np.empty(len(offsets), dtype=np.int64)
    length = 0
    for side in range(2 if meeting >= 0 else 0):
        node = meeting
        while via[side, node] >= 0:
            back = via[side, node]
            path[length] = back if side else twins[back]
            length += 1
            node = heads[back]
        if side == 0:  # which was traced backwards
            for i in range(length // 2):
                path[i], path[length - 1 - i] = path[length - 1 - i], path[i]
    return path[:length]


#: A path's or a tree's arcs, its charge as `Packed.rows`, its longest delay, and whether it fits.
Survey = tuple[list[int], Ints, int, bool]


@kernel
def survey(offsets: Ints, columns: Ints, residual: Ints, kbps: int, arcs: Ints) -> Survey:
    """What it takes to send `kbps` over some arcs of `Graph.columns`, each after its parent.

    The charge has the links, then the table at the head of each, and last that of the root.
    """
    heads, twins, delays = columns[0], columns[1], columns[2]
    link_slots, table_slots, count = columns[3], columns[4], len(arcs)
    rows = np.ones((2, 2 * count + 1 if count else 0), dtype=np.int64)
    reached_us = np.empty(len(offsets), dtype=np.int64)
    longest_us = 0
    for i, arc in enumerate(arcs):
        tail, head = heads[twins[arc]], heads[arc]
        if i == 0:
            reached_us[tail], rows[0, -1] = 0, table_slots[twins[arc]]
        reached_us[head] = reached_us[tail] + delays[arc]
        longest_us = max(longest_us, reached_us[head])
        rows[0, i], rows[1, i], rows[0, count + i] = link_slots[arc], kbps, table_slots[arc]
    fits = True
    for i in range(rows.shape[1]):
        fits &= rows[1, i] <= residual[rows[0, i]]
    return list(arcs), rows, longest_us, fits


@kernel
def survey_path(
    offsets: Ints,
    columns: Ints,
    residual: Ints,
    weights: Floats,
    link_scale: float,
    kbps: int,
    source: int,
    target: int,
) -> Survey:
    """The `survey` of a cheapest path."""
    terms = columns[3], columns[4], residual, link_scale, kbps
    arcs = cheapest_path(offsets, columns[0], columns[1], weights, source, target, terms)
    return survey(offsets, columns, residual, kbps, arcs)
