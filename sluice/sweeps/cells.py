"""The cells of a sweep, which workers measure: a policy's run, and a bound on any policy's."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

from algorithms.engine import warm_up
from algorithms.routing.bound import fluid_bound, upper_bound
from algorithms.settings import Settings
from netmodel.conditions import Conditions
from netmodel.demand import Demand
from netmodel.errors import SluiceError
from netmodel.files.text import collecting_notices
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.networks import SEED, load_network
from sluice.simulator import Run, to_demands
from sluice.simulator.span import span_of
from sluice.sweeps.metrics import Asked, measures_of
from sluice.trials.cell import Measures
from sluice.trials.supplies import fetch

Flags = tuple[tuple[str, Any], ...]


class RunFlags(Conditions):
    """The flags of `sluice simulate` that belong to neither the requests nor the policy."""

    jointly: bool = False


@dataclass(frozen=True)
class _Scene:
    """What every policy of a row meets. A cell's cache key depends on content, not on `label`."""

    #: A key among the supplies, or a name with `SEED` in it.
    network: str
    #: A key among the supplies, or the flags of a workload.
    requests: str | Flags
    #: The fields of `RunFlags`, with a key among the supplies for `events`.
    conditions: Flags
    settings: Flags
    label: str = field(repr=False, compare=False)

    @property
    def instance(self) -> tuple[str, str | Flags]:
        """Equal for cells that have the same network and requests."""
        return self.network, self.requests

    def _conditions(self, seed: int) -> RunFlags:
        flags: dict[str, Any] = dict(self.conditions, failure_seed=seed)
        if "events" in flags:
            flags["events"] = fetch(flags["events"])
        return RunFlags.parse(flags)

    @contextmanager
    def _named(self, seed: int) -> Iterator[None]:
        try:
            yield
        except SluiceError as error:
            raise SluiceError(f"{self.label}, seed {seed}: {error}") from None


@dataclass(frozen=True)
class Study(_Scene):
    """One policy, workload and network."""

    #: As JSON, which can be hashed whatever it holds.
    params: str
    #: A digest of the files of the user's policies.
    code: str
    #: They are not in the cache key, so a saved trial serves for any that it has.
    metrics: tuple[Asked, ...] = field(repr=False)

    @property
    def needs(self) -> list[str]:
        """The measures that a saved trial must have."""
        return [asked.key for asked in self.metrics]

    def measure(self, seed: int) -> Measures:
        with self._named(seed):
            network, demands = _instance(*self.instance, seed)
            settings = Settings.parse(dict(self.settings, params=json.loads(self.params)))
            conditions = self._conditions(seed)
            _warm_up(settings.tree, any(demand.chain for demand in demands))
            run = Run(network, demands, settings, conditions.jointly, conditions).finish()
            return {"notices": list(run.notices), **measures_of(run, self.metrics)}


@dataclass(frozen=True)
class Bound(_Scene):
    """What no policy can beat. It is a cell of its own, so that the policies of a row share it."""

    metric: str

    def measure(self, seed: int) -> Measures:
        with self._named(seed):
            network, demands = _instance(*self.instance, seed)
            settings = Settings.parse(dict(self.settings))
            span = span_of(demands, self._conditions(seed))
            if self.metric == "fluid_bound":
                return {self.metric: fluid_bound(network, demands, *span.measured, settings)}
            counted = list(filter(span.counts, demands))
            return {self.metric: upper_bound(network, counted, settings)}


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
