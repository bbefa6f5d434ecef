"""`sluice experiment`."""

import sys
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sluice.cli.render import print_table

if TYPE_CHECKING:
    from sluice.experiments.figure import Plan
    from sluice.experiments.runner import Results


def experiment(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A figure such as fig2.2, a chapter, or all."),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Use the thesis's sizes and 30 trials. Takes hours.")
    ] = False,
    out: Annotated[
        Path, typer.Option(metavar="DIR", file_okay=False, help="For CSV, plots and saved trials.")
    ] = Path("results"),
    trials: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Trials per point (default: by chapter).")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Processes (default: one per core).")
    ] = None,
) -> None:
    """Measure the thesis's figures again, resuming an interrupted run. No NAME lists them."""
    from sluice.experiments.catalog import select, titles

    if name is None:
        print_table("", ("Name", "Shows"), titles().items())
        return
    plans = select(name, full)
    out.mkdir(parents=True, exist_ok=True)
    try:
        for plan in plans:
            count = trials or plan.trials
            print(f"Trials per point: {count}, of {plan.scale}.", flush=True)
            _write(plan, count, _measure(plan, count, jobs, out), out)
    except KeyboardInterrupt:
        print("Interrupted. Finished trials are saved: run again to resume.", file=sys.stderr)
        raise typer.Exit(130) from None


def _measure(plan: "Plan", trials: int, jobs: int | None, out: Path) -> "Results":
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from sluice.experiments.cache import Cache
    from sluice.experiments.runner import run_trials

    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        speed_estimate_period=3600,  # trials differ a hundredfold in length
        refresh_per_second=2,
    )

    def show(done: int, total: int) -> None:
        if bar.task_ids:
            bar.update(bar.task_ids[0], completed=done)
            return
        if done:
            print(f"{done} of {total} trials are saved from an earlier run.", flush=True)
        bar.add_task("Trials", completed=done, total=total)

    cells = (cell for figure in plan.figures for cell in figure.cells())
    with closing(Cache(out / "trials.sqlite")) as cache, bar:
        return run_trials(cells, trials, cache, jobs, show)


def _write(plan: "Plan", trials: int, results: "Results", out: Path) -> None:
    from sluice.experiments.summary import write_csv

    for figure in plan.figures:
        write_csv(figure, results, plan.scale, path := out / f"{figure.name}.csv")
        print(f"Wrote {path}")
    if find_spec("matplotlib") is None:
        print("No plots without matplotlib: pip install 'sluice-sdn[plots]', then run again.")
        return
    from sluice.experiments.plot import write_plot

    method = f"Means of {trials} trials with 95% intervals" if trials > 1 else "One trial"
    for figure in plan.figures:
        write_plot(figure, results, f"{method}.\n{plan.scale}.", path := out / f"{figure.name}.png")
        print(f"Wrote {path}")
