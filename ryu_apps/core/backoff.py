"""Spaces out the repairs of something that keeps breaking."""

from collections import OrderedDict
from collections.abc import Callable, Hashable

_FIRST_S, _LONGEST_S = 0.25, 30
#: The backoff resets once this long has passed since the last wait ended.
_FORGIVEN_S = 30


class Backoff:
    """A first attempt may be made at once. The wait after each one is twice the last."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        #: The last wait, and when it ends; the oldest attempt first.
        self._waits: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()

    def wait_s(self, key: Hashable) -> float:
        """What is left of the wait."""
        return max(0, self._waits.get(key, (0, 0))[1] - self._clock())

    def forget(self, key: Hashable) -> None:
        """Let the next attempt be made at once."""
        self._waits.pop(key, None)

    def clear(self) -> None:
        """Forget every attempt."""
        self._waits.clear()

    def note(self, key: Hashable) -> None:
        """Count an attempt."""
        now, waits = self._clock(), self._waits
        last_s, ended = waits.pop(key, (0, 0))
        while waits and next(iter(waits.values()))[1] + _FORGIVEN_S <= now:
            waits.popitem(last=False)
        wait_s = min(2 * last_s, _LONGEST_S) if last_s and now < ended + _FORGIVEN_S else _FIRST_S
        waits[key] = wait_s, now + wait_s
