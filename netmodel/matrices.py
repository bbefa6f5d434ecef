"""A series of traffic matrices, and the arrivals that follow it."""

import random
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

Pair = tuple[str, str]


class Matrix(NamedTuple):
    """The pairs that have traffic, by their places in the series' list, and the rate of each."""

    pairs: "array[int]"
    mbps: "array[float]"


@dataclass(frozen=True)
class Series:
    """Matrices in order of time. A pair is a source switch and a destination switch."""

    pairs: Sequence[Pair]
    matrices: Sequence[Matrix]

    @cached_property
    def totals_mbps(self) -> list[float]:
        """The traffic of each matrix."""
        return [sum(matrix.mbps) for matrix in self.matrices]

    @cached_property
    def mean(self) -> "Series":
        """A series of one matrix, which is the mean of these."""
        means = array("d", [0]) * len(self.pairs)
        for matrix in self.matrices:
            for pair, mbps in zip(*matrix, strict=True):
                means[pair] += mbps / len(self.matrices)
        return Series(self.pairs, [Matrix(array("I", range(len(means))), means)])

    def content(self) -> bytes:
        """Bytes that are the same only for the same series."""
        sizes = [len(matrix.pairs) for matrix in self.matrices]
        arrays = (part.tobytes() for matrix in self.matrices for part in matrix)
        return repr((self.pairs, sizes)).encode() + b"".join(arrays)

    def arrivals(self, draw: random.Random, count: int) -> Iterator[tuple[float, Pair]]:
        """The times and pairs of a Poisson process that has `count` arrivals in all.

        Matrix k lasts from time k to k + 1, and each pair's intensity is its traffic then.
        """
        # Each arrival is a share of all the traffic, and falls in the matrix that reaches it.
        ends = list(accumulate(self.totals_mbps))
        shares = _rising(draw, count)
        share = next(shares, None)
        for number, (matrix, total) in enumerate(zip(self.matrices, self.totals_mbps, strict=True)):
            weights = list(accumulate(matrix.mbps))
            while total and share is not None and share * ends[-1] <= ends[number]:
                (pair,) = draw.choices(matrix.pairs, cum_weights=weights)
                left = (ends[number] - share * ends[-1]) / total
                yield number + max(0.0, 1 - left), self.pairs[pair]
                share = next(shares, None)
            if share is None:
                return


def _rising(draw: random.Random, count: int) -> Iterator[float]:
    """`count` uniform numbers between 0 and 1, the smallest first."""
    above = 1.0
    for left in range(count, 0, -1):
        above *= (1 - draw.random()) ** (1 / left)
        yield 1 - above
