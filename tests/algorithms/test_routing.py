import math
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from algorithms.engine import Engine
from algorithms.ledger import Ledger
from algorithms.routing.search import cheapest_path, distances
from algorithms.settings import Settings
from netmodel.decision import Reason, describe
from netmodel.errors import InputError
from netmodel.functions import Function
from netmodel.placement import Placement
from tests.oracles.networks import demand_of, network_of, random_demand, random_network
from tests.oracles.split_graph import SplitGraphOracle

policies = pytest.mark.parametrize("policy", ["shortest", "exponential"])


@pytest.mark.parametrize("duplex", ["full", "shared"])
@pytest.mark.parametrize(
    "settings",
    [
        {"policy": "shortest"},
        {"policy": "exponential"},
        {"policy": "exponential", "alpha": 5, "beta": 90, "sigma": 12.5},
    ],
)
def test_decisions_agree_with_the_split_node_graph(duplex, settings):
    seen = Counter()
    for seed in range(8):
        rng = random.Random(seed)
        network = random_network(rng, rng.randint(4, 12), duplex, tcam=(1, 40))
        engine, oracle = (
            Engine(network, Settings(tree="spt", **settings)),
            SplitGraphOracle(network, **settings),
        )
        held = []
        for i in range(80):
            demand = random_demand(rng, network, str(i))
            source, kbps = demand.source.switch, demand.kbps
            best = oracle.distances(source, [t.switch for t in demand.targets], kbps)
            proposal = engine.policy.router(engine.ledger).route(demand)
            outcome = engine.admit(demand)
            if best is None:
                assert outcome.code in ("bandwidth", "tcam")
                seen["full"] += 1
                continue
            # Equally light routes may differ, so the oracle judges the one that was proposed.
            links = proposal.placement.links
            reach = oracle.weigh(source, links, kbps)
            assert {target: reach[target] for target in best} == pytest.approx(best, abs=1e-6)
            assert len(reach) == len(links) + 1
            assert set(reach) - {tail for tail, _ in links} <= set(best)
            if oracle.admits(source, links, kbps):
                assert outcome == proposal.placement
                oracle.book(source, links, kbps)
                held.append((demand.id, source, links, kbps))
                seen["admitted"] += 1
            else:
                assert outcome.code == "policy"
                seen["declined"] += 1
            if held and rng.random() < 0.2:
                request_id, *booking = held.pop(rng.randrange(len(held)))
                engine.ledger.release(request_id)
                oracle.book(*booking, times=-1)
    assert seen["admitted"] and seen["full"]
    assert bool(seen["declined"]) == (settings["policy"] == "exponential")


@pytest.mark.parametrize("seed", range(10))
def test_both_searches_equal_networkx(seed):
    rng = random.Random(seed)
    graph = Ledger(random_network(rng, 25)).graph
    costs = np.array([rng.choice([1, 2, rng.uniform(0.1, 5), math.inf]) for _ in graph.arcs])
    reference = nx.DiGraph()
    reference.add_nodes_from(range(25))
    arcs = zip(graph.tails, graph.heads, costs, strict=True)
    reference.add_weighted_edges_from(arc for arc in arcs if arc[2] < math.inf)
    for source in range(25):
        reach = nx.single_source_dijkstra_path_length(reference, source)
        dist, _ = distances(graph.offsets, graph.heads, costs, source)
        assert list(dist) == pytest.approx([reach.get(node, math.inf) for node in range(25)])
        for target in range(25):
            path = cheapest_path(graph.offsets, graph.heads, graph.twins, costs, source, target)
            assert costs[path].sum() == pytest.approx(reach.get(target, 0))
            if target in reach:
                assert [source, *graph.heads[path]] == [*graph.tails[path], target]


@policies
def test_an_empty_network_takes_the_fewest_hops(policy):
    ring = network_of(*((a, b, 10) for a, b in pairwise("abcdefa")))
    placement = Engine(ring, Settings(policy=policy)).preview(demand_of("a", "e", 1))
    assert placement.links == [("a", "f"), ("f", "e")]
    assert placement.entries == {"a": 1, "f": 1, "e": 1}


def least_delay_us(ledger, demand):
    """By trying every simple path with room; infinite where a target has none."""
    graph, delays = nx.DiGraph(), {}

    def free(*resource):
        used, capacity = ledger.usage(*resource)
        return capacity - used

    graph.add_nodes_from(switch.name for switch in ledger.network.switches)
    for link in ledger.network.links:
        for arc in ((link.a, link.b), (link.b, link.a)):
            if free("link", *arc) >= demand.kbps:
                graph.add_edge(*arc, us=round(link.delay_ms * 1000))
    for target in demand.targets:
        paths = nx.all_simple_paths(graph, demand.source.switch, target.switch)
        roomy = (path for path in paths if all(free("table", switch) for switch in path))
        delays[target] = min((nx.path_weight(graph, p, "us") for p in roomy), default=math.inf)
    return max(delays.values())


