"""Seeded random requests between the switches of a network."""

import math
import random
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from statistics import fmean, median
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from netmodel.demand import NOWHERE, Demand
from netmodel.errors import InputError
from netmodel.fields import Mbps, Model, Span
from netmodel.functions import LoadBalancer
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.request import MAX_REPLICAS
from netmodel.units import to_kbps, to_us
from netmodel.window import TICK_S

Share = Annotated[float, Field(ge=0, le=1)]
_MOST = 100_000_000
Count = Annotated[int, Field(ge=1, le=_MOST)]
Bound = Annotated[float, Field(ge=1e-3, le=1e6)]
Shape = Annotated[float, Field(ge=0.1, le=100)]
Replicas = Annotated[int, Field(ge=1, le=MAX_REPLICAS)]

#: The thesis sends a multicast request to between these shares of the switches.
_FEWEST_RECEIVERS, _MOST_RECEIVERS = 0.01, 0.15
_PAYMENTS = (1, 100)
#: Defaults for a workload with a `load`: the longest stay in slots, the length of the run in mean
#: stays, and the largest rate as a share of the median link (the thesis's 50 of 1,000 Mbit/s).
_MAX_SLOTS, _STAYS, _LARGEST = 100, 6, 0.05
#: How many requests are sampled to measure a load. Fewer for multicast, which takes longer.
_SAMPLE, _SAMPLE_OF_TREES = 20_000, 2000
#: The decimals of a time that is not a whole slot.
_DIGITS = 6


