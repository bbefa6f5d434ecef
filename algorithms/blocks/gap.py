"""The generalized assignment problem, by local ratio (Cohen, Katzir and Raz, 2006)."""

import numpy as np

from algorithms.blocks.knapsack import knapsack
from algorithms.compiled import Floats, Ints

#: The bin of an item that is left out.
UNASSIGNED = -1


def assign(sizes: Ints, profits: Floats, capacities: Ints, epsilon: float = 0.1) -> Ints:
    """The bin of each item, or `UNASSIGNED`, for `(1 − ε) / (2 − ε)` of the best profit or more.

    `profits` is indexed by item and bin, and so is `sizes`, which may also be one column for
    all bins. A pair is forbidden by a profit that is not positive. Two knapsacks per bin.
    """
    sizes = np.broadcast_to(sizes, profits.shape)
    bins = np.full(len(profits), UNASSIGNED, dtype=np.int64)
    earned = np.zeros(len(profits))
    for b, capacity in enumerate(capacities.tolist()):
        # A bin bids for each item what moving it there would add.
        won = knapsack(sizes[:, b], profits[:, b] - earned, capacity, epsilon)
        bins[won], earned[won] = b, profits[won, b]
    # Items that moved on have left room behind. Filling it can only add to the guarantee.
    for b, capacity in enumerate(capacities.tolist()):
        room = capacity - int(sizes[bins == b, b].sum())
        offers = np.where(bins == UNASSIGNED, profits[:, b], 0.0)
        bins[knapsack(sizes[:, b], offers, room, epsilon)] = b
    return bins
