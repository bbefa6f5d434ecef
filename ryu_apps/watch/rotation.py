"""Takes the members of a changing collection in turn."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

T = TypeVar("T")


class Rotation(Generic[T]):
    """The members are listed anew for each lap, so one that has left may have a last turn.

    A lap begins no sooner than `lap_s` after the one before.
    """

    def __init__(self, members: Callable[[], Iterable[T]], lap_s: float = 0) -> None:
        self._members, self._lap_s = members, lap_s
        self._left: deque[T] = deque()
        self._next_lap_at = 0.0

    def take(self, most: int, now: float) -> list[T]:
        """Those whose turn it is."""
        if not self._left and now >= self._next_lap_at:
            self._left.extend(self._members())
            self._next_lap_at = now + self._lap_s
        return [self._left.popleft() for _ in range(min(most, len(self._left)))]
