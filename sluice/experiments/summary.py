"""Means over trials with their confidence intervals, and the CSV file that holds them."""

import csv
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from scipy.special import stdtrit

from sluice.experiments.figure import Figure, Panel
from sluice.experiments.runner import Results

_COLUMNS = ("panel", "curve", "x", "metric", "trials", "mean", "ci95", "ratio", "ratio_ci95")


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% interval. One sample gives no interval."""

    mean: float
    ci95: float | None


class Point(NamedTuple):
    """`ratio` is to the panel's first curve, trial by trial, which cancels the instance's luck."""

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
        label: [Point(x, len(s), estimate(s), _ratio(s, first.get(x))) for x, s in curve.items()]
        for label, curve in samples.items()
    }


def _ratio(samples: list[float], baseline: list[float] | None) -> Estimate | None:
    if not baseline or not all(baseline):
        return None
    return estimate([ours / theirs for ours, theirs in zip(samples, baseline, strict=True)])


def write_csv(figure: Figure, results: Results, scale: str, path: Path) -> None:
    """One row per point. Each names the scale, since quick and full runs write the same file."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*_COLUMNS, "scale"])
        for panel in figure.panels:
            for label, points in summarize(panel, results).items():
                for x, trials, value, ratio in points:
                    numbers = (*value, *(ratio or (None, None)))
                    shown = ("" if number is None else f"{number:.6g}" for number in numbers)
                    writer.writerow(
                        [panel.title, label, x, panel.metric.name, trials, *shown, scale]
                    )
