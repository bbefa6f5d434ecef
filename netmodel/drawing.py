"""Draws the requests of a workload from its seed."""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate, islice

from netmodel.demand import NOWHERE, Demand
from netmodel.errors import InputError
from netmodel.functions import LoadBalancer
from netmodel.matrices import Series
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.units import to_kbps, to_us
from netmodel.window import TICK_S
from netmodel.workload_fields import Workload

#: Gives the source and the destination of a request, by its number.
_PairOf = Callable[[int], list[Endpoint]]

#: The thesis sends a multicast request to between these shares of the switches.
_FEWEST_RECEIVERS, _MOST_RECEIVERS = 0.01, 0.15
_PAYMENTS = (1, 100)
#: The decimals of a time that is not a whole slot.
_DIGITS = 6


def draw_requests(network: Network, workload: Workload, series: Series | None) -> list[Demand]:
    """The requests of a workload that has been sized already."""
    switches = [Endpoint(switch.name, switch.name) for switch in network.switches]
    if len(switches) < 2:
        raise InputError.at("switches", "a workload needs at least two")
    draw = random.Random(workload.seed)
    if series:
        slots, pair_of = _from_series(series, workload, switches)
    else:
        slots, pair_of = _slots(draw, workload), _any_pair(draw, workload, switches, network)
    demands = [
        Demand(
            f"r{number}",
            source,
            targets,
            _rate(draw, workload),
            payment=draw.randint(*_PAYMENTS),
            slot=slot,
            slots=_stay(draw, workload),
        )
        for number, slot, (source, targets) in zip(
            range(1, workload.count + 1),
            slots,
            _ends(draw, workload, switches, pair_of),
            strict=False,
        )
    ]
    # These draw from their own streams, so a seed gives the same ends and rates without them.
    if workload.chain or workload.max_replicas:
        demands = _with_chains(demands, network, workload)
    if workload.max_replicas:
        counts = random.Random(f"replicas {workload.seed}")
        span = workload.min_replicas, workload.max_replicas
        return [
            replace(d, source=NOWHERE, targets=(), kbps=0, replicas=counts.randint(*span))
            for d in demands
        ]
    if workload.max_delay_ms:
        bounds = random.Random(f"delay bounds {workload.seed}")
        limits = to_us(workload.min_delay_ms or workload.max_delay_ms), to_us(workload.max_delay_ms)
        demands = [replace(d, max_delay_us=bounds.randint(*limits)) for d in demands]
    return demands


def _with_chains(demands: list[Demand], network: Network, workload: Workload) -> list[Demand]:
    if not network.servers:
        raise InputError.at(
            "chain",
            "the network has no servers; list some in its file, or name one such as"
            " zoo:Geant2012,servers=9",
        )
    # A balancer with backends would send the traffic to those, and not to the target drawn.
    functions = [
        function
        for function in network.catalogue.values()
        if not (isinstance(function.behaviour, LoadBalancer) and function.behaviour.backends)
    ]
    longest, shared = workload.chain or 1, workload.sharing == "shared"
    if longest > len(functions):
        raise InputError.at(
            "chain", f"must be at most {len(functions)}, the number of functions to draw from"
        )
    draw = random.Random(f"chains {workload.seed}")
    return [
        replace(d, chain=tuple(draw.sample(functions, draw.randint(1, longest))), shared=shared)
        for d in demands
    ]


