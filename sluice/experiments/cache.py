"""Finished trials on disk, so that a run resumes and figures share their cells."""

import hashlib
import inspect
import json
import sqlite3
from functools import cache
from pathlib import Path
from typing import Any

import algorithms
import netmodel
from netmodel.errors import SluiceError
from sluice import simulator, timetable
from sluice.experiments import maps
from sluice.experiments.figure import Cell, Measures


class Cache:
    """Measures by cell and seed. A trial is found only by the code and parameters that made it."""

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

    def close(self) -> None:
        """Let go of the file."""
        self._database.close()

    def _execute(self, statement: str, *values: str) -> list[Any]:
        try:
            return self._database.execute(statement, values).fetchall()
        except sqlite3.OperationalError as error:
            raise SluiceError(f"{self._path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise SluiceError(f"{self._path}: {error}; delete it to start afresh") from None


def _key(cell: Cell, seed: int) -> str:
    return f"{_fingerprint(inspect.getfile(type(cell)))} {cell!r} {seed}"


@cache
def _fingerprint(chapter_file: str) -> str:
    """A digest of the source that decides a result, which holds the parameters that cells omit."""
    modules = simulator, timetable, maps
    files = [Path(chapter_file), *(Path(inspect.getfile(module)) for module in modules)]
    for package in (netmodel, algorithms):
        files += sorted(Path(inspect.getfile(package)).parent.rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()[:16]
