"""What `sluice simulate --failures` reports."""

from netmodel.decision import reason_view
from netmodel.errors import some_of
from netmodel.placement import spell_part
from sluice.cli.render import print_table, with_progress
from sluice.cli.summaries import Summary
from sluice.simulator import Run, mbps_of
from sluice.simulator.single_failures import Failure, single_failures


def summarize_failures(run: Run) -> Summary:
    """The run's current time, and what each single failure would do at that time."""
    parts = len(run.network.links) + len(run.network.switches)
    failures = with_progress("Failures", single_failures(run), parts)
    return {
        "failures_slot": run.timetable.now,
        "failures_requests": len(run.timetable.booked()),
        "failures": list(map(_summarize, failures)),
    }


def _summarize(failure: Failure) -> Summary:
    part = failure.part
    return {
        **({"switch": part} if isinstance(part, str) else {"link": list(part)}),
        "rerouted": [demand.id for demand in failure.rerouted],
        "rerouted_mbps": mbps_of(failure.rerouted),
        "lost": [demand.id for demand in failure.lost],
        "lost_mbps": mbps_of(failure.lost),
        "stranded": [demand.id for demand in failure.stranded],
        "reasons": {demand.id: reason_view(why) for demand, why in failure.lost.items()},
    }


def print_failures(summaries: dict[str, Summary]) -> None:
    """For each run, a row for each link and switch, the greatest loss first."""
    for name, run in summaries.items():
        moment = f"{run['failures_requests']} requests booked in slot {run['failures_slot']:g}"
        worst = sorted(run["failures"], key=lambda f: (-f["lost_mbps"], -f["rerouted_mbps"]))
        print_table(
            f"Single failures under {name}, with {moment}",
            ["failure", "rerouted", "Mbit/s", "lost", "Mbit/s", "stranded", "lost requests"],
            map(_row, worst),
        )


def _row(failure: Summary) -> list[object]:
    lost = failure["lost"]
    return [
        spell_part(failure["link"]) if "link" in failure else f"switch {failure['switch']}",
        len(failure["rerouted"]),
        failure["rerouted_mbps"],
        len(lost),
        failure["lost_mbps"],
        len(failure["stranded"]),
        some_of(lost),
    ]
