"""A figure as a picture. Only this module needs matplotlib, the `plots` extra."""

import math
from itertools import cycle
from pathlib import Path
from textwrap import fill

from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from sluice.experiments.figure import Figure, Panel
from sluice.experiments.runner import Results
from sluice.experiments.summary import summarize

_PANEL_INCHES = (4.2, 3.0)
_LEGEND_INCHES = 2
_MOST_TICKS, _TITLE_LETTERS = 10, 42
#: On a categorical axis, the width over which one category's markers are spread.
_GROUP_WIDTH = 0.5


def write_plot(figure: Figure, results: Results, caption: str, path: Path) -> None:
    """Draw the panels in a grid, with error bars for the confidence intervals."""
    columns = min(figure.columns, len(figure.panels))
    rows = math.ceil(len(figure.panels) / columns)
    width, height = _PANEL_INCHES
    canvas = Canvas(figsize=(width * columns, height * rows + 0.8), layout="constrained")
    number = figure.name.removeprefix("fig")
    canvas.suptitle(figure.title if number == figure.name else f"Figure {number}: {figure.title}")
    canvas.supxlabel(caption, fontsize="small", color="dimgray", wrap=True)
    for place, panel in enumerate(figure.panels, 1):
        _draw(canvas.add_subplot(rows, columns, place), panel, results)
    if len({tuple(panel.curves) for panel in figure.panels}) == 1:
        canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside right center")
        canvas.set_figwidth(width * columns + _LEGEND_INCHES)
    else:
        for axes in canvas.axes:
            axes.legend(fontsize="small")
    canvas.savefig(path, dpi=100)


def _draw(axes: Axes, panel: Panel, results: Results) -> None:
    curves = summarize(panel, results)
    for i, ((label, points), marker) in enumerate(zip(curves.items(), cycle("os^Dv"))):
        points.sort(key=lambda point: point.x)
        aside = (i - (len(curves) - 1) / 2) * _GROUP_WIDTH / len(curves) if panel.names else 0
        axes.errorbar(
            [point.x + aside for point in points],
            [point.value.mean for point in points],
            [point.value.ci95 or 0 for point in points],
            label=_literal(label),
            linestyle="none" if panel.names else "-",
            marker=marker,
            markersize=4,
            elinewidth=0.8,
            capsize=3,
        )
    ticks = sorted({x for curve in panel.curves.values() for x in curve})
    if panel.names:
        axes.set_xticks(ticks, list(map(_literal, panel.names)), rotation=30, ha="right")
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif len(ticks) <= _MOST_TICKS:
        axes.set_xticks(ticks)
    axes.set_title(_literal(fill(panel.title, _TITLE_LETTERS)), fontsize="medium")
    axes.set(xlabel=panel.x_label, ylabel=panel.metric.label)
    axes.set_yscale("log" if panel.metric.log else "linear")
    axes.grid(alpha=0.3)


def _literal(text: str) -> str:
    """Escape text for matplotlib, where `$` starts a formula and a leading `_` hides a label."""
    return " " * text.startswith("_") + text.replace("$", r"\$")
