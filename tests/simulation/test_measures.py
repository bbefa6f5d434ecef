"""The delay and the MTU of links, and the rules of other applications."""

import pytest

from flowrules.rules import ARP, CONTROLLER, IPV4, Flow
from netmodel.queues import Queue
from tests.simulation.watched import DETOUR, DIRECT, Watched


def slow(scene):
    scene.both_ways(1, 3, delay_s=0.01)


def test_the_first_request_is_judged_by_the_real_delay():
    scene = Watched([(1, 3)], prepare=slow)
    assert scene.wait(scene.submit("a", max_delay_ms=5)).reason.code == "delay"
    assert scene.link().delay_ms == pytest.approx(10, abs=1.5)
    assert scene.core.topology.delay_us["s3", "s1"] == round(scene.link().delay_ms * 1000)
    assert not scene.findings()


def test_a_link_that_is_slowed_just_after_it_comes_up_is_measured_again_for_a_request():
    scene = Watched()
    scene.clock.run(0.5)
    slow(scene)
    scene.clock.run(0.1)  # a measurement from just now is not repeated
    assert scene.admit("a", max_delay_ms=5).placement.links == DETOUR


def test_traffic_leaves_a_link_that_turns_slow_and_a_restart_moves_nothing():
    scene = Watched()
    scene.admit("tight", max_delay_ms=5)
    scene.admit("loose", max_delay_ms=50)
    scene.clock.run(12)
    slow(scene)
    assert scene.paths(8) == {"tight": DETOUR, "loose": DIRECT}
    delay_us = scene.core.topology.delay_us["s1", "s3"]
    scene.restart()
    assert scene.core.topology.delay_us["s1", "s3"] == delay_us
    assert scene.paths(15) == {"tight": DETOUR, "loose": DIRECT}
    assert not scene.edits
    assert scene.core.topology.delay_us["s1", "s3"] == delay_us
    scene.both_ways(1, 3, delay_s=0)
    scene.until(lambda: scene.link().delay_ms == 1, 8)


def test_a_delay_that_the_file_gives_is_routed_by_and_named_while_it_is_wrong():
    scene = Watched([(1, 3)], prepare=slow)
    scene.restart(links=[{"a": "s1", "b": "s3", "delay_ms": 1}])
    scene.clock.run(5)
    assert "routed by the 1 ms that the network file gives" in scene.findings()["wrong_delay"]
    assert scene.link().delay_ms == 1
    scene.both_ways(1, 3, delay_s=0.001)
    scene.clock.run(8)
    assert not scene.findings()


def far_controller(scene):
    for switch in scene.switches.values():
        switch.down_s = switch.up_s = lambda: 0.02


def lopsided_channel(scene):
    scene.switches["s1"].up_s = lambda: 0.03


def busy_machine(scene):
    def now_and_then(*_):
        return scene.rng.expovariate(100) * (scene.rng.random() < 0.5)

    for switch in scene.switches.values():
        switch.down_s = switch.up_s = now_and_then
    scene.both_ways(1, 3, wait_s=now_and_then)


def queue_one_way(scene):
    scene.cables["s1", 3].wait_s = lambda queue: 0.2


def full_both_ways(scene):
    scene.both_ways(1, 3, wait_s=lambda queue: 0.2, rates=(99, 99))


@pytest.mark.parametrize(
    "noise", [far_controller, lopsided_channel, busy_machine, queue_one_way, full_both_ways]
)
def test_noise_changes_nothing(noise):
    scene = Watched()
    scene.clock.run(12)
    revision = scene.core.topology.revision
    noise(scene)
    scene.clock.run(60)
    assert scene.core.topology.revision == revision


def test_a_far_controller_neither_adds_to_a_delay_nor_hides_it():
    scene = Watched(prepare=lambda scene: (far_controller(scene), slow(scene)))
    scene.clock.run(8)
    assert scene.link().delay_ms == pytest.approx(10, abs=1.5)
    assert scene.link("s1", "s2").delay_ms == 1
    assert scene.core.topology.measures_of("s1", "s2").delay_us < 1500


def test_the_mtu_is_followed_as_it_changes():
    scene = Watched()
    scene.clock.run(1)
    assert scene.core.topology.link("s1", "s3").mtu == 1500
    scene.cables["s3", 1].mtu = 1450
    scene.until(lambda: scene.link().mtu == 1450, 5)
    assert scene.findings()["small_mtu"].startswith("link s1 - s3 has an MTU of 1450, not 1500")
    scene.both_ways(1, 3, mtu=9000)
    scene.until(lambda: scene.link().mtu == 9000, 5)
    assert not scene.findings()
    large = [probe for probe, *_ in scene.cables["s1", 3].probes if probe.size]
    assert {probe.queue for probe in large} == {Queue.BEST_EFFORT}


@pytest.mark.parametrize(("given", "real", "named"), [(1450, 1450, False), (9000, 1500, True)])
def test_the_mtu_is_held_against_the_files(given, real, named):
    scene = Watched([(1, 3)], prepare=lambda scene: scene.both_ways(1, 3, mtu=real))
    scene.restart(links=[{"a": "s1", "b": "s3", "mtu": given}])
    scene.clock.run(5)
    assert scene.link().mtu == real
    assert ("small_mtu" in scene.findings()) == named


def test_loss_is_not_taken_for_a_small_mtu():
    scene = Watched()
    scene.clock.run(1)
    scene.both_ways(1, 3, loss=0.3)
    for _ in range(60):
        scene.clock.run(1)
        assert scene.core.topology.measures_of("s1", "s3").mtu == 1500


IP = (("eth_type", IPV4),)


@pytest.mark.parametrize(
    ("priority", "match", "actions", "words"),
    [
        (32768, IP, (), "(match: ip; actions: drop) drops IPv4 packets"),
        (65535, (), (), "drops all packets"),
        (65534, (("eth_type", ARP),), (("output", 1),), "takes ARP"),
        (500, (*IP, ("ipv4_dst", "10.0.0.0/255.0.0.0")), (), "drops packets of request a"),
        (500, (*IP, ("ipv4_dst", "192.0.2.0/255.255.255.0")), (), None),
        (500, (*IP, ("ip_proto", 6)), (), None),
        (500, (("eth_type", 0x86DD),), (), None),
        (5000, (("in_port", 77),), (), None),
        (5000, (("eth_type", ARP),), (("output", CONTROLLER),), None),
        (9, IP, (), None),
    ],
)
def test_a_foreign_rule_is_named_if_it_takes_packets_from_sluice(priority, match, actions, words):
    scene = Watched()
    scene.admit("a")
    flow = Flow("s3", priority, match, actions, cookie=0)
    scene.switches["s3"].rules[flow.key] = flow
    message = scene.findings().get("shadowing_rule")
    assert words in message if words else message is None
    del scene.switches["s3"].rules[flow.key]
    assert not scene.findings()
