"""min-hop, cheapest-first and assignment: feasible plans, true reasons, and Algorithm 3.1."""

import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest

from algorithms.chains.assignment import overloaders
from algorithms.chains.walks import candidates, cheapest, length, weighted_router
from algorithms.engine import Engine, solve
from algorithms.routing.router import Candidate, Router
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.functions import Function
from netmodel.network import Network, Server
from netmodel.placement import Endpoint
from tests.oracles.feasibility import check_plan
from tests.oracles.greedy_chains import Transcription
from tests.oracles.networks import demand_of, network_of, random_demand, random_network

POLICIES = ["min-hop", "cheapest-first", "assignment"]
PLAIN = Function(name="plain", mhz=100)
FUNCTIONS = [
    PLAIN,
    Function(name="zip", mhz=250, traffic_ratio=0.5, delay_ms=2),
    Function(name="pad", mhz=170, traffic_ratio=1.5, delay_ms=0.5, max_mbps=11),
]


def add_servers(rng, network, count=3, mhz=(300, 2500)):
    homes = rng.choices(network.switches, k=count)
    servers = [
        Server(name=f"m{i}", switch=home.name, mhz=rng.randint(*mhz))
        for i, home in enumerate(homes)
    ]
    fields = {name: getattr(network, name) for name in Network.model_fields}
    return Network.parse(fields | {"servers": servers})


def any_chain(rng, network, id="r", fanout=(1, 1, 1, 3), reverse=0.3):
    chain = tuple(rng.choices(FUNCTIONS, k=rng.randint(1, 3)))
    bound = rng.choice([None, rng.randint(5_000, 30_000)])
    demand = random_demand(rng, network, id, fanout, reverse, chain=chain, max_delay_us=bound)
    if len(fanout) > 1 and len(demand.targets) == 1 and rng.random() < 0.25:
        hosts = [host for host in network.hosts if host.name != demand.source.name]
        backends = tuple(Endpoint(host.name, host.switch) for host in rng.sample(hosts, 2))
        return replace(demand, backends=backends)
    return demand


def servers(**homes):
    return [{"name": name, "switch": at, "mhz": mhz} for name, (at, mhz) in homes.items()]


def alone(network, demand, policy="cheapest-first", **settings):
    outcome = Engine(network, Settings(chain_policy=policy, **settings)).admit(demand)
    check_plan(network, [demand], {demand.id: outcome}, settings.get("simple_paths", False))
    return outcome


@pytest.mark.parametrize("simple", [False, True])
@pytest.mark.parametrize("policy", POLICIES)
def test_plans_for_every_kind_of_chain_are_feasible(policy, simple):
    rng, seen = random.Random(0), Counter()
    for duplex, tree in product(["full", "shared"] * 2, ["spt", "nearest", "charikar"]):
        network = add_servers(rng, random_network(rng, 9, duplex, host_mbps=40))
        demands = [any_chain(rng, network, f"r{i}") for i in range(30)]
        engine = Engine(network, Settings(chain_policy=policy, simple_paths=simple, tree=tree))
        outcomes = engine.admit_together(demands[:15]).outcomes
        outcomes |= engine.admit_together(demands[15:]).outcomes
        used = check_plan(network, demands, outcomes, simple)
        assert sum(used.values()) == engine.ledger.used.sum()
        seen.update(getattr(outcome, "code", "admitted") for outcome in outcomes.values())
    assert seen["admitted"] > 40
    assert {"bandwidth", "tcam", "compute", "delay"} <= set(seen)


