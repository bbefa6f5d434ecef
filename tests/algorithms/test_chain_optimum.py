import random
from dataclasses import replace

import pytest

from algorithms.batch import Plan, Problem
from algorithms.chains import optimal as exact
from algorithms.chains import rounding
from algorithms.chains.cheapest_first import cheapest_first
from algorithms.chains.formulation import Chain, sites
from algorithms.chains.optimal import optimal
from algorithms.chains.rounding import lp_rounding
from algorithms.ledger import Ledger
from algorithms.milp import Program
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.functions import Function
from netmodel.generators import with_servers
from netmodel.placement import Placement
from tests.oracles.chain_optimum import most_admitted
from tests.oracles.feasibility import check_plan
from tests.oracles.networks import demand_of, network_of, random_demand, random_network

FUNCTIONS = (
    Function(name="shrink", mhz=100, traffic_ratio=0.5, delay_ms=1),
    Function(name="grow", mhz=200, traffic_ratio=1.5),
    Function(name="narrow", mhz=300, max_mbps=10, delay_ms=2),
)


def case(seed, size, count):
    """A tight network, and chains of every kind on it."""
    rng = random.Random(seed)
    network = random_network(
        rng, size, rng.choice(["full", "shared"]), (size, 5 * size), (8, 30), rng.choice([None, 30])
    )
    # Brute force cannot cope with four switches that are all linked.
    network = network.model_copy(update={"links": network.links[: size * (size - 1) // 2 - 1]})
    network = with_servers(network, size // 2, seed, (75 * size, 250 * size))
    demands = []
    for number in range(count):
        chain = tuple(rng.choices(FUNCTIONS, k=rng.randint(1, 2)))
        bound = rng.choice([None, rng.randint(8000, 30_000)])
        demand = random_demand(
            rng, network, f"r{number}", (1, 1, 2), 0.3, chain=chain, max_delay_us=bound
        )
        if len(demand.targets) > 1 and rng.random() < 0.5:
            # Six legs have too many layouts for brute force where there are many links.
            back = rng.choice([0, 2000]) if len(network.links) <= 4 or size > 4 else 0
            demand = replace(
                demand, targets=demand.targets[:1], backends=demand.targets, reverse_kbps=back
            )
        demands.append(demand)
    return network, demands


def decide(policy, network, demands, **flags):
    """A checked plan, and how many it admits."""
    plan = policy(Problem(Ledger(network), demands, Settings(**flags), {}))
    check_plan(network, demands, plan.outcomes, flags.get("simple_paths", False))
    return plan, sum(isinstance(outcome, Placement) for outcome in plan.outcomes.values())


def fractured():
    """Two servers that hold all four chains only if each takes a large and a small one."""
    servers = [{"name": f"m{s}", "switch": s, "mhz": 1000} for s in "ab"]
    network = network_of(("a", "b", 100), ("b", "c", 100), ("c", "d", 100), servers=servers)
    return network, [
        demand_of("a", "d", 1, f"r{i}", chain=(Function(name="f", mhz=mhz),))
        for i, mhz in enumerate([300, 400, 600, 700])
    ]


@pytest.mark.parametrize("simple", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_the_program_alone_agrees_with_brute_force(seed, simple, monkeypatch):
    network, demands = case(seed, 4, 4)
    most = most_admitted(network, demands, simple)
    plan, admitted = decide(optimal, network, demands, simple_paths=simple)
    assert (admitted, plan.bound, plan.proven) == (most, most, True)

    # With no heuristic before or after it, the program has to find every route itself.
    monkeypatch.setattr(exact, "lp_rounding", lambda *_: Plan({}))
    monkeypatch.setattr(rounding, "cheapest", lambda *_: Reason("policy", "left out"))
    plan, admitted = decide(optimal, network, demands, simple_paths=simple)
    assert (admitted, plan.bound, plan.proven) == (most, most, True)


@pytest.mark.parametrize("simple", [False, True])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_rounding_lies_between_the_greedy_plan_and_the_bound(seed, simple):
    network, demands = case(seed, 8, 24)
    _, greedy = decide(cheapest_first, network, demands, simple_paths=simple)
    plan, rounded = decide(lp_rounding, network, demands, simple_paths=simple)
    best, _ = decide(optimal, network, demands, simple_paths=simple, time_limit_s=0.5)
    assert greedy <= rounded <= best.bound
    assert decide(lp_rounding, network, demands, simple_paths=simple)[0] == plan


@pytest.mark.parametrize("policy", [lp_rounding, optimal])
def test_servers_are_packed_to_the_brim(policy):
    assert decide(policy, *fractured())[1] == 4


@pytest.mark.parametrize("policy", [lp_rounding, optimal])
def test_one_large_request_gives_way_to_two_small_and_learns_why(policy):
    network = network_of(("a", "b", 10), servers=[{"name": "m", "switch": "a", "mhz": 1000}])
    chain = (Function(name="f", mhz=10),)
    demands = [demand_of("a", "b", n, f"r{i}", chain=chain) for i, n in enumerate([9, 5, 4])]
    plan, admitted = decide(policy, network, demands)
    assert admitted == 2
    assert plan.outcomes["r0"] == Reason(
        "bandwidth", "link a -> b has 1 of 10 Mbit/s free, and the request needs 9"
    )


def test_no_solver_runs_unless_requests_compete(monkeypatch):
    monkeypatch.setattr(rounding, "Columns", None)
    network, demands = fractured()
    hopeless = replace(demands[2], kbps=10**6)
    assert decide(lp_rounding, network, demands[:1])[1] == 1
    assert decide(lp_rounding, network, [*demands[:2], hopeless])[1] == 2


def test_running_out_of_time_leaves_a_valid_plan_and_an_honest_bound():
    network, demands = case(0, 8, 24)
    plan, admitted = decide(optimal, network, demands, time_limit_s=1e-9)
    assert admitted == decide(lp_rounding, network, demands, time_limit_s=1e-9)[1] > 0
    assert (plan.bound, plan.proven) == (len(demands), False)


@pytest.mark.parametrize("policy", [lp_rounding, optimal])
def test_earlier_bookings_stay_and_count(policy):
    network, demands = case(1, 8, 30)
    ledger, outcomes = Ledger(network), {}
    for batch in demands[:8], demands[8:]:
        outcomes |= policy(Problem(ledger, batch, Settings(time_limit_s=1), {})).outcomes
    check_plan(network, demands, outcomes)
    assert ledger.placements == {r: o for r, o in outcomes.items() if isinstance(o, Placement)}


@pytest.mark.parametrize("seed", range(6))
def test_a_heuristic_route_is_a_valid_start_for_the_program(seed):
    network, demands = case(seed, 8, 12)
    plan, admitted = decide(cheapest_first, network, demands)
    ledger, program, ones = Ledger(network), Program(), {}
    for demand in demands:
        if isinstance(placement := plan.outcomes[demand.id], Placement):
            chain = Chain(program, ledger, demand, sites(ledger, demand))
            ones |= dict.fromkeys(chain.encode(placement.route), 1)
    others = set(range(program.variable())) - set(ones)
    program.row(ones, lower=len(ones))
    program.row(dict.fromkeys(others, 1), upper=0)
    assert program.maximize().objective == admitted
