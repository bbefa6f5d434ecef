"""Protected requests, from the policy to the table model, with each link failing in turn."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise

import networkx as nx
import pytest

from algorithms.engine import POLICIES, Engine
from algorithms.settings import Settings
from flowrules.circuit import Circuit
from flowrules.compiler import compile_rules
from flowrules.rules import Flow
from flowrules.trace import Tracer, sample
from flowrules.traffic import Traffic
from netmodel.decision import Reason, describe
from netmodel.errors import InputError
from netmodel.placement import Placement
from netmodel.request import Arrival, Request
from tests.oracles.networks import demand_of, network_of, random_demand, random_network, wire

seeds = pytest.mark.parametrize("seed", range(6))
policies = pytest.mark.parametrize("policy", POLICIES)

#: The shortest path from s to t, through a and b, leaves no second path.
TRAP = [(*ends, 10, 1) for ends in ("sa", "ab", "bt", "ac", "cd", "dt", "se", "ef", "fb")]


def decide(links, policy="shortest", mbps=1, **terms):
    engine = Engine(network_of(*links), Settings(policy=policy))
    return engine.admit(demand_of("s", "t", mbps, protect=True, **terms))


def paths(placement):
    leg = placement.route.legs[0]
    return ["s" + "".join(head for _, head in path) for path in (leg.links, leg.backup)]


def walk(rules, wiring, leg, traffic, cut):
    down = {(tail, wiring.ports[tail, head]) for tail, head in (cut, cut[::-1])}
    tracer = Tracer(
        lambda switch: [rule for rule in rules if rule.switch == switch],
        wiring,
        lambda *port: port not in down,
    )
    host = wiring.hosts[leg.origin.name]
    return tracer.walk(host.switch, sample(traffic, host.port))


@seeds
@policies
@pytest.mark.parametrize("duplex", ["full", "shared"])
def test_any_one_link_may_fail_and_the_traffic_stays_within_what_is_booked(seed, policy, duplex):
    rng = random.Random(seed)
    network = random_network(rng, duplex=duplex, tcam=(20, 60), mbps=(30, 90))
    engine, wiring = Engine(network, Settings(policy=policy, sigma=math.inf)), wire(network)
    protected = 0
    for serial in range(1, 16):
        demand = random_demand(rng, network, str(serial), (1,), reverse=0.5, protect=True)
        if isinstance(placement := engine.admit(demand), Reason):
            continue
        protected += bool(placement.route.legs[0].backup)
        traffic = Traffic(*(wiring.hosts[e.name].ip for e in (demand.source, *demand.targets)))
        circuit = Circuit(serial, traffic, replies=(traffic.replies(),))
        # As during a reroute, a second route stands beside the one that carries.
        both = Placement((placement.route, placement.route._replace(version=1)))
        for held in (placement, both):
            rules = compile_rules(circuit, held, wiring)
            assert len({rule.key for rule in rules}) == len(rules)
            assert Counter(r.switch for r in rules if isinstance(r, Flow)) == held.entries
        for link in network.links:
            load = Counter()
            for leg in placement.route.legs:
                sent = traffic.replies() if leg.reverse else traffic
                hops, deliveries, _ = walk(rules, wiring, leg, sent, (link.a, link.b))
                ((host, packet),) = deliveries
                assert (host, packet["eth_dst"]) == (leg.targets[0].name, wiring.hosts[host].mac)
                assert sum(a.startswith("meter") for hop in hops for a in hop["actions"]) == 1
                for arc in pairwise(hop["switch"] for hop in hops):
                    load["link", *arc] += leg.kbps
            assert all(kbps <= placement.footprint[arc] for arc, kbps in load.items())
    assert protected
    assert engine.ledger.residual.min() >= 0


@seeds
def test_with_room_a_request_is_admitted_exactly_if_a_pair_exists_and_on_the_fewest_links(seed):
    network = random_network(random.Random(seed), size=7, tcam=(99, 99))
    graph, engine = nx.Graph((k.a, k.b) for k in network.links), Engine(network)
    for source, target in combinations(graph, 2):
        options = [set(map(frozenset, p)) for p in nx.all_simple_edge_paths(graph, source, target)]
        sizes = [len(a | b) for a, b in combinations(options, 2) if not a & b]
        outcome = engine.preview(demand_of(source, [target], 1, protect=True))
        if sizes:
            (leg,) = outcome.route.legs
            assert len(set(map(frozenset, leg.links + leg.backup))) == min(sizes)
        else:
            assert outcome.code == "unreachable"
            assert "link-disjoint" in outcome.message


@seeds
def test_all_four_paths_meet_the_delay_bound(seed):
    rng = random.Random(seed)
    network = random_network(rng, tcam=(99, 99), mbps=(99, 99))
    engine, delays = Engine(network), []
    for _ in range(40):
        demand = random_demand(rng, network, "r", (1,), 1.0, protect=True, max_delay_us=14_000)
        if not isinstance(outcome := engine.preview(demand), Reason):
            found = [path for leg in outcome.route.legs for path in (leg.links, leg.backup)]
            delays += [sum(map(engine.ledger.graph.delay_us.get, path)) for path in found]
    assert 0 < max(delays) <= 14_000


@policies
def test_a_trap_is_no_obstacle(policy):
    assert sorted(paths(decide(TRAP, policy))) == ["sacdt", "sefbt"]


def test_a_delay_bound_moves_the_backup_or_rejects():
    links = [(*ends, 10, 1) for ends in ("st", "sb", "bc", "ct")]
    links += [(*ends, 10, 9) for ends in ("sa", "at")]
    assert paths(decide(links)) == ["st", "sat"]
    assert paths(decide(links, max_delay_us=3000)) == ["st", "sbct"]
    code, message = decide(links, max_delay_us=2000)
    assert code == "delay"
    assert "takes 3 ms" in message


def test_a_backup_without_room_is_named():
    code, message = decide([("s", "t", 10), ("s", "a", 10), ("a", "t", 2)], mbps=5)
    assert code == "bandwidth"
    assert "link a -> t" in message


def test_the_primary_goes_where_its_crankback_has_room():
    engine = Engine(network_of(*((*ends, 10) for ends in ("sa", "at", "sb", "bc", "ct"))))
    demand = demand_of("s", "t", 5, protect=True)
    assert paths(engine.preview(demand)) == ["sat", "sbct"]
    engine.admit(demand_of("a", "s", 8, "first"))
    assert paths(engine.preview(demand)) == ["sbct", "sat"]
    engine.admit(demand_of("b", "s", 8, "second"))
    assert engine.preview(demand).code == "bandwidth"
    assert "backup_links" not in describe("r", engine.preview(demand.unprotected()))


def test_ends_on_one_switch_need_no_backup():
    demand = demand_of("s", "t", 1, protect=True)
    local = replace(demand, targets=(demand.source._replace(name="h"),))
    decision = describe("r", Engine(network_of(("s", "t", 10))).admit(local))
    assert (decision["links"], decision["entries"]) == ([], {"s": 1})


@pytest.mark.parametrize("model", [Request, Arrival])
@pytest.mark.parametrize(
    "terms", [{"destinations": ["b", "c"]}, {"group": "239.1.1.1"}, {"chain": ["nat"]}]
)
def test_only_plain_unicast_can_be_protected(model, terms):
    with pytest.raises(InputError, match=r"^protect: "):
        model.parse({"source": "a", "destinations": ["b"], "mbps": 1, "protect": True, **terms})
