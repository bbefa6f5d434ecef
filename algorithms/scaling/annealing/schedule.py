"""The course of the annealing: its passes, with their temperatures and fines.

A step changes the instances or leaves them, takes some chains out, and puts each back on its
cheapest way. An instance may be overloaded meanwhile, at a fine, which lets chains pass each other
among instances that are nearly full. The search first places the instances, under low fines. It
then packs the chains, raising each function's fine for as long as it has any overload.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from algorithms.compiled import Floats, kernel
from algorithms.deadline import Deadline
from algorithms.scaling.annealing.chain_steps import pick_rivals, put_back
from algorithms.scaling.annealing.instance_steps import change_instances
from algorithms.scaling.annealing.state import NONE, Givens, State, copy_into, cost_of, fine_of

#: How often the instances are placed afresh, and the share of the effort that this takes.
_STARTS, _PLACING_SHARE = 4, 0.75
#: The share of the effort for packing, and for a second try. That is made only if the first try
#: has added more than `_TOLERANCE` to the hops.
_PACKING_SHARES, _TOLERANCE = (0.25, 2.0), 0.02
#: The passes of a placing and of the packing. Within one, temperatures and fines stay the same.
_PLACING_PASSES, _PACKING_PASSES = 30, 100
#: Temperatures fall from their first value to their second. A step that adds as many links as the
#: temperature is taken with odds of 1 / e. `_INSTANCE_HEAT` counts for each user of an instance.
_CHAIN_HEAT, _PACKING_HEAT, _INSTANCE_HEAT = (0.7, 0.3), (0.4, 0.15), (0.6, 0.05)
#: The fine, in links, for an overload of one job's mean rate, and its factor in a pass of packing.
_FINE, _FINE_STEP = (0.5, 2.0), 1.2
#: The share of the steps that change instances, in placing and in packing.
_PLACING_CHANGES, _PACKING_CHANGES = 0.5, 0.02
#: In placing, the odds that a shift of instances stops them.
_STOPS = 0.1


class _Pass(NamedTuple):
    """How to search for a while. `changes` and `stops` are shares, and `fines` are per kbit/s."""

    effort: int
    chain_heat: float
    instance_heat: float
    changes: float
    stops: float
    fines: Floats


def anneal(givens: Givens, start: State, effort: int, deadline: Deadline) -> State:
    """The cheapest state without overload that is seen. `effort` counts the chains put back."""
    search = _Search(givens, start, deadline)
    placed = [search.place(start, effort * _PLACING_SHARE / _STARTS) for _ in range(_STARTS)]
    now = min(placed, key=search.energy)
    hoped_for = search.energy(now) + _TOLERANCE * now.hops.sum()
    for share in _PACKING_SHARES:
        search.pack(now, effort * share)
        if search.energy(search.best) <= hoped_for:
            break
    return search.best


class _Search:
    """The schedules of temperatures and fines, and the best state so far."""

    def __init__(self, givens: Givens, start: State, deadline: Deadline) -> None:
        self._givens, self._deadline = givens, deadline
        self.best, self._seeds = start.copy(), count()
        self._per_kbps = np.bincount(givens.function) / np.bincount(givens.function, givens.kbps)
        self._least_fines = _FINE[1] * self._per_kbps

    def place(self, start: State, effort: float) -> State:
        """A state whose instances are well placed, though some may be overloaded."""
        now, each = start.copy(), int(effort / _PLACING_PASSES)
        users = len(start.instance) / int(np.count_nonzero(start.site != NONE))
        first, last = zip(_CHAIN_HEAT, _INSTANCE_HEAT, _FINE, strict=True)
        for chain_heat, heat, fine in np.geomspace(first, last, _PLACING_PASSES).tolist():
            fines = fine * self._per_kbps
            self._run(now, _Pass(each, chain_heat, heat * users, _PLACING_CHANGES, _STOPS, fines))
        return now

    def pack(self, now: State, effort: float) -> None:
        """Drive the overloads out of a state."""
        fines, each = self._least_fines, int(effort / _PACKING_PASSES)
        for heat in np.geomspace(*_PACKING_HEAT, _PACKING_PASSES).tolist():
            self._run(now, _Pass(each, heat, heat, _PACKING_CHANGES, 0.0, fines))
            overloaded = np.bincount(self._givens.kind, now.spare_kbps < 0) > 0
            eased = np.maximum(fines / _FINE_STEP, self._least_fines)
            fines = np.where(overloaded, fines * _FINE_STEP, eased)

    def energy(self, state: State) -> float:
        """A state's cost, with the fines at which placing ends."""
        return cost_of(self._givens, state) + fine_of(self._givens, state, self._least_fines)

    def _run(self, now: State, how: _Pass) -> None:
        if self._deadline.left():
            _walk(self._givens, how, next(self._seeds), now, now.copy(), self.best)


@kernel
def _walk(givens: Givens, how: _Pass, seed: int, now: State, trial: State, best: State) -> None:
    """Take the steps of one pass. `trial` equals `now` before each."""
    np.random.seed(seed)
    out = np.empty(len(now.hops), dtype=np.int64)
    labels = np.empty((givens.longest, len(now.free_mhz), 4))
    energy = cost_of(givens, now) + fine_of(givens, now, how.fines)
    least, effort = cost_of(givens, best), how.effort
    while effort > 0:
        if np.random.random() < how.changes:
            heat, taken = how.instance_heat, change_instances(givens, trial, how.stops, out)
        else:
            heat, taken = how.chain_heat, pick_rivals(givens, trial, out)
        effort -= max(taken, 1)
        if taken and put_back(givens, trial, how.fines, out[:taken], labels):
            cost, fine = cost_of(givens, trial), fine_of(givens, trial, how.fines)
            if fine == 0 and cost < least:
                least = cost
                copy_into(trial, best)
            if cost + fine <= energy + np.random.exponential(heat):
                energy = cost + fine
                copy_into(trial, now)
                continue
        copy_into(now, trial)
