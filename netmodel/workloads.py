"""Seeded random requests between the switches of a network."""

import random
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from netmodel.demand import NOWHERE, Demand
from netmodel.errors import InputError
from netmodel.fields import Mbps, Model
from netmodel.functions import LoadBalancer
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.request import MAX_REPLICAS
from netmodel.units import to_kbps, to_us

Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=100_000_000)]
Bound = Annotated[float, Field(ge=1e-3, le=1e6)]
Replicas = Annotated[int, Field(ge=1, le=MAX_REPLICAS)]

#: The thesis sends a multicast request to between these shares of the switches.
_FEWEST_RECEIVERS, _MOST_RECEIVERS = 0.01, 0.15
_PAYMENTS = (1, 100)


class Workload(Model):
    """What to generate. The defaults are the thesis's, but for the count."""

    count: Count = Field(default=10_000, description="How many requests.")
    seed: int = Field(default=0, description="The same seed gives the same requests.")
    min_mbps: Mbps = Field(default=1, description="The smallest rate.")
    max_mbps: Mbps = Field(default=50, description="The largest rate.")
    multicast: Share = Field(default=0, description="The share of requests that are multicast.")
    skew: Share = Field(default=0, description="The share of requests between the hot pairs.")
    hot_pairs: Annotated[int, Field(ge=1, le=100_000)] = Field(
        default=5, description="How many pairs of switches are hot."
    )
    shift: bool = Field(default=False, description="Choose new hot pairs halfway through.")
    per_slot: Annotated[float, Field(ge=1e-3)] | None = Field(
        default=None, description="Mean arrivals per slot, Poisson (default: all in slot 0)."
    )
    max_slots: Count | None = Field(
        default=None, description="Requests stay 1 to this many slots (default: for ever)."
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


def generate(network: Network, workload: Workload) -> list[Demand]:
    """The workload's requests, in order of arrival, with payments from 1 to 100."""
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
            slots=draw.randint(1, workload.max_slots) if workload.max_slots else None,
        )
        for number, slot, (source, targets) in zip(
            range(1, workload.count + 1),
            _slots(draw, workload),
            _ends(draw, workload, switches),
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
    """Uniform, and in whole Mbit/s where the limits are."""
    low, high = to_kbps(workload.min_mbps), to_kbps(workload.max_mbps)
    return draw.randrange(low, high + 1, 1000 if low % 1000 == high % 1000 == 0 else 1)


def _slots(draw: random.Random, workload: Workload) -> Iterator[int]:
    clock = 0.0
    while True:
        if workload.per_slot:
            clock += draw.expovariate(workload.per_slot)
        yield int(clock)


def _ends(
    draw: random.Random, workload: Workload, switches: list[Endpoint]
) -> Iterator[tuple[Endpoint, tuple[Endpoint, ...]]]:
    hot: list[list[Endpoint]] = []
    for number in range(workload.count):
        if number == 0 or (workload.shift and number == workload.count // 2):
            hot = [draw.sample(switches, 2) for _ in range(workload.hot_pairs)]
        pair = draw.choice(hot) if draw.random() < workload.skew else draw.sample(switches, 2)
        targets = pair[1:]
        if draw.random() < workload.multicast:
            wanted = round(draw.uniform(_FEWEST_RECEIVERS, _MOST_RECEIVERS) * len(switches))
            others = [
                s for s in draw.sample(switches, min(wanted + 3, len(switches))) if s not in pair
            ]
            targets += others[: max(2, wanted) - 1]
        yield pair[0], tuple(targets)
