"""A grid of networks, workloads and policies: its cells, its tables and its figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

from algorithms.engine import warm_up
from algorithms.settings import Settings
from netmodel.demand import Demand
from netmodel.errors import SluiceError
from netmodel.files.text import collecting_notices
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.experiments.figure import Cell, Figure, Measures, Metric, Panel
from sluice.experiments.runner import Results
from sluice.experiments.summary import Row, estimate, ratio, rounded
from sluice.experiments.supplies import Supplies, fetch
from sluice.networks import load_network
from sluice.simulator import Simulation, simulate, to_demands

#: In a generated network's name, it stands for each trial's seed.
SEED = "{seed}"
Flags = tuple[tuple[str, Any], ...]

#: Each metric's label, and how it is measured.
METRICS: dict[str, tuple[str, Callable[[Simulation], float]]] = {
    "admitted": ("Requests admitted", lambda run: run.admitted),
    "acceptance": ("Share admitted", lambda run: run.admitted / max(1, len(run.demands))),
    "carried_mbps": ("Carried (Mbit/s)", lambda run: run.carried_mbps),
    "revenue": ("Revenue", lambda run: run.revenue),
    "value": ("Value under the objective", lambda run: run.value),
    "cost": ("Cost of shared instances", lambda run: run.total_cost),
    "preempted": ("Requests pre-empted", lambda run: len(run.preempted)),
    "cpu_s": ("CPU time (s)", lambda run: run.seconds),
}
_MOST_PANELS = 12


@dataclass(frozen=True)
class Study:
    """One policy, workload and network. Its cache key depends on content, not on `label`."""

    #: A key among the supplies, or a name with `SEED` in it.
    network: str
    #: A key among the supplies, or the flags of a workload.
    requests: str | Flags
    settings: Flags
    #: A digest of the policy's files, if it is the user's own.
    code: str
    label: str = field(repr=False, compare=False)

    @property
    def instance(self) -> tuple[str, str | Flags]:
        """Equal for cells that differ only in their policy."""
        return self.network, self.requests

    def measure(self, seed: int) -> Measures:
        try:
            network, demands = _instance(*self.instance, seed)
            settings = Settings.parse(dict(self.settings))
            _warm_up(settings.tree, any(demand.chain for demand in demands))
            run = simulate(network, demands, settings)
        except SluiceError as error:
            raise SluiceError(f"{self.label}, seed {seed}: {error}") from None
        return {name: measure(run) for name, (_, measure) in METRICS.items()}


@cache
def _warm_up(tree: str, chains: bool) -> None:
    warm_up(Settings.parse({"tree": tree}), chains)


@lru_cache(maxsize=2)
def _instance(key: str, requests: str | Flags, seed: int) -> tuple[Network, list[Demand]]:
    with collecting_notices():  # drop them: they were shown when the sweep file was read
        network = load_network(key.replace(SEED, str(seed))) if SEED in key else fetch(key)
    if isinstance(requests, str):
        return network, to_demands(network, fetch(requests))
    workload = Workload.parse(dict(requests, seed=seed))
    series = fetch(workload.matrices) if workload.matrices else None  # a key among the supplies
    with collecting_notices():
        return network, generate(network, workload, series)


class Choice(NamedTuple):
    """A workload or a policy. Those differing only in the numeric flag `axis` share a `family`."""

    label: str
    flags: Mapping[str, Any]
    family: str
    axis: str | None


class Place(NamedTuple):
    """A network and a workload: one row of the grid, with a cell for each policy."""

    network: str
    workload: Choice


@dataclass(frozen=True)
class Sweep:
    """`grid` has, for each network and workload, the cell of each policy by its label."""

    grid: Sequence[tuple[Place, Mapping[str, Study]]]
    seeds: Sequence[int]
    metrics: Sequence[str]
    supplies: Supplies

    def cells(self) -> Iterator[Cell]:
        """Every cell."""
        return (cell for _, policies in self.grid for cell in policies.values())

    @cached_property
    def _columns(self) -> Row:
        return {name: None for place, _ in self.grid for name in place.workload.flags}

    def _keys(self, place: Place, policy: str) -> Row:
        names = {"network": place.network, "workload": place.workload.label, "policy": policy}
        return {**names, **self._columns, **place.workload.flags}

    def summary(self, results: Results) -> Iterator[Row]:
        """A row for each cell and metric. Ratios are to the first policy, seed by seed."""
        for place, policies in self.grid:
            first = results[next(iter(policies.values()))]
            for policy, cell in policies.items():
                keys = self._keys(place, policy)
                for metric in self.metrics:
                    ours, theirs = ([m[metric] for m in runs] for runs in (results[cell], first))
                    numbers = rounded(estimate(ours), ratio(ours, theirs))
                    yield keys | {"metric": metric, "trials": len(ours)} | numbers

    def trials(self, results: Results) -> Iterator[Row]:
        """A row for each cell and seed."""
        for place, policies in self.grid:
            for policy, cell in policies.items():
                keys = self._keys(place, policy)
                for seed, measures in zip(self.seeds, results[cell], strict=True):
                    yield keys | {"seed": seed} | {name: measures[name] for name in self.metrics}

    def figures(self) -> Iterator[Figure]:
        """For each metric, a curve for each policy: along a workload's axis, or else by network."""
        networks = list(dict.fromkeys(place.network for place, _ in self.grid))
        plots: dict[tuple[str, str | None], dict[str, dict[float, Cell]]] = {}
        for (network, workload), policies in self.grid:
            axis = workload.axis
            title = ", ".join(filter(None, (network, workload.family))) if axis else workload.label
            x = workload.flags[axis] if axis else networks.index(network)
            for policy, cell in policies.items():
                plots.setdefault((title, axis), {}).setdefault(policy, {})[x] = cell
        for name in self.metrics:
            metric = Metric(name, METRICS[name][0])
            panels = [
                Panel(title, axis or "network", metric, curves, () if axis else networks)
                for (title, axis), curves in plots.items()
            ]
            for page, start in enumerate(range(0, len(panels), _MOST_PANELS), 1):
                file = f"{name}-{page}" if page > 1 else name
                yield Figure(file, metric.label, panels[start : start + _MOST_PANELS], 3)
