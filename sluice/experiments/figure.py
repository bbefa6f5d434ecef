"""What a chapter declares: figures made of panels, whose points are cells to measure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sluice.trials.cell import Cell, Measures

__all__ = ["Cell", "Chapter", "Figure", "Measures", "Metric", "Panel", "Plan"]


class Metric(NamedTuple):
    """One of a cell's measures, and how to show it."""

    name: str
    label: str
    log: bool = False


@dataclass(frozen=True)
class Panel:
    """One plot. `curves` maps a label to the cell at each x; ratios are to the first curve."""

    title: str
    x_label: str
    metric: Metric
    curves: Mapping[str, Mapping[float, Cell]]


@dataclass(frozen=True)
class Figure:
    """Panels that share a CSV file and a picture."""

    name: str
    title: str
    panels: Sequence[Panel]
    columns: int = 2

    def cells(self) -> list[Cell]:
        """Every cell that the figure shows."""
        return [c for p in self.panels for curve in p.curves.values() for c in curve.values()]


@dataclass(frozen=True)
class Plan:
    """A chapter's figures at one scale. `scale` tells the reader what that scale is."""

    figures: Sequence[Figure]
    trials: int
    scale: str


#: Builds a chapter's plan. The argument is true for the thesis's full sizes.
Chapter = Callable[[bool], Plan]
