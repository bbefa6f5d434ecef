"""Simulated annealing of where instances run and which chains they serve, on plain arrays.

A step changes the instances or leaves them, takes some chains out, and puts each back on its
cheapest way. An instance may be overloaded meanwhile, at a fine, which lets chains pass each other
among instances that are nearly full. The search first places the instances, under low fines. It
then packs the chains, raising each function's fine for as long as it has any overload.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from algorithms.compiled import Floats, Ints, kernel
from algorithms.deadline import Deadline

#: The site of an instance that does not run, and the instance of a job that has none.
NONE = -1
#: The rows of `Terms.legs`: the way with the fewest links, and the fastest way.
SHORT_HOPS, SHORT_US, FAST_HOPS, FAST_US = range(4)

#: How often the instances are placed afresh, and the share of the effort that this takes.
_STARTS, _PLACING_SHARE = 4, 0.75
#: The share for packing, and that for another try if it adds over `_TOLERANCE` to the hops.
_PACKING_SHARES, _TOLERANCE = (0.25, 2.0), 0.02
#: The passes of a placing and of the packing. Within one, temperatures and fines stay the same.
_PLACING_PASSES, _PACKING_PASSES = 30, 100
#: These go from their first value to their second. A step that adds as many links as the
#: temperature is taken with odds of 1 / e. That for instances is for each user that one has.
_CHAIN_HEAT, _PACKING_HEAT, _INSTANCE_HEAT = (0.7, 0.3), (0.4, 0.15), (0.6, 0.05)
#: The fine, in links, for an overload of one job's mean rate, and its factor in a pass of packing.
_FINE, _FINE_STEP = (0.5, 2.0), 1.2
#: The share of the steps that change instances, in placing and in packing.
_PLACING_CHANGES, _PACKING_CHANGES = 0.5, 0.02
#: The shares of those that line a chain's instances up, and of the rest that stop instances.
_LINE_UPS, _STOPS = 0.2, 0.1
#: The most chains that are out at once.
_MOST_OUT = 8


class Terms(NamedTuple):
    """What a search cannot change. A job is one function of one chain, and a site is a server."""

    #: By chain: where its jobs begin, how often it crosses each link, and the delay it may have.
    starts: Ints
    crossings: Ints
    allowance_us: Floats
    #: By job.
    chain: Ints
    function: Ints
    kbps: Ints
    #: By function: where its instances begin, and a new one's MHz, rate and price in links.
    pools: Ints
    mhz: Ints
    fresh_kbps: Ints
    price: Floats
    #: By instance: its function, and whether it runs already and so stays as it is.
    kind: Ints
    fixed: Ints
    #: By row, place and site. The places are the sites, and then each chain's source and end.
    legs: Floats
    #: The most jobs that a chain has.
    longest: int


class Layout(NamedTuple):
    """Each job's instance, each chain's hops, each instance's site and room, each site's MHz."""

    instance: Ints
    hops: Ints
    site: Ints
    spare_kbps: Ints
    free_mhz: Ints

    def copy(self) -> "Layout":
        """A layout with arrays of its own."""
        return Layout(*(array.copy() for array in self))


class _Pass(NamedTuple):
    """How to search for a while. `changes` and `stops` are shares, and `fines` are per kbit/s."""

    effort: int
    chain_heat: float
    instance_heat: float
    changes: float
    stops: float
    fines: Floats


def anneal(terms: Terms, start: Layout, effort: int, deadline: Deadline) -> Layout:
    """The cheapest layout without overload that is seen. `effort` counts the chains put back."""
    search = _Search(terms, start, deadline)
    placed = [search.place(start, effort * _PLACING_SHARE / _STARTS) for _ in range(_STARTS)]
    now = min(placed, key=search.energy)
    hoped_for = search.energy(now) + _TOLERANCE * now.hops.sum()
    for share in _PACKING_SHARES:
        search.pack(now, effort * share)
        if search.energy(search.best) <= hoped_for:
            break
    return search.best


class _Search:
    """The schedules of temperatures and fines, and the best layout so far."""

    def __init__(self, terms: Terms, start: Layout, deadline: Deadline) -> None:
        self.best, self._terms, self._deadline, self._seeds = start.copy(), terms, deadline, count()
        self._per_kbps = np.bincount(terms.function) / np.bincount(terms.function, terms.kbps)
        self._least_fines = _FINE[1] * self._per_kbps

    def place(self, start: Layout, effort: float) -> Layout:
        """A layout whose instances are well placed, though some may be overloaded."""
        now, each = start.copy(), int(effort / _PLACING_PASSES)
        users = len(start.instance) / int(np.count_nonzero(start.site != NONE))
        first, last = zip(_CHAIN_HEAT, _INSTANCE_HEAT, _FINE, strict=True)
        for chain_heat, heat, fine in np.geomspace(first, last, _PLACING_PASSES).tolist():
            fines = fine * self._per_kbps
            self._run(now, _Pass(each, chain_heat, heat * users, _PLACING_CHANGES, _STOPS, fines))
        return now

    def pack(self, now: Layout, effort: float) -> None:
        """Drive the overloads out of a layout."""
        fines, each = self._least_fines, int(effort / _PACKING_PASSES)
        for heat in np.geomspace(*_PACKING_HEAT, _PACKING_PASSES).tolist():
            self._run(now, _Pass(each, heat, heat, _PACKING_CHANGES, 0.0, fines))
            overloaded = np.bincount(self._terms.kind, now.spare_kbps < 0) > 0
            eased = np.maximum(fines / _FINE_STEP, self._least_fines)
            fines = np.where(overloaded, fines * _FINE_STEP, eased)

    def energy(self, layout: Layout) -> float:
        """A layout's cost, with the fines at which placing ends."""
        return _cost(self._terms, layout) + _fine(self._terms, layout, self._least_fines)

    def _run(self, now: Layout, how: _Pass) -> None:
        if self._deadline.left():
            _walk(self._terms, how, next(self._seeds), now, now.copy(), self.best)


