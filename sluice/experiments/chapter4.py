"""Figures 4.6 to 4.8: shared instances that launch and migrate (section 4.4).

The chapter gives almost no parameters. Networks, links and the functions' MHz and delays are those
of chapter 3. The rest are chosen so that 40 requests fare about as they do in the thesis.

An instance carries up to 400 Mbit/s, with a traffic ratio of 1. Its setup costs its MHz, and a slot
of service a fifth of that. A migration costs its Mbit/s times the links crossed. `launch-migrate`
moves only one or two instances in a slot, and admits at most two more requests than `launch-only`
on average.
"""

import time
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import NamedTuple

from algorithms.engine import Engine
from algorithms.scaling.costs import account, numbers
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.generators import SHARED_FUNCTIONS, with_functions
from netmodel.network import Network
from netmodel.workloads import Workload
from sluice.experiments.comparison import ADMITTED, TIME, compare, effort
from sluice.experiments.figure import Figure, Measures, Metric, Plan
from sluice.experiments.topologies import GEANT, arrivals, chain_network
from sluice.simulator import simulate

_METRICS = {
    "": ADMITTED,
    "cost": Metric("cost", "Operational cost"),
    "time": TIME,
    "migrations": Metric("migrations", "Instances migrated"),
}

#: Algorithm 4.1 is first, so that ratios are to it.
_HEURISTICS: tuple[str, ...] = (
    "launch-migrate",
    "launch-only",
    "multistage",
    "literal-multistage",
    "local-search",
)

# The thesis gives none of these. They make both the servers and the delay bounds turn requests
# away, since otherwise neither sharing nor migration has anything to gain.
_WORKLOAD = Workload(
    min_mbps=10, max_mbps=120, min_delay_ms=15, max_delay_ms=40, chain=3, sharing="shared"
)
_SERVER_MHZ = (600, 1200)
#: How many requests are offered before a single slot, to give it instances that already run.
_EARLIER = 10


class Scale(NamedTuple):
    """The points on each axis. Loads and capacities are the same at every scale."""

    requests: tuple[int, ...]
    switches: tuple[int, ...]
    slots: tuple[int, ...]
    trials: int
    time_limit_s: float


FULL = Scale(
    requests=(40, 60, 80, 100, 120, 140, 160),
    switches=(100, 200, 300, 400, 500, 600),
    slots=(50, 100, 150, 200),
    trials=30,
    time_limit_s=60,
)
QUICK = Scale(requests=(40, 100, 160), switches=(100, 300), slots=(4, 10), trials=3, time_limit_s=3)


class Load(NamedTuple):
    """Exactly `requests` in one slot, or a Poisson number with that mean in each of `slots`."""

    topology: str | int
    requests: int
    slots: int | None = None


@dataclass(frozen=True)
class Scaling:
    """One policy under one load, admitting as many requests as it can."""

    load: Load
    policy: str
    time_limit_s: float

    def measure(self, seed: int) -> Measures:
        _warm_up(self.policy)
        settings = Settings(
            scaling_policy=self.policy, objective="count", time_limit_s=self.time_limit_s
        )
        run = _slot_by_slot if self.load.slots else _one_slot
        return run(*instance(self.load, seed), settings)


def _one_slot(network: Network, demands: list[Demand], settings: Settings) -> Measures:
    # The baseline places the earlier requests, so that every policy starts from the same state.
    engine = Engine(network, Settings(scaling_policy="multistage"))
    engine.admit_together(demands[:_EARLIER])
    engine.settings = settings
    before, started = numbers(engine.ledger), time.process_time()
    decided = engine.admit_together(demands[_EARLIER:])
    seconds = time.process_time() - started
    admitted = sum(not isinstance(outcome, Reason) for outcome in decided.outcomes.values())
    measures = {
        "admitted": admitted,
        "cost": account(engine.ledger, before, decided.migrations).total,
        "migrations": len(decided.migrations),
        "cpu_ms": 1000 * seconds,
    }
    if decided.bound is not None:
        measures["unproven"] = decided.bound - admitted
    return measures


def _slot_by_slot(network: Network, demands: list[Demand], settings: Settings) -> Measures:
    run = simulate(network, demands, settings)
    return {
        "admitted": run.admitted,
        "cost": run.total_cost,
        "migrations": sum(len(costs.migrations) for _, _, costs in run.costs),
        **effort(run, run.admitted),
    }


@cache
def _warm_up(policy: str) -> None:
    """Keep imports and compilation out of the times. Two servers fill, so every step is reached."""
    _one_slot(*instance(Load(20, 20), 0), Settings(scaling_policy=policy, time_limit_s=1))


@lru_cache(maxsize=2)
def instance(load: Load, seed: int) -> tuple[Network, list[Demand]]:
    """A trial's network and requests. For a single slot, `_EARLIER` extra requests come first."""
    network = with_functions(chain_network(load.topology, seed, mhz=_SERVER_MHZ), SHARED_FUNCTIONS)
    fields = dict(_WORKLOAD, seed=seed, count=_EARLIER + load.requests)
    if load.slots:
        fields |= {"count": load.requests, "max_slots": 10}
    return network, arrivals(network, Workload.parse(fields), load.slots)


def plan(full: bool) -> Plan:
    """The chapter's figures, at the thesis's scale or at one that takes minutes."""
    scale = FULL if full else QUICK
    panels = partial(compare, partial(Scaling, time_limit_s=scale.time_limit_s), _METRICS)
    real = panels(
        GEANT, "Requests", {n: Load(GEANT, n) for n in scale.requests}, ("optimal", *_HEURISTICS)
    )
    sizes = panels(
        "Barabási-Albert", "Switches", {n: Load(n, 100) for n in scale.switches}, _HEURISTICS
    )
    online = panels(GEANT, "Slots", {n: Load(GEANT, 30, n) for n in scale.slots}, _HEURISTICS)
    figures = [
        Figure("fig4.6", "Shared chains in one slot", real, 3),
        Figure("fig4.7", "100 shared chains by network size", sizes),
        Figure("fig4.8", "Shared chains slot by slot", online),
    ]
    note = (
        f"1 to {scale.slots[-1]} slots of shared chains, with {scale.time_limit_s:g} s for each ILP"
    )
    return Plan(figures, scale.trials, note)
