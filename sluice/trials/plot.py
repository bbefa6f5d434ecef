"""A picture as a PNG to look at, and as a PDF for a paper. Only this module needs matplotlib."""

import math
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from textwrap import fill
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from sluice.trials.picture import Chart, Picture
from sluice.version import VERSION

#: In inches: a column of a paper, its two columns, one chart's height, and a line of text.
_COLUMN, _PAGE, _CHART_HEIGHT, _LINE = 3.4, 7.0, 2.1, 0.16
#: The inches that a legend needs beside a label.
_HANDLE = 0.5
_LETTERS_PER_INCH = 14
#: Up to this many charts stand one above another in a column. More take the page's width.
_MOST_STACKED = 3
_MOST_TICKS = 8
#: On an axis of unordered categories, the width over which one category's markers are spread.
_GROUP_WIDTH = 0.5
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.columnspacing": 1,
    "legend.handlelength": 2.8,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.3,
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Type 3
    "text.usetex": False,
}
# Okabe and Ito's colours, which the colour-blind tell apart. In grey, markers and dashes do that.
_COLOURS = "#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_MARKERS = "os^Dvx+<>p*"
_DASHES = (
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (8, 2)),
    (0, (3, 1, 1, 1, 1, 1)),
)


def write_png(picture: Picture, caption: str, path: Path) -> None:
    """The charts, over the picture's title and a caption."""
    with rc_context(_STYLE):
        canvas = _canvas(picture, titled=True)
        letters = int(canvas.get_figwidth() * _LETTERS_PER_INCH)
        lines = "\n".join(fill(line, letters) for line in (picture.title, *caption.splitlines()))
        canvas.supxlabel(_literal(lines), fontsize="medium", color="dimgray")
        canvas.set_figheight(canvas.get_figheight() + _LINE * len(lines.splitlines()))
        canvas.savefig(path, dpi=200, metadata={"sluice_version": VERSION})


def write_pdf(picture: Picture, path: Path) -> None:
    """The charts alone, at the size at which a paper prints them."""
    # PDF has a fixed set of keys. Without a date, the same results give the same bytes.
    about = {"Creator": "Sluice", "Keywords": f"sluice_version={VERSION}", "CreationDate": None}
    with rc_context(_STYLE):
        _canvas(picture, titled=len(picture.charts) > 1).savefig(path, metadata=about)


def _canvas(picture: Picture, titled: bool) -> Canvas:
    charts = picture.charts
    columns = 1 if len(charts) <= _MOST_STACKED else picture.columns
    columns = min(columns, 2) if len(charts) == 4 else columns
    rows, width = math.ceil(len(charts) / columns), _COLUMN if columns == 1 else _PAGE
    canvas = Canvas(figsize=(width, _CHART_HEIGHT * rows), layout="constrained")
    labels = dict.fromkeys(label for chart in charts for label in chart.curves)
    looks = {label: _look(number) for number, label in enumerate(labels)}
    letters = int(width / columns * _LETTERS_PER_INCH)
    handles: dict[str, Any] = {}
    for place, chart in enumerate(charts, 1):
        axes = canvas.add_subplot(rows, columns, place)
        handles |= _draw(axes, chart, looks)
        _label(axes, chart, letters)
        if titled:
            axes.set_title(_literal(fill(chart.title, letters - 5)))
    _add_legend(canvas, handles)
    return canvas


def _look(number: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "linewidth": 1,
        "markersize": 4,
        "markerfacecolor": "none",
        "markeredgewidth": 0.8,
    }


def _draw(axes: Axes, chart: Chart, looks: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """Draw each curve with its confidence intervals, and return its line for the legend."""
    lines = {}
    for i, (label, curve) in enumerate(chart.curves.items()):
        if not curve:
            continue
        xs, look = sorted(curve), looks[label]
        means, errors = [curve[x].mean for x in xs], [curve[x].ci95 or 0 for x in xs]
        if not chart.joined:
            aside = (i - (len(chart.curves) - 1) / 2) * _GROUP_WIDTH / len(chart.curves)
            xs, look = [x + aside for x in xs], look | {"linestyle": "none"}
        if label in chart.levels:
            look = look | {"marker": "none"}
            low, high = means[0] - errors[0], means[0] + errors[0]
            axes.axhspan(low, high, color=look["color"], alpha=0.08, linewidth=0)
            lines[label] = axes.axhline(means[0], **look)
        else:
            bars: dict[str, Any] = {"elinewidth": 0.5, "capsize": 1.5, "capthick": 0.5}
            if any(errors):
                axes.errorbar(xs, means, errors, fmt="none", ecolor=look["color"], **bars)
            (lines[label],) = axes.plot(xs, means, **look)
    return lines


def _label(axes: Axes, chart: Chart, letters: int) -> None:
    ticks = sorted({x for curve in chart.curves.values() for x in curve})
    if chart.log_x:
        axes.set_xscale("log")
    if chart.log_y:
        axes.set_yscale("log")
    if chart.names:
        crowded = len(chart.names) * (max(map(len, chart.names)) + 1) > letters - 8
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        names = list(map(_literal, chart.names))
        axes.set_xticks(range(len(names)), names, **(slant if crowded else {}))
        axes.set_xlim(-0.5, len(names) - 0.5)
    elif _have_room(ticks, chart.log_x, letters):
        axes.set_xticks(ticks, [f"{x:g}" for x in ticks])
        axes.set_xticks([], minor=True)
    elif not chart.log_x:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.set_xlabel(_literal(fill(chart.x_label, letters - 3)))
    axes.set_ylabel(_literal(fill(chart.y_label, int(_CHART_HEIGHT * _LETTERS_PER_INCH) - 3)))
    axes.grid(color="0.9", linewidth=0.5)


def _have_room(ticks: list[float], log: bool, letters: int) -> bool:
    """Whether each value can be a tick, without its label touching the next."""
    places = [math.log(x) for x in ticks] if log else ticks
    closest = min((b - a for a, b in pairwise(places)), default=0)
    longest = max(len(f"{x:g}") for x in ticks) + 1
    fits = closest * (letters - 10) >= longest * (places[-1] - places[0])
    return fits and len(ticks) <= _MOST_TICKS


def _add_legend(canvas: Canvas, lines: Mapping[str, Any]) -> None:
    """One legend above all charts, in as few rows as fit the width."""
    letters = int((canvas.get_figwidth() - _HANDLE) * _LETTERS_PER_INCH)
    labels = [_literal(fill(label, letters)) for label in lines]
    counts = {math.ceil(len(labels) / rows) for rows in range(1, len(labels) + 1)}
    for count in sorted(counts, reverse=True):
        legend = canvas.legend(
            list(lines.values()), labels, loc="outside upper center", ncols=count
        )
        box = legend.get_window_extent()
        if count == 1 or box.width / canvas.dpi < canvas.get_figwidth() - _LINE:
            break
        legend.remove()
    canvas.set_figheight(canvas.get_figheight() + box.height / canvas.dpi)


def _literal(text: str) -> str:
    """Escape text for matplotlib, where `$` starts a formula and a leading `_` hides a label."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
