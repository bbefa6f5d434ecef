"""Figures 3.6 to 3.11: dedicated service chains (section 3.7).

Capacities, link delays, rates and delay bounds are the thesis's, and `topologies` has the networks.
The thesis gives neither chain lengths nor its functions' demands. Here a chain has one to three of
`netmodel.generators.FUNCTIONS`, which fills GÉANT's servers at a little over 100 requests, as in
the thesis.

Servers then fill long before links, so admitting the smallest chains first, as `min-hop` does, is
nearly optimal. The times in Figure 3.8 are reversed because `cheapest-first` searches again only
for the request that is next in line. `optimal` starts from the plan of `lp-rounding`, and its time
limit is by the clock.
"""

from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import NamedTuple

from algorithms.settings import Settings
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.workloads import Workload
from sluice.experiments.comparison import ADMITTED, TIME, compare, effort
from sluice.experiments.figure import Figure, Measures, Panel, Plan
from sluice.experiments.topologies import GEANT, ISPS, arrivals, chain_network
from sluice.simulator import simulate

_METRICS = {"": ADMITTED, "time": TIME}

#: Algorithm 3.1 is first, so that ratios are to it.
_HEURISTICS: tuple[str, ...] = (
    "cheapest-first",
    "assignment",
    "min-hop",
    "literal-min-hop",
    "lp-rounding",
)
_WITH_OPTIMAL: tuple[str, ...] = ("optimal", *_HEURISTICS)

#: The thesis does not say how long its chains are.
_WORKLOAD = Workload(min_mbps=10, max_mbps=120, min_delay_ms=40, max_delay_ms=400, chain=3)

#: Divides link speeds. At the thesis's speeds, servers fill first and routes hardly matter.
_THINNING = 10


class Scale(NamedTuple):
    """The points on each axis. Loads and capacities are the thesis's at every scale."""

    requests: tuple[int, ...]
    switches: tuple[int, ...]
    slots: tuple[int, ...]
    durations: tuple[int, ...]
    trials: int
    time_limit_s: float


FULL = Scale(
    requests=(40, 60, 80, 100, 120, 140, 160),
    switches=(100, 200, 300, 400, 500, 600),
    slots=(50, 100, 150, 200),
    durations=(5, 10, 15, 20, 25),
    trials=30,
    time_limit_s=60,
)
QUICK = Scale(
    requests=(40, 100, 130, 160),
    switches=(100, 300, 600),
    slots=(10, 30),
    durations=(5, 10, 25),
    trials=3,
    time_limit_s=4,
)


class Load(NamedTuple):
    """Exactly `requests` in one slot, or a Poisson number with that mean in each of `slots`."""

    topology: str | int
    requests: int
    slots: int | None = None
    max_slots: int | None = None
    thinning: int = 1


@dataclass(frozen=True)
class Chains:
    """One policy under one load, admitting as many requests as it can."""

    load: Load
    policy: str
    time_limit_s: float

    def measure(self, seed: int) -> Measures:
        _warm_up(self.policy)
        settings = Settings(
            chain_policy=self.policy, objective="count", time_limit_s=self.time_limit_s
        )
        run = simulate(*instance(self.load, seed), settings)
        return {"admitted": run.admitted, **effort(run, run.admitted)}


@cache
def _warm_up(policy: str) -> None:
    """Keep imports and compilation out of the times. The load must be high to reach every step."""
    simulate(*instance(Load(20, 40), 0), Settings(chain_policy=policy, time_limit_s=1))


@lru_cache(maxsize=2)
def instance(load: Load, seed: int) -> tuple[Network, list[Demand]]:
    """A trial's network and requests. A longer run begins with the requests of a shorter one."""
    network = chain_network(load.topology, seed, load.thinning)
    fields = dict(_WORKLOAD, seed=seed, count=load.requests, max_slots=load.max_slots)
    return network, arrivals(network, Workload.parse(fields), load.slots)


def plan(full: bool) -> Plan:
    """The chapter's figures, at the thesis's scale or at one that takes minutes."""
    scale = FULL if full else QUICK
    panels = partial(compare, partial(Chains, time_limit_s=scale.time_limit_s), _METRICS)

    def one_slot(x_label: str, slots: int | None) -> list[Panel]:
        loads: dict[float, Load] = {n: Load(GEANT, n, slots) for n in scale.requests}
        return panels(GEANT, x_label, loads, _WITH_OPTIMAL)

    def online(topology: str) -> list[Panel]:
        return panels(
            topology, "Slots", {n: Load(topology, 30, n, 10) for n in scale.slots}, _HEURISTICS
        )

    thin = panels(
        f"Links at 1/{_THINNING}",
        "Requests",
        {n: Load(GEANT, n, thinning=_THINNING) for n in (scale.requests[0], scale.requests[-1])},
        _WITH_OPTIMAL,
    )
    horizon = scale.slots[-1]
    sizes = panels(
        "Barabási-Albert", "Switches", {n: Load(n, 160) for n in scale.switches}, _HEURISTICS
    )
    durations = panels(
        f"{GEANT}, {horizon} slots",
        "Longest duration (slots)",
        {n: Load(GEANT, 30, horizon, n) for n in scale.durations},
        _HEURISTICS,
    )
    figures = [
        Figure("fig3.6", "Chains in one slot", one_slot("Requests", None) + thin, 3),
        Figure("fig3.7", "Chains in one slot, Poisson arrivals", one_slot("Mean requests", 1), 3),
        Figure("fig3.8", "160 chains by network size", sizes),
        Figure("fig3.9", "Chains slot by slot", online(GEANT)),
        Figure("fig3.10", "Chains slot by slot on ISP maps", [p for n in ISPS for p in online(n)]),
        Figure("fig3.11", "Chains by duration", durations),
    ]
    note = f"1 to {horizon} slots of chains, with {scale.time_limit_s:g} s for each ILP"
    return Plan(figures, scale.trials, note)
