"""Where each function of a chain could run, judged by the network's shortest delays."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise, product

import numpy as np

from algorithms.compiled import Floats
from algorithms.graph import Graph
from algorithms.routing.search import distances
from algorithms.scaling.link_counts import LinkCounts, crossings
from netmodel.demand import Demand

#: For each pair of consecutive functions, the µs of each hop between two of their switches. The
#: first hop is from the source, and the last is to the furthest receiver: both are `END`.
Hops = list[dict[tuple[str, str], float]]
END = ""


class CandidateServers:
    """Shortest delays over every link, full or not, so that no route is faster."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._from: dict[str, Floats] = {}
        self._counts = LinkCounts(graph, graph.delays.astype(np.float64))

    def links(self, demand: Demand, a: str, b: str) -> float:
        """The fewest links that a demand's traffic crosses on a hop."""
        if b == END:
            return crossings(demand) * self._counts.onward(a, demand)
        return crossings(demand) * self._counts.between(a or demand.source.switch, b)

    def delay_us(self, a: str, b: str) -> float:
        """Between two switches; infinite if either is down or cut off."""
        graph = self._graph
        if a not in graph.index or b not in graph.index:
            return math.inf
        if a not in self._from:
            delays = graph.delays.astype(np.float64)
            self._from[a], _ = distances(graph.offsets, graph.heads, delays, graph.index[a])
        return float(self._from[a][graph.index[b]])

    def hops(self, demand: Demand, switches: Sequence[Collection[str]]) -> Hops:
        """The hops of the walks within the delay bound that visit one of each of `switches`."""
        hops: Hops = [{(END, s): self.delay_us(demand.source.switch, s) for s in switches[0]}]
        for here, there in pairwise(switches):
            hops.append({(a, b): self.delay_us(a, b) for a, b in product(here, there)})
        ends = [receiver.switch for receiver in demand.receivers]
        hops.append({(s, END): max(self.delay_us(s, end) for end in ends) for s in switches[-1]})
        before = _least(hops)
        after = _least([{(b, a): us for (a, b), us in hop.items()} for hop in reversed(hops)])
        return [
            {
                (a, b): us
                for (a, b), us in hop.items()
                if math.isfinite(total := near.get(a, math.inf) + us + far.get(b, math.inf))
                and total <= budget_us(demand)
            }
            for hop, near, far in zip(hops, before, reversed(after), strict=True)
        ]


def budget_us(demand: Demand) -> float:
    """What the delay bound leaves for links."""
    return math.inf if demand.max_delay_us is None else demand.max_delay_us - demand.processing_us


def _least(hops: Hops) -> list[dict[str, float]]:
    """The least delay to the start of each hop."""
    layers = [{END: 0.0}]
    for hop in hops[:-1]:
        layer: dict[str, float] = {}
        for (a, b), us in hop.items():
            layer[b] = min(layer.get(b, math.inf), layers[-1].get(a, math.inf) + us)
        layers.append(layer)
    return layers
