"""An upper bound on what any policy can carry, even one that knows every request in advance.

Give each resource a price. Whatever is admitted fits, so it is worth at most

    Σ price · capacity + Σ max(0, value − cheapest placement).

That holds for all prices, and for any under-estimate of the cheapest placement. The search for
good prices therefore decides only how tight the bound is, never whether it is valid.
"""

import math
from collections.abc import Sequence

import numpy as np

from algorithms.compiled import Floats
from algorithms.ledger import Ledger
from algorithms.routing.relaxation import Relaxation, share_of
from algorithms.settings import Settings
from netmodel.demand import Demand
from netmodel.errors import InputError
from netmodel.network import Network
from netmodel.window import ALWAYS, Window

_ROUNDS = 300
#: Steps are in the logarithm of a price, and shrink from the first size to the last.
_FIRST_STEP, _LAST_STEP = 0.4, 0.02
#: A price that sank further below the mean would take too many rounds to rise again.
_FLOOR = 1e-4


def upper_bound(
    network: Network, demands: Sequence[Demand], settings: Settings, effort: float = 1.0
) -> float:
    """No choice of requests and routes is worth more than this, in the objective's unit.

    This is the Lagrangian dual of the LP relaxation. It ignores delay bounds. More `effort`
    takes longer in proportion, and usually gives a lower bound than less does.
    """
    check_covered(demands)
    return _least(Relaxation(Ledger(network), demands, settings), effort)


def fluid_bound(
    network: Network,
    demands: Sequence[Demand],
    start: float,
    end: float,
    settings: Settings | None = None,
    effort: float = 1.0,
) -> float:
    """No policy has more Mbit/s in the network on average, from slot `start` to slot `end`.

    Requests may be split, and need only fit on average. So it is loose where the load swings.
    """
    check_covered(demands)
    if not 0 <= start < end < math.inf:
        raise InputError.at("end", "must be a slot after the start")
    over = Window(start, end)
    present = [demand for demand in demands if share_of(demand, over)]
    return _least(Relaxation(Ledger(network), present, settings or Settings(), over), effort)


def check_covered(demands: Sequence[Demand]) -> None:
    """Raise `InputError` for demands that the bounds do not cover."""
    if any(demand.chain for demand in demands):
        raise InputError.at(
            "chain", "the bound covers unicast and multicast; an optimal policy gives its own"
        )
    if any(demand.transfer for demand in demands):
        raise InputError.at("megabytes", "the bound does not cover transfers")
    if any(demand.window != ALWAYS for demand in demands):
        raise InputError.at("start_at", "the bound does not cover reservations")
    if len({demand.priority for demand in demands}) > 1:
        raise InputError.at("priority", "the bound does not cover requests that give up their room")


def _least(relaxation: Relaxation, effort: float) -> float:
    if not 0 < effort < math.inf:
        raise InputError.at("effort", "must be a number above 0")
    if not relaxation.values.any():
        return 0.0
    prices = _descend(relaxation, max(10, round(_ROUNDS * effort * relaxation.affordable)))
    rent = float((prices * relaxation.capacity).sum())
    return _best_multiple(relaxation.values, relaxation.least_costs(prices), rent)


def _descend(relaxation: Relaxation, rounds: int) -> Floats:
    """Raise the prices of overbooked resources, and lower the others.

    Each step is scaled by the resource's recent excess, as in Adam, so that a resource with a
    little slack becomes free as quickly as an idle one.
    """
    capacity = np.maximum(relaxation.capacity, 1e-6)
    rents = np.full(capacity.shape, relaxation.values.sum() / capacity.size / 4)
    drift, spread, settled = np.zeros((3, *capacity.shape))
    tail = rounds // 4
    for done, step in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, rounds), 1):
        excess = np.minimum(relaxation.load(rents / capacity) / capacity - 1, 10)
        drift += (excess - drift) * max(0.4, 1 / done)
        spread += (excess**2 - spread) * max(0.05, 1 / done)
        rents *= np.exp(step * drift / np.sqrt(spread + 1e-12))
        np.maximum(rents, max(_FLOOR * rents.mean(), 1e-100), out=rents)
        if done > rounds - tail:
            settled += rents / tail
    return np.asarray(settled / capacity)


def _best_multiple(values: Floats, costs: Floats, rent: float) -> float:
    """The least bound over all multiples of the prices: a fractional knapsack of size `rent`."""
    free = float(values[costs <= 0].sum())
    values, costs = values[costs > 0], costs[costs > 0]
    order = np.argsort(-values / costs)
    spent, gained = (np.append(0.0, np.cumsum(column[order])) for column in (costs, values))
    return free + float(np.interp(rent, spent, gained))
