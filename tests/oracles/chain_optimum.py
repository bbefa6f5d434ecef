"""The most chains that fit, by trying every server and every path for every leg."""

from collections import Counter
from itertools import combinations, product

import networkx as nx

from algorithms.ledger import Ledger
from algorithms.routing.legs import delay_us, unrouted_legs
from netmodel.placement import Placement, Route
from tests.oracles.feasibility import capacities, check_plan


def most_admitted(network, demands, simple=False):
    """Only for a handful of demands on a handful of switches."""
    limits = capacities(network)
    choices = [_usages(network, demand, simple) for demand in demands]

    def fits(used, rest):
        room = [[u for u in us if all(used[r] + u[r] <= limits[r] for r in u)] for us in rest]
        room.sort(key=len)
        return not room or any(fits(used + usage, room[1:]) for usage in room[0])

    choices = list(filter(None, choices))
    sizes = range(len(choices), -1, -1)
    return next(n for n in sizes if any(fits(Counter(), c) for c in combinations(choices, n)))


def _usages(network, demand, simple):
    """What each valid placement uses, less those that use more of everything than another."""
    ledger, found = Ledger(network), []
    graph = nx.Graph((link.a, link.b) for link in network.links)
    for server in network.servers:
        instances = tuple(ledger.new_instance(function, server) for function in demand.chain)
        bare = unrouted_legs(demand, instances)
        for legs in product(*(_layouts(graph, leg) for leg in bare)):
            route = Route(legs, delay_us(ledger.graph, demand, legs), instances=instances)
            try:
                found.append(
                    check_plan(network, [demand], {demand.id: Placement((route,))}, simple)
                )
            except AssertionError:
                continue
    kept = []
    for usage in sorted(found, key=Counter.total):
        if not any(other <= usage for other in kept):
            kept.append(usage)
    return kept


def _layouts(graph, leg):
    root = leg.origin.switch
    paths = [
        nx.all_simple_edge_paths(graph, root, target.switch) if target.switch != root else [[]]
        for target in leg.targets
    ]
    unions = {tuple(dict.fromkeys(a for path in pick for a in path)) for pick in product(*paths)}
    return [leg._replace(links=u) for u in unions if len({head for _, head in u}) == len(u)]