def _rate(draw: random.Random, workload: Workload) -> int:
    """A random rate in kbit/s: a whole number of Mbit/s if both limits are."""
    low, high = to_kbps(workload.min_mbps), to_kbps(workload.max_mbps)
    step = 1000 if low % 1000 == high % 1000 == 0 else 1
    return _between(draw, low // step, high // step, workload.rate_tail) * step


def _stay(draw: random.Random, workload: Workload) -> float | None:
    shortest, longest, tail = workload.min_slots, workload.max_slots, workload.stay_tail
    if workload.mean_slots:
        return max(TICK_S, round(draw.expovariate(1 / workload.mean_slots), _DIGITS))
    if longest is None:
        return None
    if workload.whole_slots:
        return _between(draw, int(shortest), int(longest), tail)
    stay = _pareto(draw, shortest, longest, tail) if tail else draw.uniform(shortest, longest)
    return round(stay, _DIGITS)


def _between(draw: random.Random, low: int, high: int, tail: float | None) -> int:
    """A whole number, uniform or with a heavy tail."""
    if not tail:
        return draw.randint(low, high)
    return min(high, int(_pareto(draw, low, high + 1, tail)))


def _pareto(draw: random.Random, low: float, high: float, tail: float) -> float:
    """From a Pareto distribution that is cut off at `high`."""
    kept = 1 - (low / high) ** tail
    return float(low * (1 - kept * draw.random()) ** (-1 / tail))


def _slots(draw: random.Random, workload: Workload) -> Iterator[float]:
    whole = workload.whole_slots or not workload.per_slot
    peak = 1 + workload.swing if workload.day else 1
    clock = 0.0
    while True:
        if workload.per_slot:
            clock += draw.expovariate(workload.per_slot * peak)
        if workload.day:  # arrivals are drawn at the peak's rate, and thinned
            level = 1 - workload.swing * math.cos(2 * math.pi * clock / workload.day)
            if draw.random() * peak > level:
                continue
        yield int(clock) if whole else round(clock, _DIGITS)


def arrivals_in(series: Series, workload: Workload) -> int:
    """How many requests arrive from the first matrix to the last."""
    return round((workload.per_slot or 0) * workload.matrix_slots * len(series.matrices))


def _from_series(
    series: Series, workload: Workload, switches: list[Endpoint]
) -> tuple[Iterator[float], _PairOf]:
    """The slot and the pair of each request."""
    draw = random.Random(f"matrices {workload.seed}")
    total = max(workload.count, arrivals_in(series, workload))
    arrivals = list(islice(series.arrivals(draw, total), workload.count))
    clocks = (time * workload.matrix_slots for time, _ in arrivals)
    slots = (int(clock) if workload.whole_slots else round(clock, _DIGITS) for clock in clocks)
    named = {switch.name: switch for switch in switches}
    return slots, lambda number: [named[name] for name in arrivals[number][1]]


def _any_pair(
    draw: random.Random, workload: Workload, switches: list[Endpoint], network: Network
) -> _PairOf:
    matrix = network.matrix if workload.load else ()
    weights = list(accumulate(share.weight for share in matrix))

    def pair_of(_: int) -> list[Endpoint]:
        if not matrix:
            return draw.sample(switches, 2)
        (share,) = draw.choices(matrix, cum_weights=weights)
        return [Endpoint(name, name) for name in (share.source, share.destination)]

    return pair_of


def _ends(
    draw: random.Random, workload: Workload, switches: list[Endpoint], pair_of: _PairOf
) -> Iterator[tuple[Endpoint, tuple[Endpoint, ...]]]:
    # With a load, hot pairs use their own random stream, so the sample in `sized` has the same.
    hot_draw = random.Random(f"hot pairs {workload.seed}") if workload.load else draw
    hot: list[list[Endpoint]] = []
    for number in range(workload.count):
        if number == 0 or (workload.shift and number == workload.count // 2):
            hot = [hot_draw.sample(switches, 2) for _ in range(workload.hot_pairs)]
        pair = draw.choice(hot) if draw.random() < workload.skew else pair_of(number)
        targets = pair[1:]
        if draw.random() < workload.multicast:
            wanted = round(draw.uniform(_FEWEST_RECEIVERS, _MOST_RECEIVERS) * len(switches))
            others = [
                s for s in draw.sample(switches, min(wanted + 3, len(switches))) if s not in pair
            ]
            targets += others[: max(2, wanted) - 1]
        yield pair[0], tuple(targets)
