"""The one way in which hot loops are compiled."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

F = TypeVar("F", bound=Callable[..., Any])

#: Every kernel defined by the modules imported so far.
KERNELS: list[Any] = []


def kernel(function: F) -> F:
    """Compile on first use, cached on disk, and release the GIL while it runs."""
    try:
        compiled = numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # no folder is writable, so compile afresh in each process
        compiled = numba.njit(nogil=True)(function)
    KERNELS.append(compiled)
    return cast(F, compiled)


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
