"""What the trials of a figure have found, as the rows of its CSV file and as its picture."""

from collections.abc import Iterator
from typing import NamedTuple

from sluice.experiments.figure import Figure, Panel
from sluice.trials.picture import Chart, Picture
from sluice.trials.runner import Results
from sluice.trials.summary import Estimate, Row, estimate, ratio, rounded


class Point(NamedTuple):
    """One point of a curve. `ratio` is to the first curve, paired by seed to reduce variance."""

    x: float
    trials: int
    value: Estimate
    ratio: Estimate | None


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


def figure_rows(figure: Figure, results: Results, scale: str) -> Iterator[Row]:
    """One row per point. Each names the scale, since quick and full runs write the same file."""
    for panel in figure.panels:
        for label, points in summarize(panel, results).items():
            for x, trials, value, share in points:
                keys = {"panel": panel.title, "curve": label, "x": x, "metric": panel.metric.name}
                yield keys | {"trials": trials} | rounded(value, share) | {"scale": scale}


def picture_of(figure: Figure, results: Results) -> Picture:
    """The picture of one of the thesis's figures."""
    charts = []
    for panel in figure.panels:
        curves = {
            label: {point.x: point.value for point in points}
            for label, points in summarize(panel, results).items()
        }
        metric = panel.metric
        charts.append(Chart(panel.title, panel.x_label, metric.label, curves, log_y=metric.log))
    title = f"Figure {figure.name.removeprefix('fig')}: {figure.title}"
    return Picture(figure.name, title, charts, figure.columns)
