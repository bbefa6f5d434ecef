"""Figures 2.2 to 2.6: online unicast and multicast (section 2.6).

The thesis does not give the density of its GT-ITM graphs, so these are Waxman graphs of mean degree
4 and 10. Both directions of a link share its capacity. Requests ask for 1 to 50 Mbit/s at every
scale, so at the default one each is ten times as large beside a link. At degree 4, that understates
`priced`, and `exponential` without thresholds.

A multicast request goes to 1% to 15% of the switches, and every policy builds shortest-path trees.
Unless a figure varies them, α = β = 2n and σ = n − 1. In Figure 2.6, requests arrive as a Poisson
process over about 200 slots, and each stays between 1 slot and the maximum.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

from algorithms.engine import warm_up
from algorithms.settings import Settings
from netmodel.demand import Demand
from netmodel.generators import waxman, with_random_capacities
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.experiments.comparison import ADMITTED
from sluice.experiments.figure import Figure, Measures, Metric, Panel, Plan
from sluice.simulator import simulate

_CARRIED = Metric("carried_gbps", "Accumulated bandwidth (Gbit/s)")

_REQUESTS = {"unicast": 50_000, "multicast": 20_000}

# The thesis gives no density, arrival rate or durations. Its chapter 3 runs for 200 slots.
_DEGREES = (4, 10)
_SLOTS = 200
_DURATIONS = (50, 100, 200)

Curves = Mapping[str, Mapping[str, Any]]


class Scale(NamedTuple):
    """Request counts and capacities are both divided by `shrink`, which keeps the load."""

    switches: tuple[int, ...]
    powers: tuple[int, ...]
    trials: int
    shrink: int


FULL = Scale(switches=(50, 100, 150, 200, 250), powers=(1, 2, 3, 4, 5), trials=30, shrink=1)
QUICK = Scale(switches=(50, 150, 250), powers=(1, 3, 5), trials=3, shrink=10)


@dataclass(frozen=True)
class Admission:
    """One policy on a Waxman graph, with α = 2^alpha_power · n and β likewise."""

    switches: int
    degree: int
    shrink: int
    kind: str
    max_slots: int | None = None
    policy: str = "exponential"
    alpha_power: int = 1
    beta_power: int = 1
    thresholds: bool = True

    def measure(self, seed: int) -> Measures:
        _warm_up_once()
        network, demands = _instance(
            self.switches, self.degree, self.shrink, self.kind, self.max_slots, seed
        )
        settings = Settings(
            policy=self.policy,
            tree="spt",
            horizon=None if self.max_slots else len(demands),
            alpha=2.0**self.alpha_power * self.switches,
            beta=2.0**self.beta_power * self.switches,
            sigma=None if self.thresholds else math.inf,
        )
        run = simulate(network, demands, settings)
        return {
            "carried_gbps": run.carried_mbps / 1000,
            "admitted": run.admitted,
            "seconds": run.seconds,
        }


_warm_up_once = cache(warm_up)


@lru_cache(maxsize=2)
def _instance(
    switches: int, degree: int, shrink: int, kind: str, max_slots: int | None, seed: int
) -> tuple[Network, list[Demand]]:
    network = with_random_capacities(
        waxman(switches, degree, seed),
        seed,
        tcam=(500 // shrink, 5000 // shrink),
        mbps=(1000 // shrink, 10_000 // shrink),
    )
    count = _REQUESTS[kind] // shrink
    workload = Workload(
        count=count,
        seed=seed,
        multicast=float(kind == "multicast"),
        per_slot=count / _SLOTS if max_slots else None,
        max_slots=max_slots,
    )
    return network, generate(network, workload)


def plan(full: bool) -> Plan:
    """The chapter's figures, at the thesis's scale or at one that takes minutes."""
    scale = FULL if full else QUICK
    policies: Curves = {name: {"policy": name} for name in ("shortest", "exponential", "priced")}
    thresholds: Curves = {"σ = ∞": {"thresholds": False}, "σ = n − 1": {}}
    durations: Curves = {f"up to {slots} slots": {"max_slots": slots} for slots in _DURATIONS}
    figures = [
        Figure("fig2.2", "Accumulated bandwidth by policy", _both_kinds(scale, policies)),
        Figure("fig2.3", "Algorithm 2.1 (unicast) by α and β", _bases(scale, "unicast"), 3),
        Figure("fig2.4", "Algorithm 2.2 (multicast) by α and β", _bases(scale, "multicast"), 3),
        Figure("fig2.5", "With and without admission thresholds", _both_kinds(scale, thresholds)),
        Figure("fig2.6", "Admissions by duration", _both_kinds(scale, durations, ADMITTED)),
    ]
    note = " or ".join(f"{count // scale.shrink:,} {kind}" for kind, count in _REQUESTS.items())
    note += " requests"
    if scale.shrink > 1:
        note += f"; requests and capacities are both 1/{scale.shrink} of the thesis's"
    return Plan(figures, scale.trials, note)


def _both_kinds(scale: Scale, curves: Curves, metric: Metric = _CARRIED) -> list[Panel]:
    return [
        _panel(scale, kind, degree, kind.capitalize(), curves, metric)
        for degree in _DEGREES
        for kind in _REQUESTS
    ]


def _bases(scale: Scale, kind: str) -> list[Panel]:
    """Vary one of α and β while the other is held at 2n, 8n and 32n."""
    fields = {"α": "alpha_power", "β": "beta_power"}
    return [
        _panel(
            scale,
            kind,
            degree,
            f"{held} = {2**power}n",
            {f"{varied} = {2**p}n": {fields[held]: power, fields[varied]: p} for p in scale.powers},
            _CARRIED,
        )
        for degree in _DEGREES
        for held, varied in ("αβ", "βα")
        for power in (1, 3, 5)
    ]


def _panel(
    scale: Scale, kind: str, degree: int, title: str, curves: Curves, metric: Metric
) -> Panel:
    return Panel(
        f"{title}, mean degree {degree}",
        "Switches",
        metric,
        {
            label: {n: Admission(n, degree, scale.shrink, kind, **fields) for n in scale.switches}
            for label, fields in curves.items()
        },
    )
