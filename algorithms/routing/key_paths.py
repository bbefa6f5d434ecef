"""A move of local search: cut a multicast tree around a key node, and mend it more cheaply.

A key node is a terminal or a fork, and a key path joins one to the next. A terminal loses the key
path above it, and any other key node loses all of its own. These are key-path exchange and
key-vertex elimination (Uchoa and Werneck, 2010). Costs are directed, so a piece that is joined at a
new node pays for turning its arcs round.
"""

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.routing.search import pop, push
from algorithms.routing.tree_edits import USES, VIA, drop, hang

# In a search, the `onward` arc of a node that it has not reached, and of one in the loose piece.
_UNSEEN, _INSIDE = -2, -1


@kernel
def rejoin(
    offsets: Ints, tails: Ints, heads: Ints, twins: Ints, costs: Floats, tree: Ints, node: int
) -> bool:
    """Cut at a key node and mend. Says whether that saved anything; if not, the tree is broken."""
    tops = _tops(offsets, heads, tree, node)
    budget = 0.0
    for top in tops:
        budget += drop(tails, costs, tree, top)
    budget *= 1 - 1e-9  # so that rounding does not make the same paths look cheaper
    for top in tops:
        budget -= _mend(offsets, tails, heads, twins, costs, tree, top, budget)
        if budget <= 0:
            return False
    return True


@kernel
def _tops(offsets: Ints, heads: Ints, tree: Ints, node: int) -> list[int]:
    """The top of each piece that comes loose when the tree is cut at a key node."""
    tops = []
    for arc in range(offsets[node], offsets[node + 1]):
        below = heads[arc]
        if tree[VIA, below] == arc:
            while tree[USES, below] == 1:
                down = offsets[below]
                while tree[VIA, heads[down]] != down:
                    down += 1
                below = heads[down]
            tops.append(below)
    is_terminal = tree[VIA, node] >= 0 and tree[USES, node] > len(tops)
    return [node] if is_terminal else tops


@kernel
def _mend(
    offsets: Ints,
    tails: Ints,
    heads: Ints,
    twins: Ints,
    costs: Floats,
    tree: Ints,
    top: int,
    budget: float,
) -> float:
    """Hang a piece on the nearest other one. Returns the cost, or `budget` if none is that near."""
    nodes = len(offsets) - 1
    dist, onward = np.empty(nodes), np.full(nodes, _UNSEEN)
    shape = (1, nodes + len(heads) + 1)
    keys, queued, waiting = np.empty(shape), np.empty(shape, dtype=np.int64), 0
    # A search backwards, from each node of the piece at the cost of making that node its top.
    dist[top], onward[top], piece = 0.0, _INSIDE, [top]
    for node in piece:
        if dist[node] < budget:
            waiting += 1
            push(keys, queued, 0, waiting, dist[node], node)
        for arc in range(np.uint64(offsets[node]), np.uint64(offsets[node + 1])):
            child = np.uint64(heads[arc])
            if tree[VIA, child] == np.int64(arc):
                dist[child], onward[child] = dist[node] + costs[twins[arc]] - costs[arc], _INSIDE
                piece.append(heads[arc])
    anchor = -1
    while waiting and keys[0, 1] < budget:
        reached, node = keys[0, 1], queued[0, 1]
        pop(keys, queued, 0, waiting)
        waiting -= 1
        if reached > dist[node]:
            continue
        for arc in range(np.uint64(offsets[node]), np.uint64(offsets[node + 1])):
            tail, further = np.uint64(heads[arc]), reached + costs[np.uint64(twins[arc])]
            if further >= budget or onward[tail] == _INSIDE:
                continue
            if onward[tail] == _UNSEEN or further < dist[tail]:
                dist[tail], onward[tail] = further, twins[arc]
                if tree[USES, tail]:
                    anchor, budget = heads[arc], further
                else:
                    waiting += 1
                    push(keys, queued, 0, waiting, further, heads[arc])
    while anchor >= 0 and onward[anchor] != _INSIDE:
        hang(tails, heads, twins, tree, onward[anchor])
        anchor = heads[onward[anchor]]
    return budget
