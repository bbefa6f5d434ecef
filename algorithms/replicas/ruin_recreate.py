"""Ruin and recreate, for items that each need room in several distinct bins."""

from typing import NamedTuple

import numpy as np

from algorithms.compiled import Flags, Floats, Ints, kernel

#: A round takes out up to this many items, and passes over this share of those it could put in.
_MOST_REMOVED, _SKIPPED = 6, 0.2
#: In this share of the rounds a random item goes first, so that large ones get their chance.
_JUMPS = 0.3
#: At first a round may lose about this share of a packed item's mean profit; at the end, nothing.
_HEAT = 0.05
#: Shares that add up to 1 on paper may fall this far short.
_ROUNDING = 1e-12


class Items(NamedTuple):
    """An item takes its size from `counts` bins or more, whose `shares` add up to 1.

    `shares` is by item and bin, and negative where the item may not go. Bins are in falling
    order of share, and items in falling order of profit for the room that they take.
    """

    sizes: Ints
    profits: Floats
    counts: Ints
    shares: Floats


@kernel
def repack(items: Items, room: Ints, rounds: int) -> Flags:
    """The bins of each item: a greedy packing, improved by taking a few out and refilling."""
    np.random.seed(0)
    total, free = len(items.sizes), room.copy()
    placed = np.zeros(items.shares.shape, dtype=np.bool_)
    packed = np.zeros(total, dtype=np.bool_)
    order = np.argsort(-free)
    added, removed = np.empty(total, dtype=np.int64), np.empty(_MOST_REMOVED, dtype=np.int64)
    saved = np.zeros((_MOST_REMOVED, len(free)), dtype=np.bool_)
    count = _refill(items, placed, packed, free, order, added, (0, total), 0.0)
    profit = most = items.profits[added[:count]].sum()
    best, heat = placed.copy(), _HEAT * profit / max(1, count)
    # Items far down the order are seldom worth their room, so the rounds leave them alone.
    core = min(total, 2 * count + 50)
    for number in range(rounds):
        if count == total:
            break
        out, gain = 0, 0.0
        for _ in range(min(count, np.random.randint(1, _MOST_REMOVED + 1))):
            item = np.random.randint(core)
            while not packed[item]:
                item = (item + 1) % total
            removed[out], saved[out] = item, placed[item]
            _lift(items, placed, packed, free, item)
            out, gain = out + 1, gain - items.profits[item]
        put = 0
        if np.random.random() < _JUMPS:
            item = np.random.randint(core)
            put = _refill(items, placed, packed, free, order, added, (item, item + 1), _SKIPPED)
        put += _refill(items, placed, packed, free, order, added[put:], (0, core), _SKIPPED)
        for item in added[:put]:
            gain += items.profits[item]
        if gain >= heat * (1 - number / rounds) * np.log(1 - np.random.random()):
            profit, count = profit + gain, count + put - out
            if profit > most:
                most, best = profit, placed.copy()
            continue
        for item in added[:put]:
            _lift(items, placed, packed, free, item)
        for index in range(out):
            placed[removed[index]] = saved[index]
            _drop(items, placed, packed, free, removed[index])
    return best


@kernel
def _lift(items: Items, placed: Flags, packed: Flags, free: Ints, item: int) -> None:
    for b in range(len(free)):
        free[b] += items.sizes[item] * placed[item, b]
        placed[item, b] = False
    packed[item] = False


@kernel
def _drop(items: Items, placed: Flags, packed: Flags, free: Ints, item: int) -> None:
    for b in range(len(free)):
        free[b] -= items.sizes[item] * placed[item, b]
    packed[item] = True


@kernel
def _sort(order: Ints, free: Ints) -> None:
    """Put the roomiest bins first, by insertion, as they are nearly in order."""
    for end in range(1, len(order)):
        at = end
        while at and free[order[at]] > free[order[at - 1]]:
            order[at], order[at - 1] = order[at - 1], order[at]
            at -= 1


@kernel
def _refill(
    items: Items,
    placed: Flags,
    packed: Flags,
    free: Ints,
    order: Ints,
    added: Ints,
    span: tuple[int, int],
    skipped: float,
) -> int:
    """Pack what fits of the items in `span`, list those in `added`, and count them."""
    count, sizes, counts, shares = 0, items.sizes, items.counts, items.shares
    _sort(order, free)
    for item in range(span[0], span[1]):
        if packed[item] or free[order[counts[item] - 1]] < sizes[item]:
            continue
        if np.random.random() < skipped:
            continue
        tightest = np.random.random() < 2 * skipped
        # First by room. If those bins' shares fall short, then the fewest with the largest.
        for by_room in (True, False):
            taken, share = 0, 0.0
            for index in range(len(free)):
                b = order[-1 - index if tightest else index] if by_room else index
                if free[b] >= sizes[item] and shares[item, b] >= 0:
                    placed[item, b] = True
                    taken, share = taken + 1, share + shares[item, b]
                    if taken >= counts[item] and (by_room or share >= 1 - _ROUNDING):
                        break
            if taken >= counts[item] and share >= 1 - _ROUNDING:
                _drop(items, placed, packed, free, item)
                _sort(order, free)
                added[count] = item
                count += 1
                break
            placed[item] = False
    return count
