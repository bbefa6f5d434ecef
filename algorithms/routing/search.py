"""Dijkstra's algorithm over arc costs.

The thesis splits each switch into two nodes to give it a weight. Adding a switch's weight to
every arc that enters it finds the same paths on one fixed graph.
"""

import heapq

import numpy as np

from algorithms.compiled import Floats, Ints, kernel

#: The cost of an arc without room. It is finite so that, where nothing fits, the search still
#: returns the route with the fewest obstacles, which is what a rejection should name.
BLOCKED = 1e15

#: Added to every arc: weights are all zero in an empty network, and hop count breaks the tie.
HOP = 1e-9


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
        # Unsigned indices spare numba its check for negative ones.
        link, table = np.uint64(link_slots[arc]), np.uint64(table_slots[arc])
        cost = weights[link] * link_scale + weights[table] + HOP
        if residual[link] < kbps:
            cost += BLOCKED
        if residual[table] < 1:
            cost += BLOCKED
        costs[arc] = cost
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


@kernel
def cheapest_path(
    offsets: Ints, heads: Ints, twins: Ints, costs: Floats, source: int, target: int
) -> Ints:
    """The arcs of a cheapest path, found from both ends at once; empty if there is none."""
    dist = np.full((2, len(offsets) - 1), np.inf)
    via = np.full((2, len(offsets) - 1), -1, dtype=np.int64)
    dist[0, source] = dist[1, target] = 0.0
    ahead, behind = [(0.0, source)], [(0.0, target)]
    best, meeting = np.inf, -1
    while source != target and ahead and behind and ahead[0][0] + behind[0][0] < best:
        side = 0 if len(ahead) <= len(behind) else 1
        heap = behind if side else ahead
        reached, node = heapq.heappop(heap)
        if reached > dist[side, node]:
            continue
        for arc in range(offsets[node], offsets[node + 1]):
            head = heads[arc]
            further = reached + costs[twins[arc] if side else arc]
            if further < dist[side, head]:
                dist[side, head] = further
                via[side, head] = twins[arc]
                heapq.heappush(heap, (further, head))
                if further + dist[1 - side, head] < best:
                    best, meeting = further + dist[1 - side, head], head
    path = np.empty(len(offsets), dtype=np.int64)
    length = 0
    for side in range(2 if meeting >= 0 else 0):
        node = meeting
        while via[side, node] >= 0:
            back = via[side, node]
            path[length] = back if side else twins[back]
            length += 1
            node = heads[back]
        if side == 0:
            path[:length] = path[:length][::-1].copy()
    return path[:length]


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
) -> tuple[Ints, int, bool]:
    """A cheapest path over `Graph.columns`, its delay, and whether every arc has room.

    The path is three rows: its arcs, their link slots and the table slots at their heads.
    """
    heads, twins, delays = columns[0], columns[1], columns[2]
    link_slots, table_slots = columns[3], columns[4]
    costs = arc_costs(link_slots, table_slots, residual, weights, link_scale, kbps)
    arcs = cheapest_path(offsets, heads, twins, costs, source, target)
    path = np.empty((3, len(arcs)), dtype=np.int64)
    delay_us, fits = 0, True
    for i, arc in enumerate(arcs):
        path[0, i], path[1, i], path[2, i] = arc, link_slots[arc], table_slots[arc]
        delay_us += delays[arc]
        if residual[link_slots[arc]] < kbps or residual[table_slots[arc]] < 1:
            fits = False
    return path, delay_us, fits
