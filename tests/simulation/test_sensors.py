"""The faults `delay` and `loss`, and the links that are named for them."""

from itertools import pairwise

import pytest

from flowrules.rules import IPV4, Flow
from netmodel.queues import Queue
from tests.simulation.test_measures import busy_machine, far_controller, lopsided_channel
from tests.simulation.watched import DETOUR, Watched
from tests.simulation.world import HOST_PORT

LINE = [(1, 2), (2, 3)]
BEGUN_AND_ENDED = {code: [("fault", code), ("fault_ended", code)] for code in ("delay", "loss")}


def bursts(scene, wait_s):
    """A queue that is empty for a quarter of the time."""
    return lambda queue: wait_s * (scene.clock.now % 0.2 < 0.15) * (queue == Queue.EXPRESS)


def test_waits_add_up_along_a_route_to_a_delay_fault_that_outlasts_a_restart():
    scene = Watched(LINE)
    scene.admit("far", max_delay_ms=20)
    scene.admit("near", max_delay_ms=20, destinations=["h2"])
    scene.admit("back", max_delay_ms=20, source="h3", destinations=["h1"])
    scene.admit("unbounded")
    scene.clock.run(12)
    scene.cables["s1", 2].wait_s = bursts(scene, 0.013)
    scene.cables["s2", 3].wait_s = bursts(scene, 0.017)
    message = scene.until(lambda: scene.faults("far"), 10)["delay"]
    assert message.endswith("its bound is 20 ms; they take longest on link s2 - s3")
    scene.clock.run(2)
    scene.restart()
    scene.clock.run(20)
    assert scene.core.faults.having("delay") == ["far"]
    scene.cables["s2", 3].wait_s = bursts(scene, 0)
    scene.until(lambda: not scene.faults("far"), 10)
    assert scene.fault_events("far") == BEGUN_AND_ENDED["delay"]


def test_a_link_that_is_slower_than_its_file_says_gives_a_delay_fault():
    scene = Watched([(1, 3)], prepare=far_controller)
    scene.restart(links=[{"a": "s1", "b": "s3", "delay_ms": 1}])
    scene.until(lambda: not scene.core.topology.missing())
    scene.admit("a", max_delay_ms=5)
    scene.both_ways(1, 3, delay_s=0.02)
    scene.until(lambda: "delay" in scene.faults("a"), 10)
    scene.both_ways(1, 3, delay_s=0)
    scene.until(lambda: not scene.faults("a"), 12)


def test_the_strict_queue_gets_one_small_probe_at_a_time_and_only_where_it_is_used():
    scene = Watched(LINE, switches=[{"name": f"s{n}", "queues": True} for n in (1, 2, 3)])
    scene.admit("a", max_delay_ms=50, strict_delay=True, destinations=["h2"])
    scene.admit("b", max_delay_ms=50)
    scene.cables["s1", 2].wait_s = lambda queue: 0.6 * (queue == Queue.STRICT)
    scene.clock.run(10)
    assert scene.core.faults.having("delay") == ["a"]
    for end, cable in scene.cables.items():
        strict = [sent for sent in cable.probes if sent[0].queue == Queue.STRICT]
        assert bool(strict) == (end == ("s1", 2))
        assert all(one[2] <= later[1] and not one[0].size for one, later in pairwise(strict))


def test_traffic_leaves_a_lossy_link_which_probes_then_see_to_be_cured():
    scene = Watched()
    scene.admit("a")
    scene.stream("a")
    scene.both_ways(1, 3, loss=0.1)
    assert scene.paths(10) == {"a": DETOUR}
    scene.clock.run(30)
    assert scene.core.topology.lossy == {("s1", "s3")}
    assert scene.fault_events("a") == BEGUN_AND_ENDED["loss"]
    scene.both_ways(1, 3, loss=0)
    scene.until(lambda: not scene.core.topology.lossy, 10)


@pytest.mark.parametrize("entries", ["own", "shared"])
def test_a_lossy_link_is_named_and_its_users_have_a_fault_until_it_is_cured(entries):
    scene = Watched(LINE, entries=entries)
    scene.admit("over")
    scene.admit("before", destinations=["h2"])
    scene.admit("against", source="h3", destinations=["h1"])
    scene.stream("over")
    scene.clock.run(3)
    scene.cables["s2", 3].loss = 0.1
    scene.until(lambda: "link s2 - s3" in scene.faults("over").get("loss", ""), 10)
    scene.clock.run(20)
    assert scene.core.topology.lossy == {("s2", "s3")}
    assert scene.findings()["lossy_link"].startswith("link s2 - s3 loses about")
    scene.restart()
    scene.clock.run(15)
    assert scene.core.faults.having("loss") == ["over"]
    scene.cables["s2", 3].loss = 0
    scene.until(lambda: not (scene.faults("over") or scene.findings()), 10)
    scene.clock.run(20)
    assert scene.fault_events("over") == BEGUN_AND_ENDED["loss"]
    assert not scene.core.topology.lossy


@pytest.mark.parametrize("loss", [0.02, 0.1, 0.4])
def test_an_idle_link_stays_named_for_as_long_as_it_is_lossy(loss):
    scene = Watched(LINE)
    scene.both_ways(1, 2, loss=loss)
    scene.until(lambda: scene.core.topology.lossy, 60)
    for _ in range(60):
        scene.clock.run(1)
        assert scene.core.topology.lossy == {("s1", "s2")}


