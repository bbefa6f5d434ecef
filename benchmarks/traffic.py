"""The traffic in the network under `priced`, against `shortest` and a release.

SLUICE_MATRICES names other networks, with commas, and SLUICE_SEED draws other workloads.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from statistics import fmean

from algorithms.settings import Settings
from benchmarks.demand import MATRICES, WORKLOADS
from benchmarks.released import exported, running_from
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
RELEASE = "a38b975"

_RELEASED = """
import json, sys, sluice
network, settings = sluice.load_network(sys.argv[1]), sluice.Settings(objective="volume")
run = sluice.simulate(network, json.load(sys.stdin), settings)
print(json.dumps([demand.id for demand in run.carried()]))
"""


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


def _released_traffic(tree: Path, name: str, demands: list[Demand]) -> float:
    requests = [
        {"id": d.id, "source": d.source.name, "destinations": [d.targets[0].name]}
        | {"mbps": to_mbps(d.kbps), "slot": d.slot, "slots": d.slots}
        for d in demands
    ]
    argv = [sys.executable, "-c", _RELEASED, f"sndlib:{name}"]
    with running_from(tree):
        output = subprocess.check_output(argv, input=json.dumps(requests), text=True)
    carried, end = set(json.loads(output)), demands[-1].slot
    return _booked_mbps((d for d in demands if d.id in carried), end // 3, end)


def _summed_up(what: str, gains: dict[str, float], at_least: float | None) -> Result:
    worst, *_, best = sorted(gains, key=gains.__getitem__) * 2
    detail = f"{gains[worst]:.3f} on {worst} to {gains[best]:.3f} on {best}"
    return Result(what, fmean(gains.values()), at_least, detail=detail)


def _compare(released: Path, kind: str, load: float) -> Iterable[Result]:
    gains: dict[str, dict[str, float]] = {objective: {} for objective in OBJECTIVES}
    since = {}
    for name in os.environ.get("SLUICE_MATRICES", MATRICES).split(","):
        network = load_network(f"sndlib:{name}")
        demands = _demands(network, kind, load)
        shortest = _traffic(network, demands, Settings(policy="shortest"))
        priced = {o: _traffic(network, demands, Settings(objective=o)) for o in OBJECTIVES}
        for objective, traffic in priced.items():
            gains[objective][name] = traffic / shortest
        if kind == "heavy-tailed":
            since[name] = priced["volume"] / _released_traffic(released, name, demands)
    for objective, by_matrix in gains.items():
        what = f"Traffic under {objective}, {kind}, load {load:g}, times shortest"
        yield _summed_up(what, by_matrix, 1 if objective == "volume" else None)
    if since:
        yield _summed_up(
            f"Traffic under volume, {kind}, load {load:g}, times {RELEASE}", since, 1.02
        )


def run() -> Iterable[Result]:
    """Every policy gets the same requests. Each figure is a mean over the matrices."""
    with exported(RELEASE) as released:
        for kind, load in product(WORKLOADS, LOADS):
            yield from _compare(released, kind, load)
