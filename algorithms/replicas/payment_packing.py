"""The default replica policy: pack by payment per MHz, then improve by local search."""

from collections.abc import Sequence

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.deadline import Deadline
from algorithms.ledger import Ledger
from algorithms.replicas.reliability import safest_first
from algorithms.replicas.ruin_recreate import Items, repack
from algorithms.replicas.server_options import Assignment, Bookings, Options, realize, survey
from netmodel.demand import Demand

_ROUNDS_PER_DEMAND, _MOST_ROUNDS = 100, 3000


def packing(problem: Problem) -> Plan:
    """Nearly the most revenue. Given time, none is rejected that fits in what the others leave."""
    if len(problem.demands) == 1:
        (demand,) = problem.demands
        return Plan({demand.id: Bookings(problem).offer(demand)})
    deadline = Deadline(problem.settings.time_limit_s)
    surveyed = survey(problem, Deadline(deadline.left() / 3))  # booking takes longer still
    demands = [demand for demand, _ in surveyed]
    bookings, whole = realize(problem, surveyed, _pack(problem.ledger, surveyed), deadline)
    if any(demand.targets for demand in demands):
        # The search sees neither the length of routes nor what they take from links and tables.
        orders = [demands]
        if not whole:
            orders.append(sorted(demands, key=lambda d: -d.payment))
            orders.append(sorted(demands, key=lambda d: -d.payment / (d.kbps + d.reverse_kbps + 1)))
        for order in orders:
            if not deadline.left():
                break
            by_route = Bookings(problem, deadline)
            by_route.fill(order)
            bookings = max(by_route, bookings, key=lambda b: b.revenue)
    bookings.fill(problem.demands)  # for those that the survey had no time for
    return bookings.plan()


def _pack(ledger: Ledger, surveyed: Sequence[tuple[Demand, Options]]) -> Assignment:
    if not surveyed:
        return {}
    servers = safest_first(ledger.open_servers())
    shares: dict[int, list[float]] = {}
    for _, options in surveyed:
        # Demands of one kind have the very same options.
        if id(options) not in shares:
            usable = {server.name: options.target.share(server) for server in options.servers}
            shares[id(options)] = [usable.get(server.name, -1.0) for server in servers]
    items = Items(
        np.array([options.mhz for _, options in surveyed], dtype=np.int64),
        np.array([demand.payment for demand, _ in surveyed], dtype=np.float64),
        np.array([options.fewest for _, options in surveyed], dtype=np.int64),
        np.array([shares[id(options)] for _, options in surveyed]),
    )
    room = np.array([max(0, ledger.free_mhz(server.name)) for server in servers], dtype=np.int64)
    placed = repack(items, room, min(_MOST_ROUNDS, _ROUNDS_PER_DEMAND * len(surveyed)))
    return {
        surveyed[item][0].id: [servers[b] for b in np.flatnonzero(placed[item]).tolist()]
        for item in np.flatnonzero(placed.any(axis=1)).tolist()
    }
