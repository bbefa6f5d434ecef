"""What the trials of a sweep have found, as columns of numbers and as notices."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from netmodel.errors import some_of
from sluice.sweeps.grid import Contender, Sweep
from sluice.sweeps.metrics import BOUNDS, BY_SIZE, Asked
from sluice.trials.runner import Results

#: A value for each seed, or None where a trial has none.
Samples = Sequence[float | None]


class Column(NamedTuple):
    """One of a metric's numbers. `part` is a key of the user's, "share", or a class of rates."""

    asked: Asked
    part: str | int = ""

    @property
    def name(self) -> str:
        """Its name in the CSV files."""
        if isinstance(self.part, int):
            low, high = rates_of(self.part)
            return f"blocking_{low}_to_{high}_mbps"
        if not self.part:
            return self.asked.column
        return f"{self.asked.column}{'_' if self.asked.metric in BOUNDS else '.'}{self.part}"


def rates_of(power: int) -> tuple[str, str]:
    """The Mbit/s at which a class of rates begins, and those at which the next does."""
    return f"{2**power:.10g}", f"{2 ** (power + 1):.10g}"


class Findings:
    """A sweep with its results."""

    def __init__(self, sweep: Sweep, results: Results) -> None:
        self.sweep, self._results = sweep, results
        self.columns = [column for asked in sweep.metrics for column in self._columns(asked)]

    def _columns(self, asked: Asked) -> list[Column]:
        contenders = (contender for place in self.sweep.grid for contender in place.contenders)
        trials = (trial for contender in contenders for trial in self._results[contender.study])
        parts: Iterable[str | int] = [""]
        if asked.metric in BOUNDS:
            parts = ["", "share"]
        elif asked.metric == BY_SIZE:
            parts = sorted({power for trial in trials for power, _ in trial[BY_SIZE]})
        elif asked.code is not None:
            parts = dict.fromkeys(key for trial in trials for key in trial[asked.key]) or [""]
        return [Column(asked, part) for part in parts]

    def samples(self, contender: Contender, column: Column) -> Samples:
        """A column's value in each trial of a policy."""
        asked, trials = column.asked, self._results[contender.study]
        if asked.metric in BOUNDS:
            bounds = [t[asked.metric] for t in self._results[contender.bounds[asked.metric]]]
            if not column.part:
                return bounds
            reached = [trial[BOUNDS[asked.metric][1]] for trial in trials]
            return [r / bound if bound else None for r, bound in zip(reached, bounds, strict=True)]
        if asked.metric == BY_SIZE or asked.code is not None:
            return [dict(trial[asked.key]).get(column.part) for trial in trials]
        return [trial[asked.key] for trial in trials]

    def notices(self, contender: Contender) -> list[list[str]]:
        """For each trial of a policy, a sentence about each policy that it never called."""
        trials = self._results[contender.study]
        return [list(dict.fromkeys([*contender.notices, *trial["notices"]])) for trial in trials]

    def is_mislabelled(self, contender: Contender) -> bool:
        """Whether a policy that its label stands for was never called in some trial."""
        flags = tuple(f"--{setting.replace('_', '-')} " for setting in contender.named)
        return any(n.startswith(flags) for notices in self.notices(contender) for n in notices)


def notices_of(sweep: Sweep, results: Results | None = None) -> dict[str, str]:
    """Each distinct notice, with a line that also names its workloads."""
    workloads: dict[str, dict[str, None]] = {}
    for place in sweep.grid:
        for contender in place.contenders:
            trials = results[contender.study] if results else []
            for notice in [*contender.notices, *(n for t in trials for n in t["notices"])]:
                workloads.setdefault(notice, {})[place.workload.label] = None
    return {n: f"Under {some_of(list(labels))}: {n}" for n, labels in workloads.items()}
