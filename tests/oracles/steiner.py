"""Directed Steiner trees, and the moves of local search on them, by slow and plain methods."""

import networkx as nx
import numpy as np


def steiner_cost(graph, costs, root, terminals):
    """The cost of a cheapest tree, by Dreyfus and Wagner's recurrence."""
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


def oriented_cost(graph, costs, root, links):
    """What some links cost when directed away from the root; inf unless they are a tree."""
    tree = nx.Graph(list(links))
    if root not in tree or not nx.is_tree(tree):
        return np.inf
    names = graph.names
    return sum(costs[graph.arc_index[names[a], names[b]]] for a, b in nx.bfs_edges(tree, root))


def cheapest_exchange(graph, costs, root, links, link):
    """The cost of a spanning tree after the best exchange of one of its links, by trying all."""
    kept = [other for other in links if other != link]
    options = ([*kept, added] for added in zip(graph.tails, graph.heads, strict=True))
    spanning = (option for option in options if len(set().union(*option)) == len(links) + 1)
    return min(oriented_cost(graph, costs, root, option) for option in spanning)


def spanning_tree(graph, costs, nodes):
    """A minimum spanning forest of some nodes, for symmetric costs."""
    whole = nx.Graph()
    whole.add_weighted_edges_from(zip(graph.tails, graph.heads, costs, strict=True))
    return nx.minimum_spanning_tree(whole.subgraph(nodes))
