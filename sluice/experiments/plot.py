"""A figure as a picture. Only this module needs matplotlib, the `plots` extra."""

import math
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from sluice.experiments.figure import Figure, Panel
from sluice.experiments.runner import Results
from sluice.experiments.summary import summarize

_PANEL_INCHES = (4.2, 3.0)
_MOST_TICKS = 10


def write_plot(figure: Figure, results: Results, caption: str, path: Path) -> None:
    """Draw the panels in a grid, with error bars for the confidence intervals."""
    columns = min(figure.columns, len(figure.panels))
    rows = math.ceil(len(figure.panels) / columns)
    width, height = _PANEL_INCHES
    canvas = Canvas(figsize=(width * columns, height * rows + 0.8), layout="constrained")
    canvas.suptitle(f"Figure {figure.name.removeprefix('fig')}: {figure.title}")
    canvas.supxlabel(caption, fontsize="small", color="dimgray", wrap=True)
    for number, panel in enumerate(figure.panels, 1):
        _draw(canvas.add_subplot(rows, columns, number), panel, results)
    canvas.savefig(path, dpi=100)


def _draw(axes: Axes, panel: Panel, results: Results) -> None:
    for (label, points), marker in zip(summarize(panel, results).items(), cycle("os^Dv")):
        axes.errorbar(
            [point.x for point in points],
            [point.value.mean for point in points],
            [point.value.ci95 or 0 for point in points],
            label=label,
            marker=marker,
            markersize=4,
            elinewidth=0.8,
            capsize=3,
        )
    ticks = sorted({x for curve in panel.curves.values() for x in curve})
    if len(ticks) <= _MOST_TICKS:
        axes.set_xticks(ticks)
    axes.set_title(panel.title, fontsize="medium")
    axes.set(xlabel=panel.x_label, ylabel=panel.metric.label)
    axes.set_yscale("log" if panel.metric.log else "linear")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
