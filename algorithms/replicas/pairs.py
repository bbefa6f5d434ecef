"""Algorithm 5.2: where every demand has two replicas, a pair of servers is one bin."""

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.blocks.gap import UNASSIGNED, assign
from algorithms.replicas.reliability import Target, count_replicas
from algorithms.replicas.server_options import Bookings, survey
from netmodel.errors import InputError

#: The profit of a demand that pays nothing, which is still worth room that nobody else wants.
_TOKEN = 1e-9


def pairs(problem: Problem) -> Plan:
    """Pair neighbours in order of free MHz, and solve the assignment problem on the pairs.

    A pair holds what its smaller server does. Of an odd number, the smallest is left out.
    """
    ledger = problem.ledger
    servers = sorted(ledger.open_servers(), key=lambda s: -ledger.free_mhz(s.name))
    for demand in problem.demands:
        if (fewest := Target.of(demand).fewest(servers)) and fewest != 2:
            raise InputError.at(
                "replica_policy",
                f"pairs is for requests with 2 replicas each, and {demand.id} needs "
                f"{count_replicas(fewest)}; use packing",
            )
    bins = list(zip(servers[::2], servers[1::2], strict=False))
    surveyed = survey(problem)
    profits = np.zeros((len(surveyed), len(bins)))
    for row, (demand, options) in zip(profits, surveyed, strict=True):
        usable = {server.name for server in options.servers}
        suits = [{a.name, b.name} <= usable and options.target.met_by((a, b)) for a, b in bins]
        row[suits] = max(demand.payment, _TOKEN)
    sizes = np.array([options.mhz for _, options in surveyed], dtype=np.int64)
    room = np.array([max(0, ledger.free_mhz(smaller.name)) for _, smaller in bins], dtype=np.int64)
    chosen = assign(sizes[:, None], profits, room).tolist()
    demands, bookings = [demand for demand, _ in surveyed], Bookings(problem)
    bookings.follow(
        demands, {d.id: bins[b] for d, b in zip(demands, chosen, strict=True) if b != UNASSIGNED}
    )
    return bookings.plan("not on any of the fixed pairs of servers")
