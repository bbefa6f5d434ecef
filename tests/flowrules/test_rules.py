import math
import random
from collections import Counter
from itertools import groupby

import pytest

from algorithms.engine import Engine
from algorithms.settings import Settings
from flowrules import numbering
from flowrules.circuit import Circuit
from flowrules.compiler import compile_rules
from flowrules.diff import diff, rank
from flowrules.rules import LABEL_PRIORITY, Flow, Group, Meter
from flowrules.system import system_rules
from flowrules.trace import Tracer, sample
from flowrules.traffic import Traffic
from netmodel.network import SYSTEM_ENTRIES
from netmodel.placement import Placement
from tests.oracles.networks import random_demand, random_network, wire

seeds = pytest.mark.parametrize("seed", range(8))


class Scene:
    """A random network that carries requests of every kind, each with a second route to hand."""

    def __init__(self, seed):
        rng = random.Random(seed)
        network = random_network(rng, tcam=(500, 500), mbps=(300, 600))
        engine = Engine(network, Settings(policy="exponential", sigma=math.inf))
        self.wiring, self.requests = wire(network), []
        self.rules = [rule for switch in network.switches for rule in system_rules(switch.name)]
        for serial in (*range(1, 20), numbering.MAX_SERIAL):
            demand = random_demand(rng, network, str(serial), reverse=0.5)
            multicast = len(demand.targets) > 1 or (not demand.reverse_kbps and rng.random() < 0.3)
            source, target = (
                self.wiring.hosts[e.name].ip for e in (demand.source, *demand.targets)[:2]
            )
            target = numbering.multicast_address(serial) if multicast else target
            traffic = Traffic(source, target, "udp", None, serial)
            circuit = Circuit(serial, traffic, multicast, (traffic.replies(),))
            placement = engine.admit(demand)
            other = Placement((engine.preview(demand).route._replace(version=1),))
            self.requests.append((circuit, placement, other))
            self.rules += compile_rules(circuit, placement, self.wiring)

    def send(self, rules, host, traffic, **headers):
        tracer = Tracer(lambda switch: [r for r in rules if r.switch == switch], self.wiring)
        origin = self.wiring.hosts[host]
        return tracer.walk(origin.switch, sample(traffic, origin.port) | headers)


def streams(circuit, placement):
    for leg in placement.route.legs:
        yield leg, circuit.traffic.replies() if leg.reverse else circuit.traffic


def receivers(walk):
    return sorted(delivery.host for delivery in walk.deliveries)


@seeds
def test_what_is_charged_is_what_is_installed(seed):
    scene = Scene(seed)
    assert len({rule.key for rule in scene.rules}) == len(scene.rules)
    for circuit, first, second in scene.requests:
        for placement in (first, second, Placement(first.routes + second.routes)):
            rules = compile_rules(circuit, placement, scene.wiring)
            assert Counter(r.switch for r in rules if isinstance(r, Flow)) == placement.entries
            assert len({rule.key for rule in rules}) == len(rules)
            others = (rule for rule in rules if not isinstance(rule, Flow))
            counted = Counter((f"{type(rule).__name__.lower()}s", rule.switch) for rule in others)
            assert counted == placement.meters_and_groups or len(placement.routes) > 1
            assert counted <= placement.meters_and_groups
            assert {numbering.owner(rule) for rule in rules} == {circuit.serial}
            meters = {rule.id: rule.kbps for rule in rules if isinstance(rule, Meter)}
            metered = [meters[r.meter] for r in rules if isinstance(r, Flow) and r.meter]
            assert metered == [leg.kbps for leg in placement.route.legs]


def test_system_rules_take_the_entries_set_aside_for_them():
    assert [numbering.owner(r) for r in system_rules("s1")] == [numbering.SYSTEM] * SYSTEM_ENTRIES


def test_a_group_mac_keeps_the_low_23_bits():
    assert numbering.multicast_mac("239.129.2.255") == "01:00:5e:01:02:ff"


