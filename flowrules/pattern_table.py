"""A table of bit patterns with wildcards, which is searched whole, as a switch's TCAM is."""

from array import array
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

import numpy as np

K = TypeVar("K", bound=Hashable)

#: Two words of 64 bits, each followed by the mask of its bits that matter.
Pattern = tuple[int, int, int, int]

#: Few enough for the intermediate results to stay in the processor's cache.
_ROWS_AT_ONCE = 8192


class PatternTable(Generic[K]):
    """Adds and removes in constant time. A search takes a few nanoseconds for each row.

    An index would be quicker for one choice of wildcards, but every choice would need its own.
    """

    def __init__(self) -> None:
        self._keys: list[K] = []
        self._rows: dict[K, int] = {}
        self._columns = array("Q"), array("Q"), array("Q"), array("Q")

    def add(self, key: K, pattern: Pattern) -> None:
        """Add a row under a new key."""
        self._rows[key] = len(self._keys)
        self._keys.append(key)
        first, first_mask, second, second_mask = self._columns
        first.append(pattern[0])
        first_mask.append(pattern[1])
        second.append(pattern[2])
        second_mask.append(pattern[3])

    def remove(self, key: K) -> None:
        """Remove a row. The last row takes its place."""
        row, last = self._rows[key], self._keys[-1]
        self._keys[row], self._rows[last] = last, row
        del self._keys[-1], self._rows[key]
        for column in self._columns:
            column[row] = column[-1]
            del column[-1]

    def overlapping(self, pattern: Pattern) -> Iterator[K]:
        """The keys of the rows that agree with a pattern wherever both care, from the last."""
        for start in reversed(range(0, len(self._keys), _ROWS_AT_ONCE)):
            for row in reversed(self._search(pattern, start)):
                yield self._keys[start + row]

    def _search(self, pattern: Pattern, start: int) -> list[int]:
        # The views must not outlive this call: an array cannot grow while one exists.
        first, first_mask, second, second_mask = (
            np.frombuffer(column, np.uint64)[start : start + _ROWS_AT_ONCE]
            for column in self._columns
        )
        wanted = np.array(pattern, np.uint64)
        differences = (first ^ wanted[0]) & first_mask & wanted[1]
        differences |= (second ^ wanted[2]) & second_mask & wanted[3]
        rows: list[int] = np.flatnonzero(differences == 0).tolist()
        return rows
