"""`sluice experiment` and `sluice sweep`."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from netmodel.errors import SluiceError
from sluice.cli.render import print_table

if TYPE_CHECKING:
    from sluice.trials.cell import Cell
    from sluice.trials.picture import Picture
    from sluice.trials.runner import Results, Workers
    from sluice.trials.summary import Row
    from sluice.trials.supplies import Supplies

OutOption = Annotated[
    Path,
    typer.Option(
        metavar="DIR", file_okay=False, help="The folder for CSV files, plots and saved trials."
    ),
]
JobsOption = Annotated[
    int | None,
    typer.Option(min=1, max=1024, help="How many processes to run (default: one per core)."),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def experiment(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A figure such as fig2.2, a chapter, or all."),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Use the thesis's sizes and 30 trials. Takes hours.")
    ] = False,
    out: OutOption = Path("results"),
    trials: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Trials per point (default: by chapter).")
    ] = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Measure the thesis's figures again, resuming an interrupted run. No NAME lists them."""
    from sluice.experiments.catalog import select, titles
    from sluice.experiments.results import figure_rows, picture_of
    from sluice.trials.supplies import Supplies

    if name is None:
        print_table("", ("Name", "Shows"), titles().items())
        return
    workers = _workers(jobs, scheduler, Supplies())
    for plan in select(name, full):
        count = trials or plan.trials
        print(f"Trials per point: {count}, of {plan.scale}.", flush=True)
        cells = (cell for figure in plan.figures for cell in figure.cells())
        results = _measure(cells, range(count), workers, out)
        for figure in plan.figures:
            _write_table(figure_rows(figure, results, plan.scale), out / f"{figure.name}.csv")
        pictures = (picture_of(figure, results) for figure in plan.figures)
        _write_plots(pictures, f"{_method(count)}.\n{plan.scale}.", out)


def sweep(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A file that lists networks, workloads, policies and seeds."
        ),
    ],
    out: OutOption = Path("results"),
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Run every trial, even if it is saved.")
    ] = False,
) -> None:
    """Simulate a grid of your own, into CSV files and plots, resuming an interrupted run."""
    from sluice.sweeps.file import read_sweep
    from sluice.sweeps.pictures import pictures_of
    from sluice.sweeps.results import Findings, notices_of
    from sluice.sweeps.tables import summary_rows, trial_rows

    grid = read_sweep(file)
    workers = _workers(jobs, scheduler, grid.supplies)
    foreseen = notices_of(grid)
    for line in foreseen.values():
        print(line, file=sys.stderr)
    results = _measure(grid.cells(), grid.seeds, workers, out, fresh)
    for notice, line in notices_of(grid, results).items():
        if notice not in foreseen:
            print(line, file=sys.stderr)
    findings = Findings(grid, results)
    _write_table(summary_rows(findings), out / f"{file.stem}-summary.csv")
    _write_table(trial_rows(findings), out / f"{file.stem}-trials.csv")
    _write_plots(pictures_of(findings), f"{_method(len(grid.seeds))}.", out, f"{file.stem}-")


def _workers(jobs: int | None, scheduler: str | None, supplies: "Supplies") -> "Workers":
    from sluice.trials.cores import on_cores

    if scheduler is None:
        return partial(on_cores, jobs, supplies)
    if jobs:
        raise SluiceError("--jobs is for this machine's cores, so leave it out with --scheduler")
    if find_spec("distributed") is None:
        raise SluiceError("--scheduler needs Dask: pip install 'sluice-sdn[cluster]'")
    from sluice.trials.cluster import on_cluster

    return partial(on_cluster, scheduler, supplies)


def _measure(
    cells: Iterable["Cell"],
    seeds: Sequence[int],
    workers: "Workers",
    out: Path,
    fresh: bool = False,
) -> "Results":
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from sluice.trials.cache import Cache
    from sluice.trials.runner import run_trials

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

    out.mkdir(parents=True, exist_ok=True)
    cells = list(cells)
    try:
        with closing(Cache(out / "trials.sqlite")) as cache, bar:
            if fresh:
                cache.forget((cell, seed) for cell in cells for seed in seeds)
            return run_trials(cells, seeds, cache, workers, show)
    except KeyboardInterrupt:
        print("Interrupted. Finished trials are saved: run again to resume.", file=sys.stderr)
        raise typer.Exit(130) from None


def _method(trials: int) -> str:
    return f"Means of {trials} trials with 95% intervals" if trials > 1 else "One trial"


def _write_table(rows: Iterable["Row"], path: Path) -> None:
    from sluice.trials.summary import write_csv

    write_csv(rows, path)
    print(f"Wrote {path}")


def _write_plots(pictures: Iterable["Picture"], caption: str, out: Path, prefix: str = "") -> None:
    if find_spec("matplotlib") is None:
        print("No plots without matplotlib: pip install 'sluice-sdn[plots]', then run again.")
        return
    from sluice.trials.plot import write_pdf, write_png

    for picture in pictures:
        png = out / f"{prefix}{picture.name}.png"
        pdf = png.with_suffix(".pdf")
        write_png(picture, caption, png)
        write_pdf(picture, pdf)
        print(f"Wrote {png} and {pdf.name}")
