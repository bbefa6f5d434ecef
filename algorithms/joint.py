"""Routes for a batch of requests without chains, chosen together so that the most fits.

Requests negotiate, as the nets of a chip do in PathFinder (McMurchie and Ebeling, 1995). A slot
may be overbooked, at a price that rises for as long as it is. In each round every request finds a
route at the prices of the moment, which joins its pool. A kernel then lets each choose again and
again from its pool, or stay out.
"""

from collections.abc import Sequence

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.compiled import Floats, Ints, kernel
from algorithms.deadline import Deadline
from algorithms.ledger import Ledger
from algorithms.routing.router import Candidate, Router, fewest_links
from algorithms.routing.trees import TREES
from algorithms.settings import Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement

#: The most rounds, and how often each request chooses in one.
_ROUNDS, _SWEEPS = 40, 60
#: In the worth of a typical request: what overbooking one slot costs at first and in the end, and
#: what any slot costs, so that routes are short.
_SOFT, _HARD, _PER_HOP = 0.02, 2.0, 0.002
#: A price moves by this times its slot's excess, as a share of the room and at most a tenth.
_STEP = 0.1
#: Prices say little about a few large requests. In a batch up to this size, each is tried last too.
_FEW = 64

#: For each request its first candidate, and for each candidate its first slot and amount.
_Pools = tuple[Ints, Ints, Ints, Floats]


def route_jointly(problem: Problem) -> Plan:
    """The best of the plans found. Those in the order given, and by worth, are among them."""
    ledger, demands, settings = problem.ledger, problem.demands, problem.settings
    deadline, by_worth = Deadline(settings.time_limit_s), sorted(demands, key=settings.rank)
    for demand in demands:
        if demand.apart_from:
            ledger.keep_apart(demand.id, (), demand.apart_from)

    def worth(plan: dict[str, Outcome]) -> float:
        return sum(settings.value(d) for d in demands if isinstance(plan[d.id], Placement))

    best = max((_book(ledger, settings, order, {}) for order in (demands, by_worth)), key=worth)
    steady = [demand for demand in by_worth if not (demand.transfer or demand.strict)]
    negotiation = _Negotiation(ledger, settings, steady)
    for number in range(_ROUNDS if steady else 0):
        began = deadline.left()
        if not began or all(isinstance(outcome, Placement) for outcome in best.values()):
            break
        chosen = negotiation.round(number / (_ROUNDS - 1))
        is_last = deadline.left() < 2 * (began - deadline.left())
        if number >= _ROUNDS // 2 or negotiation.agreed or is_last:
            best = max(best, _book(ledger, settings, by_worth, chosen), key=worth)
        if is_last:
            break
    if len(demands) <= _FEW:
        for demand in by_worth:
            if deadline.left() and isinstance(best[demand.id], Placement):
                best = max(best, _put_last(demand, ledger, settings, by_worth, best), key=worth)
    return Plan({demand.id: best[demand.id] for demand in demands})


def _put_last(
    demand: Demand,
    ledger: Ledger,
    settings: Settings,
    order: Sequence[Demand],
    plan: dict[str, Outcome],
) -> dict[str, Outcome]:
    """The plan again, with one request's room offered first to those that were left out."""
    kept = {r: p for r, p in plan.items() if isinstance(p, Placement) and r != demand.id}
    return _book(ledger, settings, [*(d for d in order if d is not demand), demand], kept)


def _book(
    ledger: Ledger, settings: Settings, order: Sequence[Demand], chosen: dict[str, Placement]
) -> dict[str, Outcome]:
    """Book the chosen placements that fit, and then the shortest routes with room for the rest."""
    trial, outcomes = ledger.copy(), dict[str, Outcome]()
    for demand in order:
        placement = chosen.get(demand.id)
        if placement is None or trial.barred(demand) & placement.crossed():
            continue
        if trial.book(demand, placement) is None:
            outcomes[demand.id] = placement
    for demand in [demand for demand in order if demand.id not in outcomes]:
        outcome = fewest_links(trial.room_for(demand), TREES[settings.tree]).place(demand)
        if isinstance(outcome, Placement):
            outcome = trial.book(demand, outcome) or outcome
        outcomes[demand.id] = outcome
    return outcomes


