"""The plots of a sweep: what goes along each axis, and which cells make each curve."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

from sluice.sweeps import wording
from sluice.sweeps.grid import Contender, Place
from sluice.sweeps.metrics import BOUNDS, BY_SIZE, LABELS
from sluice.sweeps.results import Column, Findings, rates_of
from sluice.trials.picture import Chart, Picture
from sluice.trials.summary import Estimate, estimate

_MOST_CHARTS, _COLUMNS = 12, 3
#: How many keys of a user's metric are plotted. It may have one for each link.
_MOST_KEYS = 12
#: An axis whose largest value is this many times its smallest may be logarithmic.
_WIDE = 16


@dataclass
class _Layout:
    """A chart without its metric: the cell at each x of each curve."""

    title: str
    #: The flag along the x axis, or None for the networks.
    axis: str | None
    curves: dict[str, dict[float, Contender]] = field(default_factory=dict)
    levels: set[str] = field(default_factory=set)


def pictures_of(findings: Findings) -> Iterator[Picture]:
    """A picture for each column, with one for all classes of rates and none for a bare bound."""
    plotter, used = _Plotter(findings), set[str]()
    for asked in findings.sweep.metrics:
        label = asked.name or LABELS.get(asked.metric) or _last_words(asked.metric)
        columns = [column for column in findings.columns if column.asked == asked]
        if asked.metric == BY_SIZE:
            yield from _pages(asked.metric, label, plotter.by_size(columns, label), used)
        elif asked.metric in BOUNDS:
            yield from _pages(asked.metric, label, plotter.charts(columns[1], label), used)
        else:
            for column in columns[:_MOST_KEYS]:
                words = f"{label}: {column.part}" if column.part else label
                yield from _pages(column.name, words, plotter.charts(column, words), used)


def _last_words(metric: str) -> str:
    words = metric.rpartition(":")[2].replace("_", " ")
    return words[:1].upper() + words[1:]


def _pages(name: str, title: str, charts: Sequence[Chart], used: set[str]) -> Iterator[Picture]:
    """Each gets a name that suits a file, and that is not yet `used`."""
    stem = re.sub(r"\W+", "-", name)[:60].strip("-") or "metric"
    names = (f"{stem}-{page}" if page > 1 else stem for page in count(1))
    charts = [chart for chart in charts if any(chart.curves.values())]
    for start in range(0, len(charts), _MOST_CHARTS):
        file = next(name for name in names if name.casefold() not in used)
        used.add(file.casefold())
        yield Picture(file, title, charts[start : start + _MOST_CHARTS], _COLUMNS)


class _Plotter:
    def __init__(self, findings: Findings) -> None:
        self._findings, grid = findings, findings.sweep.grid
        self._networks = wording.network_names(place.network for place in grid)
        policies = [contender.policy for contender in grid[0].contenders]
        self._policy_axes = list(dict.fromkeys(p.axis for p in policies if p.axis))
        self._policies = {a: wording.policy_names(policies, a) for a in (None, *self._policy_axes)}
        first = grid[0].workload.flags
        self._varying = {
            flag
            for _, workload, _ in grid
            for flag in (*first, *workload.flags)
            if workload.flags.get(flag) != first.get(flag)
        }
        self._layouts: dict[tuple[object, ...], _Layout] = {}
        for place in grid:
            self._lay_out(place)

    def _lay_out(self, place: Place) -> None:
        """Along the workload's axis, or else along each of the policies', or else by network."""
        network, workload, _ = place
        if workload.axis:
            key: tuple[object, ...] = network, workload.family, workload.axis
            layout = _Layout(self._title(place, workload.axis), workload.axis)
            self._add(self._layouts.setdefault(key, layout), place, workload.flags[workload.axis])
        elif self._policy_axes:
            for axis in self._policy_axes:
                self._layouts[network, workload.label, axis] = self._along_policies(place, axis)
        else:
            layout = _Layout(wording.workload_name(workload, self._varying), None)
            x = list(self._networks).index(network)
            self._add(self._layouts.setdefault((workload.label,), layout), place, x)

    def _add(self, layout: _Layout, place: Place, x: float) -> None:
        for contender in place.contenders:
            layout.curves.setdefault(self._legend(contender), {})[x] = contender

    def _along_policies(self, place: Place, axis: str) -> _Layout:
        layout = _Layout(self._title(place), axis)
        xs = [c.policy.flags[axis] for c in place.contenders if c.policy.axis == axis]
        for contender in place.contenders:
            label, policy = self._legend(contender, axis), contender.policy
            if policy.axis == axis:
                layout.curves.setdefault(label, {})[policy.flags[axis]] = contender
            elif policy.axis is None:
                layout.curves[label] = dict.fromkeys(xs, contender)
                layout.levels.add(label)
        return layout

    def _title(self, place: Place, along: str | None = None) -> str:
        workload = wording.workload_name(place.workload, self._varying, along)
        return ", ".join(filter(None, (self._networks[place.network], workload)))

    def _legend(self, contender: Contender, along: str | None = None) -> str:
        name = self._policies[along][contender.policy.label]
        return f"{name} (never called)" if self._findings.is_mislabelled(contender) else name

    def _curve(self, points: Mapping[float, tuple[Contender, Column]]) -> dict[float, Estimate]:
        curve = {}
        for x, (contender, column) in points.items():
            if values := [v for v in self._findings.samples(contender, column) if v is not None]:
                curve[x] = estimate(values)
        return curve

    def charts(self, column: Column, y_label: str) -> list[Chart]:
        """A chart of one column for each layout."""
        return [self._chart(layout, column, y_label) for layout in self._layouts.values()]

    def _chart(self, layout: _Layout, column: Column, y_label: str) -> Chart:
        curves = {
            label: self._curve({x: (contender, column) for x, contender in curve.items()})
            for label, curve in layout.curves.items()
        }
        if layout.axis is None:
            names = list(self._networks.values())
            return Chart(layout.title, "Network", y_label, curves, names=names, joined=False)
        xs = sorted({x for curve in layout.curves.values() for x in curve})
        x_label = wording.axis_label(layout.axis)
        chart = Chart(layout.title, x_label, y_label, curves, levels=layout.levels)
        if all(map(math.isfinite, xs)):
            return chart._replace(log_x=_is_geometric(xs))
        return _in_steps(chart, {x: wording.number(x) for x in xs})

    def by_size(self, columns: Sequence[Column], y_label: str) -> list[Chart]:
        """For each network and workload, blocking against the class of rates."""
        classes = {int(column.part): column for column in columns}
        charts = []
        for place in self._findings.sweep.grid:
            curves = {
                self._legend(c): self._curve({x: (c, column) for x, column in classes.items()})
                for c in place.contenders
            }
            chart = Chart(self._title(place), "Requested rate (Mbit/s)", y_label, curves)
            powers = sorted({int(x) for curve in curves.values() for x in curve})
            charts.append(_in_steps(chart, {power: "–".join(rates_of(power)) for power in powers}))
        return charts


def _is_geometric(xs: Sequence[float]) -> bool:
    """Whether rising values span a wide range, with most of them crowded at its low end."""
    return xs[0] > 0 and xs[-1] >= _WIDE * xs[0] and xs[len(xs) // 2] < xs[-1] / 3


def _in_steps(chart: Chart, names: Mapping[float, str]) -> Chart:
    """A chart with the values of x evenly spaced, and named."""
    steps = {x: step for step, x in enumerate(names)}
    curves: dict[str, dict[float, Estimate]] = {
        label: {steps[x]: value for x, value in curve.items()}
        for label, curve in chart.curves.items()
    }
    return chart._replace(curves=curves, names=list(names.values()))
