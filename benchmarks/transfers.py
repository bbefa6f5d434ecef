"""The bytes that transfers get through on SNDlib's matrices, against the same at steady rates.

The controller's own planners run in virtual time, with deadlines of 2 to 400 s. The first 400 of
1,200 slots do not count. The best for steady rates is the best of `priced`, `shortest` and
`--objective volume`.

SLUICE_MATRICES names other networks, with commas, and SLUICE_SEED draws other workloads.
"""

import os
from collections.abc import Iterable
from statistics import fmean
from typing import Any

from algorithms.settings import Settings
from benchmarks.report import Result, first_seed
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.workloads import Workload, generate, sized
from sluice.networks import load_network
from sluice.simulator import Simulation, simulate

MATRICES, LOADS = "atlanta,nobel-germany,nobel-us,norway", (2, 4)
#: Deadlines are 2 to 400 s away, at a mean of 10 to 500 Mbit/s on links of 1,000.
_TERMS = {"min_mbps": 10, "max_mbps": 500, "min_slots": 2, "max_slots": 400}
#: Arrivals go on for `_SLOTS`, and count after `_WARM_UP`.
_SLOTS, _WARM_UP = 1200, 400


def _demands(network: Network, load: float) -> list[Demand]:
    workload = sized(network, Workload(load=load, seed=first_seed(), **_TERMS))
    assert workload.per_slot
    return generate(network, workload.model_copy(update={"count": int(_SLOTS * workload.per_slot)}))


def _megabytes(demand: Demand) -> float:
    return demand.kbps * (demand.slots or 0) / 8000


def _as_transfer(demand: Demand) -> dict[str, Any]:
    ends = {"source": demand.source.name, "destinations": [demand.targets[0].name]}
    times = {"slot": demand.slot, "deadline": demand.slot + (demand.slots or 0)}
    return {"id": demand.id, "megabytes": _megabytes(demand), **ends, **times}


def _admitted_megabytes(run: Simulation, demands: list[Demand]) -> float:
    admitted = {demand.id for demand in run.carried()}
    return sum(_megabytes(d) for d in demands if d.id in admitted and d.slot >= _WARM_UP)


def run() -> Iterable[Result]:
    """A steady request books just its size over its window. A transfer books its margin too."""
    names = os.environ.get("SLUICE_MATRICES", MATRICES).split(",")
    late = count = 0
    for load in LOADS:
        gains, over_best = dict[str, float](), []
        for name in names:
            network = load_network(f"sndlib:{name}")
            demands = _demands(network, load)
            flexible = simulate(network, map(_as_transfer, demands))
            late, count = late + len(flexible.late()), count + flexible.admitted
            steady = [
                _admitted_megabytes(simulate(network, demands, settings), demands)
                for settings in (
                    Settings(),
                    Settings(policy="shortest"),
                    Settings(objective="volume"),
                )
            ]
            gains[name] = _admitted_megabytes(flexible, demands) / steady[0]
            over_best.append(gains[name] * steady[0] / max(steady))
        yield Result(
            f"Bytes as transfers at load {load}, times those at steady rates",
            fmean(gains.values()),
            at_least=1.2,
            detail=", ".join(f"{name} {gain:.3f}" for name, gain in gains.items())
            + f"; {fmean(over_best):.3f} times the best of three settings for steady rates",
        )
    yield Result("Transfers that miss their deadlines", late, at_most=0, detail=f"of {count:,}")
