"""What `priced` carries, against the offline bound and against the thesis's policies.

Capacities and rates are the thesis's, and all policies build trees by the default method. With a
horizon, there are 50,000 requests and none leaves. Otherwise arrivals are Poisson, stays are 1 to
100 slots, and a run lasts six mean stays from an empty network.

Here load 1 offers as many requests at a time as `shortest` holds when it is saturated: it is given
250, 500, 1,000 and so on, none of which leaves, until it rejects half. After the hot pairs shift,
only the last quarter of the run counts.

By default each measurement takes a few networks of the grid. SLUICE_GRID=full takes them all,
and SLUICE_SEED draws other networks and workloads.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from statistics import mean
from typing import Any, NamedTuple

from algorithms.routing.bound import upper_bound
from algorithms.settings import Settings
from benchmarks.report import Result, first_seed
from netmodel.demand import Demand
from netmodel.generators import waxman, with_random_capacities
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.networks import load_network
from sluice.simulator import Simulation, simulate

#: Requests stay 1 to this many slots, and a run lasts this many mean stays.
MAX_SLOTS, STAYS = 100, 6
LOADS = (0.25, 0.5, 1.0, 2.0)


class Case(NamedTuple):
    """A Waxman graph, or GÉANT if `switches` is 0, and a variant of the thesis's parameters."""

    switches: int
    degree: int = 4
    variant: str = "plain"

    def __str__(self) -> str:
        graph = f"Waxman {self.switches}/{self.degree}" if self.switches else "GÉANT"
        return graph if self.variant == "plain" else f"{graph} {self.variant}"

    def network(self) -> Network:
        """The graph, with capacities drawn as in the thesis."""
        seed = self._seed()
        graph = (
            waxman(self.switches, self.degree, seed)
            if self.switches
            else load_network("zoo:Geant2012")
        )
        tcam = (50, 500) if self.variant == "small tables" else (500, 5000)
        return with_random_capacities(graph, seed, tcam=tcam)

    def demands(self, network: Network, **fields: Any) -> list[Demand]:
        """A workload, half of it between five pairs if the variant is skewed."""
        skew = 0.5 if self.variant == "skewed" else 0.0
        return generate(network, Workload(seed=self._seed(), skew=skew, **fields))

    def _seed(self) -> int:
        return first_seed() + self.switches + self.degree


def _cases(*sample: Case, variants: Sequence[str] = ()) -> Sequence[Case]:
    if os.environ.get("SLUICE_GRID") != "full":
        return sample
    graphs = [(0, 4), *product(range(50, 251, 50), (4, 10))]
    return [Case(*g, v) for g in graphs for v in variants or ("plain", "small tables", "skewed")]


def _listed(ratios: dict[Any, float]) -> str:
    return "; ".join(f"{case} {ratio:.3f}" for case, ratio in ratios.items())


def _by_size(what: str, run: Simulation) -> Result:
    shares = (
        f"{size.min_mbps:g}-{size.max_mbps:g} Mbit/s {size.admitted / size.offered:.0%}"
        for size in run.acceptance_by_size()
    )
    return Result(f"Acceptance, {what}", run.admitted / len(run.demands), detail=", ".join(shares))


def _with_horizon() -> Iterator[Result]:
    ratios = {}
    for case in _cases(
        Case(0), Case(50, 10), Case(100, 4, "skewed"), Case(150, 10, "small tables"), Case(250)
    ):
        network = case.network()
        demands = case.demands(network, count=50_000)
        settings = Settings(policy="priced", horizon=len(demands))
        run = simulate(network, demands, settings)
        ratios[case] = run.value / upper_bound(network, demands, settings)
        yield _by_size(f"priced with a horizon, {case}", run)
    yield Result(
        "With a horizon, share of the bound", mean(ratios.values()), 0.9, detail=_listed(ratios)
    )


def _capacity(case: Case, network: Network, multicast: float) -> int:
    """How many requests the network holds at once: `shortest`'s count when it is saturated.

    It is offered twice as many each time, until it rejects half of them.
    """
    count = 250
    while True:
        demands = case.demands(network, count=count, multicast=multicast)
        held = simulate(network, demands, Settings(policy="shortest", tree="spt")).admitted
        if held <= count / 2:
            return held
        count *= 2


def _with_departures(
    case: Case, loads: Iterable[float], multicast: float = 0.0, shift: bool = False
) -> Iterator[tuple[float, Simulation, Simulation, Simulation]]:
    """Each load, with the runs of `priced`, `shortest` and `exponential`."""
    network = case.network()
    capacity = _capacity(case, network, multicast)
    for load in loads:
        demands = case.demands(
            network,
            count=round(load * capacity * STAYS),
            per_slot=load * capacity / ((1 + MAX_SLOTS) / 2),
            max_slots=MAX_SLOTS,
            multicast=multicast,
            shift=shift,
        )
        yield (
            load,
            simulate(network, demands, Settings(policy="priced")),
            simulate(network, demands, Settings(policy="shortest")),
            simulate(network, demands, Settings(policy="exponential")),
        )


def _unicast() -> Iterator[Result]:
    near, heavy, worst, slower = {}, {}, {}, []
    for case in _cases(
        Case(0),
        Case(50, 4, "skewed"),
        Case(50, 10, "small tables"),
        Case(100, 4, "small tables"),
        Case(200, 4, "small tables"),
    ):
        for load, priced, shortest, exponential in _with_departures(case, LOADS):
            worst[f"{case} at {load:g}"] = priced.value / max(shortest.value, exponential.value)
            slower.append(priced.seconds / exponential.seconds)
            if load == 2:
                heavy[case] = priced.value / shortest.value
            if load == 1:
                near[case] = priced.value / shortest.value
                yield _by_size(f"priced at load 1, {case}", priced)
                yield _by_size(f"shortest at load 1, {case}", shortest)
    yield Result("At load 1, times shortest", mean(near.values()), detail=_listed(near))
    yield Result("At load 2, times shortest", mean(heavy.values()), detail=_listed(heavy))
    yield Result(
        "At the worst load, times the better rival", min(worst.values()), 0.99, None, _listed(worst)
    )
    yield Result("CPU time to decide, book and learn, times exponential's", mean(slower))


def _last_quarter(run: Simulation) -> int:
    start = run.demands[len(run.demands) * 3 // 4].slot
    return sum(demand.kbps for demand in run.carried() if demand.slot >= start)


def _shift() -> Iterator[Result]:
    ratios = {
        case: _last_quarter(priced) / max(map(_last_quarter, rivals))
        for case in _cases(Case(50, 4, "skewed"), variants=["skewed"])
        for _, priced, *rivals in _with_departures(case, [1], shift=True)
    }
    what = "Last quarter after a shift, times the better rival"
    yield Result(what, min(ratios.values()), 0.99, detail=_listed(ratios))


def _multicast() -> Iterator[Result]:
    ratios = {
        case: priced.value / exponential.value
        for case in _cases(Case(0), Case(50, 10, "small tables"), Case(100))
        for _, priced, _, exponential in _with_departures(case, [2], multicast=1.0)
    }
    what = "Multicast at load 2, times Algorithm 2.2 with the same trees"
    yield Result(what, mean(ratios.values()), 1.15, detail=_listed(ratios))


def run() -> Iterable[Result]:
    """Every policy gets the same requests, and carried bandwidth is compared."""
    for measure in (_with_horizon, _unicast, _shift, _multicast):
        yield from measure()