class Workload(Model):
    """What to generate. The defaults are the thesis's, but for the count."""

    count: Count = Field(default=10_000, description="How many requests to generate.")
    seed: int = Field(default=0, description="The same seed gives the same requests.")
    load: Annotated[float, Field(ge=1e-3, le=1000)] | None = Field(
        default=None,
        description="Size the workload to the network: 1 offers the busiest resource its capacity."
        " Endpoints follow the network's demand matrix, if it has one.",
    )
    min_mbps: Mbps = Field(default=1, description="The smallest rate, in Mbit/s.")
    max_mbps: Mbps = Field(default=50, description="The largest rate, in Mbit/s.")
    rate_tail: Shape | None = Field(
        default=None,
        description="Rates are Pareto with this shape, such as 1.2 (default: uniform).",
    )
    multicast: Share = Field(default=0, description="The share of requests that are multicast.")
    skew: Share = Field(default=0, description="The share of requests between the hot pairs.")
    hot_pairs: Annotated[int, Field(ge=1, le=100_000)] = Field(
        default=5, description="How many pairs of switches the skew favours."
    )
    shift: bool = Field(default=False, description="Choose new hot pairs halfway through.")
    per_slot: Annotated[float, Field(ge=1e-3)] | None = Field(
        default=None, description="Mean arrivals per slot, Poisson (default: all in slot 0)."
    )
    day: Count | None = Field(
        default=None, description="Arrivals rise and fall once in this many slots."
    )
    swing: Share = Field(
        default=0.5, description="How far a day's peak is above its mean, as a share of the mean."
    )
    min_slots: Span = Field(default=1, description="The shortest stay, in slots.")
    max_slots: Span | None = Field(
        default=None, description="The longest stay (default: for ever, or 100 with a load)."
    )
    stay_tail: Shape | None = Field(
        default=None,
        description="Stays are Pareto with this shape, such as 1.3 (default: uniform).",
    )
    mean_slots: Span | None = Field(
        default=None, description="Stays are exponential with this mean, and have no limits."
    )
    continuous: bool = Field(
        default=False,
        description="Requests come and go at any moment, not only as a slot begins. An exponential"
        " stay implies it, and so does a limit on stays that is not whole.",
    )
    chain: Annotated[int, Field(ge=0, le=16)] = Field(
        default=0, description="Each request has a chain of 1 to this many different functions."
    )
    min_delay_ms: Bound | None = Field(
        default=None, description="The tightest delay bound (default: the loosest)."
    )
    max_delay_ms: Bound | None = Field(
        default=None, description="The loosest delay bound (default: no bounds)."
    )
    sharing: Literal["dedicated", "shared"] = Field(
        default="dedicated", description="Whether chains may share instances."
    )
    min_replicas: Replicas = Field(default=1, description="The fewest replicas of a chain.")
    max_replicas: Replicas | None = Field(
        default=None,
        description="Ask for up to this many replicas of a chain, with no endpoints or traffic.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_mbps < self.min_mbps:
            raise InputError.at(
                "max_mbps", f"must be at least the smallest rate, {self.min_mbps:g}"
            )
        if self.load and self.per_slot:
            raise InputError.at("per_slot", "the load sets it, so give only one of the two")
        if self.day and not (self.load or self.per_slot):
            raise InputError.at("day", "needs a load, or arrivals per slot")
        if self.mean_slots and (self.max_slots or self.stay_tail or self.min_slots != 1):
            raise InputError.at("mean_slots", "exponential stays take no limits and no tail")
        longest = self.max_slots or (_MAX_SLOTS if self.load else None)
        if (longest or 1) < self.min_slots:
            raise InputError.at(
                "max_slots", f"must be at least the shortest stay, {self.min_slots}"
            )
        if self.stay_tail and not longest:
            raise InputError.at("stay_tail", "needs a longest stay, or a load")
        if self.min_delay_ms and (self.max_delay_ms or 0) < self.min_delay_ms:
            raise InputError.at(
                "max_delay_ms", f"must be at least the tightest bound, {self.min_delay_ms:g}"
            )
        if (self.max_replicas or 1) < self.min_replicas:
            raise InputError.at(
                "max_replicas", f"must be at least the fewest replicas, {self.min_replicas}"
            )
        if self.sharing == "shared" and self.max_replicas:
            raise InputError.at("max_replicas", "replicas are dedicated, so leave sharing out")
        if self.sharing == "shared" and not self.chain:
            raise InputError.at("sharing", "needs a chain to share")
        return self

    @property
    def whole_slots(self) -> bool:
        """Whether requests come and go only as a slot begins."""
        fractional = self.min_slots % 1 or (self.max_slots or 0) % 1
        return not (self.continuous or self.mean_slots or fractional)


def generate(network: Network, workload: Workload) -> list[Demand]:
    """The workload's requests, in order of arrival, with payments from 1 to 100."""
    return _draw(network, sized(network, workload))


def sized(network: Network, workload: Workload) -> Workload:
    """Derive rates, stays, arrival rate and count from `load`. Fields that were given are kept."""
    if not workload.load or workload.per_slot:
        return workload
    from netmodel.load import requests_that_fill  # brings in SciPy

    given = workload.model_fields_set
    implied: dict[str, Any] = {}
    if not (workload.max_slots or workload.mean_slots):
        implied["max_slots"] = _MAX_SLOTS
    if network.links and not given & {"min_mbps", "max_mbps"}:
        scale = min(1, _LARGEST * median(link.mbps for link in network.links) / workload.max_mbps)
        for field in ("min_mbps", "max_mbps"):
            implied[field] = max(0.001, round(getattr(workload, field) * scale, 3))
    workload = workload.model_copy(update=implied)
    trial = {
        "count": _SAMPLE_OF_TREES if workload.multicast else _SAMPLE,
        "shift": False,
        "day": None,
    }
    sample = _draw(network, workload.model_copy(update=trial))
    stay = workload.mean_slots or fmean(demand.slots or 0 for demand in sample)
    # Every request is given the mean rate, so that a heavy tail adds no noise to any one link.
    kbps = round(fmean(demand.kbps for demand in sample))
    full = requests_that_fill(network, (replace(demand, kbps=kbps) for demand in sample))
    if math.isinf(at_a_time := (workload.load or 0) * full):
        raise InputError.at("load", "these requests take nothing that the network could run out of")
    implied = {"per_slot": at_a_time / stay}
    if "count" not in given:
        slots = max(_STAYS * stay, workload.day or 0)
        implied["count"] = min(max(workload.count, round(slots * at_a_time / stay)), _MOST)
    return workload.model_copy(update=implied)


def _draw(network: Network, workload: Workload) -> list[Demand]:
    switches = [Endpoint(switch.name, switch.name) for switch in network.switches]
    if len(switches) < 2:
        raise InputError.at("switches", "a workload needs at least two")
    draw = random.Random(workload.seed)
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
            _slots(draw, workload),
            _ends(draw, workload, switches, network),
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
    clock, peak = 0.0, 1 + workload.swing if workload.day else 1
    while True:
        if workload.per_slot:
            clock += draw.expovariate(workload.per_slot * peak)
        if workload.day:  # arrivals are drawn at the peak's rate, and thinned
            level = 1 - workload.swing * math.cos(2 * math.pi * clock / workload.day)
            if draw.random() * peak > level:
                continue
        yield int(clock) if whole else round(clock, _DIGITS)


def _ends(
    draw: random.Random, workload: Workload, switches: list[Endpoint], network: Network
) -> Iterator[tuple[Endpoint, tuple[Endpoint, ...]]]:
    matrix = network.matrix if workload.load else ()
    weights = list(accumulate(share.weight for share in matrix))

    def any_pair() -> list[Endpoint]:
        if not matrix:
            return draw.sample(switches, 2)
        (share,) = draw.choices(matrix, cum_weights=weights)
        return [Endpoint(name, name) for name in (share.source, share.destination)]

    # With a load, hot pairs use their own random stream, so the sample in `sized` has the same.
    hot_draw = random.Random(f"hot pairs {workload.seed}") if workload.load else draw
    hot: list[list[Endpoint]] = []
    for number in range(workload.count):
        if number == 0 or (workload.shift and number == workload.count // 2):
            hot = [hot_draw.sample(switches, 2) for _ in range(workload.hot_pairs)]
        pair = draw.choice(hot) if draw.random() < workload.skew else any_pair()
        targets = pair[1:]
        if draw.random() < workload.multicast:
            wanted = round(draw.uniform(_FEWEST_RECEIVERS, _MOST_RECEIVERS) * len(switches))
            others = [
                s for s in draw.sample(switches, min(wanted + 3, len(switches))) if s not in pair
            ]
            targets += others[: max(2, wanted) - 1]
        yield pair[0], tuple(targets)
