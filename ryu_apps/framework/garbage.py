"""Keeps garbage collections from holding up the hub."""

import gc
import time

_THAW_S = 3600
#: Far more than the requests in flight hold, which soon free it.
_NEW_OBJECTS = 30_000


def shorten_collections() -> None:
    """Keep what survives a garbage collection out of later ones, but for one an hour.

    Each object is then walked once. A full collection would otherwise walk every request in
    force, and hold the hub for 100 ms at 10,000.
    """
    thawed = time.monotonic()
    thawing = False

    def after(phase: str, info: dict[str, int]) -> None:
        nonlocal thawed, thawing
        if phase != "stop" or (thawing and info["generation"] < 2):
            return
        thawing = time.monotonic() - thawed >= _THAW_S
        if thawing:
            thawed = time.monotonic()
            gc.unfreeze()
        else:
            gc.freeze()

    gc.freeze()
    gc.set_threshold(_NEW_OBJECTS, 1, 1)
    gc.callbacks.append(after)
