"""The rows of a sweep's two CSV files."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from algorithms.settings import Settings
from netmodel.workloads import Workload
from sluice.sweeps.cells import RunFlags
from sluice.sweeps.grid import PARAM, Choice, Contender, Place
from sluice.sweeps.metrics import BOUNDS, LABELS
from sluice.sweeps.results import Findings, Samples
from sluice.trials.summary import Row, estimate, ratio, rounded

_TAKEN = {
    *("network", "workload", "requests", "notice", "sluice_version"),
    *Workload.model_fields,
    *RunFlags.model_fields,
    *Settings.model_fields,
    *LABELS,
    *(f"{bound}_share" for bound in BOUNDS),
}


def is_taken(name: str) -> bool:
    """Whether a column of Sluice's may have this name."""
    return name in _TAKEN or name.startswith(PARAM)


def summary_rows(findings: Findings) -> Iterator[Row]:
    """A row for each cell and column. Ratios are to the first policy, seed by seed."""
    for place, contender, keys, flags in _cells(findings):
        notices = dict.fromkeys(n for notices in findings.notices(contender) for n in notices)
        for column in findings.columns:
            ours = findings.samples(contender, column)
            numbers = _numbers(ours, findings.samples(place.contenders[0], column))
            yield keys | {"metric": column.name} | numbers | flags | {"notice": " ".join(notices)}


def trial_rows(findings: Findings) -> Iterator[Row]:
    """A row for each cell and seed."""
    for _, contender, keys, flags in _cells(findings):
        samples = {column.name: findings.samples(contender, column) for column in findings.columns}
        notices = findings.notices(contender)
        for i, seed in enumerate(findings.sweep.seeds):
            numbers = {name: values[i] for name, values in samples.items()}
            yield keys | {"seed": seed} | numbers | flags | {"notice": " ".join(notices[i])}


def _numbers(ours: Samples, first: Samples) -> Row:
    values = [value for value in ours if value is not None]
    pairs = [(a, b) for a, b in zip(ours, first, strict=True) if a is not None and b is not None]
    share = ratio([a for a, _ in pairs], [b for _, b in pairs])
    return {"trials": len(values)} | rounded(estimate(values) if values else None, share)


def _cells(findings: Findings) -> Iterator[tuple[Place, Contender, Row, Row]]:
    """Each cell, with the columns that come before its numbers and those that come after."""
    grid = findings.sweep.grid
    workload_fields = _stated(place.workload for place in grid)
    policy_fields = _stated(contender.policy for contender in grid[0].contenders)
    for place in grid:
        names = {"network": place.network.label, "workload": place.workload.label}
        workload = {field: _value(place.workload, field) for field in workload_fields}
        for contender in place.contenders:
            flags = {f: _value(contender.policy, f) for f in policy_fields if f != "policy"}
            yield place, contender, names | {"policy": contender.policy.label} | workload, flags


def _stated(choices: Iterable[Choice]) -> list[str]:
    return list(dict.fromkeys(field for choice in choices for field in choice.stated))


def _value(choice: Choice, field: str) -> Any:
    value = choice.flags.get(field)
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return json.dumps(value) if isinstance(value, list | dict) else value
