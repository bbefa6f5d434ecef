"""The linear program that shares the resources among the placements found so far."""

from collections.abc import Iterable

import highspy
import numpy as np
from scipy.sparse import csc_array

from algorithms.compiled import Floats, Ints
from algorithms.routing.router import Candidate


class Master:
    """Maximize the worth of the columns' shares, with at most 1 in all for each request.

    Columns can be added between solves, each of which starts from the last basis.
    """

    def __init__(self, room: Ints, values: Floats) -> None:
        self.room, self.values = room, values
        self.candidates: list[Candidate] = []
        self.owners: list[int] = []
        self._known: set[tuple[int, frozenset[tuple[int, int]]]] = set()
        # Each row is scaled to a limit of 1, since kbit/s and entries lie far apart.
        self._scale = 1 / np.maximum(room, 1)
        self._solver = highspy.Highs()  # type: ignore[no-untyped-call]
        self._solver.setOptionValue("output_flag", False)
        # New columns leave the basis feasible, which suits the primal simplex.
        self._solver.setOptionValue("simplex_strategy", 4)
        rows, empty = len(room) + len(values), np.zeros(0, dtype=np.int32)
        self._solver.addRows(rows, np.full(rows, -np.inf), np.ones(rows), 0, empty, empty, [])

    def add(self, owner: int, candidates: Iterable[Candidate]) -> None:
        """Offer a request's placements. Those that it has already are passed over."""
        for candidate in candidates:
            key = owner, frozenset(candidate.charge.items())
            if key not in self._known:
                self._known.add(key)
                self.candidates.append(candidate)
                self.owners.append(owner)

    def charges(self, first: int = 0) -> csc_array:
        """What each column, from `first` on, takes from each slot."""
        charges = [candidate.charge for candidate in self.candidates[first:]]
        starts = np.cumsum([0, *map(len, charges)])
        slots = [slot for charge in charges for slot in charge]
        amounts = [amount for charge in charges for amount in charge.values()]
        return csc_array((amounts, slots, starts), (len(self.room), len(charges)), dtype=np.int64)

    def solve(self, seconds: float) -> tuple[Floats, Floats, Floats]:
        """Each column's share, each slot's price per unit, and each request's surplus."""
        first, slots = self._solver.getNumCol(), len(self.room)
        new = self.charges(first)
        count, ends = new.shape[1], new.indptr[1:]
        rows = np.insert(new.indices, ends, np.array(self.owners[first:], dtype=np.int64) + slots)
        factors = np.insert(new.data * self._scale[new.indices], ends, 1.0)
        self._solver.addCols(
            count, -self.values[self.owners[first:]], np.zeros(count), np.full(count, np.inf),
            len(rows), new.indptr[:-1] + np.arange(count), rows, factors,
        )  # fmt: skip
        # HiGHS's clock runs on across solves. What it has at the limit is feasible.
        self._solver.setOptionValue("time_limit", self._solver.getRunTime() + max(seconds, 0.1))
        self._solver.run()
        solution = self._solver.getSolution()
        duals = np.maximum(-np.array(solution.row_dual), 0)
        return np.array(solution.col_value), duals[:slots] * self._scale, duals[slots:]
