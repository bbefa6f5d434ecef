"""Local search on a multicast tree: try the moves of `hubs` and `key_paths` until none saves."""

import numpy as np

from algorithms.compiled import Flags, Floats, Ints, kernel
from algorithms.graph import Graph
from algorithms.routing.hubs import insert, possible_hubs
from algorithms.routing.key_paths import rejoin
from algorithms.routing.tree_edits import USES, VIA, editable


def improve(
    graph: Graph, costs: Floats, root: int, terminals: Ints, arcs: Ints, enough: float
) -> Ints:
    """The arc that enters each node, in a tree that costs no more than `arcs`.

    The search ends early if the tree costs at most `enough`.
    """
    tree = editable(graph.tails, graph.heads, len(graph.names), root, terminals, arcs)
    _descend(graph.offsets, graph.tails, graph.heads, graph.twins, costs, tree, enough)
    via: Ints = tree[VIA]
    return via


@kernel
def _descend(
    offsets: Ints, tails: Ints, heads: Ints, twins: Ints, costs: Floats, tree: Ints, enough: float
) -> None:
    """A hub that saves nothing is kept too, since it often lets another fork go."""
    trial, due = tree.copy(), np.ones(tree.shape[1], dtype=np.bool_)
    weight, before = _weight(tree, costs), np.inf
    while enough < weight < before:
        before = weight
        for hub in possible_hubs(offsets, heads, tree):
            if insert(offsets, tails, heads, twins, costs, trial, hub):
                weight = _accept(costs, trial, tree, weight, due)
            _copy(tree, trial)
        for node in range(len(due)):
            if due[node] and tree[USES, node] > 1:
                due[node] = False
                if rejoin(offsets, tails, heads, twins, costs, trial, node):
                    weight = _accept(costs, trial, tree, weight, due)
                _copy(tree, trial)


@kernel
def _accept(costs: Floats, trial: Ints, tree: Ints, weight: float, due: Flags) -> float:
    """Make the trial the tree, and the nodes that changed due again. Returns the tree's weight."""
    # Blocked arcs make a move's own sums inexact, so only the whole weight can be trusted.
    tried = _weight(trial, costs)
    if tried > weight:
        return weight
    for node in range(len(due)):
        due[node] |= trial[VIA, node] != tree[VIA, node]
        due[node] |= trial[USES, node] != tree[USES, node]
    _copy(trial, tree)
    return tried


@kernel
def _copy(source: Ints, target: Ints) -> None:
    """Several times faster than an assignment to a slice, and quicker to compile."""
    for row in range(2):
        for node in range(source.shape[1]):
            target[row, node] = source[row, node]


@kernel
def _weight(tree: Ints, costs: Floats) -> float:
    total = 0.0
    for arc in tree[VIA]:
        if arc >= 0:
            total += costs[arc]
    return total
