"""The 0-1 knapsack problem, exactly where that is cheap and within a chosen factor otherwise."""

import numpy as np

from algorithms.compiled import Flags, Floats, Ints, kernel

#: Up to this many cells, an exact table takes about a millisecond.
_SMALL_TABLE = 1_000_000


def knapsack(sizes: Ints, profits: Floats, capacity: int, epsilon: float = 0.1) -> Ints:
    """The items to pack, in order, for at least `1 − epsilon` of the best profit.

    Sizes are whole and not negative. An item without a positive profit is never packed. Time
    and memory are O(n · min(capacity, k / epsilon)), where at most k items fit together; an
    `epsilon` of 0 asks for the optimum.
    """
    if not 0 <= epsilon < 1:
        raise ValueError(f"epsilon must be at least 0 and below 1, not {epsilon}")
    useful = (profits > 0) & (sizes <= capacity)
    if sizes[useful].sum() <= capacity or not useful.any():
        return np.flatnonzero(useful)
    items = np.flatnonzero(useful & (sizes > 0))
    unit = int(np.gcd.reduce(sizes[items]))
    chosen = _pack(sizes[items] // unit, profits[items].astype(float), capacity // unit, epsilon)
    useful[items[~chosen]] = False
    return np.flatnonzero(useful)


def _pack(sizes: Ints, profits: Floats, capacity: int, epsilon: float) -> Flags:
    most = int(np.searchsorted(np.cumsum(np.sort(sizes)), capacity, side="right"))
    if capacity * epsilon <= 2 * most or capacity * len(sizes) <= _SMALL_TABLE:
        return _trace(_table(sizes, profits, np.zeros(capacity + 1)), sizes, capacity)

    # The densest items that fit, with the next one, bound the optimum from above. The better
    # of those two parts bounds it from below.
    densest = np.argsort(-profits / sizes, kind="stable")
    fitting = int(np.searchsorted(np.cumsum(sizes[densest]), capacity, side="right"))
    lower = max(profits[densest[:fitting]].sum(), profits.max())
    step = epsilon * lower / most
    steps = (profits / step).astype(np.int64)
    # The same table with the roles swapped: the least size, negated, for each rounded profit.
    best = np.full(int(profits[densest[: fitting + 1]].sum() / step) + 2, -np.inf)
    best[0] = 0
    taken = _table(steps, -sizes.astype(float), best)
    chosen = _trace(taken, steps, int(np.flatnonzero(best >= -capacity)[-1]))
    # Rounding hides the least profitable items, which may still fit.
    room = capacity - sizes[chosen].sum()
    for item in densest[~chosen[densest]]:
        if sizes[item] <= room:
            chosen[item] = True
            room -= sizes[item]
    return chosen


@kernel
def _table(widths: Ints, gains: Floats, best: Floats) -> Flags:
    """Raise `best`, the gain for each total width, item by item; and note where each item did."""
    taken = np.zeros((len(widths), len(best)), dtype=np.bool_)
    for item in range(len(widths)):
        width, gain = widths[item], gains[item]
        for total in range(len(best) - 1, width - 1, -1):
            if best[total - width] + gain > best[total]:
                best[total] = best[total - width] + gain
                taken[item, total] = True
    return taken


@kernel
def _trace(taken: Flags, widths: Ints, total: int) -> Flags:
    chosen = np.zeros(len(widths), dtype=np.bool_)
    for item in range(len(widths) - 1, -1, -1):
        if taken[item, total]:
            chosen[item] = True
            total -= widths[item]
    return chosen
