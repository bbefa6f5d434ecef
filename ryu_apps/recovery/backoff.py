"""Spaces out the repairs of something that keeps breaking."""

import time
from collections.abc import Callable, Hashable

_FIRST_S, _LONGEST_S = 0.25, 30
#: What has lasted this long past its wait starts with a clean record.
_FORGIVEN_S = 30


class Backoff:
    """A first attempt may be made at once. The wait after each one is twice the last."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        #: The last wait, and when it ends.
        self._waits: dict[Hashable, tuple[float, float]] = {}

    def allows(self, key: Hashable) -> bool:
        """Whether the wait is over."""
        return key not in self._waits or self._waits[key][1] <= self._clock()

    def note(self, *keys: Hashable) -> None:
        """Count an attempt for each key."""
        now = self._clock()
        self._waits = {k: wait for k, wait in self._waits.items() if now < wait[1] + _FORGIVEN_S}
        for key in keys:
            wait_s = min(2 * self._waits[key][0], _LONGEST_S) if key in self._waits else _FIRST_S
            self._waits[key] = wait_s, now + wait_s
