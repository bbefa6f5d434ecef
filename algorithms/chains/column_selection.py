"""Choosing at most one column for each request, so that the most worth fits."""

import numpy as np
from scipy.sparse import csc_array

from algorithms.compiled import Floats, Ints, kernel

#: How much of a column's price comes off its worth. Below 1, so that admitting always pays.
_THRIFT = 0.7
#: The loss of worth that a move is first allowed, on average. It falls to 0.
_HEAT = 0.04
_MOST_EVICTED = 3


def pack(
    charges: csc_array,
    owners: Ints,
    values: Floats,
    room: Ints,
    prices: Floats,
    order: Ints,
    moves: int,
    goal: float,
) -> Ints:
    """Take the columns in `order` that fit, anneal, and return the most valuable set seen.

    `charges` has a row for each slot of `room`, and `values` one for each request.
    A move takes a random column, evicts requests
    that are in its way, and gives each another column if one fits. The search ends after
    `moves`, or at a value of `goal`. Its random numbers are the same on every call.
    """
    worth = values[owners] - _THRIFT * np.minimum(charges.T @ prices, 1.4 * values[owners])
    by_owner = np.lexsort((-worth, owners))
    firsts = np.searchsorted(owners[by_owner], np.arange(owners.max() + 2))
    rows = charges.tocsr()
    columns = tuple(a.astype(np.int64) for a in (charges.indptr, charges.indices, charges.data))
    users = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    held = _anneal(
        (columns[0], columns[1], columns[2]), users, (firsts, by_owner),
        owners, values, worth / _HEAT, room.copy(), order, moves, float(goal),
    )  # fmt: skip
    return held[held >= 0]


@kernel
def _short(columns: tuple[Ints, Ints, Ints], room: Ints, column: int) -> int:
    """A slot that lacks room for the column, or -1."""
    starts, slots, amounts = columns
    for cell in range(starts[column], starts[column + 1]):
        if room[slots[cell]] < amounts[cell]:
            return int(slots[cell])
    return -1


@kernel
def _hold(
    columns: tuple[Ints, Ints, Ints], room: Ints, held: Ints, owner: int, column: int
) -> None:
    """Give a request this column in place of its own; -1 stands for none."""
    starts, slots, amounts = columns
    for changed, sign in ((held[owner], 1), (column, -1)):
        if changed >= 0:
            for cell in range(starts[changed], starts[changed + 1]):
                room[slots[cell]] += sign * amounts[cell]
    held[owner] = column


@kernel
def _anneal(
    columns: tuple[Ints, Ints, Ints],
    users: tuple[Ints, Ints],
    options: tuple[Ints, Ints],
    owners: Ints,
    values: Floats,
    worth: Floats,
    room: Ints,
    order: Ints,
    moves: int,
    goal: float,
) -> Ints:
    np.random.seed(0)  # numba's generator, which belongs to this thread
    firsts, by_owner = options
    held = np.full(len(firsts) - 1, -1, dtype=np.int64)
    total = 0.0
    for column in order:
        if held[owners[column]] < 0 and _short(columns, room, column) < 0:
            _hold(columns, room, held, owners[column], column)
            total += values[owners[column]]
    best, most, none = held.copy(), total, np.int64(-1).item()
    moved = np.empty(_MOST_EVICTED + 1, dtype=np.int64)
    before = moved.copy()
    for move in range(moves):
        if most >= goal:
            break
        column = np.random.randint(0, len(owners))
        owner, size = owners[column], 1
        if held[owner] == column:
            continue
        moved[0], before[0] = owner, held[owner]
        _hold(columns, room, held, owner, none)
        slot = _short(columns, room, column)
        while slot >= 0 and size <= _MOST_EVICTED:
            first, span = users[0][slot], users[0][slot + 1] - users[0][slot]
            offset, victim = np.random.randint(0, span), -1
            for step in range(span):
                victim = users[1][first + (offset + step) % span]
                if held[owners[victim]] == victim:
                    break
            moved[size], before[size] = owners[victim], held[owners[victim]]
            _hold(columns, room, held, moved[size], none)
            size += 1
            slot = _short(columns, room, column)
        gain = more = 0.0
        if slot < 0:
            _hold(columns, room, held, owner, column)
            for i in range(1, size):
                for option in range(firsts[moved[i]], firsts[moved[i] + 1]):
                    if _short(columns, room, by_owner[option]) < 0:
                        _hold(columns, room, held, moved[i], by_owner[option])
                        break
            for i in range(size):
                for changed, sign in ((held[moved[i]], 1), (before[i], -1)):
                    if changed >= 0:
                        gain += sign * worth[changed]
                        more += sign * values[moved[i]]
        allowed = (1 - move / moves) * np.random.exponential(1.0)
        if slot < 0 and (more > 1e-9 or gain >= -allowed):
            total += more
            if total > most + 1e-9:
                best, most = held.copy(), total
        else:
            for i in range(size):
                _hold(columns, room, held, moved[i], before[i])
    return best
