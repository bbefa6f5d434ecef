"""Least delays between switches, which rule places out before any route is laid."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf

from algorithms.compiled import Floats
from algorithms.graph import Graph
from algorithms.routing.search import distances
from netmodel.demand import Demand


class LeastDelays:
    """Distances under one length per arc. Each switch is searched from once, when first asked."""

    def __init__(self, graph: Graph, lengths: Floats) -> None:
        self.graph, self.lengths = graph, lengths
        self._rows: dict[str, list[float]] = {}

    def between(self, origin: str, end: str) -> float:
        """The distance from one switch to another; infinite if either is down or cut off."""
        graph = self.graph
        if origin not in graph.index or end not in graph.index:
            return inf
        if origin not in self._rows:
            row, _ = distances(graph.offsets, graph.heads, self.lengths, graph.index[origin])
            self._rows[origin] = row.tolist()
        return self._rows[origin][graph.index[end]]

    def onward(self, switch: str, demand: Demand) -> float:
        """The distance from a switch to the demand's furthest receiver."""
        return max(self.between(switch, receiver.switch) for receiver in demand.receivers)

    def through(self, demand: Demand, switches: Sequence[str]) -> float:
        """The length of the shortest walk that serves a demand by way of `switches`, in order."""
        stops = [demand.source.switch, *switches]
        return sum(self.between(a, b) for a, b in pairwise(stops)) + self.onward(stops[-1], demand)


def allowance_us(demand: Demand) -> float:
    """The delay that a demand can spend on links. Finite, so that being cut off exceeds it."""
    return 1e18 if demand.max_delay_us is None else demand.max_delay_us - demand.processing_us
