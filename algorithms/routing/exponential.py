"""Algorithms 2.1 and 2.2: weights that grow exponentially with use, and two thresholds."""

import numpy as np
from numpy.typing import NDArray

from algorithms.books import Books
from algorithms.compiled import Floats, Ints, kernel
from algorithms.read_only import behind
from algorithms.routing.policy import Policy
from algorithms.routing.router import Candidate, Router
from algorithms.routing.search import changed_slots
from algorithms.settings import Settings
from netmodel.demand import Demand


class ExponentialWeights:
    """`α^utilization − 1` for a table and `β^utilization − 1` otherwise (equation 2.3).

    α and β default to twice the number of switches. Only slots that changed are recomputed.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._capacity: Ints | None = None

    def __call__(self, ledger: Books) -> Floats:
        ledger = behind(ledger)
        if ledger.capacity is not self._capacity:
            self._capacity = ledger.capacity
            default = 2.0 * max(1, len(ledger.graph.names))
            alpha, beta = self._settings.alpha or default, self._settings.beta or default
            self._bases: NDArray[np.float64] = np.where(ledger.is_table, float(alpha), float(beta))
            self._seen = ledger.capacity.copy()
            self._weights = np.zeros(len(ledger.resources))
        _refresh(self._weights, self._seen, ledger.residual, ledger.capacity, self._bases)
        return self._weights


@kernel
def _refresh(weights: Floats, seen: Ints, residual: Ints, capacity: Ints, bases: Floats) -> None:
    for slot in changed_slots(seen, residual):
        weights[slot] = bases[slot] ** (1 - max(residual[slot], 0) / max(capacity[slot], 1)) - 1


class Exponential(Policy):
    """Take the lightest route, unless its tables or its links weigh more than σ in all.

    σ defaults to the number of switches less one. The competitive ratio is O(log n) for
    unicast, given demands that are small beside capacities.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._weights = ExponentialWeights(settings)

    def router(self, ledger: Books) -> Router:
        return Router(ledger, self._weights(ledger), self.tree)

    def decline(self, router: Router, demand: Demand, candidate: Candidate) -> str | None:
        ledger, weight = router.ledger, router.weights.item
        sigma = self.settings.sigma
        if sigma is None:
            sigma = max(1, len(ledger.graph.names) - 1)
        if sum(map(weight, candidate.charge)) <= sigma:
            return None
        for kind, noun in (("table", "tables"), ("link", "links")):
            slots = [slot for slot in candidate.charge if ledger.resources[slot][0] == kind]
            if (total := sum(map(weight, slots))) > sigma:
                worst = max(slots, key=weight)
                share = 1 - ledger.residual.item(worst) / ledger.capacity.item(worst)
                return (
                    f"it fits, but the {noun} on its route weigh {total:.3g}, over the threshold "
                    f"of {sigma:g}; {ledger.name(worst)} is {share:.0%} booked"
                )
        return None
