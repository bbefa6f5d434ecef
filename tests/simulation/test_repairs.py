"""What the core does about each kind of damage."""

import pytest

from flowrules.system import system_rules
from netmodel.amendment import Amendment
from ryu_apps.recovery.planner import Planner
from tests.simulation.scene import Scene
from tests.simulation.world import HOLD_DOWN_S, HOST_PORT, SERVER_PORT

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
SQUARE = [(1, 2), (2, 3), (3, 4), (4, 1)]


@pytest.fixture
def net():
    return Scene(mbps=10, servers=(1, 2))


def test_new_rules_come_before_old_ones_go(net):
    net.admit("a")
    net.cut(("s1", 3))
    assert net.paths() == {"a": DETOUR}
    assert [edit.verb for edit in net.edits] == ["add", "add", "modify", "delete"]
    assert net.process.repairs.counts == {"reroute": 1}
    assert net.arrives("a")


def test_old_rules_go_first_when_a_table_cannot_hold_both():
    net = Scene(tcam=1)
    net.admit("a")
    net.cut(("s1", 3))
    assert net.paths() == {"a": DETOUR}
    assert net.edits[0].verb == "delete"
    assert net.arrives("a")


def test_room_that_comes_while_a_chain_is_searched_for_is_not_missed():
    net = Scene([(1, 2), (2, 3)], servers=(2,))
    net.batch([net.request("a", chain=["firewall"])])
    net.cut(("s2", 3))
    assert net.paths(HOLD_DOWN_S + 2) == {"a": "unreachable"}
    net.solve_s = 60
    net.set_cable(("s1", HOST_PORT), False)
    net.clock.run(0.1)
    net.set_cable(("s1", HOST_PORT), True)
    net.until(lambda: net.core.solving_since)
    net.solve_s = 0.01
    net.set_cable(("s2", 3), True)
    assert net.paths(65) == {"a": DETOUR}


def test_a_host_is_followed_to_another_port_and_another_switch(net):
    net.admit("a")
    net.oracle.fail("moves", [("s1", HOST_PORT), ("s3", HOST_PORT)])
    net.plug("h3", "s3", 8)
    assert net.paths() == {"a": DIRECT}
    assert net.arrives("a")
    net.plug("h1", "s2", 8)
    assert net.paths() == {"a": [("s2", "s3")]}
    assert net.arrives("a")


def test_a_parallel_cable_takes_over(net):
    net.add_cable(("s1", 5), ("s3", 5))
    net.admit("a")
    net.cut(("s1", 3))
    assert net.paths() == {"a": DIRECT}
    assert any(edit.rule.actions[-1] == ("output", 5) for edit in net.edits)


def test_a_table_that_has_shrunk_sheds_the_least_valuable(net):
    for name, payment in (("a", 2), ("b", 1), ("c", 3)):
        net.admit(name, payment=payment)
    del net.oracle.promises["b"]
    net.switches["s3"].size -= 998
    net.switches["s3"].disconnect()
    assert net.paths(5) == {"a": DIRECT, "b": "tcam", "c": DIRECT}


def test_a_switch_that_keeps_refusing_degrades_the_request_until_it_relents(net):
    net.admit("a")
    net.switches["s2"].refusing = 1
    net.cut(("s1", 3))
    assert net.paths(3) == {"a": "switch"}
    net.switches["s2"].refusing = 0
    assert net.paths(10) == {"a": DETOUR}
    assert net.arrives("a")


def test_the_more_valuable_gets_the_detour_and_then_nothing_is_planned(net, monkeypatch):
    net.admit("a", mbps=6, payment=1)
    net.admit("b", mbps=4, payment=2)
    net.admit("c", mbps=4, source="h2", payment=1)
    net.cut(("s1", 3))
    assert net.paths(3) == {"a": "bandwidth", "b": DETOUR, "c": [("s2", "s3")]}
    monkeypatch.setattr(Planner, "plan", lambda *_: pytest.fail("it made a plan"))
    net.paths(10)


@pytest.mark.parametrize("near_end_follows", [True, False])
def test_a_protected_path_cut_at_its_far_end_waits_for_the_near_end(net, near_end_follows):
    net.admit("a", protect=True)
    net.oracle.fail("cut", [("s1", 3)])
    net.switches["s3"].set_port(1, False)
    assert net.paths(0.5) == {"a": DIRECT}
    if near_end_follows:  # the fast-failover group turns by itself
        net.switches["s1"].set_port(3, False)
    assert net.paths(3) == {"a": DIRECT if near_end_follows else DETOUR}
    assert net.arrives("a")


def test_an_outage_of_the_management_network_changes_nothing(net):
    net.admit("a", chain=["nat"], reverse_mbps=1)
    net.admit("b", chain=["nat"], replicas=2)
    paths, running = net.paths(), net.running()
    for part in (*net.switches.values(), *net.servers.values()):
        part.silent = True
    assert net.paths(300) == paths
    for part in (*net.switches.values(), *net.servers.values()):
        part.heal()
    assert (net.paths(20), net.edits, net.running()) == (paths, [], running)
    net.oracle.check_calm()