@pytest.mark.parametrize("seed", range(8))
def test_cheapest_first_makes_the_choices_of_algorithm_3_1(seed):
    rng = random.Random(seed)
    network = add_servers(rng, random_network(rng, 12, tcam=(200, 400), mbps=(15, 60)), 4)
    demands = [
        random_demand(rng, network, f"r{i}", (1,), chain=tuple(rng.choices(FUNCTIONS[:2], k=k)))
        for i, k in enumerate([1, 2, 3] * 10)
    ]
    problem = Engine(network, Settings(chain_policy="cheapest-first")).problem(demands)
    solve(problem)
    # Ties may fall either way, so the transcription follows along and checks each choice.
    oracle, waiting = Transcription(network), {demand.id: demand for demand in demands}
    for request_id, placement in problem.ledger.placements.items():
        lightest = min(walk.length for walk in oracle.round(waiting.values()).values())
        server = placement.route.instances[0].server
        weight = len(placement.route.instances) * oracle.weight("server", server)
        weight += sum(oracle.weight("link", *arc) for arc in placement.links)
        weight += sum(n * oracle.weight("table", name) for name, n in placement.entries.items())
        assert weight == pytest.approx(lightest)
        oracle.book({**placement.footprint, ("server", server): waiting.pop(request_id).mhz})
    assert 0 < len(waiting) < len(demands)
    assert not oracle.run(waiting.values())


def _any_placement(router, demand, simple):
    """Whether some server, and some path for each leg, will do."""
    network = router.ledger.network
    graph = nx.Graph((link.a, link.b) for link in network.links)

    def paths(a, b):
        return [[a]] if a == b else list(nx.all_simple_paths(graph, a, b))

    for server in network.servers:
        instances = tuple(router.ledger.new_instance(f, server) for f in demand.chain)
        ends = demand.source.switch, server.switch, demand.targets[0].switch
        for there, onward in product(paths(*ends[:2]), paths(*ends[1:])):
            if not simple or set(there) & set(onward) == {server.switch}:
                legs = [list(pairwise(there)), *[[]] * len(instances[1:]), list(pairwise(onward))]
                if isinstance(router.assemble(demand, instances, legs), Candidate):
                    return True
    return False


@pytest.mark.parametrize("simple", [False, True])
def test_a_lone_request_is_placed_whenever_brute_force_can(simple):
    rng, placed = random.Random(3), 0
    for _ in range(300):
        duplex = rng.choice(["full", "shared"])
        network = add_servers(rng, random_network(rng, 6, duplex, (1, 6), (4, 20)), 2)
        demand = any_chain(rng, network, fanout=(1,), reverse=0)
        router = weighted_router(Engine(network).ledger, Settings())
        possible = _any_placement(router, demand, simple)
        placed += possible
        for policy in POLICIES:
            outcome = alone(network, demand, policy, simple_paths=simple)
            if not isinstance(outcome, Reason):
                assert possible
            elif outcome.code == "policy":
                assert _any_placement(router, demand, simple=False)
                assert policy == "min-hop" or not possible
            else:
                assert not possible
    assert 50 < placed < 250


@pytest.mark.parametrize("per_mbps", [False, True])
def test_the_cheapest_walk_is_the_first_of_the_candidates(per_mbps):
    rng = random.Random(4)
    for _ in range(150):
        network = add_servers(rng, random_network(rng, 10), 5)
        ledger, demand = Engine(network).ledger, any_chain(rng, network)
        weights = np.array([rng.expovariate(1) for _ in ledger.resources])
        router = Router(ledger, weights, per_mbps=per_mbps)
        walks, best = candidates(router, demand), cheapest(router, demand)
        assert len({walk.placement.route.instances[0].server for walk in walks}) == len(walks)
        assert isinstance(best, Candidate) == bool(walks)
        if walks:
            assert length(router, best) == pytest.approx(length(router, walks[0]))