def test_counters_find_a_loss_that_spares_the_probes():
    scene = Watched(LINE)
    scene.out_of_step = False
    scene.admit("a")
    scene.stream("a")
    scene.clock.run(3)
    scene.cables["s2", 3].data_loss = 0.1
    assert scene.until(lambda: scene.faults("a"), 10)["loss"].endswith("lost on link s2 - s3")
    scene.until(lambda: scene.core.topology.lossy, 5)
    scene.clock.run(20)
    scene.cables["s2", 3].data_loss = 0
    scene.until(lambda: not scene.faults("a"), 10)
    scene.until(lambda: not scene.core.topology.lossy, 40)
    assert scene.fault_events("a") == BEGUN_AND_ENDED["loss"]


def test_a_foreign_rule_that_drops_a_request_is_blamed_and_no_link():
    scene = Watched(LINE)
    scene.admit("a")
    scene.stream("a")
    flow = Flow("s2", 32768, (("eth_type", IPV4),), (), cookie=0)
    scene.switches["s2"].rules[flow.key] = flow
    scene.clock.run(10)
    assert "lost at s2, where another application's rule" in scene.faults("a")["loss"]
    assert not scene.core.topology.lossy


def test_a_fault_from_before_a_restart_ends_if_its_cause_has_gone():
    scene = Watched(LINE)
    scene.admit("a", max_delay_ms=5)
    scene.clock.run(12)
    scene.cables["s1", 2].loss, scene.cables["s2", 3].wait_s = 0.1, bursts(scene, 0.05)
    scene.until(lambda: len(scene.faults("a")) == 2, 20)
    scene.clock.run(1)
    scene.cables.clear()
    scene.restart()
    assert len(scene.faults("a")) == 2
    scene.until(lambda: not scene.faults("a"), 10)


def test_probes_that_are_lost_at_a_full_queue_or_in_an_outage_name_no_link():
    scene = Watched(LINE)
    scene.clock.run(12)
    scene.cables["s1", 2].loss, scene.cables["s1", 2].wait_s = 0.3, lambda queue: 0.1
    for loss in (1, 0, 1, 0):
        scene.cables["s2", 3].loss = loss
        for _ in range(3):
            scene.clock.run(1)
            assert not scene.core.topology.lossy


@pytest.mark.parametrize("noise", [far_controller, lopsided_channel, busy_machine])
def test_lag_bursts_meters_trees_and_reroutes_raise_nothing(noise):
    scene = Watched()
    scene.admit("greedy", max_delay_ms=30)
    scene.admit("fitful", protect=True)
    scene.admit("tree", destinations=["h2", "h3"])
    scene.stream("greedy", lambda: 1000, allowed_per_s=100)
    scene.stream("fitful", lambda: 400 * (scene.clock.now % 7 < 3))
    scene.stream("tree", lambda: 4 * scene.clock.now)
    noise(scene)
    scene.clock.run(30)
    scene.drain(("s1", "s3"))
    scene.clock.run(30)
    assert not scene.core.faults.begun.keys() & {"delay", "loss"}
    assert not scene.core.topology.lossy


def test_what_a_function_drops_is_no_loss_and_what_a_link_after_it_drops_is():
    scene = Watched(LINE, servers=[2])
    scene.out_of_step = False
    scene.admit("a", chain=["firewall"])
    scene.stream("a", passed_on=0.5)
    scene.clock.run(20)
    assert not scene.core.faults.begun
    scene.cables["s2", 3].data_loss = 0.2
    assert scene.until(lambda: scene.faults("a"), 10)["loss"].endswith("on link s2 - s3")


def test_a_probe_counts_only_with_its_secret_on_its_port_and_once():
    scene = Watched(LINE)
    scene.both_ways(1, 2, delay_s=0.5)
    probes = scene.cables["s1", 2].probes
    probes.clear()
    token = scene.until(lambda: probes)[0][0].token
    hear = scene.switches["s2"].channel.on_probe
    tries = (("s2", 1), bytes(len(token))), (("s2", HOST_PORT), token), (("s2", 1), token)
    assert [hear(*each) for each in (*tries, tries[-1])] == [False, False, True, False]


def test_a_link_that_is_booked_and_used_in_full_gets_few_probes_until_it_loses_packets():
    scene = Watched([(1, 3)])
    scene.admit("a", mbps=100, max_delay_ms=50)
    scene.stream("a", lambda: 400 * (scene.clock.now % 7 < 3))
    cable = scene.cables["s1", 3]
    cable.rates = 100, 100
    scene.clock.run(5)
    cable.probes.clear()
    scene.clock.run(30)
    assert sum(probe.queue == Queue.EXPRESS for probe, *_ in cable.probes) < 2 * 30
    cable.loss = 0.1
    scene.until(lambda: scene.core.topology.lossy)


def test_probes_cost_no_more_in_a_larger_network():
    def probes_per_s(count):
        scene = Watched([(n, n + 1) for n in range(21, 21 + count)], hosts=[])
        scene.clock.run(count / 25)
        scene.cables.clear()
        scene.clock.run(2)
        return sum(len(cable.probes) for cable in scene.cables.values()) / 2

    assert probes_per_s(120) < 1.25 * probes_per_s(50)
