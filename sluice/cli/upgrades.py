"""What `sluice simulate --upgrades` reports."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from netmodel.errors import SluiceError
from netmodel.network import Network
from sluice.cli.render import print_table, with_progress
from sluice.cli.summaries import Summary

if TYPE_CHECKING:
    from sluice.simulator import Simulation
    from sluice.simulator.upgrades import Doubling, Runner

DEFAULT_RUNS = 50
_MOST_ROWS = 10
#: Each kind of part in words, and the unit of its size.
_KINDS = {
    "link": ("link {} - {}", "Mbit/s"),
    "host_link": ("the link of host {}", "Mbit/s"),
    "table": ("the table of {}", "entries"),
    "meters": ("the meters of {}", "meters"),
    "groups": ("the groups of {}", "groups"),
    "server": ("server {}", "MHz"),
}

UpgradesOption = Annotated[
    bool,
    typer.Option(
        "--upgrades", help="Also rank links, tables and servers by what doubling each would admit."
    ),
]
RunsOption = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help=f"The most parts that --upgrades tries, with a run each (default: {DEFAULT_RUNS}).",
    ),
]


def check_upgrade_flags(upgrades: bool, runs: int | None) -> None:
    """Refuse a cap on a search that was not asked for."""
    if runs is not None and not upgrades:
        raise SluiceError("--upgrade-runs needs --upgrades")


def summarize_upgrades(
    network: Network, run: "Runner", before: "Simulation", runs: int | None
) -> Summary:
    """The parts that are worth doubling, and how far the search went."""
    from sluice.simulator.upgrades import find_upgrades  # it brings in the engine

    progress = partial(with_progress, "Upgrades")
    found = find_upgrades(network, run, runs or DEFAULT_RUNS, before, progress)
    return {
        "objective": found.objective,
        "parts": found.parts,
        "tried": len(found.trials),
        "ruled_out": found.ruled_out,
        "untried": found.untried,
        "recommended": [_summarize(trial) for trial in found.recommended],
        "no_gain": [_summarize(trial) for trial in found.trials if trial.value <= 0],
    }


def _summarize(trial: "Doubling") -> Summary:
    return {
        "kind": trial.part.kind,
        "names": list(trial.part.names),
        "size": trial.part.size,
        "more_requests": trial.requests,
        "more_value": trial.value,
    }


def print_upgrades(summaries: Mapping[str, Summary], units: Mapping[str, str]) -> None:
    """For each run, the best parts to double. `units` has the unit of each objective."""
    for name, run in summaries.items():
        found = run["upgrades"]
        unit, best = units[found["objective"]], found["recommended"]
        columns = ["double", "from", "more requests"]
        if found["objective"] != "count":
            columns.append(f"more {unit}")
        rows = (_row(trial)[: len(columns)] for trial in best[:_MOST_ROWS])
        print_table(f"Upgrades under {name}", columns, rows)
        if run["admitted"] == run["offered"]:
            tried = f"Tried 0 of {found['parts']:,} parts."
            print(f"No upgrade under {name}: every request is admitted. {tried}")
        elif best:
            print(*_coverage(found), *_cautions(found, unit), sep="\n")
        else:
            print(f"No upgrade under {name}: no part that was tried gains when doubled alone.")
            print(*_coverage(found), sep="\n")


def _row(trial: Summary) -> list[str]:
    words, unit = _KINDS[trial["kind"]]
    return [
        words.format(*trial["names"]),
        f"{trial['size']:,.10g} {unit}",
        f"{trial['more_requests']:+,}",
        f"{trial['more_value']:+,.10g}",
    ]


def _coverage(found: Summary) -> list[str]:
    tried = f"Tried {found['tried']:,} of {found['parts']:,} parts"
    if found["ruled_out"]:
        tried += f"; {found['ruled_out']:,} cannot gain"
    if not found["untried"]:
        return [f"{tried}."]
    enough = found["tried"] + found["untried"]
    return [
        f"{tried}; {found['untried']:,} looked less promising, and may still gain.",
        f"--upgrade-runs {enough} would try them too.",
    ]


def _cautions(found: Summary, unit: str) -> list[str]:
    lines, best = [], found["recommended"]
    if len(best) > _MOST_ROWS:
        lines.append(f"These are the best {_MOST_ROWS} of {len(best):,} that gain; --json has all.")
    loss = -min((trial["more_value"] for trial in found["no_gain"]), default=0)
    if loss:
        lines.append(
            f"Doubling one part lost {loss:,.10g} {unit}, so a gain of that size may be chance."
        )
    return lines
