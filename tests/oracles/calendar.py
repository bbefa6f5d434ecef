"""A calendar that adds up every booking afresh, at every instant that it is asked about."""

from collections import Counter

import networkx as nx


class Calendar:
    def __init__(self, network):
        self.network, self.booked = network, {}
        self.capacity = {("table", switch.name): switch.tcam for switch in network.switches}
        self.capacity |= {("server", server.name): server.mhz for server in network.servers}
        for link in network.links:
            for arc in (link.a, link.b), (link.b, link.a):
                self.capacity[self._link(*arc)] = round(link.mbps * 1000)

    def _link(self, a, b):
        return ("link", *(sorted((a, b)) if self.network.duplex == "shared" else (a, b)))

    def used(self, instant):
        used, commons = Counter(), set()
        for (start, end), placement in self.booked.values():
            if start <= instant < end:
                for (kind, *names), amount in placement.footprint.items():
                    if kind in ("link", "table"):
                        used[self._link(*names) if kind == "link" else (kind, *names)] += amount
                commons |= {(("table", entry.switch), 1, entry) for entry in placement.shared}
                commons |= {(("server", i.server), i.mhz, i) for i in placement.loads}
        for resource, amount, _ in commons:
            used[resource] += amount
        return used

    def _instants(self, start, end):
        return {start, *(s for (s, _), _ in self.booked.values() if start < s < end)}

    def overbooked(self, now):
        return [
            (instant, resource)
            for instant in self._instants(now, float("inf"))
            for resource, amount in self.used(instant).items()
            if amount > self.capacity[resource]
        ]

    def widest(self, source, target, start, end):
        """The most kbit/s that one path of own entries can carry between two switches."""
        uses = [self.used(instant) for instant in self._instants(start, end)]
        free = {r: most - max(use[r] for use in uses) for r, most in self.capacity.items()}
        arcs = [arc for k in self.network.links for arc in ((k.a, k.b), (k.b, k.a))]
        arcs = [(a, b) for a, b in arcs if free["table", a] > 0 and free["table", b] > 0]
        for rate in sorted({free[self._link(*arc)] for arc in arcs}, reverse=True):
            graph = nx.DiGraph(arc for arc in arcs if free[self._link(*arc)] >= rate)
            if {source, target} <= graph.nodes.keys() and nx.has_path(graph, source, target):
                return max(rate, 0)
        return 0

    def earliest(self, source, target, kbps, start, duration):
        ends = {end for (_, end), _ in self.booked.values() if start < end < float("inf")}
        starts = sorted({start, *ends})
        return next(
            (s for s in starts if self.widest(source, target, s, s + duration) >= kbps), None
        )
