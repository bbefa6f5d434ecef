"""Shared chains: the links that the default's plans cross, beside the fewest possible.

Chains of one to five functions join pairs of SNDlib's demand matrices, on links that do not fill,
and servers have about twice the MHz needed. The bound is an independent integer program with as
many instances of each function, which may split a chain and has 30 s.
"""

import random
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import NamedTuple

from algorithms.engine import Engine
from algorithms.scaling.costs import SlotCosts, account
from algorithms.settings import Settings
from benchmarks.report import Result, first_seed
from netmodel import generators
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.placement import Endpoint
from sluice.networks import load_network
from tests.oracles.fewest_hops import fewest_hops, least_cost

#: The search's constants were chosen on seeds below 100.
SEEDS = 3
ORACLE_S = 30
#: With this, a launch pays if it saves 6 to 24 links.
HOP_COST = 20


class Case(NamedTuple):
    """A slot on an SNDlib network, whose links and tables do not fill."""

    topology: str
    servers: int
    requests: int
    mbps: tuple[int, int]


CASES = (
    Case("abilene", 6, 30, (10, 120)),
    Case("nobel-us", 5, 60, (10, 60)),
    Case("geant", 8, 100, (10, 120)),
    Case("germany50", 5, 100, (5, 40)),
    Case("polska", 6, 300, (5, 40)),
)


def slot_of(case: Case, seed: int, hop_cost: float = 0) -> tuple[Network, list[Demand]]:
    """Chains of one to five functions between pairs of the network's demand matrix.

    The servers have about twice the MHz that the fewest instances would take.
    """
    draw, functions = random.Random(seed), generators.SHARED_FUNCTIONS
    plain = load_network(f"sndlib:{case.topology}")
    demands = [
        Demand(
            f"r{number}",
            Endpoint(pair.source, pair.source),
            (Endpoint(pair.destination, pair.destination),),
            1000 * draw.randint(*case.mbps),
            chain=tuple(draw.sample(functions, draw.randint(1, 5))),
            shared=True,
        )
        for number, pair in enumerate(draw.choices(plain.matrix, k=case.requests))
    ]
    needed = sum(f.mhz * d.kbps / 1000 / (f.max_mbps or 1) for d in demands for f in d.chain)
    each = max(400, round(2 * needed / case.servers))
    placed = generators.with_servers(plain, case.servers, seed, (each * 3 // 4, each * 3 // 2))
    network = Network(
        switches=tuple(switch.model_copy(update={"tcam": 10**5}) for switch in plain.switches),
        links=tuple(link.model_copy(update={"mbps": 10**6}) for link in plain.links),
        servers=placed.servers,
        functions=functions,
        hop_cost=hop_cost,
    )
    return network, demands


def decide(network: Network, demands: list[Demand]) -> tuple[SlotCosts, float]:
    """The costs of the default's plan, and its seconds of CPU."""
    engine = Engine(network, Settings(policy="shortest", time_limit_s=1e6))
    started = time.process_time()
    engine.admit_together(demands)
    assert len(engine.running) == len(demands), "the servers have room for all"
    return account(engine.ledger, (), ()), time.process_time() - started


def _measure(case: Case) -> Iterator[Result]:
    ratios, seconds = [], []
    for seed in range(first_seed(), first_seed() + SEEDS):
        network, demands = slot_of(case, seed)
        costs, spent = decide(network, demands)
        counts = Counter(instance.function for instance in costs.launches)
        ratios.append(costs.hops / fewest_hops(network, demands, counts, False, ORACLE_S))
        seconds.append(spent)
    yield Result(
        f"{case.topology}, {case.requests} chains, hops relative to a bound with as many instances",
        fmean(ratios),
        at_most=1.05,
        detail=f"{', '.join(f'{r:.3f}' for r in ratios)}; {fmean(seconds):.1f} s of CPU",
    )
    network, demands = slot_of(case, first_seed(), HOP_COST)
    plenty = dict.fromkeys(network.catalogue, case.requests)
    bound = least_cost(network, demands, plenty, False, ORACLE_S)
    ratio = decide(network, demands)[0].total / bound
    what = f"  cost with a hop_cost of {HOP_COST}, relative to a bound"
    yield Result(what, ratio, detail=f"{ratio:.3f}")


def run() -> Iterable[Result]:
    """The bounds let a chain be split among instances, so the best plan may be well above them."""
    for case in CASES:
        yield from _measure(case)
