"""Finished trials on disk, so that a run resumes and figures share their cells."""

import inspect
import json
import sqlite3
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import algorithms
import netmodel
from netmodel.errors import SluiceError
from ryu_apps import admission, core, lending, paper, planning, recovery
from sluice import simulator
from sluice.trials.cell import Cell, Measures
from sluice.trials.supplies import digest

#: The files under `sluice/` that cells use, other than the simulator's.
_USED_BY_CELLS = (
    "networks.py",
    "experiments/comparison.py",
    "experiments/topologies.py",
    "sweeps/metrics.py",
)


class Cache:
    """Trial results in SQLite, keyed by source fingerprint, cell and seed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            # Each statement commits by itself, so a kill loses only the trials under way.
            self._database = sqlite3.connect(path, isolation_level=None, timeout=60)
        except sqlite3.Error as error:
            raise SluiceError(f"{path}: {error}") from None
        self._execute("CREATE TABLE IF NOT EXISTS trials (key TEXT PRIMARY KEY, measures TEXT)")

    def get(self, cell: Cell, seed: int) -> Measures | None:
        """What a trial measured, if it has been run."""
        rows = self._execute("SELECT measures FROM trials WHERE key = ?", _key(cell, seed))
        return json.loads(rows[0][0]) if rows else None

    def put(self, cell: Cell, seed: int, measures: Measures) -> None:
        """Keep what a trial measured."""
        self._execute("REPLACE INTO trials VALUES (?, ?)", _key(cell, seed), json.dumps(measures))

    def forget(self, trials: Iterable[tuple[Cell, int]]) -> None:
        """Delete saved trials, so that they run again."""
        self._execute("BEGIN")
        for trial in trials:
            self._execute("DELETE FROM trials WHERE key = ?", _key(*trial))
        self._execute("COMMIT")

    def close(self) -> None:
        """Close the database."""
        self._database.close()

    def _execute(self, statement: str, *values: str) -> list[Any]:
        try:
            return self._database.execute(statement, values).fetchall()
        except sqlite3.OperationalError as error:
            raise SluiceError(f"{self._path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise SluiceError(f"{self._path}: {error}; delete it to start afresh") from None


def _key(cell: Cell, seed: int) -> str:
    return f"{fingerprint(cell)} {cell!r} {seed}"


def fingerprint(cell: Cell) -> str:
    """A digest of the source behind a cell's result. It covers constants that `repr` omits."""
    return _fingerprint(inspect.getfile(type(cell)))


@cache
def _fingerprint(cell_file: str) -> str:
    root = Path(__file__).parents[1]
    files = [Path(cell_file), *(root / name for name in _USED_BY_CELLS)]
    controller = core, planning, admission, recovery, lending, paper
    for package in (netmodel, algorithms, *controller, simulator):
        files += sorted(Path(inspect.getfile(package)).parent.rglob("*.py"))
    return digest(*(file.read_bytes() for file in files))