@policies
def test_a_delay_bound_is_met_whenever_a_route_with_room_meets_it(policy):
    seen = Counter()
    for seed in range(12):
        rng = random.Random(seed)
        network = random_network(rng, 7)
        engine = Engine(network, Settings(policy=policy, sigma=math.inf))
        delay_ms = {frozenset((link.a, link.b)): link.delay_ms for link in network.links}
        for i in range(40):
            demand = random_demand(rng, network, str(i))
            least = least_delay_us(engine.ledger, demand)
            bound = max(0, min(least, 50_000) + rng.choice([-1, 0, 0, 2000, 5000]))
            unbounded = engine.preview(demand)
            outcome = engine.admit(replace(demand, max_delay_us=bound))
            if least > bound:
                assert (outcome.code == "delay") == (least < math.inf)
                assert outcome.code != "delay" or f"takes {least / 1000:g} ms" in outcome.message
                seen["rejected"] += 1
                continue
            reach = {demand.source.switch: 0}
            for tail, head in outcome.links:
                reach[head] = reach[tail] + delay_ms[frozenset((tail, head))] * 1000
            assert max(reach[t.switch] for t in demand.targets) == outcome.route.delay_us <= bound
            seen["tree" if len(demand.targets) > 1 else "path"] += outcome != unbounded
    assert seen["rejected"] and seen["tree"] and seen["path"]


def test_a_delay_bound_buys_no_more_speed_than_it_needs():
    routes = {"az": 50, "abz": 5, "acdefz": 0.2}
    links = [(a, b, 10, ms) for path, ms in routes.items() for a, b in pairwise(path)]
    placement = Engine(network_of(*links)).preview(demand_of("a", "z", 1, max_delay_us=20_000))
    assert placement.links == [("a", "b"), ("b", "z")]


def test_the_delay_bound_holds_for_the_way_back():
    engine = Engine(network_of(("a", "b", 10, 1), ("a", "c", 10, 5), ("c", "b", 10, 5)))
    engine.admit(demand_of("b", "a", 10, "filler"))
    both = demand_of("a", "b", 1, reverse_kbps=1000)
    assert engine.preview(replace(both, max_delay_us=5000)).code == "delay"
    assert describe("r", engine.preview(both))["reverse_links"] == [["b", "c"], ["c", "a"]]


@pytest.mark.parametrize(
    ("duplex", "tcam", "back_mbps", "code"),
    [("full", 9, 11, "bandwidth"), ("shared", 9, 5, "bandwidth"), ("full", 1, 1, "tcam")],
)
def test_the_way_back_is_all_or_nothing(duplex, tcam, back_mbps, code):
    engine = Engine(network_of(("a", "b", 10), ("b", "c", 10), tcam={"b": tcam}, duplex=duplex))
    assert engine.admit(demand_of("a", "c", 6, reverse_kbps=back_mbps * 1000)).code == code
    assert not engine.ledger.used.any()
    assert isinstance(engine.admit(demand_of("a", "c", 6)), Placement)


@policies
def test_a_rejection_names_the_bottleneck_and_not_a_link_that_can_be_avoided(policy):
    links = ("a", "b", 1), ("a", "c", 99), ("c", "b", 99), ("b", "d", 10)
    engine = Engine(network_of(*links), Settings(policy=policy))
    engine.admit(demand_of("b", "d", 2.5, "first"))
    reason = Reason("bandwidth", "link b -> d has 7.5 of 10 Mbit/s free, and the request needs 8")
    assert engine.admit(demand_of("a", "d", 8)) == reason
    assert engine.admit(demand_of("a", "cd", 8)) == reason


@pytest.mark.parametrize("full", "abc")
def test_a_full_table_is_named_wherever_it_is_on_the_path(full):
    engine = Engine(network_of(("a", "b", 10), ("b", "c", 10), tcam={full: 1}))
    engine.admit(demand_of("a", "c", 1, "first"))
    message = f"the table of {full} has 0 of 1 entries free, and the request needs 1"
    assert engine.admit(demand_of("a", "c", 1)) == Reason("tcam", message)


def test_a_declined_request_is_told_the_threshold():
    engine = Engine(network_of(("a", "b", 10)), Settings(policy="exponential"))
    engine.admit(demand_of("a", "b", 8, "first"))
    reason = engine.admit(demand_of("a", "b", 1))
    assert reason.code == "policy"
    assert "threshold of 1; link a -> b is 80% booked" in reason.message


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ("c", "no links lead from a to c"),
        ("bd", "no links lead from a to d"),
        ("z", "switch z is not connected"),
    ],
)
def test_unreachable_targets(targets, message):
    engine = Engine(network_of(("a", "b", 10), ("c", "d", 10)))
    assert engine.admit(demand_of("a", targets, 1)) == Reason("unreachable", message)


def test_a_drained_switch_is_not_said_to_be_disconnected():
    servers = [{"name": "m", "switch": "c", "mhz": 100}]
    engine = Engine(network_of(("a", "b", 10), ("b", "c", 10), servers=servers))
    function = Function.parse({"name": "f", "mhz": 100})
    instance = engine.ledger.new_instance(function, engine.ledger.network.servers[0])
    demand = demand_of("a", "b", 1, chain=(function,))
    engine.ledger.closed = frozenset({"c"})
    refusal = engine.router(demand).place(demand, (instance,))
    assert refusal == Reason("unreachable", "it needs switch c; it must stay off c")


def test_bad_settings_name_the_field():
    with pytest.raises(InputError, match=r"policy: .*did you mean 'shortest'"):
        Engine(network_of(), Settings(policy="shortst"))
    for field, value in (("alpha", 1), ("sigma", -1), ("sigma", math.nan)):
        with pytest.raises(InputError, match=f"^{field}: must"):
            Settings.parse({field: value})
