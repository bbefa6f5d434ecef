"""What a sweep can measure of a run: Sluice's metrics, and the user's own."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from algorithms.user_code import PolicyError, blaming, load
from netmodel.decision import Reason
from netmodel.errors import quote
from netmodel.units import to_mbps
from sluice.simulator import Simulation

#: The metrics that are one number: each one's label, and how it is measured.
NUMBERS: dict[str, tuple[str, Callable[[Simulation], float]]] = {
    "admitted": ("Requests admitted", lambda run: run.admitted),
    "acceptance": ("Share of requests admitted", lambda run: run.admitted / max(1, run.offered)),
    "carried_mbps": ("Sum of admitted rates (Mbit/s)", lambda run: run.carried_mbps),
    "mean_mbps": ("Mean traffic (Mbit/s)", lambda run: run.mean_mbps),
    "revenue": ("Revenue", lambda run: run.revenue),
    "value": ("Value under the objective", lambda run: run.value),
    "cost": ("Cost of shared instances", lambda run: run.total_cost),
    "preempted": ("Requests pre-empted", lambda run: len(run.preempted)),
    "utilisation": ("Mean link utilisation", lambda run: run.utilisation),
    "hops": ("Mean route length (links)", lambda run: run.mean_hops),
    "fairness": ("Fairness (Jain's index)", lambda run: run.fairness),
    "availability": ("Availability", lambda run: run.availability()),
    "cpu_s": ("CPU time (s)", lambda run: run.seconds),
}
#: Each bound: the label of the share of it that is reached, and the metric that it bounds.
BOUNDS = {
    "bound": ("Share of the offline bound", "value"),
    "fluid_bound": ("Share of the fluid bound", "mean_mbps"),
}
BY_SIZE = "blocking_by_size"
LABELS = {name: label for name, (label, _) in (NUMBERS | BOUNDS).items()}
LABELS[BY_SIZE] = "Share of requests blocked"


class Asked(NamedTuple):
    """A metric of a sweep."""

    #: One of `LABELS`, or `MODULE:NAME`.
    metric: str
    #: What the user calls it, if anything.
    name: str | None = None
    #: A digest of its files, if it is the user's own.
    code: str | None = None

    @property
    def key(self) -> str:
        """Where a trial keeps it. That changes with the user's code, so none is ever stale."""
        return self.metric if self.code is None else f"{self.metric} {self.code}"

    @property
    def column(self) -> str:
        """What the CSV files call it."""
        return self.metric if self.code is None else self.name or self.metric


def measures_of(run: Simulation, metrics: Sequence[Asked]) -> dict[str, Any]:
    """Some metrics, and all that cost little, so that asking for those later runs nothing again."""
    # Availability can take as long as a plain run, though not as long as one with failures.
    is_wanted = run.had_failures or any(asked.metric == "availability" for asked in metrics)
    names = [name for name in NUMBERS if name != "availability" or is_wanted]
    measures: dict[str, Any] = {name: NUMBERS[name][1](run) for name in names}
    measures[BY_SIZE] = _blocking_by_size(run)
    own = [asked for asked in metrics if asked.code is not None]
    return measures | {asked.key: _own_measure(asked.metric, run) for asked in own}


def _blocking_by_size(run: Simulation) -> list[tuple[int, float]]:
    """For each n, the share that is rejected of the requests from 2^n to under 2^(n+1) Mbit/s.

    Classes that depend on no draw can be averaged over seeds, and compared between workloads.
    """
    offered, blocked = Counter[int](), Counter[int]()
    for demand, outcome in run.counted:
        if demand.kbps:
            power = math.floor(math.log2(to_mbps(demand.kbps)))
            offered[power] += 1
            blocked[power] += isinstance(outcome, Reason)
    return [(power, blocked[power] / offered[power]) for power in sorted(offered)]


def _own_measure(metric: str, run: Simulation) -> dict[str, float]:
    """The numbers that a user's metric gives, by key, or under "" if it gives just one.

    NaN means that the trial has no such value, and is left out.
    """
    function = load("metric", metric)
    with blaming(metric, metric.partition(":")[0]):
        given = function(run)
        numbers = given if isinstance(given, Mapping) else {"": given}
        if not all(isinstance(n, Real) and not math.isinf(n) for n in numbers.values()):
            raise PolicyError(f"it must give a finite number or a dict of them, not {quote(given)}")
        return {str(key): float(n) for key, n in numbers.items() if not math.isnan(n)}
