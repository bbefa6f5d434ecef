"""Searches from a demand's ends, which measure the walks through all servers at once."""

from typing import NamedTuple

import numpy as np

from algorithms.compiled import Floats, Ints
from algorithms.routing.router import Router
from algorithms.routing.search import BLOCKED, HOP, arc_costs, distances
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Arc, Endpoint
from netmodel.units import to_mbps


def leg_costs(
    router: Router, kbps: int, by_delay: bool = False, residual: Ints | None = None
) -> Floats:
    """What each arc costs a leg, in weight or in delay; `BLOCKED` or more if it lacks room."""
    graph = router.ledger.graph
    costs = arc_costs(
        graph.link_slots,
        graph.table_slots,
        router.ledger.residual if residual is None else residual,
        router.weights,
        to_mbps(kbps) if router.per_mbps else 1.0,
        kbps,
    )
    return np.where(costs < BLOCKED, graph.delays + HOP, costs) if by_delay else costs


class _Search(NamedTuple):
    dist: Floats
    via: Ints
    #: Whether the traffic flows towards the end that the search began at.
    inward: bool


class ServerDistances:
    """One search for each leg that touches an end of a demand: two, for a plain one.

    The demand's switches must all be in the graph.
    """

    def __init__(self, router: Router, demand: Demand, by_delay: bool = False) -> None:
        self._router, self._demand = router, demand
        # A tree costs at least the path to one of its leaves.
        ends, last_kbps = demand.backends or demand.targets[:1], demand.rates[-1]
        legs = [(demand.source, demand.kbps, False), *((end, last_kbps, True) for end in ends)]
        if back := demand.reverse_kbps:
            legs += [(end, back, not inward) for end, _, inward in reversed(legs)]
        costs = {kbps: leg_costs(router, kbps, by_delay) for kbps in {leg[1] for leg in legs}}
        self._searches = [self._search(end, costs[kbps], inward) for end, kbps, inward in legs]
        self._total = sum(search.dist for search in self._searches)

    def _search(self, end: Endpoint, costs: Floats, inward: bool) -> _Search:
        graph = self._router.ledger.graph
        costs = costs[graph.twins] if inward else costs
        dist, via = distances(graph.offsets, graph.heads, costs, graph.index[end.switch])
        return _Search(dist, via, inward)

    def reach(self, server: Server) -> float:
        """What the way from the source to a server costs."""
        return self._searches[0].dist.item(self._router.ledger.graph.index[server.switch])

    def least(self, server: Server) -> float:
        """A lower bound on the arcs of a walk through a server. From `BLOCKED` up, none fits."""
        return float(np.take(self._total, self._router.ledger.graph.index[server.switch]))

    def paths(self, server: Server) -> list[list[Arc]]:
        """The links of each leg, in the order of `unrouted_legs`, up to a multicast tree."""
        graph, demand = self._router.ledger.graph, self._demand
        paths = []
        for search in self._searches:
            node, path = graph.index[server.switch], []
            while (arc := search.via.item(node)) >= 0:
                path.append(graph.arcs[graph.twins.item(arc) if search.inward else arc])
                node = graph.tails.item(arc)
            paths.append(path if search.inward else path[::-1])
        if len(demand.targets) > 1:
            return paths[:1]
        within: list[list[Arc]] = [[] for _ in demand.chain[1:]]
        if demand.reverse_kbps:
            return [paths[0], *within, *paths[1:-1], *within, paths[-1]]
        return [paths[0], *within, *paths[1:]]