@kernel
def _walk(terms: Terms, how: _Pass, seed: int, now: Layout, trial: Layout, best: Layout) -> None:
    """Take the steps of one pass. `trial` equals `now` before each."""
    np.random.seed(seed)
    out = np.empty(len(now.hops), dtype=np.int64)
    labels = np.empty((terms.longest, len(now.free_mhz), 4))
    energy = _cost(terms, now) + _fine(terms, now, how.fines)
    least, effort = _cost(terms, best), how.effort
    while effort > 0:
        if np.random.random() < how.changes:
            heat, taken = how.instance_heat, _change_instances(terms, trial, how.stops, out)
        else:
            heat, taken = how.chain_heat, _pick_rivals(terms, trial, out)
        effort -= max(taken, 1)
        if taken and _put_back(terms, trial, how.fines, out[:taken], labels):
            cost, fine = _cost(terms, trial), _fine(terms, trial, how.fines)
            if fine == 0 and cost < least:
                least = cost
                _copy(trial, best)
            if cost + fine <= energy + np.random.exponential(heat):
                energy = cost + fine
                _copy(trial, now)
                continue
        _copy(now, trial)


@kernel
def _copy(source: Layout, target: Layout) -> None:
    for field in range(len(source)):
        old, new = source[field], target[field]
        for i in range(len(old)):
            new[i] = old[i]


@kernel
def _cost(terms: Terms, layout: Layout) -> float:
    cost = float(layout.hops.sum())
    for i in range(len(layout.site)):
        if layout.site[i] != NONE and not terms.fixed[i]:
            cost += terms.price[terms.kind[i]]
    return cost


@kernel
def _fine(terms: Terms, layout: Layout, fines: Floats) -> float:
    fine = 0.0
    for i in range(len(layout.site)):
        fine += fines[terms.kind[i]] * max(0, -layout.spare_kbps[i])
    return fine


