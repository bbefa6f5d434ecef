"""How much sooner a sweep ends on two workers than on one, on local cores and through Dask.

The whole command is timed, for 72 trials of 10,000 requests: three networks, two loads, three
policies and four seeds. Dask's workers are up before the clock starts, but have imported nothing.
"""

import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Client, LocalCluster

from benchmarks.report import Result, first_seed

GRID = """
networks: [geant, "sndlib:germany50", "waxman:100,seed={seed}"]
workloads: {load: [1, 4], count: 10000, multicast: 0.1}
policies: [shortest, exponential, priced]
"""
SEEDS = 4


def _timed(folder: Path, *flags: str) -> tuple[float, bytes]:
    """The whole command's wall time, and its results."""
    command = [sys.executable, "-m", "sluice", "sweep", "grid.yaml", "--fresh", *flags]
    began = time.monotonic()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.monotonic() - began, (folder / "results/grid-trials.csv").read_bytes()


def _on_cores(folder: Path, workers: int) -> tuple[float, bytes]:
    return _timed(folder, f"--jobs={workers}")


def _on_dask(folder: Path, workers: int) -> tuple[float, bytes]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.wait_for_workers(workers)
        return _timed(folder, f"--scheduler={cluster.scheduler_address}")


def run() -> Iterable[Result]:
    """The workers of a cluster are up before the clock starts, but have imported nothing."""
    with TemporaryDirectory() as name:
        seeds = list(range(first_seed(), first_seed() + SEEDS))
        ((folder := Path(name)) / "grid.yaml").write_text(f"{GRID}seeds: {seeds}\n")
        tables = set()
        for where, sweep in (("local cores", _on_cores), ("Dask", _on_dask)):
            (one, first), (two, second) = sweep(folder, 1), sweep(folder, 2)
            tables |= {first, second}
            detail = f"{two:.1f} s against {one:.1f} s"
            yield Result(f"Two workers on {where}, times faster", one / two, 1.7, detail=detail)
        yield Result("Runs whose results differ from the first", len(tables) - 1, at_most=0)
