"""How close modelled packets come to strict bounds, and what a strict admission costs.

Strict requests are admitted until 20 have been crowded out. A model of packets, which was written
without sight of the calculus, then aims all their bursts at one packet after another.
"""

import random
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from statistics import median

from algorithms.engine import Engine, warm_up
from benchmarks.report import Result, first_seed
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.errors import SluiceError
from netmodel.network import Network
from netmodel.placement import Endpoint
from sluice.networks import load_network
from tests.oracles.packets import Scene, line, loses, mixed

_NETWORKS, _AIMS, _STEPS = 40, 3, 6
#: How many requests are crowded out before a network counts as full.
_REJECTIONS = 20
_TIMED = 200

Draw = Callable[[int, bool, int], Scene]
_DRAWS: dict[str, Draw] = {"Lines of like requests": line, "Mixed networks": mixed}


def _scenes(draw: Draw, delays: bool) -> Iterator[Scene]:
    seeds = range(first_seed(), first_seed() + _NETWORKS)
    return (scene for seed in seeds if (scene := draw(seed, delays, _REJECTIONS)).promises)


def _closeness(what: str, scenes: Iterable[Scene]) -> Iterator[Result]:
    found, losing = [], 0
    for scene in scenes:
        found.append(list(scene.shares(_AIMS, _STEPS).values()))
        for name, flows in scene.flows().items():
            burst_ms = scene.promises[name].demand.burst_ms
            losing += any(loses(flow, burst_ms, scene.rng) for flow in flows)
    highest = [max(shares) for shares in found if shares]
    every = [share for shares in found for share in shares]
    yield Result(f"{what}: requests with a late packet", sum(s > 1 for s in every), at_most=0)
    yield Result(f"{what}: requests that conform and lose at their meter", losing, at_most=0)
    yield Result(
        f"{what}: a network's highest share of a bound, median",
        median(highest),
        at_least=0.5,
        detail=f"from {min(highest):.2f} to {max(highest):.3f} over {len(highest)} networks; "
        f"the median over all {len(every):,} requests is {median(every):.2f}",
    )


def _overfilled(what: str, scenes: Iterable[Scene]) -> Result:
    """Shows that the model can find late packets, where there are any."""
    late = []
    for scene in scenes:
        admitted = list(scene.promises)
        scene.force()
        shares = scene.shares(2, 1, 6)
        late.append(any(shares.get(name, 0) > 1 for name in admitted))
    return Result(
        f"{what}: share of networks with a late packet, once {_REJECTIONS} more are forced in",
        sum(late) / len(late),
    )


def _admission_us(engine: Engine, demand: Demand) -> float:
    began = time.thread_time()
    outcome = engine.admit(demand)
    seconds = time.thread_time() - began
    if isinstance(outcome, Reason):
        raise SluiceError(f"a request was not admitted: {outcome.message}")
    return seconds * 1e6


def _roomy(pairs: list[tuple[str, str]]) -> Network:
    """Links of 1,000 Mbit/s and 1 ms, and tables that do not run out."""
    names = dict.fromkeys(name for pair in pairs for name in pair)
    switches = [{"name": name, "tcam": 2000} for name in names]
    return Network.parse({"switches": switches, "links": [{"a": a, "b": b} for a, b in pairs]})


def _cost(what: str, network: Network) -> Iterator[Result]:
    rng, engine = random.Random(first_seed()), Engine(network)
    ends = [Endpoint(switch.name, switch.name) for switch in network.switches]

    def draw(name: str) -> Demand:
        source, target = rng.sample(ends, 2)
        return Demand(name, source, (target,), 100, max_delay_us=200_000, burst_ms=2, strict=True)

    def timed(demand: Demand) -> float:
        taken_us = _admission_us(engine, demand)
        engine.release(demand.id)
        return taken_us

    for beside in 10, 100, 1000:
        for number in range(len(engine.ledger.placements), beside):
            _admission_us(engine, draw(f"r{number}"))
        demands = [draw("timed") for _ in range(_TIMED)]
        pairs = [(timed(d), timed(replace(d, strict=False, max_delay_us=None))) for d in demands]
        strict_us, plain_us = map(median, zip(*pairs, strict=True))
        yield Result(
            f"A strict admission on {what} beside {beside:,} strict requests, in plain ones",
            strict_us / plain_us,
            detail=f"{strict_us:,.0f} µs against {plain_us:.0f} µs",
        )


def run() -> Iterable[Result]:
    """Without delays, links and functions have none, so that all of a bound is for the queues."""
    warm_up()
    for name, draw in _DRAWS.items():
        yield from _closeness(f"{name}, with delays", _scenes(draw, True))
        yield from _closeness(f"{name}, without delays", _scenes(draw, False))
        yield _overfilled(name, _scenes(draw, False))
    geant = [(link.a, link.b) for link in load_network("geant").links]
    yield from _cost("the graph of geant", _roomy(geant))
    yield from _cost("a line of five", _roomy(list(pairwise("abcde"))))
