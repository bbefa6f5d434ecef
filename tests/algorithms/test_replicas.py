import math
import random
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest

from algorithms.engine import Engine
from algorithms.replicas import uniform
from algorithms.settings import Settings
from netmodel.demand import NOWHERE, Demand
from netmodel.errors import InputError
from netmodel.functions import Function
from netmodel.network import Network
from netmodel.placement import Placement

GENERAL = ["greedy", "exponential", "optimal", "packing"]


def engine_on(servers, policy="packing", **settings):
    """`servers` lists (MHz, failure probability)."""
    rows = [
        {"name": f"m{i}", "switch": "s1", "mhz": mhz, "failure_probability": failure}
        for i, (mhz, failure) in enumerate(servers)
    ]
    network = Network.parse({"switches": [{"name": "s1"}], "servers": rows})
    return Engine(network, Settings(replica_policy=policy, **settings))


def want(name="r", mhz=100, failures=(0,), **fields):
    chain = tuple(Function(name="f", mhz=mhz, failure_probability=p) for p in failures)
    return Demand(str(name), NOWHERE, (), 0, chain=chain, **fields)


def hosts(placement):
    return [route.instances[0].server for route in placement.routes]


def exact_reliability(demand, servers):
    chain = math.prod(1 - Fraction(str(f.failure_probability)) for f in demand.chain)
    return 1 - math.prod(1 - chain * (1 - Fraction(str(s.failure_probability))) for s in servers)


def enough(demand, servers):
    target = Fraction(str(demand.reliability or 0))
    return len(servers) >= (demand.replicas or 1) and exact_reliability(demand, servers) >= target


def subsets(servers):
    return [c for n in range(1, len(servers) + 1) for c in combinations(servers, n)]


def revenue(engine, demands):
    return sum(d.payment for d in demands if d.id in engine.ledger.placements)


def mixed(seed, servers, requests):
    rng = random.Random(seed)
    rows = [(rng.randint(100, 900), rng.choice([0.001, 0.01, 0.1, 0.3])) for _ in range(servers)]
    demands = [
        want(
            i, rng.randint(40, 300), rng.choices([0, 0, 0.02], k=rng.randint(1, 2)),
            reliability=rng.choice([0.9, 0.99, 0.999, 0.9999]), replicas=rng.choice([None, 1, 2]),
            payment=rng.randint(0, 50),
        )
        for i in range(requests)
    ]  # fmt: skip
    return rows, demands


@pytest.mark.parametrize("policy", [*GENERAL, "uniform"])
@pytest.mark.parametrize(
    ("failure", "target", "count", "stated"),
    [
        (0.01, 0.99, 1, 0.99),
        (0.01, 0.9999, 2, 0.9999),
        (0.01, 0.99990000000001, 3, 0.999999),
        (0.1, 0.999, 3, 0.999),
        (0.1, 0.99999, 5, 0.99999),
        (0.3, 0.91, 2, 0.91),
        (0, 1, 1, 1),
    ],
)
def test_a_target_met_exactly_costs_no_further_replica(policy, failure, target, count, stated):
    placement = engine_on([(100, failure)] * 6, policy).admit(want(reliability=target))
    assert (len(set(hosts(placement))), placement.reliability) == (count, stated)


@pytest.mark.parametrize("policy", [*GENERAL, "pairs", "uniform"])
def test_a_rejection_gives_the_best_on_offer(policy):
    engine = engine_on([(100, 0.1), (50, 0.1)], policy)
    code, message = engine.admit(want(mhz=10, reliability=0.999))
    assert code == "reliability"
    assert "2 replicas, with a reliability of 0.99:" in message
    code, message = engine.admit(want(reliability=0.99))
    assert code == "compute"
    assert "1 replica, with a reliability of 0.9: server m1 has 50 of 50 MHz" in message
    assert engine.admit(want(mhz=10, replicas=3)).code == "reliability"
    assert engine_on([(100, 1e-200)] * 3, policy).admit(want(reliability=1)).code == "reliability"
    assert engine_on([], policy).admit(want(replicas=2)).code == "reliability"
    assert not engine.ledger.used.any()


