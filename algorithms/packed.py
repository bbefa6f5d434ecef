"""Amounts by slot as an array, so that kernels can price, book and release them."""

from collections.abc import ItemsView, Iterator, Mapping, ValuesView

import numpy as np

from algorithms.compiled import Ints, kernel


class Packed(Mapping[int, int]):
    """A charge that never changes. `rows` has its slots, each once, and then their amounts."""

    __slots__ = ("_unpacked", "numbering", "rows")

    def __init__(self, rows: Ints, numbering: object = None) -> None:
        self.rows = rows
        #: The `Slots.numbering` that it was worked out under, if it is a placement's.
        self.numbering = numbering
        self._unpacked: dict[int, int] | None = None

    @classmethod
    def of(cls, charge: Mapping[int, int], numbering: object = None) -> "Packed":
        """The same amounts, in the same order."""
        flat = np.fromiter((*charge, *charge.values()), np.int64, 2 * len(charge))
        return cls(flat.reshape(2, len(charge)), numbering)

    def unpacked(self) -> dict[int, int]:
        """As a dictionary, which is kept for the next caller and so must not be changed."""
        if self._unpacked is None:
            slots, amounts = self.rows.tolist()
            self._unpacked = dict(zip(slots, amounts, strict=True))
        return self._unpacked

    def __getitem__(self, slot: int) -> int:
        return self.unpacked()[slot]

    def __iter__(self) -> Iterator[int]:
        return iter(self.unpacked())

    def __len__(self) -> int:
        return len(self.unpacked())

    def items(self) -> ItemsView[int, int]:
        return self.unpacked().items()

    def values(self) -> ValuesView[int]:
        return self.unpacked().values()


def rows_of(charge: Mapping[int, int]) -> Ints:
    """Any charge in the form that kernels take."""
    return charge.rows if type(charge) is Packed else Packed.of(charge).rows


@kernel
def take(residual: Ints, rows: Ints) -> bool:
    """Subtract a charge if all of it fits, and say whether it did."""
    for i in range(rows.shape[1]):
        if rows[1, i] > residual[rows[0, i]]:
            return False
    for i in range(rows.shape[1]):
        residual[rows[0, i]] -= rows[1, i]
    return True


@kernel
def give_back(residual: Ints, rows: Ints) -> None:
    """Undo `take`."""
    for i in range(rows.shape[1]):
        residual[rows[0, i]] += rows[1, i]
