"""What chapters 3 to 5 share: policies side by side, with their times and the optimum's gap."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from sluice.experiments.figure import Cell, Metric, Panel
from sluice.simulator import Simulation

Load = TypeVar("Load")
Policy = TypeVar("Policy", bound=str)

ADMITTED = Metric("admitted", "Requests admitted")
TIME = Metric("cpu_ms", "CPU time (ms)", log=True)


def effort(run: Simulation, achieved: float) -> dict[str, float]:
    """The CPU time, and how far the `optimal` policy's bound is above what it achieved."""
    gap = {"unproven": sum(bound for bound, _ in run.bounds) - achieved} if run.bounds else {}
    return {TIME.name: 1000 * run.seconds, **gap}


def compare(
    cell: Callable[[Load, Policy], Cell],
    metrics: Mapping[str, Metric],
    title: str,
    x_label: str,
    loads: Mapping[float, Load],
    policies: Sequence[Policy],
) -> list[Panel]:
    """A panel for each metric, under `title` and its own, and one for the gap of `optimal`."""
    curves: dict[str, dict[float, Cell]] = {
        policy: {x: cell(load, policy) for x, load in loads.items()} for policy in policies
    }

    def panel(part: str, metric: Metric, shown: Mapping[str, Mapping[float, Cell]]) -> Panel:
        words = ", ".join(filter(None, (title, part)))
        return Panel(words[0].upper() + words[1:], x_label, metric, shown)

    panels = [panel(part, metric, curves) for part, metric in metrics.items()]
    if "optimal" in curves:
        gap = Metric("unproven", f"Bound less {panels[0].metric.name}")
        panels.append(panel("gap at the time limit", gap, {"optimal": curves["optimal"]}))
    return panels
