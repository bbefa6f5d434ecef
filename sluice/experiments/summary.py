"""Means over trials with their confidence intervals, and the CSV file that holds them."""

import csv
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scipy.special import stdtrit

from sluice.experiments.figure import Figure, Panel
from sluice.experiments.runner import Results
from sluice.spreadsheets import csv_field
from sluice.version import VERSION

Row = dict[str, Any]


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% interval. One sample gives no interval."""

    mean: float
    ci95: float | None


class Point(NamedTuple):
    """One point of a curve. `ratio` is to the first curve, paired by seed to reduce variance."""

    x: float
    trials: int
    value: Estimate
    ratio: Estimate | None


def estimate(samples: Sequence[float]) -> Estimate:
    """The mean of independent samples, with Student's t interval."""
    mean, count = statistics.fmean(samples), len(samples)
    if count < 2:
        return Estimate(mean, None)
    error = statistics.stdev(samples) / math.sqrt(count)
    return Estimate(mean, float(stdtrit(count - 1, 0.975)) * error)


def summarize(panel: Panel, results: Results) -> dict[str, list[Point]]:
    """The points of each of a panel's curves."""
    samples = {
        label: {x: [m[panel.metric.name] for m in results[cell]] for x, cell in curve.items()}
        for label, curve in panel.curves.items()
    }
    first = next(iter(samples.values()))
    return {
        label: [Point(x, len(s), estimate(s), ratio(s, first.get(x))) for x, s in curve.items()]
        for label, curve in samples.items()
    }


def ratio(samples: Sequence[float], baseline: Sequence[float] | None) -> Estimate | None:
    """The ratio of paired samples, unless one of the baseline's is zero."""
    if not baseline or not all(baseline):
        return None
    return estimate([ours / theirs for ours, theirs in zip(samples, baseline, strict=True)])


def rounded(value: Estimate | None, share: Estimate | None) -> Row:
    """The columns for a value and its ratio to a baseline, empty where there is none."""
    names, blank = ("mean", "ci95", "ratio", "ratio_ci95"), (None, None)
    numbers = zip(names, (*(value or blank), *(share or blank)), strict=True)
    return {name: None if number is None else float(f"{number:.6g}") for name, number in numbers}


def figure_rows(figure: Figure, results: Results, scale: str) -> Iterator[Row]:
    """One row per point. Each names the scale, since quick and full runs write the same file."""
    for panel in figure.panels:
        for label, points in summarize(panel, results).items():
            for x, trials, value, share in points:
                keys = {"panel": panel.title, "curve": label, "x": x, "metric": panel.metric.name}
                yield keys | {"trials": trials} | rounded(value, share) | {"scale": scale}


def write_csv(rows: Iterable[Row], path: Path) -> None:
    """Rows that have the same columns, under a header. The last column is Sluice's version."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            if not number:
                writer.writerow([*map(csv_field, row), "sluice_version"])
            writer.writerow([*map(csv_field, row.values()), VERSION])
