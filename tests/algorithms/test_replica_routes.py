import random
from collections import Counter
from dataclasses import replace

import pytest

from algorithms.engine import Engine
from algorithms.replicas.replica_sites import add_replicas
from algorithms.settings import Settings
from flowrules.circuit import circuit_for
from flowrules.compiler import compile_rules
from flowrules.diff import diff
from flowrules.rules import INGRESS_PRIORITY, Flow
from flowrules.trace import Tracer, sample
from netmodel.demand import Demand, resolve
from netmodel.functions import Function
from netmodel.network import Network
from netmodel.placement import Endpoint, Placement
from netmodel.request import Request
from tests.oracles.networks import random_network, wire

POLICIES = ["greedy", "exponential", "pairs", "uniform", "optimal", "packing"]
END = Endpoint("s9", "s9")
FLOW = Demand("r", Endpoint("s0", "s0"), (END,), 10_000, chain=(Function(name="f", mhz=100),))


def fan(policy="packing", tcam=100, mhz=1000):
    """Three ways from s0 to s9, of 10 Mbit/s: server m<i> is on the one that takes 2i ms."""
    network = Network.parse({
        "switches": [{"name": f"s{i}", "dpid": i + 1, "tcam": tcam if i == 9 else 100}
                     for i in (0, 1, 2, 3, 9)],
        "links": [{"a": end, "b": f"s{i}", "mbps": 10, "delay_ms": i}
                  for i in (1, 2, 3) for end in ("s0", "s9")],
        "servers": [{"name": f"m{i}", "switch": f"s{i}", "mhz": mhz, "failure_probability": 0.1}
                    for i in (3, 2, 1)],
    })  # fmt: skip
    return Engine(network, Settings(replica_policy=policy))


def hosts(placement):
    return [route.instances[0].server for route in placement.routes]


@pytest.mark.parametrize("policy", ["greedy", "exponential", "uniform", "optimal", "packing"])
def test_only_servers_reached_in_time_count_and_the_fastest_is_primary(policy):
    engine, bounded = fan(policy), replace(FLOW, max_delay_us=4000)
    code, message = engine.preview(replace(bounded, reliability=0.999))
    assert code == "reliability"
    assert "0.99: through m3, the fastest route with room takes 6 ms" in message
    assert engine.preview(replace(FLOW, replicas=2, max_delay_us=1000)).code == "delay"
    assert engine.preview(replace(FLOW, replicas=2, kbps=11_000)).code == "bandwidth"
    assert fan(policy, mhz=50).preview(replace(bounded, replicas=2)).code == "compute"
    assert hosts(engine.admit(replace(bounded, reliability=0.99))) == ["m1", "m2"]


def test_entries_of_all_replicas_must_fit_together():
    engine = fan(tcam=2)
    code, message = engine.admit(replace(FLOW, replicas=3))
    assert code == "reliability"
    assert "is 2 replicas" in message
    assert "the table of s9" in message
    assert len(engine.admit(replace(FLOW, replicas=2)).routes) == 2


def test_a_standby_goes_round_a_table_that_the_primary_has_filled():
    network = Network.parse({
        "switches": [{"name": f"s{i}", "dpid": i + 1, "tcam": 1 if i == 1 else 9}
                     for i in (0, 1, 2, 3, 9)],
        "links": [{"a": f"s{a}", "b": f"s{b}"} for a, b in ("01", "19", "02", "23", "39")],
        "servers": [{"name": name, "switch": "s9"} for name in ("m1", "m2")],
    })  # fmt: skip
    placement = Engine(network).admit(replace(FLOW, replicas=2))
    assert sorted(len(route.legs[0].links) for route in placement.routes) == [2, 3]


@pytest.mark.parametrize("policy", ["packing", "optimal"])
def test_scarce_bandwidth_goes_to_the_request_that_pays_most(policy):
    small = replace(FLOW, id="small", replicas=3, payment=2, chain=(Function(name="g", mhz=1),))
    engine = fan(policy)
    plan = engine.admit_together([small, replace(FLOW, replicas=3, payment=5)])
    assert list(engine.ledger.placements) == ["r"]
    assert not plan.proven


