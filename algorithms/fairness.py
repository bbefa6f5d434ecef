"""Max-min fair shares, by progressive filling: all rise together until a limit is used up."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from algorithms.compiled import Floats, Ints, kernel

Limit = TypeVar("Limit", bound=Hashable)


def fair_shares(
    wants: Sequence[float], draws: Sequence[Mapping[Limit, float]], room: Mapping[Limit, float]
) -> list[float]:
    """A share for each want, such that none can grow but at the cost of one that is no larger.

    A share takes its draw's multiple of each limit. Wants are finite.
    """
    numbers = {limit: number for number, limit in enumerate(room)}
    shares = _fill(
        np.array(wants, dtype=np.float64),
        np.cumsum([0, *map(len, draws)], dtype=np.int64),
        np.array([numbers[limit] for draw in draws for limit in draw], dtype=np.int64),
        np.array([factor for draw in draws for factor in draw.values()], dtype=np.float64),
        np.array(list(room.values()), dtype=np.float64).clip(0),
    )
    found: list[float] = shares.tolist()
    return found


@kernel
def _fill(wants: Floats, starts: Ints, limits: Ints, factors: Floats, room: Floats) -> Floats:
    """All shares rise as one `level`. Each stops at its want, or when one of its limits is full.

    A share is -1 while it rises, and a limit's weight is what the rising shares draw on it.
    """
    shares, weights = np.full(len(wants), -1.0), np.zeros(len(room))
    for cell in range(len(limits)):
        weights[limits[cell]] += factors[cell]
    for modest in np.argsort(wants):
        while shares[modest] < 0:
            level, full = wants[modest], -1
            for limit in range(len(room)):
                if weights[limit] > 1e-9 and room[limit] < level * weights[limit]:
                    level, full = max(0.0, room[limit] / weights[limit]), limit
            # If no limit fills first, only the share with the least want stops.
            users = range(len(wants)) if full >= 0 else range(modest, modest + 1)
            for user in users:
                cells = range(starts[user], starts[user + 1])
                stops = full < 0
                for cell in cells:
                    stops |= limits[cell] == full
                if stops and shares[user] < 0:
                    shares[user] = level
                    for cell in cells:
                        weights[limits[cell]] -= factors[cell]
                        room[limits[cell]] -= factors[cell] * level
            if full >= 0:
                weights[full] = 0
    return shares
