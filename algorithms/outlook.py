"""What each slot has free at each time of a window."""

from typing import NamedTuple

import numpy as np

from algorithms.compiled import Floats, Ints
from algorithms.timeline import Steps


class Outlook(NamedTuple):
    """`first` is free at `start`, and `steps` then take more or less. Times are milliseconds."""

    start: int
    end: int
    first: Ints
    steps: Steps
    #: No slot counts as having more than this.
    most: Ints

    def means(self) -> Ints:
        """What each slot has free on average."""
        times, slots, amounts = self.steps.T
        lasting = (self.end - times) / max(1, self.end - self.start)
        taken = np.bincount(slots, amounts * lasting, len(self.first))
        return np.minimum(np.floor(self.first - taken + 1e-6).astype(np.int64), self.most)

    def of(self, slots: Ints) -> tuple[Floats, Ints]:
        """The ends of the stretches in which some slots stay the same, in seconds; and for each
        stretch a row with what those slots have free.
        """
        columns = np.full(len(self.first), -1)
        columns[slots] = np.arange(len(slots))
        steps = self.steps[columns[self.steps[:, 1]] >= 0]
        times, rows = np.unique(steps[:, 0], return_inverse=True)
        taken = np.zeros((len(times) + 1, len(slots)), dtype=np.int64)
        np.add.at(taken, (rows + 1, columns[steps[:, 1]]), steps[:, 2])
        free = np.minimum(self.first[slots] - taken.cumsum(axis=0), self.most[slots])
        return np.append(times, self.end) / 1000, free


def with_overdue(steps: Steps, at: int, amounts: Ints) -> Steps:
    """The steps, and one at which some amounts are given back."""
    slots = np.flatnonzero(amounts)
    rows = np.column_stack([np.full(len(slots), at), slots, -amounts[slots]])
    return np.concatenate([steps, rows])