def test_a_lost_replica_is_replaced_and_the_survivor_keeps_its_rules():
    engine, demand = fan(), replace(FLOW, reliability=0.99)
    held, ledger = engine.admit(demand), engine.ledger
    lost, survivor = held.routes
    before = ledger.residual.copy()
    ledger.closed = frozenset({lost.instances[0].server})
    new = add_replicas(ledger, demand, [survivor])
    assert (ledger.residual == before).all()
    assert (new.route, new.reliability) == (survivor, 0.99)
    assert {*hosts(new), *hosts(held)} == {"m1", "m2", "m3"}
    assert new.routes[1].version not in (lost.version, survivor.version)
    assert add_replicas(ledger, demand, held.routes) == held
    ledger.closed |= {hosts(new)[1]}
    assert "1 replica, with a reliability of 0.9:" in add_replicas(ledger, demand, [survivor])[1]
    assert ledger.reserve(demand.id, new) is None


def replicated(policy, seed):
    """Random replicated chains, decided together on a network that is short of everything."""
    rng = random.Random(seed)
    plain = random_network(rng, 5, rng.choice(["full", "shared"]), (25, 60), (25, 60))
    servers = [{"name": f"m{i}", "switch": f"s{rng.randrange(5)}", "mhz": 1600} for i in range(4)]
    functions = [{"name": "firewall"}, {"name": "nat"}, {"name": "ids", "traffic_ratio": 0.5}]
    network = Network.parse({**plain.model_dump(), "servers": servers, "functions": functions})
    wiring, engine = wire(network), Engine(network, Settings(replica_policy=policy))
    wiring.servers = {server.name: 100 + i for i, server in enumerate(network.servers)}
    ends = {host.name: Endpoint(host.name, host.switch) for host in network.hosts}
    circuits = {}
    for serial in range(1, 11):
        source, *targets = rng.sample(list(ends), rng.choice([2, 2, 3]))
        request = Request.parse({
            "source": source, "destinations": targets, "mbps": rng.randint(1, 12),
            "chain": rng.sample(["firewall", "nat", "ids"], 2), "payment": rng.randint(1, 9),
            "replicas": 2 if policy == "pairs" else rng.randint(2, 3), "max_delay_ms": 40,
            "match": {"protocol": "udp", "src_port": serial},
            **({"reverse_mbps": rng.choice([0, 1])} if len(targets) == 1 else {}),
        })  # fmt: skip
        demand = resolve(str(serial), request, ends.__getitem__, network.catalogue)
        circuits[demand] = circuit_for(serial, request, demand, wiring)
    engine.admit_together(list(circuits))
    held = engine.ledger.placements
    assert held
    return engine.ledger, wiring, [(d, c, held[d.id]) for d, c in circuits.items() if d.id in held]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", POLICIES)
def test_replicas_are_charged_the_entries_that_they_install(policy, seed):
    ledger, wiring, booked = replicated(policy, seed)
    rules = [r for _, circuit, placed in booked for r in compile_rules(circuit, placed, wiring)]
    assert len({rule.key for rule in rules}) == len(rules)
    flows = Counter(rule.switch for rule in rules if isinstance(rule, Flow))
    for switch in ledger.network.switches:
        assert flows[switch.name] == ledger.usage("table", switch.name)[0] <= switch.tcam
    assert (ledger.residual >= 0).all()
    for demand, _, placement in booked:
        routes = placement.routes
        assert len({r.version for r in routes}) == len(set(hosts(placement))) == demand.replicas
        assert all(routes[0].delay_us <= r.delay_us <= demand.max_delay_us for r in routes)


@pytest.mark.parametrize("seed", range(6))
def test_failover_rewrites_only_the_ingress_and_needs_no_room(seed):
    ledger, wiring, booked = replicated("packing", seed)
    for demand, circuit, placement in booked:
        routes = (*placement.routes[1:], placement.route)
        turned = Placement(routes, placement.reliability)
        assert not any(ledger.quote(turned, demand.id).values())
        rules = compile_rules(circuit, turned, wiring)
        steps = diff(compile_rules(circuit, placement, wiring), rules)
        assert steps.prepare == steps.close == steps.sweep == []
        assert len(steps.cut_over) == 1 + bool(demand.reverse_kbps)
        assert {(e.verb, e.rule.priority) for e in steps.cut_over} == {("modify", INGRESS_PRIORITY)}

        models = dict.fromkeys(turned.loads, ())
        tracer = Tracer(
            lambda s, own=rules: [r for r in own if r.switch == s], wiring, instances=models
        )
        source = wiring.hosts[demand.source.name]
        walk = tracer.walk(source.switch, sample(circuit.traffic, source.port))
        assert tuple(walk.visits) == routes[0].instances
        assert sorted(d.host for d in walk.deliveries) == sorted(t.name for t in demand.targets)
