"""The fewest links that shared chains can cross, as a flow through one copy of the network for
each leg. It is for one-way unicast chains with no delay bound, on links that do not fill."""

from collections import defaultdict
from itertools import product

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array


class _Program:
    def __init__(self):
        self.columns, self.cells, self.limits = [], [], []

    def add(self, cost=0, most=1, whole=False):
        self.columns.append((cost, most, whole))
        return len(self.columns) - 1

    def require(self, terms, least=-np.inf, most=0):
        self.cells += [(len(self.limits), column, factor) for column, factor in terms]
        self.limits.append((least, most))

    def least(self, seconds):
        costs, most, whole = np.array(self.columns, dtype=float).T
        rows, columns, factors = zip(*self.cells, strict=True)
        matrix = coo_array((factors, (np.int32(rows), np.int32(columns))))
        found = milp(
            costs,
            integrality=whole,
            bounds=Bounds(0, most),
            constraints=LinearConstraint(matrix, *np.array(self.limits).T),
            options={"time_limit": seconds, "mip_rel_gap": 0},
        )
        assert found.mip_dual_bound is not None, found.message
        return found.mip_dual_bound


def fewest_hops(network, demands, counts, exact=True, seconds=np.inf):
    """The fewest hops with at most `counts[name]` instances of each function.

    If it is not `exact`, a chain may be split among instances. That, or running out of `seconds`,
    gives a bound that no plan can beat.
    """
    return int(np.ceil(_program(network, demands, counts, exact, False).least(seconds) - 1e-6))


def least_cost(network, demands, counts, exact=True, seconds=np.inf):
    """The same for the cost of the first slot: setup, service and links."""
    return _program(network, demands, counts, exact, True).least(seconds)


def _program(network, demands, counts, exact, priced):
    program, functions = _Program(), network.catalogue
    # A pool is one instance if the answer must be exact, and otherwise all those on a server.
    pools = defaultdict(list)
    for (name, count), server in product(counts.items(), network.servers):
        function = functions[name]
        most = min(count, server.mhz // function.mhz)
        cost = priced * (function.setup_cost + function.slot_cost)
        for size in [1] * most if exact else [most]:
            pools[name].append((server, program.add(cost, size, whole=True), []))
    for demand in demands:
        _route(program, network, demand, pools, exact, network.hop_cost if priced else 1)
    on_server = defaultdict(list)
    for name, own in pools.items():
        program.require([(running, 1) for _, running, _ in own], most=counts[name])
        for server, running, loads in own:
            program.require([*loads, (running, -functions[name].max_mbps)])
            on_server[server].append((running, functions[name].mhz))
    for server, terms in on_server.items():
        program.require(terms, most=server.mhz)
    return program


def _route(program, network, demand, pools, exact, per_link):
    """Send one unit from the source in the first copy to the target in the last."""
    last, outflow, visits = len(demand.chain), defaultdict(list), defaultdict(list)

    def join(tail, head, column):
        outflow[tail].append((column, 1))
        outflow[head].append((column, -1))

    for leg, link in product(range(last + 1), network.links):
        join((leg, link.a), (leg, link.b), program.add(per_link))
        join((leg, link.b), (leg, link.a), program.add(per_link))
    mbps = demand.kbps / 1000
    for leg, function in enumerate(demand.chain):
        for server, running, loads in pools[function.name]:
            use = program.add(whole=exact)
            join((leg, server.switch), (leg + 1, server.switch), use)
            loads.append((use, mbps))
            visits[running].append((use, 1))
        mbps *= function.traffic_ratio
    for running, uses in visits.items():
        program.require([*uses, (running, -1)])
    supply = {(0, demand.source.switch): 1, (last, demand.targets[0].switch): -1}
    for node, terms in outflow.items():
        program.require(terms, supply.get(node, 0), supply.get(node, 0))
