"""Shared chains and the links that they cross."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from algorithms.engine import Engine
from algorithms.scaling.costs import account
from algorithms.settings import Settings
from netmodel.errors import InputError
from netmodel.network import Network
from tests.oracles.feasibility import check_plan
from tests.oracles.fewest_hops import fewest_hops, least_cost
from tests.oracles.networks import demand_of, network_of, random_network

COUNTING = ["local-search", "optimal"]


def line(policy, hop_cost):
    """Switches a to e with a server at each end, and a nat on the one at a. A launch costs 11."""
    network = network_of(
        *((a, b, 1000, 1) for a, b in ("ab", "bc", "cd", "de")),
        servers=[{"name": "ma", "switch": "a"}, {"name": "me", "switch": "e"}],
        functions=[{"name": "nat"}],
        hop_cost=hop_cost,
    )
    engine = Engine(network, Settings(scaling_policy=policy))
    engine.ledger.closed = frozenset({"me"})
    engine.admit(nat(engine, "old", "ab"))
    engine.ledger.closed = frozenset()
    return engine


def nat(engine, id, ends, **terms):
    chain = engine.ledger.network.functions
    return demand_of(ends[0], ends[1:], 10, id, chain=chain, shared=True, **terms)


@pytest.mark.parametrize("policy", COUNTING)
@pytest.mark.parametrize(
    ("hop_cost", "back", "server"), [(0, 0, "ma"), (1, 0, "ma"), (2, 0, "me"), (1, 1, "me")]
)
def test_a_launch_nearby_wins_once_the_links_cost_more(policy, hop_cost, back, server):
    engine = line(policy, hop_cost)
    placement = engine.admit(nat(engine, "new", "de", reverse_kbps=back))  # 7 links, or 1
    assert placement.route.instances[0].server == server


@pytest.mark.parametrize("policy", ["multistage", "launch-only", "launch-migrate"])
def test_the_baselines_take_no_heed(policy):
    free, dear = (line(policy, hop_cost) for hop_cost in (0, 1000))
    assert free.admit(nat(free, "new", "de")) == dear.admit(nat(dear, "new", "de"))


def test_the_account_counts_each_crossing_of_a_shared_chain():
    engine = line("local-search", 0.5)
    engine.admit(nat(engine, "both ways", "bc", reverse_kbps=1))
    engine.admit(nat(engine, "tree", "abc"))
    engine.admit(replace(nat(engine, "dedicated", "ae"), shared=False))
    engine.admit(demand_of("a", "e", 1, "plain"))
    costs = account(engine.ledger, (), ())
    assert (costs.hops, costs.links, costs.recurring, costs.total) == (1 + 6 + 2, 4.5, 5.5, 15.5)


@pytest.mark.parametrize("policy", COUNTING)
def test_fewer_links_win_over_less_delay_within_the_bound(policy):
    links = ("a", "c", 1000, 9), ("a", "b", 1000, 1), ("b", "c", 1000, 1)
    network = network_of(
        *links, servers=[{"name": "m", "switch": "a"}], functions=[{"name": "nat"}]
    )
    engine = Engine(network, Settings(scaling_policy=policy))
    demands = [nat(engine, "patient", "ac"), nat(engine, "hurried", "ac", max_delay_us=5000)]
    assert [len(p.links) for p in engine.admit_together(demands).outcomes.values()] == [1, 2]


@pytest.mark.parametrize("value", [-1, float("nan"), "dear"])
def test_a_bad_hop_cost_is_named(value):
    with pytest.raises(InputError, match="hop_cost"):
        Network.parse({"hop_cost": value})


def decided(seed, policy, requests, hop_cost=0):
    """A slot with tight instances, on links and tables that do not fill."""
    rng = random.Random(seed)
    plain = random_network(rng, size=10, tcam=(999, 999), mbps=(9999, 9999))
    switches = [switch.name for switch in plain.switches]
    parts = {
        "servers": [{"name": f"m{s}", "switch": s, "mhz": 300} for s in rng.sample(switches, 4)],
        "functions": [{"name": f"f{n}", "mhz": 100, "max_mbps": 100} for n in range(3)],
        "hop_cost": hop_cost,
    }
    network, demands = Network.parse(dict(plain) | parts), []
    for n in range(requests):
        source, target = rng.sample(switches, 2)
        chain = tuple(rng.sample(network.functions, rng.randint(1, 3)))
        mbps = rng.randint(10, 40)
        demands.append(demand_of(source, [target], mbps, f"r{n}", chain=chain, shared=True))
    engine = Engine(network, Settings(scaling_policy=policy))
    check_plan(network, demands, engine.admit_together(demands).outcomes, one_server=False)
    assert len(engine.running) == requests
    return network, demands, account(engine.ledger, (), ())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("policy", "requests", "within"), [("local-search", 8, 1.05), ("optimal", 6, 1)]
)
def test_hops_are_near_the_fewest_with_as_many_instances(seed, policy, requests, within):
    network, demands, costs = decided(seed, policy, requests)
    fewest = fewest_hops(network, demands, Counter(i.function for i in costs.launches))
    assert fewest <= costs.hops <= within * fewest


@pytest.mark.parametrize("seed", range(2))
def test_the_cost_with_links_is_near_the_least(seed):
    network, demands, default = decided(seed, "local-search", 4, hop_cost=5)
    *_, best = decided(seed, "optimal", 4, hop_cost=5)
    least = least_cost(network, demands, dict.fromkeys(network.catalogue, 4))
    assert best.total == pytest.approx(least)
    assert default.total <= 1.05 * least
