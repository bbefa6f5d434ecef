"""Keeps garbage collections from holding up the hub."""

import gc
import time

_THAW_S = 3600


def shorten_collections() -> None:
    """Keep what survives a full garbage collection out of later ones, but for one an hour.

    Each would otherwise walk every request in force, and hold the hub for 100 ms at 10,000.
    """
    thawed = time.monotonic()

    def after(phase: str, info: dict[str, int]) -> None:
        nonlocal thawed
        if phase == "stop" and info["generation"] == 2:
            if time.monotonic() - thawed < _THAW_S:
                gc.freeze()
            else:
                thawed = time.monotonic()
                gc.unfreeze()

    gc.freeze()
    gc.set_threshold(10_000, 1, 1)  # more than the requests in flight hold, which soon free it
    gc.callbacks.append(after)
