"""The cost of a cheapest directed Steiner tree, by Dreyfus and Wagner's recurrence."""

import numpy as np


def steiner_cost(graph, costs, root, terminals):
    nodes = len(graph.names)
    dist = np.full((nodes, nodes), np.inf)
    dist[graph.tails, graph.heads] = costs
    np.fill_diagonal(dist, 0)
    for middle in range(nodes):
        dist = np.minimum(dist, dist[:, [middle]] + dist[middle])
    # best[subset][v] is the cheapest tree from v to that subset of the terminals.
    best = {1 << i: dist[:, terminal] for i, terminal in enumerate(terminals)}
    for subset in range(1, 1 << len(terminals)):
        if subset not in best:
            parts = [part for part in range(1, subset) if part & subset == part]
            fork = np.min([best[part] + best[subset ^ part] for part in parts], axis=0)
            best[subset] = (dist + fork).min(axis=1)
    return best[(1 << len(terminals)) - 1][root]