@kernel
def _pick_rivals(terms: Terms, layout: Layout, out: Ints) -> int:
    """Put a few users of two instances of one function in `out`, and count them."""
    jobs = len(terms.chain)
    one = layout.instance[np.random.randint(jobs)]
    other = np.random.randint(terms.pools[terms.kind[one]], terms.pools[terms.kind[one] + 1])
    taken = 0
    for job in range(jobs):
        uses = layout.instance[job] == one or layout.instance[job] == other
        if uses and (taken == 0 or out[taken - 1] != terms.chain[job]):
            out[taken] = terms.chain[job]
            taken += 1
    return _draw(out, taken, np.random.randint(1, _MOST_OUT + 1))


@kernel
def _draw(items: Ints, taken: int, most: int) -> int:
    """Bring `most` of the first `taken` items to the front at random, and say how many came."""
    for i in range(min(taken, most)):
        j = np.random.randint(i, taken)
        items[i], items[j] = items[j], items[i]
    return min(taken, most)


@kernel
def _change_instances(terms: Terms, layout: Layout, stops: float, out: Ints) -> int:
    """Launch, stop or move instances. Put their functions' chains in `out`, and count them."""
    before = layout.site.copy()
    if np.random.random() < _LINE_UPS:
        _line_up(terms, layout, np.random.randint(len(layout.hops)))
    else:
        there = NONE if np.random.random() < stops else np.random.randint(len(layout.free_mhz))
        _shift(terms, layout, np.random.randint(len(before)), there)
    if not _could_fit(terms, layout):
        return 0
    changed, taken = np.zeros(len(terms.mhz), dtype=np.int64), 0
    for i in range(len(before)):
        changed[terms.kind[i]] += layout.site[i] != before[i]
    for job in range(len(terms.chain)):
        if changed[terms.function[job]] and (taken == 0 or out[taken - 1] != terms.chain[job]):
            out[taken] = terms.chain[job]
            taken += 1
    return _draw(out, taken, taken)


@kernel
def _shift(terms: Terms, layout: Layout, one: int, there: int) -> None:
    """Move an instance, and perhaps others from its site. Those in the way go where it was."""
    here, before = layout.site[one], layout.site.copy()
    if terms.fixed[one] or here == there:
        return
    # Chains tie the instances on a server together, so those often gain only by moving as one.
    share, moved = np.random.randint(3) / 2, np.zeros(len(terms.mhz), dtype=np.int64)
    one_of_each = here == NONE or np.random.random() < 0.5
    for step in range(len(before)):
        i = (one + step) % len(before)
        if before[i] != here or terms.fixed[i] or (one_of_each and moved[terms.kind[i]]):
            continue
        if i == one or np.random.random() < share:
            _move(terms, layout, i, there)
            moved[terms.kind[i]] = 1
    first = np.random.randint(len(before))
    for step in range(len(before) if there != NONE else 0):
        i = (first + step) % len(before)
        if before[i] == there and not terms.fixed[i] and layout.free_mhz[there] < 0:
            _move(terms, layout, i, here)


@kernel
def _line_up(terms: Terms, layout: Layout, chain: int) -> None:
    """Move a chain's instances onto a short way from its source to its end."""
    hops, source = terms.legs[SHORT_HOPS], len(layout.free_mhz) + 2 * chain
    instances, place = layout.instance[terms.starts[chain] : terms.starts[chain + 1]], source
    for i in instances:
        if not terms.fixed[i]:
            _move(terms, layout, i, NONE)
    for i in instances:
        least, nearest = np.inf, 0
        for site in range(len(layout.free_mhz)):
            length = 2 * hops[place, site] + hops[source + 1, site] + 2 * np.random.random()
            if length < least and layout.free_mhz[site] >= terms.mhz[terms.kind[i]]:
                least, nearest = length, site
        if not terms.fixed[i]:
            _move(terms, layout, i, nearest)
        place = layout.site[i]


@kernel
def _could_fit(terms: Terms, layout: Layout) -> bool:
    """Whether the servers have the MHz, and each function's instances the rate between them."""
    for function in range(len(terms.mhz)):
        spare_kbps = 0.0
        for i in range(terms.pools[function], terms.pools[function + 1]):
            spare_kbps += layout.spare_kbps[i]
            if layout.site[i] == NONE:
                spare_kbps -= terms.fresh_kbps[function]
        if spare_kbps < 0:
            return False
    return bool(layout.free_mhz.min() >= 0)


