"""What a chapter declares: figures made of panels, whose points are cells to measure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

#: What a trial has found, by name. It is saved as JSON, and what a panel shows is a number.
Measures = Mapping[str, Any]


class Cell(Protocol):
    """One setting to measure: a frozen dataclass whose `repr` shows all of its parameters.

    Equal cells are measured once, whichever panels and figures they appear in. Those with an equal
    attribute `instance` are measured by one worker. A saved trial runs again if it lacks a
    measure that the attribute `needs` names.
    """

    def measure(self, seed: int) -> Measures:
        """Run one trial. Cells that are compared must draw the same instance from one seed."""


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
