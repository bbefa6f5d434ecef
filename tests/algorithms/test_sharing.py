"""Shared entries: the ledger's count of their users, and the search that joins them."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from algorithms.engine import Engine
from algorithms.routing.router import Router
from algorithms.settings import Settings
from flowrules import numbering
from flowrules.circuit import Circuit
from flowrules.compiler import compile_rules
from flowrules.rules import Flow
from flowrules.trace import Tracer, sample
from flowrules.traffic import Traffic
from netmodel import sharing
from netmodel.decision import Reason, describe
from netmodel.queues import Queue
from tests.oracles.networks import demand_of, network_of, random_demand, random_network, wire

seeds = pytest.mark.parametrize("seed", range(6))
LINE = [("a", "b", 100), ("b", "c", 100), ("c", "d", 100)]


def engine_for(network, policy="shortest"):
    return Engine(network, Settings(entries="shared", policy=policy, sigma=math.inf))


def booked(engine):
    names = (switch.name for switch in engine.ledger.network.switches)
    return +Counter({name: engine.ledger.usage("table", name)[0] for name in names})


def churn(seed, steps=150):
    """Yields the engine and the demands in force, after each admission or release."""
    rng = random.Random(seed)
    network = random_network(rng, tcam=(6, 30), mbps=(100, 400))
    engine, held = engine_for(network, ["shortest", "exponential", "priced"][seed % 3]), {}
    for serial in range(1, steps):
        if held and rng.random() < 0.3:
            engine.release(held.pop(rng.choice(list(held))).id)
        else:
            bound = rng.choice([None, None, 20_000])
            demand = random_demand(
                rng, network, str(serial), (1, 1, 1, 2), reverse=0.3, max_delay_us=bound
            )
            if not isinstance(engine.admit(demand), Reason):
                held[serial] = demand
        yield engine, held


def circuit_of(serial, demand, wiring):
    source, target = (wiring.hosts[end.name].ip for end in (demand.source, demand.targets[0]))
    multicast = len(demand.targets) > 1
    group = numbering.multicast_address(serial)
    traffic = Traffic(source, group if multicast else target, "udp", None, serial)
    return Circuit(serial, traffic, multicast, (traffic.replies(),))


def rules_of(engine, held, wiring):
    placements = engine.ledger.placements
    return {
        rule
        for serial, demand in held.items()
        for rule in compile_rules(circuit_of(serial, demand, wiring), placements[demand.id], wiring)
    }


def test_a_request_on_a_known_path_costs_one_entry():
    engine = engine_for(network_of(*LINE))
    engine.admit(demand_of("a", "d", 1, "first"))
    decision = describe("second", engine.admit(demand_of("a", "d", 1, "second")))
    assert decision["entries"] == {"a": 1}
    assert decision["shared_entries"] == {"b": 1, "c": 1, "d": 1}
    engine.admit(demand_of("b", "d", 1, "third"))
    assert booked(engine) == {"a": 2, "b": 2, "c": 1, "d": 1}
    engine.release("first")
    engine.release("second")
    assert booked(engine) == {"b": 1, "c": 1, "d": 1}


def test_a_full_table_passes_those_that_it_has_an_entry_for():
    engine = engine_for(network_of(*LINE, tcam={"b": 1}))
    assert not isinstance(engine.admit(demand_of("a", "d", 1, "first")), Reason)
    assert not isinstance(engine.admit(demand_of("a", "d", 1, "second")), Reason)
    refusal = engine.admit(demand_of("a", "c", 1, "elsewhere"))
    assert refusal.code == "tcam" and "the table of b has 0 of 1" in refusal.message


def test_other_kinds_of_request_keep_their_own_entries():
    engine = engine_for(network_of(*LINE, ("a", "d", 100)))
    kinds = [
        demand_of("a", "cd", 1),
        demand_of("a", "c", 1, protect=True),
        demand_of("a", "c", 1, protect=True).unprotected(),
        demand_of("a", "c", 1, entries="own"),
    ]
    assert not any(engine.preview(demand).shared for demand in kinds)


@seeds
@pytest.mark.parametrize("label_bits", [sharing.LABEL_BITS, 4])
def test_charged_is_installed_and_every_packet_arrives(seed, label_bits, monkeypatch):
    """With few bits, labels clash all the time."""
    monkeypatch.setattr(sharing, "_MASK", 2**label_bits - 1)
    salts = set()
    for step, (engine, held) in enumerate(churn(seed)):
        wiring = wire(engine.ledger.network)
        rules = rules_of(engine, held, wiring)
        assert len({rule.key for rule in rules}) == len(rules)
        assert Counter(rule.switch for rule in rules if isinstance(rule, Flow)) == booked(engine)
        assert (engine.ledger.residual >= 0).all()
        salts |= {entry.trie.salt for entry in engine.ledger.tries.entries.values()}
        tracer = Tracer(lambda switch, all=rules: [r for r in all if r.switch == switch], wiring)
        for serial, demand in held.items() if step % 30 == 0 else ():
            circuit = circuit_of(serial, demand, wiring)
            for leg in engine.ledger.placements[demand.id].route.legs:
                traffic = circuit.replies[0] if leg.reverse else circuit.traffic
                origin = wiring.hosts[leg.origin.name]
                walk = tracer.walk(origin.switch, sample(traffic, origin.port))
                assert {d.host for d in walk.deliveries} == {end.name for end in leg.targets}
                passed = [origin.switch, *(head for _, head in leg.links)]
                assert sorted(hop["switch"] for hop in walk.hops) == sorted(passed)
    assert (max(salts) > 0) == (label_bits == 4)
    for demand in held.values():
        engine.release(demand.id)
    assert not engine.ledger.used.any() and not engine.ledger.tries.entries


@seeds
def test_no_host_can_ride_on_a_shared_label(seed):
    *_, (engine, held) = churn(seed, 60)
    wiring = wire(engine.ledger.network)
    rules = rules_of(engine, held, wiring)
    tracer = Tracer(lambda switch: [r for r in rules if r.switch == switch], wiring)
    labels = {dict(rule.match)["eth_dst"] for rule in rules if numbering.is_shared(rule)}
    assert labels
    for host in wiring.hosts.values():
        packet = sample(Traffic(host.ip, "10.9.9.9"), host.port)
        for label in labels:
            assert not tracer.walk(host.switch, packet | {"eth_dst": label}).deliveries


@seeds
def test_the_route_is_the_cheapest_of_all_simple_paths(seed):
    rng = random.Random(seed)
    for engine, held in churn(seed, 60):
        ledger = engine.ledger
        demand = replace(random_demand(rng, ledger.network, fanout=(1,)), id="new")
        weights = np.array([rng.random() for _ in ledger.resources])
        ends = {
            leg.links[i:]
            for d in held.values()
            for leg in ledger.placements[d.id].route.legs
            if leg.trie == sharing.Trie(False) and leg.targets == demand.targets
            for i in range(len(leg.links))
        }
        costs, source = [], demand.source.switch
        for path in nx.all_simple_paths(
            nx.Graph(ledger.graph.arcs), source, demand.targets[0].switch
        ):
            links = tuple(pairwise(path))
            needs = {("link", *arc): demand.kbps for arc in links} | {("table", source): 1}
            needs |= {("table", arc[1]): 1 for i, arc in enumerate(links) if links[i:] not in ends}
            if all(ledger.residual[ledger.slots[r]] >= amount for r, amount in needs.items()):
                costs.append(sum(weights[ledger.slots[r]] for r in needs))
        router = Router(ledger, weights)
        found = router.route(demand)
        if costs:
            assert router.cost(found) == pytest.approx(min(costs))
        else:
            assert isinstance(found, Reason)


def test_serials_and_labels_of_every_range_stay_apart():
    wide = numbering.WIDE_SERIALS
    for serial in (1, numbering.MAX_SERIAL, wide[0], 0x1FFFE, 0x1FFFF, wide[-1]):
        wiring = wire(network := random_network(random.Random(1), tcam=(50, 50)))
        demand = random_demand(random.Random(2), network, fanout=(1,), reverse=1)
        placement = engine_for(network).admit(demand)
        circuit = circuit_of(1, demand, wiring)._replace(serial=serial)
        owners = set(map(numbering.owner, compile_rules(circuit, placement, wiring)))
        assert owners == {serial, numbering.SHARED}
    last_own = numbering.label(numbering.MAX_SERIAL, 255, 255)
    assert last_own < numbering.shared_label(0, Queue.RESERVED) == "0e:00:fe:00:00:00"
    assert numbering.shared_label(2**sharing.LABEL_BITS - 1, Queue.EXPRESS) == "0e:00:ff:ff:ff:ff"
