"""How many links a chain would cross between switches, before any route is laid."""

from math import inf

import numpy as np

from algorithms.compiled import Floats
from algorithms.graph import Graph
from algorithms.routing.trees import nearest_tree
from algorithms.scaling.least_delays import LeastDelays
from netmodel.demand import Demand


class LinkCounts(LeastDelays):
    """The fewest links, of those whose `lengths` are finite. For a tree it is an estimate."""

    def __init__(self, graph: Graph, lengths: Floats) -> None:
        super().__init__(graph, np.where(np.isfinite(lengths), 1.0, inf))

    def onward(self, switch: str, demand: Demand) -> float:
        """The links from a switch to all the demand's receivers."""
        ends = [receiver.switch for receiver in demand.receivers]
        apart = sum(self.between(switch, end) for end in ends)
        if len(ends) == 1 or demand.backends or apart == inf:
            return apart
        index = self.graph.index
        terminals = np.array([index[end] for end in ends], dtype=np.int64)
        return len(nearest_tree(self.graph, self.lengths, index[switch], terminals))


def crossings(demand: Demand) -> int:
    """How often a demand's traffic crosses each link of its way."""
    return 2 if demand.reverse_kbps else 1
