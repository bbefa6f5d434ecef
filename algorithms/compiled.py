"""The one way in which hot loops are compiled."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])

#: Every kernel defined by the modules imported so far.
KERNELS: list[Any] = []


def kernel(function: F) -> F:
    """Compile on first use, cached on disk, and release the GIL while it runs."""
    compiled = numba.njit(nogil=True)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable, so each process compiles afresh
        _cache(compiled, Path(function.__code__.co_filename), function.__qualname__)
    KERNELS.append(compiled)
    return cast(F, compiled)


def _cache(compiled: Any, source: Path, name: str) -> None:
    """numba reads only a cache that it can write, so the install's is copied to the user's."""
    try:
        compiled.enable_caching()
    except RuntimeError:
        numba.config.CACHE_DIR = _scratch().name
        compiled.enable_caching()
    installed, own = source.parent / "__pycache__", Path(compiled.stats.cache_path)
    if own == installed or os.access(installed, os.W_OK):
        return
    files = sorted(installed.glob(f"{source.stem}.{name}-*.nb[ci]"))
    indexes = [(file, own / file.name) for file in files if file.suffix == ".nbi"]
    if any(
        not copy.exists() or copy.stat().st_mtime < file.stat().st_mtime for file, copy in indexes
    ):
        for file in files:  # each index after its code, and whole, since others may be reading
            draft = own / f"{file.name}.{os.getpid()}"
            draft.write_bytes(file.read_bytes())
            draft.replace(own / file.name)


@cache
def _scratch() -> "TemporaryDirectory[str]":
    return TemporaryDirectory(prefix="sluice-kernels-")


class _Notice(event.Listener):
    """Explains the wait, once. numba reports no compilation for what it finds in its cache."""

    _given = False

    def on_start(self, compilation: Any) -> None:
        if not self._given and compilation.data["dispatcher"] in KERNELS:
            self._given = True
            print(
                "Compiling algorithms that are not cached yet; it can take a minute.",
                file=sys.stderr,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
