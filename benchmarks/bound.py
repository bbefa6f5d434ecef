"""How far the upper bound lies above the linear optimum, and how long it takes.

Column generation finds a fractional solution, on 50 switches with a tenth of the thesis's
capacities. The cases are 2,000 unicast requests, 400 multicast requests, and 1,600 unicast requests
that leave again, in few enough slots for a period each.
"""

import time
from collections.abc import Iterable

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from algorithms.ledger import Ledger
from algorithms.routing.bound import upper_bound
from algorithms.routing.trees import charikar_tree, shortest_path_tree
from algorithms.settings import Settings
from benchmarks.report import Result
from netmodel.demand import Demand
from netmodel.generators import waxman, with_random_capacities
from netmodel.network import Network
from netmodel.workloads import Workload, generate

CASES = {
    "Unicast": Workload(count=2000),
    "Multicast": Workload(count=400, multicast=1),
    "Unicast with departures": Workload(count=1600, per_slot=400, max_slots=3),
}


def _fractional_optimum(network: Network, demands: list[Demand]) -> float:
    """By column generation: exact for paths, and perhaps a little low for trees."""
    ledger, count = Ledger(network), len(demands)
    graph, slots = ledger.graph, 1 + max(demand.slot for demand in demands)
    rows = count + np.arange(slots * len(ledger.resources)).reshape(slots, -1)
    duals = np.zeros(count + rows.size)
    gains: list[float] = []
    cells: list[tuple[int, int, float]] = []
    optimum = 0.0
    for _ in range(100):
        known = len(gains)
        for row, demand in enumerate(demands):
            stay = rows[demand.slot : demand.slot + (demand.slots or slots)]
            prices = duals[stay].sum(axis=0) / ledger.capacity
            costs = prices[graph.link_slots] * demand.kbps + prices[graph.table_slots] + 1e-9
            ends = np.array([graph.index[target.switch] for target in demand.targets])
            method = charikar_tree if len(ends) > 1 else shortest_path_tree
            arcs = method(graph, costs, graph.index[demand.source.switch], ends)
            charge = dict.fromkeys(graph.link_slots[arcs], demand.kbps)
            for slot in (*graph.table_slots[arcs], ledger.slots["table", demand.source.switch]):
                charge[slot] = 1
            value = Settings().value(demand)
            if value - duals[row] - sum(prices[slot] * charge[slot] for slot in charge) > 1e-5:
                cells.append((row, len(gains), 1.0))
                for slot, amount in charge.items():
                    share = amount / ledger.capacity[slot]
                    cells += [(limit, len(gains), share) for limit in stay[:, slot]]
                gains.append(value)
        if len(gains) == known:
            return optimum
        limits, columns, shares = zip(*cells, strict=True)
        matrix = coo_array((shares, (limits, columns)), shape=(len(duals), len(gains)))
        solved = linprog(-np.array(gains), matrix, np.ones(len(duals)), method="highs-ipm")
        optimum, duals = -solved.fun, np.maximum(-solved.ineqlin.marginals, 0)
    return optimum


def run() -> Iterable[Result]:
    """Compare on 50 switches with a tenth of the thesis's capacities, then time 250."""
    network = with_random_capacities(waxman(50), 0, tcam=(50, 500), mbps=(100, 1000))
    for name, workload in CASES.items():
        demands = generate(network, workload)
        bound = upper_bound(network, demands, Settings())
        optimum = _fractional_optimum(network, demands)
        yield Result(
            f"{name}, per cent above a fractional solution",
            100 * (bound / optimum - 1),
            at_least=0,
            detail=f"{bound:,.0f} against {optimum:,.0f} Mbit/s",
        )
    for degree in (4, 10):
        network = with_random_capacities(waxman(250, degree), 0)
        demands = generate(network, Workload(count=50_000))
        started = time.process_time()
        upper_bound(network, demands, Settings())
        seconds = time.process_time() - started
        yield Result(f"50,000 requests at 250 switches of mean degree {degree}, CPU s", seconds)
