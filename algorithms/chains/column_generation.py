"""Column generation: find the walks that the linear program's prices favour, and price again."""

from collections.abc import Mapping

import numpy as np

from algorithms.batch import Problem, Worths
from algorithms.chains.master_lp import Master
from algorithms.chains.walks import Walks
from algorithms.compiled import Floats
from algorithms.deadline import Deadline
from algorithms.routing.router import Candidate, Router
from algorithms.routing.trees import TREES
from netmodel.decision import Reason
from netmodel.placement import Placement

#: The servers tried for a request in each round.
_SERVERS = 3
#: A walk this close to paying its way is kept too: rounding needs alternatives.
_NEARLY = 0.05
#: The share of its price that a resource keeps into the next round. LP prices swing widely.
_MEMORY = 0.5
#: The least that the whole of a resource costs, so that a walk wastes none.
_LEAST_PRICE = 0.02


class Columns:
    """A growing pool of placements, from those in `start` on. Each demand's ends must be up."""

    def __init__(self, problem: Problem, worths: Worths, start: Mapping[str, Placement]) -> None:
        self._problem = problem
        ledger, demands = problem.ledger, problem.demands
        values = np.array([worths.of[demand.id] for demand in demands])
        self.master = Master(np.maximum(ledger.residual, 0), values)
        for owner, demand in enumerate(demands):
            if placement := start.get(demand.id):
                charge = ledger.quote(placement)
                assert not isinstance(charge, Reason), charge
                self.master.add(owner, [Candidate(placement, charge)])
        self.least = _LEAST_PRICE / np.maximum(self.master.room, 1)
        #: Per unit of each slot: the last solve's prices, and their running mean.
        self.duals: Floats = np.zeros(len(self.least))
        self.prices: Floats = np.zeros(len(self.least))
        self.shares: Floats = np.zeros(0)
        self._surplus: Floats = np.zeros(len(demands))

    @property
    def value(self) -> float:
        """What the last solve's shares are worth."""
        return float(self.shares @ self.master.values[self.master.owners])

    def router(self, prices: Floats) -> Router:
        """A router whose costs are these prices."""
        ledger = self._problem.ledger
        # Prices are per entry, kbit/s or MHz. The router divides all amounts but entries by 1000.
        weights = np.where(ledger.is_table, prices, 1000 * prices)
        return Router(ledger, weights, TREES[self._problem.settings.tree], per_mbps=True)

    def grow(self, deadline: Deadline) -> bool:
        """Add walks and solve again. False once another round would be of no use."""
        master, problem = self.master, self._problem
        router, known = self.router(self.prices + self.least), len(master.owners)
        for owner, demand in enumerate(problem.demands):
            if not deadline.left():
                break
            walks = Walks(router, demand, problem.settings.simple_paths)
            master.add(
                owner, _within(walks, (1 + _NEARLY) * master.values[owner] - self._surplus[owner])
            )
        self.shares, self.duals, self._surplus = master.solve(deadline.left())
        settled = len(master.owners) == known and np.allclose(
            self.prices, self.duals, 0.05, self.least
        )
        self.prices = _MEMORY * self.prices + (1 - _MEMORY) * self.duals
        return not settled and deadline.left() > 0 and self.value <= master.values.sum() - 1e-6

    def placements(self, columns: list[int]) -> dict[str, Placement]:
        """Some columns, by their requests' ids."""
        demands, master = self._problem.demands, self.master
        return {demands[master.owners[c]].id: master.candidates[c].placement for c in columns}


def _within(walks: Walks, budget: float) -> list[Candidate]:
    found: list[Candidate] = []
    floors = sorted((walks.floor(server), i) for i, server in enumerate(walks.servers))
    for floor, i in floors:
        if len(found) == _SERVERS or floor > budget:
            break
        if isinstance(walk := walks.through(walks.servers[i]), Candidate):
            found.append(walk)
    return found