@pytest.mark.parametrize("seed", range(10))
def test_a_lone_request_gets_the_fewest_open_servers_whenever_any_will_do(seed):
    rows, demands = mixed(seed, 6, 15)
    engine = engine_on(rows)
    ledger = engine.ledger
    ledger.closed = frozenset({"m0"})
    for demand in demands:
        roomy = [s for s in ledger.network.servers[1:] if ledger.free_mhz(s.name) >= demand.mhz]
        sizes = [len(c) for c in subsets(roomy) if enough(demand, c)]
        outcome = engine.admit(demand)
        if sizes:
            assert len(outcome.routes) == min(sizes)
            assert "m0" not in hosts(outcome)
        else:
            possible = enough(demand, ledger.network.servers[1:])
            assert outcome.code == ("compute" if possible else "reliability")


@pytest.mark.parametrize(("policy", "seed"), list(product(GENERAL, range(5))))
def test_plans_fit_and_meet_each_target_with_no_replica_to_spare(policy, seed):
    rows, demands = mixed(seed, 5, 20)
    engine, used = engine_on(rows, policy), Counter()
    outcomes = engine.admit_together(demands).outcomes
    servers = {server.name: server for server in engine.ledger.network.servers}
    for demand in demands:
        if isinstance(placement := outcomes[demand.id], Placement):
            chosen = [servers[name] for name in hosts(placement)]
            assert len(set(hosts(placement))) == len(chosen)
            assert enough(demand, chosen)
            assert not any(enough(demand, c) for c in combinations(chosen, len(chosen) - 1))
            assert placement.reliability == pytest.approx(exact_reliability(demand, chosen), 1e-14)
            used.update(dict.fromkeys(hosts(placement), demand.mhz))
    assert used
    assert all(mhz <= servers[name].mhz for name, mhz in used.items())


@pytest.mark.parametrize("seed", range(12))
def test_optimal_equals_brute_force_and_packing_comes_close(seed):
    rows, demands = mixed(seed, 3, 6)
    engine, packer = engine_on(rows, "optimal"), engine_on(rows)
    servers = engine.ledger.network.servers
    best = {tuple(s.mhz for s in servers): 0}
    for demand in demands:
        choices = [c for c in subsets(servers) if enough(demand, c)]
        for (free, earned), choice in product(list(best.items()), choices):
            left = tuple(f - demand.mhz * (s in choice) for f, s in zip(free, servers, strict=True))
            if min(left) >= 0:
                best[left] = max(best.get(left, 0), earned + demand.payment)
    plan = engine.admit_together(demands)
    packer.admit_together(demands)
    assert plan.proven
    assert revenue(engine, demands) == max(best.values()) == pytest.approx(plan.bound)
    assert revenue(packer, demands) >= 0.9 * plan.bound


@pytest.mark.parametrize("seed", range(30))
def test_uniform_equals_the_ilp(seed):
    rng = random.Random(seed)
    rows = [(rng.randint(0, rng.choice([300, 2000])), 0.1) for _ in range(rng.randint(2, 7))]
    demands = [
        want(i, replicas=rng.randint(1, len(rows)), payment=rng.randint(0, 60)) for i in range(25)
    ]
    program, ilp = engine_on(rows, "uniform"), engine_on(rows, "optimal")
    plan = program.admit_together(demands)
    assert ilp.admit_together(demands).proven
    assert plan.proven
    assert revenue(program, demands) == revenue(ilp, demands) == plan.bound


