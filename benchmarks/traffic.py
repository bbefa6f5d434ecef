"""The traffic in the network under `priced`, against `shortest`, the fluid bound and a release.

SLUICE_MATRICES names other networks, with commas, and SLUICE_SEED draws other workloads.
"""

import json
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from statistics import fmean

from algorithms.routing.bound import fluid_bound
from algorithms.routing.relaxation import share_of
from algorithms.settings import Settings
from benchmarks.demand import MATRICES, WORKLOADS
from benchmarks.released import exported, running_from
from benchmarks.report import Result, first_seed
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.units import to_mbps
from netmodel.window import Window
from netmodel.workloads import Workload, generate, sized
from sluice.networks import load_network
from sluice.simulator import simulate

LOADS = 1.5, 4, 10
#: Added to SLUICE_SEED, so that these seeds are none of those that other benchmarks have tried.
SEEDS = 1000, 1001, 1002
#: Each policy, and whether stays are hidden from it. Then `volume` is the same as `bandwidth`.
POLICIES = {
    "shortest": (Settings(policy="shortest"), False),
    "bandwidth": (Settings(), False),
    "volume": (Settings(objective="volume"), False),
    "count": (Settings(objective="count"), False),
    "hidden stays": (Settings(), True),
}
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


def _demands(network: Network, kind: str, load: float, seed: int) -> list[Demand]:
    workload = sized(network, Workload(load=load, seed=first_seed() + seed, **WORKLOADS[kind]))
    assert workload.per_slot
    count = max(FEWEST_REQUESTS, round(SLOTS[kind] * workload.per_slot))
    return generate(network, workload.model_copy(update={"count": count}))


def _released_mbps(tree: Path, name: str, demands: list[Demand], measured: Window) -> float:
    requests = [
        {"id": d.id, "source": d.source.name, "destinations": [d.targets[0].name]}
        | {"mbps": to_mbps(d.kbps), "slot": d.slot, "slots": d.slots}
        for d in demands
    ]
    argv = [sys.executable, "-c", _RELEASED, f"sndlib:{name}"]
    with running_from(tree):
        output = subprocess.check_output(argv, input=json.dumps(requests), text=True)
    carried = set(json.loads(output))
    return sum(to_mbps(d.kbps) * share_of(d, measured) for d in demands if d.id in carried)


def _sums(released: Path, name: str, kind: str, load: float) -> Counter[tuple[str, str]]:
    """By measure and policy, the sum over the seeds."""
    network, sums = load_network(f"sndlib:{name}"), Counter[tuple[str, str]]()
    for seed in SEEDS:
        demands = _demands(network, kind, load, seed)
        warmup = demands[-1].slot // 3
        for policy, (settings, hidden) in POLICIES.items():
            run = simulate(network, demands, settings, warmup=warmup, hide_stays=hidden)
            sums["Traffic", policy] += run.mean_mbps
            sums["Sum of rates", policy] += run.carried_mbps
            sums["Requests", policy] += run.admitted
        sums["Traffic", "the fluid bound"] += fluid_bound(network, demands, *run.span.measured)
        if kind == "heavy-tailed":
            sums["Traffic", RELEASE] += _released_mbps(released, name, demands, run.span.measured)
    return sums


def _compare(released: Path, kind: str, load: float) -> Iterable[Result]:
    names = os.environ.get("SLUICE_MATRICES", MATRICES).split(",")
    sums = {name: _sums(released, name, kind, load) for name in names}

    def ratio(measure: str, policy: str, baseline: str, at_least: float | None = None) -> Result:
        gains = {name: s[measure, policy] / s[measure, baseline] for name, s in sums.items()}
        worst, best = min(gains, key=gains.__getitem__), max(gains, key=gains.__getitem__)
        what = f"{measure} under {policy}, {kind}, load {load:g}, times {baseline}"
        detail = f"{gains[worst]:.3f} on {worst} to {gains[best]:.3f} on {best}"
        return Result(what, fmean(gains.values()), at_least, detail=detail)

    for policy in POLICIES:
        yield ratio("Traffic", policy, "the fluid bound")
        if policy != "shortest":
            yield ratio("Traffic", policy, "shortest", 1 if policy == "volume" else None)
            yield ratio("Sum of rates", policy, "shortest")
            yield ratio("Requests", policy, "shortest")
    if kind == "heavy-tailed":
        yield ratio("Traffic", "volume", RELEASE, 1.02)


def run() -> Iterable[Result]:
    """Every policy gets the same requests. Each figure is a mean over the matrices."""
    with exported(RELEASE) as released:
        for kind, load in product(WORKLOADS, LOADS):
            yield from _compare(released, kind, load)
