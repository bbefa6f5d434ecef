"""The revenue of chains that arrive one at a time and leave, under overload, against `min-hop`.

2,500 chains that pay 1 to 100 are offered under `--objective revenue`, on the networks of the
thesis's chapter 3 and on two seeds.
"""

from collections.abc import Iterable
from dataclasses import replace
from statistics import mean
from typing import Any

from algorithms.settings import Settings
from benchmarks.report import Result, first_seed
from netmodel.generators import SHARED_FUNCTIONS, with_functions
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.experiments.topologies import GEANT, chain_network
from sluice.simulator import simulate

REQUESTS, SEEDS = 2500, 2
#: A topology, and the longest stay in slots. About half that many requests overlap at a time.
CASES: tuple[tuple[str | int, int], ...] = (GEANT, 500), (GEANT, 1000), (50, 300), (50, 600)


def _revenue(network: Network, seed: int, stay: int, terms: dict[str, Any], **flags: Any) -> float:
    usual = {"count": REQUESTS, "chain": 3, "min_mbps": 10, "max_mbps": 120}
    demands = generate(network, Workload.parse(usual | terms | {"seed": seed, "max_slots": stay}))
    singly = [replace(demand, slot=slot) for slot, demand in enumerate(demands)]
    return simulate(network, singly, Settings(objective="revenue", **flags)).value


def _gain(topology: str | int, stay: int, terms: dict[str, Any], **rival: Any) -> float:
    ours = theirs = 0.0
    for seed in range(first_seed(), first_seed() + SEEDS):
        network = chain_network(topology, seed)
        if "sharing" in terms:
            network = with_functions(
                chain_network(topology, seed, mhz=(600, 1200)), SHARED_FUNCTIONS
            )
        ours += _revenue(network, seed, stay, terms)
        theirs += _revenue(network, seed, stay, terms, **rival)
    return ours / theirs


def run() -> Iterable[Result]:
    """Payments are 1 to 100, whatever a chain needs. Prices are learned within each run."""
    gains = {case: _gain(*case, {}, chain_policy="min-hop") for case in CASES}
    yield Result(
        "Revenue of dedicated chains, times min-hop",
        mean(gains.values()),
        at_least=1.2,
        detail=", ".join(f"{name} with stays to {n}: {g:.2f}" for (name, n), g in gains.items()),
    )
    shared = _gain(GEANT, 500, {"sharing": "shared"}, scaling_policy="multistage")
    yield Result("Revenue of shared chains, times multistage", shared)
    replicas = _gain(GEANT, 300, {"max_replicas": 3}, replica_policy="greedy")
    yield Result("Revenue of replicated chains, times greedy", replicas)
