"""The arrays that the annealing reads and changes, and what a state of them costs."""

from typing import NamedTuple

from algorithms.compiled import Floats, Ints, kernel

#: The site of an instance that does not run, and the instance of a job that has none.
NONE = -1
#: The rows of `Givens.legs`: the way with the fewest links, and the fastest way.
SHORT_HOPS, SHORT_US, FAST_HOPS, FAST_US = range(4)


class Givens(NamedTuple):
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


class State(NamedTuple):
    """What a search changes."""

    #: By job.
    instance: Ints
    #: By chain.
    hops: Ints
    #: By instance. The spare rate of one that is overloaded is negative.
    site: Ints
    spare_kbps: Ints
    #: By site.
    free_mhz: Ints

    def copy(self) -> "State":
        """A state with arrays of its own."""
        return State(*(array.copy() for array in self))


@kernel
def copy_into(source: State, target: State) -> None:
    """Overwrite one state with another."""
    for field in range(len(source)):
        old, new = source[field], target[field]
        for i in range(len(old)):
            new[i] = old[i]


@kernel
def cost_of(givens: Givens, state: State) -> float:
    """The links that the chains cross, plus the price in links of each new instance."""
    cost = float(state.hops.sum())
    for i in range(len(state.site)):
        if state.site[i] != NONE and not givens.fixed[i]:
            cost += givens.price[givens.kind[i]]
    return cost


@kernel
def fine_of(givens: Givens, state: State, fines: Floats) -> float:
    """What the overloads cost. `fines` has each function's, for a kbit/s."""
    fine = 0.0
    for i in range(len(state.site)):
        fine += fines[givens.kind[i]] * max(0, -state.spare_kbps[i])
    return fine


@kernel
def count_hops(givens: Givens, state: State, chain: int) -> int:
    """The links of a chain whose legs take the short way for as long as its delay bound allows."""
    legs, source = givens.legs, len(state.free_mhz) + 2 * chain
    first, end = givens.starts[chain], givens.starts[chain + 1]
    slack_us, hops = givens.allowance_us[chain], 0.0
    for counting in (False, True):  # the first time round finds the slack of the fastest ways
        for job in range(first, end + 1):
            site = state.site[state.instance[min(job, end - 1)]]
            if job == end:
                place = source + 1
            else:
                place = source if job == first else state.site[state.instance[job - 1]]
            longer_us = legs[SHORT_US, place, site] - legs[FAST_US, place, site]
            if not counting:
                slack_us -= legs[FAST_US, place, site]
            elif longer_us <= slack_us:
                slack_us -= longer_us
                hops += legs[SHORT_HOPS, place, site]
            else:
                hops += legs[FAST_HOPS, place, site]
    return int(givens.crossings[chain] * hops)
