"""A multicast tree in the form that local search edits: two rows, with a column for each node."""

import numpy as np

from algorithms.compiled import Floats, Ints, kernel

#: The arc that enters the node, or -1.
VIA = 0
#: How many reasons the node has to be in the tree. Each child is one, and a terminal or the root
#: has `PINNED` of its own. A node is in the tree with one or more, and is a key node with two.
USES = 1
PINNED = 2


@kernel
def editable(tails: Ints, heads: Ints, nodes: int, root: int, terminals: Ints, arcs: Ints) -> Ints:
    """The rows of the tree that has these arcs."""
    tree = np.zeros((2, nodes), dtype=np.int64)
    tree[VIA] = -1
    for arc in arcs:
        tree[VIA, heads[arc]] = arc
        tree[USES, tails[arc]] += 1
    for node in terminals:
        if tree[VIA, node] >= 0:
            tree[USES, node] += PINNED
    tree[USES, root] += PINNED
    return tree


@kernel
def drop(tails: Ints, costs: Floats, tree: Ints, node: int) -> float:
    """Remove the path above a node, up to where the tree has another use. Returns its cost."""
    saved = 0.0
    while tree[VIA, node] >= 0:
        arc = tree[VIA, node]
        saved += costs[arc]
        tree[VIA, node] = -1
        node = tails[arc]
        tree[USES, node] -= 1
        if tree[USES, node]:
            break
    return saved


@kernel
def hang(tails: Ints, heads: Ints, twins: Ints, tree: Ints, arc: int) -> None:
    """Add an arc. If it enters a loose piece, turn round the arcs from that piece's top to it."""
    while True:
        old = tree[VIA, heads[arc]]
        tree[VIA, heads[arc]] = arc
        tree[USES, tails[arc]] += 1
        if old < 0:
            return
        tree[USES, tails[old]] -= 1
        arc = twins[old]
