"""A move of local search: add a node to a multicast tree, as a hub for its neighbours there.

This is vertex insertion (Uchoa and Werneck, 2010). Each link from the hub to the tree, after the
first, closes a cycle. It takes the place of a key path on that cycle, if one costs no less.
"""

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.routing.tree_edits import PINNED, USES, VIA, drop, hang


@kernel
def possible_hubs(offsets: Ints, heads: Ints, tree: Ints) -> list[int]:
    """The nodes outside the tree that have three or more neighbours in it."""
    neighbours = np.zeros(tree.shape[1], dtype=np.int64)
    for node in range(len(neighbours)):
        if tree[USES, node]:
            for arc in range(offsets[node], offsets[node + 1]):
                neighbours[heads[arc]] += 1
    return [node for node, count in enumerate(neighbours) if count >= 3 and not tree[USES, node]]


@kernel
def insert(
    offsets: Ints, tails: Ints, heads: Ints, twins: Ints, costs: Floats, tree: Ints, hub: int
) -> bool:
    """Add a node that is outside the tree, and say whether the tree is then no dearer."""
    entry, spent = -1, np.inf
    for arc in range(offsets[hub], offsets[hub + 1]):
        if tree[USES, heads[arc]] and costs[twins[arc]] < spent:
            entry, spent = twins[arc], costs[twins[arc]]
    if entry < 0:
        return False
    hang(tails, heads, twins, tree, entry)
    tree[USES, hub] += PINNED
    for arc in range(offsets[hub], offsets[hub + 1]):
        if tree[USES, heads[arc]] and twins[arc] != entry:
            spent -= _swap(tails, heads, twins, costs, tree, arc)
    tree[USES, hub] -= PINNED
    if not tree[USES, hub]:
        return drop(tails, costs, tree, hub) > spent
    return spent <= 0


@kernel
def _swap(tails: Ints, heads: Ints, twins: Ints, costs: Floats, tree: Ints, link: int) -> float:
    """Put an arc or its twin in the place of the key path that saves most. Returns the saving."""
    fork = _fork(tails, tree, tails[link], heads[link])
    most, added, loosened = 0.0, -1, -1
    for arc in (link, twins[link]):
        node = bottom = heads[arc]
        # What the arc costs, with turning round the arcs between its head and `node`.
        price = costs[arc]
        saving = -price
        while node != fork:
            if tree[USES, node] > 1:
                bottom, saving = node, -price
            above = tree[VIA, node]
            saving += costs[above]
            price += costs[twins[above]] - costs[above]
            node = tails[above]
            if saving >= most:
                most, added, loosened = saving, arc, bottom
    if added >= 0:
        tree[USES, fork] += PINNED
        drop(tails, costs, tree, loosened)
        hang(tails, heads, twins, tree, added)
        tree[USES, fork] -= PINNED
    return most


@kernel
def _fork(tails: Ints, tree: Ints, one: int, other: int) -> int:
    """Where the paths from the root to two nodes part.

    Two walks climb from the nodes, and at the root each starts again from the other's node. Both
    then reach the fork after the same number of steps.
    """
    first, second = one, other
    while first != second:
        first = tails[tree[VIA, first]] if tree[VIA, first] >= 0 else other
        second = tails[tree[VIA, second]] if tree[VIA, second] >= 0 else one
    return first
