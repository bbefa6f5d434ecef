"""Figures 5.3 to 5.7: revenue from requests for replicas (section 5.7).

Servers, functions and replicas are the thesis's, and a request has no traffic. The thesis gives no
payments: here they are uniform from 1 to 100, whatever the request's size. `greedy` takes requests
as they come, and has filled the servers after about 55. `pairs` earns less than Algorithm 5.1
because a pair holds only what its smaller server does.

Figure 5.7 is flat. The threshold declines a request whose weights exceed K = 10 times its payment.
At α = 2K, five replicas of the smallest function on full servers weigh 5 × 19 / 40 = 2.4, and the
thesis's proof assumes payments of at least 1, so no request is ever declined. At 32K only payments
under 4 can be, and α does not change which servers are lightest.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

from algorithms.settings import Settings
from netmodel.demand import Demand
from netmodel.generators import barabasi_albert, random_functions, with_functions, with_servers
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.experiments.comparison import TIME, compare, effort
from sluice.experiments.figure import Figure, Measures, Metric, Panel, Plan
from sluice.simulator import simulate

_REVENUE = Metric("revenue", "Total revenue")
_METRICS = {
    "Revenue": _REVENUE,
    "Normalized revenue": Metric("per_request", "Revenue per admitted request"),
    "Time": TIME,
}

_SWITCHES_PER_SERVER = 10
_SERVER_MHZ = (2000, 4000)
_FUNCTIONS = 20
#: The thesis does not give the one size of Figure 5.5. This is the middle of the others' range.
_UNIFORM_MHZ = (220, 220)


class Scale(NamedTuple):
    """The points on each axis. Loads and capacities are the thesis's at every scale."""

    requests: tuple[int, ...]
    servers: tuple[int, ...]
    standbys: tuple[int, ...]
    powers: tuple[int, ...]
    trials: int
    time_limit_s: float


FULL = Scale(
    requests=tuple(range(100, 1001, 100)),
    servers=(10, 20, 30, 40, 50),
    standbys=(1, 2, 3, 4),
    powers=(1, 2, 3, 4, 5),
    trials=30,
    time_limit_s=60,
)
QUICK = Scale(
    requests=(100, 400, 1000),
    servers=(10, 20, 40),
    standbys=(1, 2, 4),
    powers=(1, 3, 5),
    trials=3,
    time_limit_s=2,
)


class Load(NamedTuple):
    """Requests for one function each. `replicas` counts the primary, and `mhz` is a function's."""

    requests: int
    servers: int = 10
    replicas: tuple[int, int] = (1, 5)
    mhz: tuple[int, int] = (40, 400)


@dataclass(frozen=True)
class Replicas:
    """One policy under one load, with α = 2^alpha_power · K."""

    load: Load
    policy: str = "exponential"
    alpha_power: int = 1
    threshold: bool = True
    time_limit_s: float = 1

    def measure(self, seed: int) -> Measures:
        _warm_up(self.policy)
        settings = Settings(
            replica_policy=self.policy,
            objective="revenue",
            replica_alpha=2.0**self.alpha_power * self.load.servers,
            replica_threshold=None if self.threshold else math.inf,
            time_limit_s=self.time_limit_s,
        )
        run = simulate(*instance(self.load, seed), settings)
        per_request = run.value / max(run.admitted, 1)
        return {"revenue": run.value, "per_request": per_request, **effort(run, run.value)}


@cache
def _warm_up(policy: str) -> None:
    """Keep imports and compilation out of the times. The load suits `pairs` and `uniform` too."""
    load = Load(40, 4, (2, 2), _UNIFORM_MHZ)
    simulate(*instance(load, 0), Settings(replica_policy=policy, time_limit_s=1))


@lru_cache(maxsize=2)
def instance(load: Load, seed: int) -> tuple[Network, list[Demand]]:
    """A trial's network and requests. A longer run begins with the requests of a shorter one."""
    graph = barabasi_albert(load.servers * _SWITCHES_PER_SERVER, seed=seed)
    network = with_functions(
        with_servers(graph, load.servers, seed, _SERVER_MHZ),
        random_functions(_FUNCTIONS, seed, load.mhz),
    )
    fewest, most = load.replicas
    workload = Workload(count=load.requests, seed=seed, min_replicas=fewest, max_replicas=most)
    return network, generate(network, workload)


def plan(full: bool) -> Plan:
    """The chapter's figures, at the thesis's scale or at one that takes minutes."""
    scale = FULL if full else QUICK
    most = scale.requests[-1]
    general = _against_optimal(scale, Load(most), "greedy")
    pairs = _against_optimal(scale, Load(most, replicas=(2, 2)), "pairs")
    uniform = _against_optimal(scale, Load(most, mhz=_UNIFORM_MHZ), "uniform")
    standbys = {f"up to {n} standbys": Replicas(Load(most, 20, (1, n + 1))) for n in scale.standbys}
    by_servers: dict[str, dict[float, Replicas]] = {
        label: {k: Replicas(cell.load._replace(servers=k)) for k in scale.servers}
        for label, cell in standbys.items()
    }
    control = {
        "no threshold": Replicas(Load(most), threshold=False),
        "threshold K": Replicas(Load(most)),
    }
    bases = {f"α = {2**power}K": Replicas(Load(most), alpha_power=power) for power in scale.powers}

    def revenue(title: str, cells: Mapping[str, Replicas]) -> Panel:
        return Panel(title, "Requests", _REVENUE, _by_requests(scale, cells))

    figures = [
        Figure("fig5.3", "Revenue with up to four standbys", general),
        Figure("fig5.4", "Revenue with one standby each", pairs),
        Figure("fig5.5", "Revenue with functions of one size", uniform),
        Figure(
            "fig5.6",
            "Algorithm 5.1 by standbys and servers",
            [
                revenue("20 servers", standbys),
                Panel(f"{most:,} requests", "Servers", _REVENUE, by_servers),
            ],
        ),
        Figure(
            "fig5.7",
            "Algorithm 5.1 by threshold and α",
            [revenue("Admission control", control), revenue("Base of the weights", bases)],
        ),
    ]
    note = f"up to {most:,} requests for replicas, with {scale.time_limit_s:g} s for each ILP"
    return Plan(figures, scale.trials, note)


def _by_requests(scale: Scale, cells: Mapping[str, Replicas]) -> dict[str, dict[float, Replicas]]:
    return {
        label: {n: replace(cell, load=cell.load._replace(requests=n)) for n in scale.requests}
        for label, cell in cells.items()
    }


def _against_optimal(scale: Scale, load: Load, policy: str) -> list[Panel]:
    """The ILP, Algorithm 5.1, one more of the thesis's policies, and the default."""

    def cell(load: Load, policy: str) -> Replicas:
        return Replicas(load, policy, time_limit_s=scale.time_limit_s if policy == "optimal" else 1)

    loads: dict[float, Load] = {n: load._replace(requests=n) for n in scale.requests}
    policies: list[str] = ["optimal", "exponential", policy, "packing"]
    return compare(cell, _METRICS, "", "Requests", loads, policies)