class _Negotiation:
    """The pools and the prices. All windows are taken to overlap, which errs on the safe side."""

    def __init__(self, ledger: Ledger, settings: Settings, demands: Sequence[Demand]) -> None:
        self._demands, self._tree, self._is_table = demands, TREES[settings.tree], ledger.is_table
        self._rooms = [ledger.room_for(demand) for demand in demands]
        self._free = ledger.capacity.astype(np.float64)
        for room in self._rooms:
            np.minimum(self._free, room.residual.clip(0), out=self._free)
        self._values = np.array([settings.value(demand) for demand in demands], dtype=np.float64)
        total_kbps = max(1, sum(demand.kbps for demand in demands))
        totals = np.where(ledger.is_table, max(1, len(demands)), total_kbps)
        #: What a typical request is worth for each unit that it takes of a slot.
        self._units = self._values.sum() / totals
        self._prices, self._load = np.zeros(len(self._free)), np.zeros(len(self._free))
        #: Each request's candidates by their slots, and the number of the one that it has, or -1.
        self._pools: list[dict[tuple[int, ...], Candidate]] = [{} for _ in demands]
        self._chosen = np.full(len(demands), -1, dtype=np.int64)

    @property
    def agreed(self) -> bool:
        """Whether every request has a route, and nothing is overbooked."""
        return bool((self._chosen >= 0).all() and (self._load <= self._free).all())

    def round(self, progress: float) -> dict[str, Placement]:
        """Let each request find a route, and then choose. `progress` goes from 0 to 1."""
        penalty = _SOFT * (_HARD / _SOFT) ** progress
        for number in range(len(self._demands)):
            self._search(number, penalty)
        candidates = [candidate for pool in self._pools for candidate in pool.values()]
        firsts = np.cumsum([0, *map(len, self._pools)], dtype=np.int64)
        pools = (
            firsts,
            np.cumsum([0, *(len(c.charge) for c in candidates)], dtype=np.int64),
            np.array([slot for c in candidates for slot in c.charge], dtype=np.int64),
            np.array([n for c in candidates for n in c.charge.values()], dtype=np.float64),
        )
        given = self._values, self._free, self._units
        _negotiate(pools, *given, penalty, self._prices, self._load, self._chosen)
        picks = zip(self._demands, firsts.tolist(), self._chosen.tolist(), strict=False)
        return {d.id: candidates[first + pick].placement for d, first, pick in picks if pick >= 0}

    def _search(self, number: int, penalty: float) -> None:
        demand, pool, load = self._demands[number], self._pools[number], self._load.copy()
        if self._chosen[number] >= 0:
            for slot, amount in list(pool.values())[self._chosen[number]].charge.items():
                load[slot] -= amount
        need = np.where(self._is_table, 1, demand.kbps)
        over = (load + need - self._free).clip(0, need)
        weights = self._units * (need * (self._prices + _PER_HOP) + penalty * over)
        found = Router(self._rooms[number], weights, self._tree).route(demand)
        if not isinstance(found, Reason):
            pool.setdefault(tuple(found.charge), found)


@kernel
def _take(pools: _Pools, owner: int, pick: int, sign: int, load: Floats) -> None:
    """Add a request's candidate to the load, or with a `sign` of -1 take it off."""
    firsts, starts, slots, amounts = pools
    if pick >= 0:
        for cell in range(starts[firsts[owner] + pick], starts[firsts[owner] + pick + 1]):
            load[slots[cell]] += sign * amounts[cell]


@kernel
def _negotiate(
    pools: _Pools,
    values: Floats,
    free: Floats,
    units: Floats,
    penalty: float,
    prices: Floats,
    load: Floats,
    chosen: Ints,
) -> None:
    """Each request in turn takes its cheapest candidate, unless that costs more than its value."""
    firsts, starts, slots, amounts = pools
    np.random.seed(len(slots))  # numba's generator, which belongs to this thread
    for _ in range(_SWEEPS):
        for owner in np.random.permutation(len(values)):
            _take(pools, owner, chosen[owner], -1, load)
            least, chosen[owner] = values[owner], -1
            for candidate in range(firsts[owner], firsts[owner + 1]):
                cost = 0.0
                for cell in range(starts[candidate], starts[candidate + 1]):
                    slot, amount = slots[cell], amounts[cell]
                    over = min(max(load[slot] + amount - free[slot], 0.0), amount)
                    cost += units[slot] * (amount * (prices[slot] + _PER_HOP) + penalty * over)
                if cost < least:
                    least, chosen[owner] = cost, candidate - firsts[owner]
            _take(pools, owner, chosen[owner], 1, load)
        for slot in range(len(free)):
            excess = (load[slot] - free[slot]) / max(free[slot], 1.0)
            prices[slot] = max(0.0, prices[slot] + _STEP * min(max(excess, -0.1), 0.1))