@pytest.mark.parametrize("seed", range(6))
def test_pairs_earns_nearly_half_the_optimum_or_more_on_equal_servers(seed):
    rng = random.Random(seed)
    demands = [
        want(i, rng.randint(40, 400), replicas=2, payment=rng.randint(1, 60)) for i in range(12)
    ]
    paired, ilp = (engine_on([(700, 0.1)] * 4, policy) for policy in ("pairs", "optimal"))
    paired.admit_together(demands)
    assert revenue(paired, demands) >= 0.47 * ilp.admit_together(demands).bound


def test_pairs_joins_neighbours_in_size_and_leaves_the_smallest_out():
    engine = engine_on([(mhz, 0) for mhz in (100, 400, 200, 300, 100)], "pairs")
    engine.admit_together([want(i, replicas=2, payment=i) for i in range(6)])
    placed = {name: tuple(hosts(p)) for name, p in engine.ledger.placements.items()}
    assert sorted(placed) == ["2", "3", "4", "5"]
    assert Counter(placed.values()) == {("m1", "m3"): 3, ("m2", "m0"): 1}


def test_greedy_takes_arrivals_in_turn_and_exponential_the_best_paying():
    demands = [want("cheap", replicas=2, payment=0.001), want("dear", replicas=2, payment=9)]
    for policy, winner in ("greedy", "cheap"), ("exponential", "dear"):
        engine = engine_on([(100, 0)] * 2, policy)
        engine.admit_together(demands)
        assert list(engine.ledger.placements) == [winner]
    roomy = [(200, 0)] * 2
    assert engine_on(roomy, "exponential").admit_together(demands).outcomes["cheap"][0] == "policy"
    lenient = engine_on(roomy, "exponential", replica_threshold=math.inf)
    assert isinstance(lenient.admit_together(demands).outcomes["cheap"], Placement)


@pytest.mark.parametrize(
    ("policy", "other", "complaint"),
    [
        ("pairs", want("b", replicas=3), "b needs 3 replicas"),
        ("uniform", want("b", mhz=50, replicas=2), "b takes 50"),
        ("uniform", want("b", reliability=0.99), "b needs more on some"),
    ],
)
def test_a_special_case_policy_refuses_other_input(policy, other, complaint):
    engine = engine_on([(500, 0.01), (500, 0.1), (500, 0.1)], policy)
    with pytest.raises(InputError, match=complaint):
        engine.admit_together([want("a", replicas=2), other])
    assert not engine.ledger.used.any()


def test_uniform_refuses_tables_that_would_exhaust_memory(monkeypatch):
    monkeypatch.setattr(uniform, "_MOST_TABLE_BYTES", 100)
    with pytest.raises(InputError, match="use packing"):
        engine_on([(500, 0)] * 2, "uniform").admit_together([want(i, replicas=2) for i in range(9)])


def test_optimal_out_of_time_still_gives_a_plan_and_a_bound():
    rows, demands = mixed(0, 8, 150)
    engine = engine_on(rows, "optimal", time_limit_s=1e-6)
    plan = engine.admit_together(demands)
    assert not plan.proven
    assert 0 < revenue(engine, demands) < plan.bound < math.inf


@pytest.mark.parametrize("target", [0.6, 0.9, 0.97, 0.99])
def test_random_failures_confirm_the_stated_reliability(target):
    failures = {"m0": 0.3, "m1": 0.1, "m2": 0.2, "m3": 0.25, "m4": 0.15}
    demand = replace(want(failures=(0.05, 0.1)), reliability=target)
    placement = engine_on([(500, p) for p in failures.values()]).admit(demand)
    rng, trials = np.random.default_rng(0), 400_000
    up = {name: rng.random(trials) >= p for name, p in failures.items()}
    served = np.zeros(trials, dtype=bool)
    for route in placement.routes:
        served |= np.all(
            [
                up[instance.server] & (rng.random(trials) >= function.failure_probability)
                for instance, function in zip(route.instances, demand.chain, strict=True)
            ],
            axis=0,
        )
    stated = placement.reliability
    assert stated >= target
    assert served.mean() == pytest.approx(stated, abs=4 * math.sqrt(stated * (1 - stated) / trials))
