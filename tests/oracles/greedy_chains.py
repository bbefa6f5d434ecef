"""Algorithm 3.1 and Procedure 3.1 as printed, in networkx, for one-way unicast chains.

The graph is rebuilt for every request in every round, and searched twice for every server.
Unlike the text it counts what Sluice runs: λ·b after the server, an entry for each stage, and
an instance for each function.
"""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import networkx as nx


class Walk(NamedTuple):
    length: float
    server: str
    links: list
    needs: Counter


class Transcription:
    """The residual capacities of a full-duplex network, and the algorithm on them."""

    def __init__(self, network):
        self.network, self.base = network, 2 * len(network.switches)
        self.capacity = {("table", switch.name): switch.tcam for switch in network.switches}
        self.capacity |= {("server", server.name): server.mhz for server in network.servers}
        self.delay_us = {}
        for link in network.links:
            for arc in (link.a, link.b), (link.b, link.a):
                self.capacity["link", *arc] = round(link.mbps * 1000)
                self.delay_us[arc] = round(link.delay_ms * 1000)
        self.residual = dict(self.capacity)

    def weight(self, *resource):
        return self.base ** (1 - self.residual[resource] / self.capacity[resource])

    def auxiliary_graph(self, kbps):
        graph = nx.DiGraph()
        for name in (switch.name for switch in self.network.switches):
            graph.add_nodes_from([(name, "in"), (name, "out")])
            if self.residual["table", name] >= 1:
                graph.add_edge((name, "in"), (name, "out"), weight=self.weight("table", name))
        for a, b in self.delay_us:
            if self.residual["link", a, b] >= kbps:
                graph.add_edge((a, "out"), (b, "in"), weight=self.weight("link", a, b))
        return graph

    def walk(self, demand):
        """Procedure 3.1: the lightest walk that is fast enough, or None."""
        rates = demand.rates[0], demand.rates[-1]
        graphs = {kbps: self.auxiliary_graph(kbps) for kbps in set(rates)}
        best = None
        for server in self.network.servers:
            if self.residual["server", server.name] < demand.mhz:
                continue
            stops = demand.source.switch, server.switch, demand.targets[0].switch
            within = len(demand.chain) - 1
            length = len(demand.chain) * self.weight("server", server.name)
            length += within * self.weight("table", server.switch)
            needs = Counter({("server", server.name): demand.mhz, ("table", server.switch): within})
            links = []
            try:
                for (start, end), kbps in zip(pairwise(stops), rates, strict=True):
                    part, nodes = nx.single_source_dijkstra(
                        graphs[kbps], (start, "in"), (end, "out")
                    )
                    switches = [name for name, _ in nodes[::2]]
                    length += part
                    links += pairwise(switches)
                    needs.update(("table", name) for name in switches)
                    needs.update({("link", *arc): kbps for arc in pairwise(switches)})
            except nx.NetworkXNoPath:
                continue
            delay_us = sum(self.delay_us[arc] for arc in links) + demand.processing_us
            if (
                (demand.max_delay_us is None or delay_us <= demand.max_delay_us)
                and all(amount <= self.residual[resource] for resource, amount in needs.items())
                and (best is None or length < best.length)
            ):
                best = Walk(length, server.name, links, needs)
        return best

    def round(self, waiting):
        """Lines 3 to 8: the walk of each request that still has one, by id."""
        return {demand.id: walk for demand in waiting if (walk := self.walk(demand))}

    def book(self, needs):
        for resource, amount in needs.items():
            if resource in self.residual:  # the thesis has no host links
                self.residual[resource] -= amount

    def run(self, demands):
        """Algorithm 3.1: the admitted requests' walks, in order of admission."""
        admitted, waiting = {}, list(demands)
        while walks := self.round(waiting):
            winner = min(walks, key=lambda name: walks[name].length)
            admitted[winner] = walks.pop(winner)
            self.book(admitted[winner].needs)
            waiting = [demand for demand in waiting if demand.id in walks]
        return admitted
