"""Strict delay bounds, held to a model of packets on the wire that knows nothing of them."""

import random
from itertools import product
from statistics import median

import pytest

from flowrules.rules import Meter
from tests.oracles.packets import Scene, Sending, Trial, greedy, line, loses, mixed, play


def triangle(**link):
    """h1 and h2 are on a, and h3 is on c. The way round by b is the long one."""
    links = [("a", "c", 1), ("a", "b", 2), ("b", "c", 3)]
    network = {
        "switches": [{"name": name} for name in "abc"],
        "links": [{"a": a, "b": b, "mbps": 8, "delay_ms": ms, **link} for a, b, ms in links],
        "hosts": [{"name": f"h{n}", "switch": switch} for n, switch in enumerate("aac", 1)],
    }
    return Scene(network, random.Random(0))


def flow_of(scene, destination="h3", **terms):
    request = {"source": "h1", "destinations": [destination], "max_delay_ms": 500, **terms}
    assert scene.ask(request)
    ((flow,),) = scene.flows().values()
    return flow


def test_the_model_agrees_with_sums_done_by_hand():
    flow = flow_of(triangle(), mbps=1, burst_ms=1, protect=True)
    two_frames = {flow: Sending(0, [(0, 976), (0, 476)], 0, True)}
    ahead_us = 1542 + 84  # a byte takes a microsecond
    assert play(Trial(two_frames))[0][flow] == ahead_us + 1000 + 500 + 1000
    round_by_b = play(Trial(two_frames, frozenset("ac")))[0][flow]
    assert round_by_b == (ahead_us + 1000 + 2000) + (ahead_us + 1000 + 500 + 3000)
    frames = greedy(Meter("a", 1, 800, 16), 1500, "large", 15)
    assert [size for _, size in frames] == [1500, 500, 100, 1500]


@pytest.mark.parametrize("delays", [True, False], ids=["delays", "no delays"])
def test_no_packet_is_late_on_a_full_line_and_some_come_close(delays):
    highest = [max(line(seed, delays).shares(2, 1, 2).values()) for seed in range(5)]
    assert max(highest) <= 1
    assert median(highest) >= 0.5


def test_no_packet_is_late_on_mixed_networks():
    kinds = set()
    for seed in range(10):
        scene = mixed(seed, delays=seed % 2)
        assert scene.crowded_out
        assert max(scene.shares(2, 1, 6).values()) <= 1, seed
        for _, demand, placement in scene.promises.values():
            assert placement.worst_us <= demand.max_delay_us
            has = {
                "tree": demand.targets[1:],
                "backup": placement.route.legs[0].backup,
                "chain": demand.chain,
                "balancer": demand.backends,
                "way back": demand.reverse_kbps,
                "reservation": demand.window.ahead,
            }
            kinds |= {kind for kind in has if has[kind]}
    assert kinds == has.keys()


@pytest.mark.parametrize(("draw", "rejections"), [(line, 10), (mixed, 30)])
def test_the_model_finds_late_packets_once_rejected_requests_are_forced_in(draw, rejections):
    for seed in range(2):
        scene = draw(seed, False, rejections)
        admitted = list(scene.promises)
        scene.force()
        shares = scene.shares(2, 1, 3)
        assert max(shares.get(name, 0) for name in admitted) > 1, seed


def test_a_sender_that_conforms_loses_nothing_at_its_meter():
    rng = random.Random(0)
    for mbps, burst_ms, mtu in product((0.064, 0.2, 3, 100), (0.9, 2, 20), (576, None, 9000)):
        flow = flow_of(triangle(mbps=1000, mtu=mtu), mbps=mbps, burst_ms=burst_ms)
        assert not any(loses(flow, burst_ms, rng) for _ in range(3)), (mbps, burst_ms, mtu)


def test_a_burst_that_is_no_whole_number_of_kilobits_passes_its_meter():
    flow, rng = flow_of(triangle(), mbps=2, burst_ms=7.3), random.Random(0)
    assert not any(loses(flow, 7.3, rng) for _ in range(20))


def test_a_jumbo_frame_passes_its_meter_within_one_switch():
    flow = flow_of(triangle(mtu=9000), "h2", mbps=0.2, burst_ms=1)
    assert not loses(flow, 1, random.Random(0))
