"""What a plot shows, in numbers and words. Drawing it needs matplotlib, and this does not."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sluice.trials.summary import Estimate


class Chart(NamedTuple):
    """One pair of axes, with each curve's value at each x."""

    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, Mapping[float, Estimate]]
    log_x: bool = False
    log_y: bool = False
    #: For a categorical x axis, the labels of x = 0, 1, 2 and so on.
    names: Sequence[str] = ()
    #: Whether lines join the points. They do not if the categories have no order.
    joined: bool = True
    #: The curves that do not depend on x, and are drawn as a level.
    levels: Collection[str] = ()


class Picture(NamedTuple):
    """The charts of one file, with at most `columns` side by side."""

    name: str
    title: str
    charts: Sequence[Chart]
    columns: int