@seeds
def test_a_packet_reaches_each_target_once_and_no_other_host(seed):
    scene = Scene(seed)
    for circuit, placement, _ in scene.requests:
        for leg, traffic in streams(circuit, placement):
            walk = scene.send(scene.rules, leg.origin.name, traffic)
            assert receivers(walk) == sorted(target.name for target in leg.targets)
            assert Counter(hop["switch"] for hop in walk.hops) == Counter(
                [leg.origin.switch, *(head for _, head in leg.links)]
            )
            for host, packet in walk.deliveries:
                group = numbering.multicast_mac(traffic.destination)
                mac = group if circuit.multicast else scene.wiring.hosts[host].mac
                assert packet["eth_dst"] == mac
            other_protocol = traffic._replace(protocol="tcp")
            assert not scene.send(scene.rules, leg.origin.name, other_protocol).deliveries


@seeds
def test_a_host_gains_nothing_by_forging_a_label_or_an_address(seed):
    scene = Scene(seed)
    for circuit, placement, _ in scene.requests:
        rules = compile_rules(circuit, placement, scene.wiring)
        flows = [r for r in rules if isinstance(r, Flow) and r.priority == LABEL_PRIORITY]
        for label in {dict(flow.match)["eth_dst"] for flow in flows}:
            for host in scene.wiring.hosts.keys() - {placement.route.legs[0].origin.name}:
                walk = scene.send(scene.rules, host, circuit.traffic, eth_dst=label)
                assert [hop["actions"] for hop in walk.hops] == [["drop"]]


def states(rng, have, want):
    """The rules after each edit, with each step in any order that `rank` allows."""
    rules = {rule.key: rule for rule in have}
    for step in diff(have, want):
        ordered = sorted(rng.sample(step, len(step)), key=lambda e: (e.rule.switch, rank(e)))
        queues = [list(edits) for _, edits in groupby(ordered, lambda e: e.rule.switch)]
        while queues := [queue for queue in queues if queue]:
            verb, rule = rng.choice(queues).pop(0)
            assert (rule.key in rules) == (verb != "add")
            if verb == "delete":
                del rules[rule.key]
            else:
                rules[rule.key] = rule
            yield list(rules.values())
    assert set(rules.values()) == set(want)


def assert_nothing_dangles(rules):
    groups = {(r.switch, r.id) for r in rules if isinstance(r, Group)}
    meters = {(r.switch, r.id) for r in rules if isinstance(r, Meter)}
    for flow in (rule for rule in rules if isinstance(rule, Flow)):
        assert not flow.meter or (flow.switch, flow.meter) in meters
        assert {(flow.switch, value) for name, value in flow.actions if name == "group"} <= groups


@seeds
def test_every_state_of_install_reroute_and_release_is_safe(seed):
    scene, rng = Scene(seed), random.Random(seed)
    assert any(first.links != second.links for _, first, second in scene.requests)
    for circuit, first, second in scene.requests:
        old, new = (compile_rules(circuit, p, scene.wiring) for p in (first, second))
        assert not any(diff(old, old))
        for have, want in (([], old), (old, new), (new, [])):
            for rules in states(rng, have, want):
                assert_nothing_dangles(rules)
                for leg, traffic in streams(circuit, first):
                    walk = scene.send(rules, leg.origin.name, traffic)
                    if receivers(walk) != sorted(target.name for target in leg.targets):
                        assert not (have and want), "a reroute lost a packet"
                        assert [hop["actions"] for hop in walk.hops] == [["drop"]]


def test_a_trace_stops_at_a_port_that_is_down():
    scene = Scene(0)
    circuit, placement, _ = next(r for r in scene.requests if r[1].links and not r[0].multicast)
    origin = scene.wiring.hosts[placement.route.legs[0].origin.name]
    tracer = Tracer(
        lambda switch: [r for r in scene.rules if r.switch == switch],
        scene.wiring,
        lambda *_: False,
    )
    walk = tracer.walk(origin.switch, sample(circuit.traffic, origin.port))
    port = scene.wiring.ports[placement.links[0]]
    assert [hop["to"] for hop in walk.hops] == [[f"port {port} (down)"]]
