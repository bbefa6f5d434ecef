"""Requests admitted on shared entries, against entries of their own, under the same policy.

The same requests, between random switches, are offered under `--objective count`, on two seeds.
"""

from collections.abc import Iterable
from itertools import product
from statistics import mean

from algorithms.engine import POLICIES
from algorithms.settings import Settings
from benchmarks.report import Result, first_seed
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.networks import load_network
from sluice.simulator import simulate

NETWORKS = ("sndlib:geant", "sndlib:germany50", "fattree:4", "fattree:6")
SEEDS = 2
#: Entries in each table, and Mbit/s on each link, for each kind of shortage.
TABLES_BIND, LINKS_BIND = (300, 1_000_000), (100_000, 2000)
#: Where tables are the bottleneck, the requests offered per flow-table entry in the network.
OFFERED = 1.2


def _network(name: str, tcam: int, mbps: float) -> Network:
    network = load_network(name)
    switches = tuple(switch.model_copy(update={"tcam": tcam}) for switch in network.switches)
    links = tuple(link.model_copy(update={"mbps": mbps}) for link in network.links)
    return network.model_copy(update={"switches": switches, "links": links})


def _gain(network: Network, workloads: list[Workload], policy: str) -> tuple[float, float]:
    """The ratio of the requests admitted, and the mean number on shared entries."""
    runs = [generate(network, workload) for workload in workloads]
    own, shared = (
        mean(simulate(network, demands, settings).admitted for demands in runs)
        for entries in ("own", "shared")
        for settings in [Settings(policy=policy, entries=entries, objective="count")]
    )
    return shared / own, shared


def run() -> Iterable[Result]:
    """Endpoints are random switches. Where tables are the bottleneck, no request departs."""
    seeds = range(first_seed(), first_seed() + SEEDS)
    for name, tables_bind in product(NETWORKS, (True, False)):
        network = _network(name, *(TABLES_BIND if tables_bind else LINKS_BIND))
        room = sum(switch.tcam for switch in network.switches)
        terms = {"count": int(OFFERED * room)} if tables_bind else {"count": 6000, "load": 4}
        workloads = [Workload.parse(terms | {"seed": seed}) for seed in seeds]
        gains = {policy: _gain(network, workloads, policy) for policy in POLICIES}
        yield Result(
            f"{name}, where {'tables' if tables_bind else 'links'} bind: least shared over own",
            min(gain for gain, _ in gains.values()),
            at_least=3 if tables_bind else 0.99,
            detail=", ".join(
                f"{policy} {gain:.3f}" + f" ({admitted / room:.2f} of all tables)" * tables_bind
                for policy, (gain, admitted) in gains.items()
            ),
        )
