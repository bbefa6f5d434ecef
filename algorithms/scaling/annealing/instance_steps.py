"""Steps that launch, stop or move instances."""

import numpy as np

from algorithms.compiled import Ints, kernel
from algorithms.scaling.annealing.chain_steps import draw
from algorithms.scaling.annealing.state import NONE, SHORT_HOPS, Givens, State

#: The share of these steps that line up the instances of one chain.
_LINE_UPS = 0.2


@kernel
def change_instances(givens: Givens, state: State, stops: float, out: Ints) -> int:
    """Launch, stop or move instances. Put their functions' chains in `out`, and count them."""
    before = state.site.copy()
    if np.random.random() < _LINE_UPS:
        _line_up(givens, state, np.random.randint(len(state.hops)))
    else:
        there = NONE if np.random.random() < stops else np.random.randint(len(state.free_mhz))
        _shift(givens, state, np.random.randint(len(before)), there)
    if not _could_fit(givens, state):
        return 0
    changed, taken = np.zeros(len(givens.mhz), dtype=np.int64), 0
    for i in range(len(before)):
        changed[givens.kind[i]] += state.site[i] != before[i]
    for job in range(len(givens.chain)):
        if changed[givens.function[job]] and (taken == 0 or out[taken - 1] != givens.chain[job]):
            out[taken] = givens.chain[job]
            taken += 1
    return draw(out, taken, taken)


@kernel
def _shift(givens: Givens, state: State, one: int, there: int) -> None:
    """Move an instance, and perhaps others from its site. Those in the way go where it was."""
    here, before = state.site[one], state.site.copy()
    if givens.fixed[one] or here == there:
        return
    # Chains tie the instances on a server together, so those often gain only by moving as one.
    share, moved = np.random.randint(3) / 2, np.zeros(len(givens.mhz), dtype=np.int64)
    one_of_each = here == NONE or np.random.random() < 0.5
    for step in range(len(before)):
        i = (one + step) % len(before)
        if before[i] != here or givens.fixed[i] or (one_of_each and moved[givens.kind[i]]):
            continue
        if i == one or np.random.random() < share:
            _move(givens, state, i, there)
            moved[givens.kind[i]] = 1
    first = np.random.randint(len(before))
    for step in range(len(before) if there != NONE else 0):
        i = (first + step) % len(before)
        if before[i] == there and not givens.fixed[i] and state.free_mhz[there] < 0:
            _move(givens, state, i, here)


@kernel
def _line_up(givens: Givens, state: State, chain: int) -> None:
    """Move a chain's instances onto a short way from its source to its end."""
    hops, source = givens.legs[SHORT_HOPS], len(state.free_mhz) + 2 * chain
    instances, place = state.instance[givens.starts[chain] : givens.starts[chain + 1]], source
    for i in instances:
        if not givens.fixed[i]:
            _move(givens, state, i, NONE)
    for i in instances:
        least, nearest = np.inf, 0
        for site in range(len(state.free_mhz)):
            length = 2 * hops[place, site] + hops[source + 1, site] + 2 * np.random.random()
            if length < least and state.free_mhz[site] >= givens.mhz[givens.kind[i]]:
                least, nearest = length, site
        if not givens.fixed[i]:
            _move(givens, state, i, nearest)
        place = state.site[i]


@kernel
def _could_fit(givens: Givens, state: State) -> bool:
    """Whether the servers have the MHz, and each function's instances the rate between them."""
    for function in range(len(givens.mhz)):
        spare_kbps = 0.0
        for i in range(givens.pools[function], givens.pools[function + 1]):
            spare_kbps += state.spare_kbps[i]
            if state.site[i] == NONE:
                spare_kbps -= givens.fresh_kbps[function]
        if spare_kbps < 0:
            return False
    return bool(state.free_mhz.min() >= 0)


@kernel
def _move(givens: Givens, state: State, instance: int, site: int) -> None:
    mhz = givens.mhz[givens.kind[instance]]
    if state.site[instance] != NONE:
        state.free_mhz[state.site[instance]] += mhz
    if site != NONE:
        state.free_mhz[site] -= mhz
    state.site[instance] = site
