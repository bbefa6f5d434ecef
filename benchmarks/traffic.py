"""The traffic in the network under `priced`, against `shortest`, on SNDlib's demand matrices.

SLUICE_MATRICES names other networks, with commas, and SLUICE_SEED draws other workloads.
"""

import os
from collections.abc import Iterable
from itertools import product
from statistics import fmean

from algorithms.settings import Settings
from benchmarks.demand import MATRICES, WORKLOADS
from benchmarks.report import Result, first_seed
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.units import to_mbps
from netmodel.workloads import Workload, generate, sized
from sluice.networks import load_network
from sluice.simulator import simulate

LOADS, OBJECTIVES = (1.5, 4, 10), ("bandwidth", "volume")
#: How long a run lasts. After its first third, which is left out, the traffic on offer is at its
#: steady level, or with heavy tails within about 7% of that.
SLOTS = {"uniform": 600, "heavy-tailed": 1200}
FEWEST_REQUESTS = 20_000


def _demands(network: Network, kind: str, load: float) -> list[Demand]:
    workload = sized(network, Workload(load=load, seed=first_seed(), **WORKLOADS[kind]))
    assert workload.per_slot
    count = max(FEWEST_REQUESTS, round(SLOTS[kind] * workload.per_slot))
    return generate(network, workload.model_copy(update={"count": count}))


def _booked_mbps(admitted: Iterable[Demand], start: int, end: int) -> float:
    """The sum of the rates that are booked in a slot, averaged from `start` up to `end`."""
    volume = 0
    for demand in admitted:
        leaves = demand.slot + demand.slots if demand.slots else end
        volume += demand.kbps * max(0, min(leaves, end) - max(demand.slot, start))
    return to_mbps(volume) / (end - start)


def _traffic(network: Network, demands: list[Demand], settings: Settings) -> float:
    end = demands[-1].slot
    return _booked_mbps(simulate(network, demands, settings).carried(), end // 3, end)


def run() -> Iterable[Result]:
    """Every policy gets the same requests. Each figure is a mean over the matrices."""
    names = os.environ.get("SLUICE_MATRICES", MATRICES).split(",")
    networks = {name: load_network(f"sndlib:{name}") for name in names}
    for kind, load in product(WORKLOADS, LOADS):
        gains: dict[str, dict[str, float]] = {objective: {} for objective in OBJECTIVES}
        counts = []
        for name, network in networks.items():
            demands = _demands(network, kind, load)
            counts.append(len(demands))
            shortest = _traffic(network, demands, Settings(policy="shortest"))
            for objective in OBJECTIVES:
                priced = _traffic(network, demands, Settings(objective=objective))
                gains[objective][name] = priced / shortest
        for objective, by_matrix in gains.items():
            ranked = sorted(by_matrix, key=by_matrix.__getitem__)
            worst, best = ranked[0], ranked[-1]
            yield Result(
                f"Traffic under {objective}, {kind}, load {load:g}, times shortest",
                fmean(by_matrix.values()),
                detail=f"{by_matrix[worst]:.3f} on {worst} to {by_matrix[best]:.3f} on {best}; "
                f"runs of {min(counts):,} to {max(counts):,} requests",
            )