def test_a_request_leaves_a_silent_switch_only_for_a_route_that_is_in_place():
    net = Scene(SQUARE)
    (_, (middle, _)) = net.admit("through").placement.links
    net.admit("ends there", destinations=[f"h{middle[1]}"])
    net.switches[middle].silent = True
    paths = net.paths(20)
    assert middle not in paths["through"][0]
    assert paths["ends there"] == [("s1", middle)]
    assert net.arrives("through")
    assert net.arrives("ends there")


@pytest.mark.parametrize("down_s", [HOLD_DOWN_S - 1, HOLD_DOWN_S + 1])
def test_a_degraded_chain_keeps_its_instances_for_the_hold_down_time(net, down_s):
    net.admit("a", chain=["nat"])
    running = net.running()
    net.cut(("s1", HOST_PORT))
    assert net.paths(down_s) == {"a": "unreachable"}
    assert net.running() == (running if down_s < HOLD_DOWN_S else {})
    net.set_cable(("s1", HOST_PORT), True)
    net.paths(2)
    assert net.arrives("a") == (down_s < HOLD_DOWN_S), "only the same NAT knows the connection"
    net.oracle.check_calm()


def test_a_chain_that_loses_its_server_takes_its_connections_along(net):
    (instance,) = net.admit("a", chain=["nat"]).placement.loads
    net.cut((instance.switch, SERVER_PORT))
    net.paths(2)
    assert instance.server not in net.running()
    assert net.arrives("a")


@pytest.mark.parametrize("slow", ["agent", "store", "solver", "switch"])
def test_a_repair_does_not_wait_for_unrelated_work(slow):
    net = Scene([*SQUARE, (1, 3)], servers=[4])
    net.admit("a")
    net.servers["m4"].call_s = 20 if slow == "agent" else 0.01
    net.store.commit_s = 20 if slow == "store" else 0.001
    net.solve_s = 1000 if slow == "solver" else 0.01
    net.switches["s4"].edit_s = 1 if slow == "switch" else 0.001
    other = net.process.spawn(net.submit("b", chain=["nat"], source="h4"))
    net.clock.run(0.2)
    net.cut(("s1", 3))
    net.clock.run(0.1)
    assert net.arrives("a")
    assert not other.done


def test_a_request_is_repaired_while_its_own_amendment_waits_for_the_store(net):
    net.admit("a")
    net.store.commit_s = 20
    call = net.process.spawn(net.process.admission.amend("a", Amendment.parse({"mbps": 6})))
    net.clock.run(0.2)
    net.cut(("s1", 3))
    assert net.paths(0.2) == {"a": DETOUR}
    assert net.arrives("a")
    assert not call.done
    net.store.heal()
    net.until(lambda: call.done)
    assert (call.result().record.request.mbps, call.result().record.placement.links) == (6, DETOUR)


@pytest.mark.parametrize("refusing", [0, 1])
def test_a_link_that_returns_to_a_silent_switch_closes_no_loop(refusing):
    scene = Scene(SQUARE, best_effort=True)
    scene.clock.run(3)
    scene.switches["s2"].silent, scene.switches["s1"].refusing = True, refusing
    scene.cut(("s1", 2))
    scene.clock.run(0.5)
    scene.set_cable(("s1", 2), True)
    scene.clock.run(10)
    assert max(scene.oracle.broadcast("h3").values()) == 1
    for switch in scene.switches.values():
        switch.heal()
    scene.clock.run(10)
    scene.oracle.check_calm()


def test_a_cut_link_whose_ends_both_go_unknown_closes_no_loop_when_it_returns():
    scene = Scene(SQUARE, best_effort=True)
    scene.clock.run(3)
    scene.switches["s3"].edit_s = 0.2  # so that the cut is seen to only later
    scene.oracle.fail("unplugged", [])
    scene.set_cable(("s4", HOST_PORT), False)
    scene.clock.run(0.1)
    scene.cut(("s1", 2))
    scene.clock.run(0.05)
    for name in ("s1", "s2"):
        scene.switches[name].cut = True
        scene.switches[name].disconnect()
    scene.set_cable(("s1", 2), True)
    scene.clock.run(5)
    assert max(scene.oracle.broadcast("h3").values()) == 1


def test_a_protected_request_is_not_degraded_by_a_link_that_is_back_but_unheard():
    scene = Scene(SQUARE)
    scene.admit("r", protect=True, reverse_mbps=1)
    ((_, middle), _) = scene.paths()["r"]
    switch, end = scene.switches["s1"], (middle, 1)
    switch.refusing = 1  # so it answers when it reconnects, but does not come up
    for rule in system_rules("s1", False):
        del switch.rules[rule.key]
    switch.disconnect()
    scene.cut(end)
    scene.clock.run(0.1)
    scene.set_cable(end, True)
    scene.clock.run(5)
    assert scene.arrives("r")