@kernel
def _move(terms: Terms, layout: Layout, instance: int, site: int) -> None:
    mhz = terms.mhz[terms.kind[instance]]
    if layout.site[instance] != NONE:
        layout.free_mhz[layout.site[instance]] += mhz
    if site != NONE:
        layout.free_mhz[site] -= mhz
    layout.site[instance] = site


@kernel
def _put_back(terms: Terms, layout: Layout, fines: Floats, chains: Ints, labels: Floats) -> bool:
    """Give each chain in turn its cheapest way. False if one finds none.

    A few chains come out together. Many come out one at a time, which keeps their packing.
    """
    together = len(chains) <= _MOST_OUT
    if together:
        for chain in chains:
            _load(terms, layout, chain, -1)
    for chain in chains:
        if not together:
            _load(terms, layout, chain, -1)
        if not _choose(terms, layout, fines, chain, labels):
            return False
        _load(terms, layout, chain, 1)
        layout.hops[chain] = count_hops(terms, layout, chain)
    return True


@kernel
def _load(terms: Terms, layout: Layout, chain: int, sign: int) -> None:
    for job in range(terms.starts[chain], terms.starts[chain + 1]):
        layout.spare_kbps[layout.instance[job]] -= sign * terms.kbps[job]


@kernel
def _choose(terms: Terms, layout: Layout, fines: Floats, chain: int, labels: Floats) -> bool:
    """Choose a chain's instances by dynamic programming, with a label for each stage and site."""
    legs, sites, first = terms.legs, len(layout.free_mhz), terms.starts[chain]
    stages, source = terms.starts[chain + 1] - first, sites + 2 * chain
    cost, delay, taken, came_from = 0, 1, 2, 3
    least, last = np.inf, NONE
    for stage in range(stages):
        function, kbps = terms.function[first + stage], terms.kbps[first + stage]
        for site in range(sites):
            labels[stage, site, cost] = np.inf
        for i in range(terms.pools[function], terms.pools[function + 1]):
            site = layout.site[i]
            if site == NONE:
                continue
            fine = fines[function] * min(kbps, max(0, kbps - layout.spare_kbps[i]))
            fine += 1e-3 * np.random.random()  # which breaks ties
            for before in range(sites if stage else 1):
                place = before if stage else source
                so_far = labels[stage - 1, before, cost] if stage else 0.0
                so_far += fine + terms.crossings[chain] * legs[SHORT_HOPS, place, site]
                if so_far >= labels[stage, site, cost]:
                    continue
                us = legs[FAST_US, place, site] + (labels[stage - 1, before, delay] if stage else 0)
                if us + legs[FAST_US, source + 1, site] > terms.allowance_us[chain]:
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
        total += terms.crossings[chain] * legs[SHORT_HOPS, source + 1, site]
        if total < least:
            least, last = total, site
    if last == NONE:
        return False
    for stage in range(stages - 1, -1, -1):
        layout.instance[first + stage] = int(labels[stage, last, taken])
        last = int(labels[stage, last, came_from])
    return True


@kernel
def count_hops(terms: Terms, layout: Layout, chain: int) -> int:
    """The links of a chain whose legs take the short way for as long as its delay bound allows."""
    legs, source = terms.legs, len(layout.free_mhz) + 2 * chain
    first, end = terms.starts[chain], terms.starts[chain + 1]
    slack_us, hops = terms.allowance_us[chain], 0.0
    for counting in (False, True):  # the first time round finds the slack of the fastest ways
        for job in range(first, end + 1):
            site = layout.site[layout.instance[min(job, end - 1)]]
            if job == end:
                place = source + 1
            else:
                place = source if job == first else layout.site[layout.instance[job - 1]]
            longer_us = legs[SHORT_US, place, site] - legs[FAST_US, place, site]
            if not counting:
                slack_us -= legs[FAST_US, place, site]
            elif longer_us <= slack_us:
                slack_us -= longer_us
                hops += legs[SHORT_HOPS, place, site]
            else:
                hops += legs[FAST_HOPS, place, site]
    return int(terms.crossings[chain] * hops)
