"""The experiment framework, on cheap cells, and chapter 2's declarations."""

import csv
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from functools import partial

import pytest
import typer
from scipy import stats
from typer.testing import CliRunner

from netmodel.errors import SluiceError
from sluice.cli.experiment import experiment
from sluice.experiments import catalog, chapter2
from sluice.experiments.chapter2 import Admission
from sluice.trials.cache import Cache
from sluice.trials.summary import estimate
from sluice.version import VERSION
from tests.waiting import wait_for

# A chapter in a file of its own, since workers must be able to import its cells.
TOY = """
import os, signal
from dataclasses import dataclass
from pathlib import Path
from sluice.experiments.figure import Figure, Metric, Panel, Plan

HERE = Path(__file__).parent

@dataclass(frozen=True)
class Line:
    slope: int
    x: int

    def measure(self, seed):
        if seed == 2 and (HERE / "stall").exists():
            signal.alarm(60)
            signal.pause()
        if (HERE / "crash").exists():
            os._exit(1)
        with (HERE / "log").open("a") as log:
            print(self, seed, file=log)
        return {"y": self.slope * (self.x + seed)}

def plan(full):
    curves = {f"slope {s}": {x: Line(s, x) for x in (1, 2)} for s in (1, 5 if full else 3)}
    panels = [Panel("Lines", "x", Metric("y", "y", log=True), curves)]
    return Plan([Figure("fig9.1", "One", panels), Figure("fig9.2", "Two", panels)], 3, "toys")
"""
MAIN = """
import toy
from sluice.experiments.catalog import CHAPTERS
CHAPTERS.clear()
CHAPTERS["toy"] = toy.plan
from sluice.cli import main
main()
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "toy.py").write_text(TOY)

    def start(*args, plots=False):
        prelude = "" if plots else "import sys; sys.modules['matplotlib'] = None"
        command = [sys.executable, "-c", prelude + MAIN, "experiment", *args]
        pipe = subprocess.PIPE
        # A test run in a shell's background would pass an ignored SIGINT on.
        heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        return subprocess.Popen(
            command, cwd=tmp_path, stdout=pipe, stderr=pipe, text=True, preexec_fn=heed
        )

    return start


def finish(process, status=0):
    out, err = process.communicate(timeout=50)
    assert process.returncode == status, err
    assert "Traceback" not in err
    return out + err


def rows(folder):
    with (folder / "results/fig9.1.csv").open() as file:
        return {(row["curve"], row["x"]): row for row in csv.DictReader(file)}


def measured(folder):
    return (folder / "log").read_text().splitlines()


def saved(folder):
    if not (folder / "log").exists():
        return 0
    with closing(sqlite3.connect(folder / "results/trials.sqlite")) as database:
        return database.execute("SELECT count(*) FROM trials").fetchone()[0]


def test_the_interval_is_students():
    samples = [3.0, 4.5, 9.0, 1.0]
    mean, half = estimate(samples)
    expected = stats.ttest_1samp(samples, 0).confidence_interval(0.95)
    assert (mean - half, mean + half) == pytest.approx(tuple(expected))
    assert estimate([2.0]) == (2.0, None)


@pytest.mark.slow
def test_shared_cells_run_once_and_other_parameters_run_afresh(start, tmp_path):
    finish(start("all", plots=True))
    point = rows(tmp_path)["slope 3", "2"]
    assert (point["mean"], point["ratio"], point["ratio_ci95"]) == ("9", "3", "0")
    assert float(point["ci95"]) == pytest.approx(4.303 * 3 / 3**0.5, rel=1e-3)
    assert (tmp_path / "results/fig9.2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "results/fig9.2.pdf").read_bytes().startswith(b"%PDF")
    assert list(point.items())[-2:] == [("scale", "toys"), ("sluice_version", VERSION)]
    assert len(measured(tmp_path)) == 12

    assert "No plots without matplotlib" in finish(start("9.1", "--full"))
    assert rows(tmp_path)["slope 5", "2"]["mean"] == "15"
    assert len(measured(tmp_path)) == 12 + 6

    (tmp_path / "toy.py").write_text(TOY.replace("self.x + seed", "self.x + seed + 10"))
    finish(start("fig9.1", "--trials", "1"))
    point = rows(tmp_path)["slope 3", "2"]
    assert (point["mean"], point["ci95"]) == ("36", "")


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
@pytest.mark.slow
def test_a_stopped_run_leaves_no_worker_and_resumes(start, tmp_path, stop, status):
    (tmp_path / "stall").touch()
    process = start("toy", "--jobs", "1")
    wait_for(lambda: saved(tmp_path) == 8, timeout_s=50)
    process.send_signal(stop)
    finish(process, status)  # returns only once the workers, too, have closed the pipes
    (tmp_path / "stall").unlink()
    assert "8 of 12 trials are saved" in finish(start("toy"))
    assert len(measured(tmp_path)) == 12
    assert rows(tmp_path)["slope 3", "2"]["mean"] == "9"


def test_a_dead_worker_is_reported(start, tmp_path):
    (tmp_path / "crash").touch()
    assert "a worker died" in finish(start("toy"), 1)


def test_a_damaged_cache_is_named(tmp_path):
    (path := tmp_path / "trials.sqlite").write_text("not a database " * 20)
    with pytest.raises(SluiceError, match=r"trials\.sqlite.*delete it"), closing(Cache(path)):
        pass


def test_names():
    def names(name):
        return [figure.name for plan in catalog.select(name, False) for figure in plan.figures]

    assert names("2.4") == names("fig2.4") == ["fig2.4"]
    assert names("chapter2") == [f"fig2.{number}" for number in range(2, 7)]
    assert set(names("chapter2")) <= set(names("all"))
    with pytest.raises(SluiceError, match="unknown experiment 'fig1'"):
        names("fig1")
    app = typer.Typer()
    app.command()(experiment)
    listing = CliRunner().invoke(app).output
    assert all(name in listing for name in [*names("all"), "chapter2"])


def test_full_is_the_thesis_scale():
    plan = chapter2.plan(True)
    cells = {cell for figure in plan.figures for cell in figure.cells()}
    assert plan.trials == 30
    assert {(c.switches, c.degree, c.shrink) for c in cells} == {
        (n, degree, 1) for n in range(50, 251, 50) for degree in (4, 10)
    }


def test_shrinking_keeps_the_load():
    small = Admission(50, 4, 10, "unicast", policy="shortest")
    twice = replace(small, shrink=5).measure(0)["carried_gbps"]
    assert twice == pytest.approx(2 * small.measure(0)["carried_gbps"], rel=0.1)


def test_departures_make_room():
    staying = Admission(50, 4, 20, "multicast")
    assert replace(staying, max_slots=20).measure(0)["admitted"] > staying.measure(0)["admitted"]