LINE = ("a", "b", 10, 1), ("b", "c", 10, 1)
REQUEST = demand_of("a", "c", 5, chain=(PLAIN,))
ON_B = servers(m=("b", 100))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("network", "changes", "code", "words"),
    [
        (network_of(*LINE), {}, "compute", "no server"),
        (network_of(*LINE, servers=servers(m=("a", 9), n=("b", 99))), {}, "compute", "n has 99"),
        (
            network_of(*LINE, ("x", "y", 10), servers=servers(m=("b", 99), far=("x", 500))),
            {}, "compute", "m has 99",
        ),
        (
            network_of(*LINE, servers=ON_B),
            {"chain": (Function(name="f", mhz=1, max_mbps=4),)}, "compute", "4 Mbit/s at most",
        ),
        (
            network_of(*LINE, servers=ON_B),
            {"chain": (Function(name="f", mhz=1, traffic_ratio=3),)},
            "bandwidth", "b -> c has 10 of 10 Mbit/s free, and the request needs 15",
        ),
        (network_of(*LINE, servers=ON_B, tcam={"b": 1}), {}, "tcam", "table of b has 1 of 1"),
        (
            network_of(*LINE, ("a", "d", 10, 9), servers=servers(slow=("d", 100), m=("b", 100))),
            {"chain": (Function(name="f", mhz=1, delay_ms=3),), "max_delay_us": 4999},
            "delay", "through m, the fastest route with room takes 5 ms",
        ),
        (network_of(*LINE, ("x", "y", 10), servers=servers(m=("x", 100))), {}, "unreachable", "x"),
        (network_of(*LINE, servers=ON_B), {"source": Endpoint("h", "z")}, "unreachable", "z"),
    ],
)  # fmt: skip
def test_a_rejection_names_the_bottleneck(policy, network, changes, code, words):
    reason = alone(network, replace(REQUEST, **changes), policy)
    assert reason.code == code
    assert words in reason.message


@pytest.mark.parametrize("policy", POLICIES)
def test_a_dearer_walk_is_taken_when_the_cheapest_is_too_slow(policy):
    network = network_of(*LINE, ("a", "c", 10, 50), servers=servers(m=("c", 100)))
    assert alone(network, REQUEST, policy).links == [("a", "c")]
    assert len(alone(network, replace(REQUEST, max_delay_us=2000), policy).links) == 2


def test_min_hop_owns_up_to_the_server_that_it_did_not_try():
    links = ("a", "n", 10, 50), *LINE
    network = network_of(*links, servers=servers(near=("n", 100), far=("c", 100)))
    demand = replace(REQUEST, max_delay_us=10_000)
    reason = alone(network, demand, "min-hop")
    assert reason.code == "policy"
    assert "fits through far" in reason.message
    assert alone(network, demand).route.instances[0].server == "far"


@pytest.mark.parametrize("policy", POLICIES)
def test_a_simple_path_goes_round_where_a_walk_turns_back(policy):
    spur, detour = [*LINE, ("b", "x", 10)], [("x", "y", 10), ("y", "z", 10), ("z", "c", 10)]
    on_x = servers(m=("x", 100))
    network = network_of(*spur, *detour, servers=on_x)
    assert [head for _, head in alone(network, REQUEST, policy).links] == list("bxbc")
    simple = alone(network, REQUEST, policy, simple_paths=True)
    assert [head for _, head in simple.links] == list("bxyzc")
    reason = alone(network_of(*spur, servers=on_x), REQUEST, policy, simple_paths=True)
    assert reason.code == "policy"
    assert "visits b twice" in reason.message


def test_overload_removal_drops_the_walk_with_most_to_answer_for():
    charges = [{0: 6}, {0: 6, 1: 6}, {1: 6}, {2: 9}]
    assert overloaders(charges, np.array([10, 10, 10])) == {1}
    assert overloaders(charges, np.array([12, 12, 9])) == set()
    assert overloaders([], np.array([1])) == set()


def test_assignment_says_policy_only_of_a_request_that_still_fits():
    detour = ("a", "d", 5), ("d", "b", 5)
    network = network_of(("a", "b", 5), *detour, servers=servers(m=("b", 1000)))
    demands = [demand_of("a", "b", 5, f"r{i}", chain=(PLAIN,)) for i in range(2)]
    settings = Settings(chain_policy="assignment")
    assert Engine(network, settings).admit_together(demands).outcomes["r1"].code == "policy"
    network = network_of(("a", "b", 5), servers=servers(m=("b", 1000)))
    assert Engine(network, settings).admit_together(demands).outcomes["r1"].code == "bandwidth"
