"""Steps that take chains off their instances, and put each back on its cheapest way."""

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.scaling.annealing.state import FAST_US, NONE, SHORT_HOPS, Givens, State, count_hops

#: The most chains that are out at once.
_MOST_OUT = 8


@kernel
def pick_rivals(givens: Givens, state: State, out: Ints) -> int:
    """Put a few users of two instances of one function in `out`, and count them."""
    jobs = len(givens.chain)
    one = state.instance[np.random.randint(jobs)]
    other = np.random.randint(givens.pools[givens.kind[one]], givens.pools[givens.kind[one] + 1])
    taken = 0
    for job in range(jobs):
        uses = state.instance[job] == one or state.instance[job] == other
        if uses and (taken == 0 or out[taken - 1] != givens.chain[job]):
            out[taken] = givens.chain[job]
            taken += 1
    return draw(out, taken, np.random.randint(1, _MOST_OUT + 1))


@kernel
def draw(items: Ints, taken: int, most: int) -> int:
    """Bring `most` of the first `taken` items to the front at random, and say how many came."""
    for i in range(min(taken, most)):
        j = np.random.randint(i, taken)
        items[i], items[j] = items[j], items[i]
    return min(taken, most)


@kernel
def put_back(givens: Givens, state: State, fines: Floats, chains: Ints, labels: Floats) -> bool:
    """Give each chain in turn its cheapest way. False if one finds none.

    A few chains come out together. Many come out one at a time, which keeps their packing.
    """
    together = len(chains) <= _MOST_OUT
    if together:
        for chain in chains:
            _load(givens, state, chain, -1)
    for chain in chains:
        if not together:
            _load(givens, state, chain, -1)
        if not _choose(givens, state, fines, chain, labels):
            return False
        _load(givens, state, chain, 1)
        state.hops[chain] = count_hops(givens, state, chain)
    return True


@kernel
def _load(givens: Givens, state: State, chain: int, sign: int) -> None:
    for job in range(givens.starts[chain], givens.starts[chain + 1]):
        state.spare_kbps[state.instance[job]] -= sign * givens.kbps[job]


@kernel
def _choose(givens: Givens, state: State, fines: Floats, chain: int, labels: Floats) -> bool:
    """Choose a chain's instances by dynamic programming, with a label for each stage and site."""
    legs, sites, first = givens.legs, len(state.free_mhz), givens.starts[chain]
    stages, source = givens.starts[chain + 1] - first, sites + 2 * chain
    cost, delay, taken, came_from = 0, 1, 2, 3
    least, last = np.inf, NONE
    for stage in range(stages):
        function, kbps = givens.function[first + stage], givens.kbps[first + stage]
        for site in range(sites):
            labels[stage, site, cost] = np.inf
        for i in range(givens.pools[function], givens.pools[function + 1]):
            site = state.site[i]
            if site == NONE:
                continue
            fine = fines[function] * min(kbps, max(0, kbps - state.spare_kbps[i]))
            fine += 1e-3 * np.random.random()  # which breaks ties
            for before in range(sites if stage else 1):
                place = before if stage else source
                so_far = labels[stage - 1, before, cost] if stage else 0.0
                so_far += fine + givens.crossings[chain] * legs[SHORT_HOPS, place, site]
                if so_far >= labels[stage, site, cost]:
                    continue
                us = legs[FAST_US, place, site] + (labels[stage - 1, before, delay] if stage else 0)
                if us + legs[FAST_US, source + 1, site] > givens.allowance_us[chain]:
                    continue
                # A chain visits no instance twice.
                at, back = before, stage - 1
                while back >= 0 and labels[back, at, taken] != i:
                    at, back = int(labels[back, at, came_from]), back - 1
                if back >= 0:
                    continue
                labels[stage, site, cost], labels[stage, site, delay] = so_far, us
                labels[stage, site, taken], labels[stage, site, came_from] = i, before
    for site in range(sites):
        total = labels[stages - 1, site, cost]
        total += givens.crossings[chain] * legs[SHORT_HOPS, source + 1, site]
        if total < least:
            least, last = total, site
    if last == NONE:
        return False
    for stage in range(stages - 1, -1, -1):
        state.instance[first + stage] = int(labels[stage, last, taken])
        last = int(labels[stage, last, came_from])
    return True
