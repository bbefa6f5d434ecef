"""Chapter 2 as the thesis states it: a split-node graph, built afresh for each request."""

from collections import Counter
from itertools import pairwise

import networkx as nx


class SplitGraphOracle:
    """Algorithms 2.1 and 2.2 or SHORTEST, with bookkeeping of its own."""

    def __init__(self, network, policy="exponential", alpha=None, beta=None, sigma=None):
        n = len(network.switches)
        self.network, self.policy = network, policy
        self.alpha, self.beta = alpha or 2 * n, beta or 2 * n
        self.sigma = n - 1 if sigma is None else sigma
        self.entries, self.kbps = Counter(), Counter()

    def _pool(self, tail, head):
        return frozenset((tail, head)) if self.network.duplex == "shared" else (tail, head)

    def book(self, source, links, kbps, times=1):
        """Take an entry on every switch of a tree and `kbps` on every link; -1 gives them back."""
        self.entries[source] += times
        for tail, head in links:
            self.entries[head] += times
            self.kbps[self._pool(tail, head)] += times * kbps

    def graph(self, kbps):
        """G'(k): each switch v with room is an edge from (v, "in") to (v, "out")."""
        graph, hops = nx.DiGraph(), self.policy == "shortest"
        for switch in self.network.switches:
            if (used := self.entries[switch.name]) < switch.tcam:
                weight = 0 if hops else self.alpha ** (used / switch.tcam) - 1
                graph.add_edge((switch.name, "in"), (switch.name, "out"), weight=weight)
        for link in self.network.links:
            for tail, head in ((link.a, link.b), (link.b, link.a)):
                used, capacity = self.kbps[self._pool(tail, head)], round(link.mbps * 1000)
                if (tail, "out") in graph and (head, "in") in graph and used + kbps <= capacity:
                    weight = 1 if hops else self.beta ** (used / capacity) - 1
                    graph.add_edge((tail, "out"), (head, "in"), weight=weight)
        return graph

    def distances(self, source, targets, kbps):
        """The weight of the lightest path to each target; None if any is out of reach."""
        graph = self.graph(kbps)
        if (source, "in") not in graph:
            return None
        reach = nx.single_source_dijkstra_path_length(graph, (source, "in"))
        if all((target, "out") in reach for target in targets):
            return {target: reach[target, "out"] for target in targets}
        return None

    def weigh(self, source, links, kbps):
        """The weight of the way to each switch of a tree. KeyError if it uses what was pruned."""
        graph = self.graph(kbps)
        reach = {source: graph[source, "in"][source, "out"]["weight"]}
        for tail, head in links:
            steps = pairwise([(tail, "out"), (head, "in"), (head, "out")])
            reach[head] = reach[tail] + sum(graph[u][v]["weight"] for u, v in steps)
        return reach

    def admits(self, source, links, kbps):
        """Whether a tree passes both thresholds."""
        graph = self.graph(kbps)
        switches = [source, *(head for _, head in links)]
        tables = sum(graph[v, "in"][v, "out"]["weight"] for v in switches)
        bandwidth = sum(graph[u, "out"][v, "in"]["weight"] for u, v in links)
        return self.policy == "shortest" or max(tables, bandwidth) <= self.sigma
