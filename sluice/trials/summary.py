"""Means over trials with their confidence intervals, and the CSV file that holds them."""

import csv
import math
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scipy.special import stdtrit

from sluice.version import VERSION
from sluice.writers.spreadsheets import csv_field

Row = dict[str, Any]


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% interval. One sample gives no interval."""

    mean: float
    ci95: float | None


def estimate(samples: Sequence[float]) -> Estimate:
    """The mean of independent samples, with Student's t interval."""
    mean, count = statistics.fmean(samples), len(samples)
    if count < 2:
        return Estimate(mean, None)
    error = statistics.stdev(samples) / math.sqrt(count)
    return Estimate(mean, float(stdtrit(count - 1, 0.975)) * error)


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


def write_csv(rows: Iterable[Row], path: Path) -> None:
    """Rows that have the same columns, under a header. The last column is Sluice's version."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            if not number:
                writer.writerow([*map(csv_field, row), "sluice_version"])
            writer.writerow([*map(csv_field, row.values()), VERSION])
