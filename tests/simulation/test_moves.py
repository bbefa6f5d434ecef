"""Routes that come home, requests that move aside, and control of routes."""

import pytest

from netmodel.amendment import Amendment
from netmodel.errors import InputError
from netmodel.placement import link_between
from netmodel.queues import Queue
from netmodel.tenants import Tenant
from ryu_apps.rest.views import optimize_view
from ryu_apps.store.schema import REQUEST
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
SQUARE = [(1, 2), (2, 3), (3, 4), (4, 1)]
#: Two triangles that meet at s3, and a long way round them.
BOW_TIE = [(1, 2), (2, 3), (1, 3), (3, 4), (4, 5), (3, 5), (1, 6), (6, 7), (7, 8), (8, 9), (9, 5)]


def displaced(net, **requests):
    """Admit requests, and have a failure that is now over put them on the detour."""
    for name, terms in requests.items():
        net.wait(net.submit(name, **terms))
    net.cut(("s1", 3))
    assert all(("s1", "s3") not in links for links in net.paths().values())
    net.set_cable(("s1", 3), True)
    net.until(lambda: net.core.topology.cable_is_up(("s1", "s3")))


def optimize(net, dry_run=False):
    return optimize_view(net.wait(net.process.planners.homing.optimize(dry_run)))


def codes(net, name):
    net.clock.run(1)
    return [fault["code"] for fault in net.shown(name).get("faults", ())]


# Coming home


@pytest.mark.parametrize("policy", ["shortest", "priced"])
def test_every_kind_of_request_comes_home_once_the_route_has_been_steady(policy):
    net = Scene(policy=policy, servers=[3], revert_s=6)
    strict = {"strict_delay": True, "max_delay_ms": 30, "burst_ms": 5}
    displaced(
        net,
        large={"mbps": 60, "reverse_mbps": 1},
        later={"start_at": 500, "duration_s": 9},
        chain={"chain": ["nat"]},
        strict=strict,
        tree={"group": "239.1.1.1"},
        transfer={"mbps": None, "megabytes": 100, "deadline": 900},
    )
    assert set(map(tuple, net.paths(5.5).values())) == {tuple(DETOUR)}
    assert set(map(tuple, net.paths(3).values())) == {tuple(DIRECT)}
    assert net.kinds("large") == ["admitted", "rerouted", "moved"]
    net.paths(30)
    assert not net.edits


def test_the_history_gives_a_way_back_that_differs_from_the_way_there():
    net = Scene(mbps=10, revert_s=3)
    net.admit("in-the-way", source="h3", destinations=["h1"], mbps=8, match={"protocol": "tcp"})
    net.admit("a", reverse_mbps=5, match={"protocol": "udp"})
    net.release("in-the-way")
    net.paths(10)
    admitted, moved = (event.message for event in net.core.history.stories["a"].events)
    assert admitted.endswith("over s1 > s3, and back over s3 > s2 > s1")
    assert moved == "a has moved over s1 > s3: that route is shorter"


def test_a_move_that_pre_empts_for_an_entry_survives_a_crash_just_after_its_commit():
    net = Scene()
    switches = net.network.model_dump(exclude_defaults=True)["switches"]
    net.reload(switches=[s | {"tcam": 1} if s["name"] == "s2" else s for s in switches])
    net.admit("a", priority=2)
    net.batch([net.request("low", source="h2", destinations=["h1"])])
    before = net.store.values[f"{REQUEST}a"]
    net.process.spawn(net.process.admission.amend("a", Amendment(path=("s1", "s2", "s3"))))
    for _ in range(10_000):
        net.clock.run(1, most_events=1)
        if net.store.values[f"{REQUEST}a"] != before:
            break
    net.switches["s2"].cut = True  # so the restart reaches the ingress alone
    net.restart()
    assert net.paths(1)["a"] == DETOUR
    assert net.arrives("a")


def test_a_link_that_keeps_flapping_gets_nothing_back():
    net = Scene(revert_s=6)
    displaced(net, a={})
    for _ in range(8):
        assert net.paths(4)["a"] == DETOUR
        net.cut(("s1", 3))
        net.clock.run(0.05)
        net.set_cable(("s1", 3), True)
    assert net.paths(9)["a"] == DIRECT


def test_it_comes_home_when_room_is_freed_or_a_drain_ends_but_not_onto_a_lossy_link():
    net = Scene(mbps=10, revert_s=3)
    net.admit("first", mbps=8)
    net.admit("second", mbps=8)
    assert net.paths(10)["second"] == DETOUR
    net.release("first")
    assert net.paths(2.5)["second"] == DETOUR and net.paths(2)["second"] == DIRECT
    net.drain(("s1", "s3"))
    assert net.paths(10)["second"] == DETOUR
    net.core.topology.set_lossy("s1", "s3", True)
    net.wait(net.core.set_closed(("s1", "s3"), False))
    assert net.paths(10)["second"] == DETOUR
    net.core.topology.set_lossy("s1", "s3", False)
    assert net.paths(2.5)["second"] == DETOUR and net.paths(2)["second"] == DIRECT


def test_optimize_moves_at_once_the_most_valuable_first_and_its_dry_run_says_the_same():
    net = Scene(mbps=10, revert_s=float("inf"))
    displaced(net, cheap={"mbps": 4}, dear={"mbps": 4, "payment": 9})
    net.admit("taken", mbps=4, path=["s1", "s3"])
    net.admit("pinned", path=["s1", "s2", "s3"])
    before, said = net.paths(100), optimize(net, dry_run=True)
    assert net.paths() == before and not net.edits
    assert [move["id"] for move in said["moved"]] == ["dear"] and said["freed_mbps"] == 4
    assert optimize(net) == said
    assert net.paths() == before | {"dear": DIRECT} and not optimize(net)["moved"]


# Moving aside


@pytest.mark.parametrize(("policy", "state"), [("priced", "active"), ("shortest", "rejected")])
def test_under_priced_others_move_for_a_request_that_finds_no_room(policy, state):
    net = Scene(policy=policy, mbps=10, best_effort=True)
    net.admit("in the way", mbps=6)
    request = net.request("new", mbps=8, max_delay_ms=1.5)
    (dry,) = net.wait(net.process.admission.submit([request], dry_run=True)).answers
    assert dry.record.state == state and net.paths() == {"in the way": DIRECT}
    (answer,) = net.wait(net.process.admission.submit([request])).answers
    assert answer.record.state == state
    if policy == "priced":
        assert [record.id for record in answer.displaced.moved] == ["in the way"]
        assert net.paths() == {"in the way": DETOUR, "new": DIRECT}


@pytest.mark.parametrize(
    "terms", [{"path": ["s1", "s3"]}, {"priority": 1}, {"avoid": {"switches": ["s2"]}}]
)
def test_nobody_moves_against_its_terms_or_for_a_lower_priority(terms):
    net = Scene(policy="priced", mbps=10)
    net.admit("stays", mbps=6, **terms)
    assert net.wait(net.submit("new", mbps=8, max_delay_ms=1.5)).state == "rejected"
    assert net.paths() == {"stays": DIRECT}


# A path


def test_a_path_is_followed_both_ways_and_held_through_a_failure_a_drain_and_a_restart():
    net = Scene(revert_s=1)
    record = net.admit("a", path=["s1", "s2", "s3"], reverse_mbps=1)
    assert [leg.links for leg in record.placement.route.legs] == [
        tuple(DETOUR),
        (("s3", "s2"), ("s2", "s1")),
    ]
    assert [r.id for r, _ in net.drain(("s1", "s2")).stranded] == ["a"]
    net.wait(net.core.set_closed(("s1", "s2"), False))
    net.cut(("s2", 3))
    assert net.paths() == {"a": "unreachable"}
    assert "link s2 - s3, on its path" in net.core.find("a").reason.message
    net.restart()
    net.set_cable(("s2", 3), True)
    assert net.paths(15) == {"a": DETOUR}


def test_a_path_may_have_a_backup_and_must_meet_its_bound():
    net = Scene()
    (leg,) = net.admit("a", path=["s1", "s2", "s3"], protect=True).placement.route.legs
    assert (list(leg.links), list(leg.backup)) == (DETOUR, DIRECT)
    slow = net.wait(net.submit("b", path=["s1", "s2", "s3"], max_delay_ms=1.5))
    assert slow.reason.code == "delay"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"path": ["s1", "s9", "s3"]}, r"path\[1\]: unknown switch 's9'"),
        ({"path": ["s1", "s3"]}, r"path\[1\]: no link joins s1 and s3"),
        ({"path": ["s2", "s3"]}, "path: must begin with s1, where h1 is"),
        ({"path": ["s1", "s2", "s1"]}, r"path\[2\]: s1 is listed twice"),
        ({"path": ["s1", "s2", "s3"], "avoid": {"switches": ["s2"]}}, "s2 is avoided"),
        ({"path": ["s1", "s2", "s3"], "chain": ["nat"]}, "path: only unicast"),
        ({"apart_from": ["nobody"]}, r"apart_from\[0\]: no request 'nobody' is in force"),
        ({"apart_from": ["a"]}, "apart_from: a is this request"),
        ({"protect": "nodes"}, 'protect: must be true, false or "switches"'),
    ],
)
def test_bad_terms_name_their_field(terms, message):
    net = Scene(SQUARE)
    with pytest.raises(InputError, match=message):
        net.wait(net.submit("a", **terms))


# Apart


def test_two_requests_stay_apart_share_only_to_survive_and_then_part_again():
    net = Scene(revert_s=1, servers=[1])
    net.admit("a")
    net.admit("b", apart_from=["a"], chain=["nat"])
    assert net.paths(10) == {"a": DIRECT, "b": DETOUR}
    assert [r.id for r, _ in net.drain(("s1", "s3")).stranded] == ["a"]
    net.wait(net.core.set_closed(("s1", "s3"), False))
    net.cut(("s1", 3))
    assert codes(net, "a") == codes(net, "b") == ["not_apart"]
    net.restart()
    net.set_cable(("s1", 3), True)
    assert sorted(net.paths(15).values()) == [DETOUR, DIRECT]
    assert codes(net, "a") == codes(net, "b") == []


def test_the_fault_and_the_detour_end_with_the_other_request():
    net = Scene(revert_s=1)
    net.admit("a")
    net.admit("b", apart_from=["a"])
    assert net.wait(net.submit("c", apart_from=["a", "b"])).reason.code == "unreachable"
    net.cut(("s1", 2))
    assert codes(net, "b") == ["not_apart"]
    net.release("a")
    assert codes(net, "b") == []


def test_apart_holds_within_a_batch_only_while_windows_overlap_and_for_a_tenants_own_names():
    one, other = (Tenant(name=name, token_file="-") for name in ("one", "other"))
    net = Scene(tenants=[one, other])
    net.admit("a", tenant=one, path=["s1", "s2", "s3"])
    with pytest.raises(InputError, match="no request 'a' is in force"):
        net.wait(net.submit("b", other, apart_from=["a"]))
    batch = [
        net.request("b", apart_from=["a"], duration_s=50),
        net.request("a", duration_s=50),
        net.request("c", apart_from=["a", "b"], start_at=100),
    ]
    links = [record.placement.links for record in net.batch(batch, tenant=other)]
    assert links == [DIRECT, DETOUR, DIRECT]


# Protection of switches


def test_a_backup_shares_no_switch_or_else_shows_a_fault():
    net = Scene(BOW_TIE)
    (links_only,) = net.admit("links", destinations=["h5"], protect=True).placement.route.legs
    (leg,) = net.admit("a", destinations=["h5"], protect="switches").placement.route.legs
    assert links_only.shared_switches == ["s3"] and not leg.shared_switches
    net.cut(("s7", 8))
    assert (
        codes(net, "a") == ["unprotected"] and "passes s3" in net.shown("a")["faults"][0]["message"]
    )
    assert net.core.find("a").placement.route.legs[0].backup
    net.paths(20)
    assert not net.edits
    refused = net.wait(net.submit("b", destinations=["h5"], protect="switches"))
    assert "no two switch-disjoint paths" in refused.reason.message
    net.set_cable(("s7", 8), True)
    net.clock.run(2)
    assert codes(net, "a") == []


# Changes


@pytest.mark.parametrize("entries", ["own", "shared"])
def test_each_term_of_a_route_changes_without_loss_and_is_stored(entries):
    net = Scene(entries=entries, best_effort=True, revert_s=float("inf"))
    net.admit("a", reverse_mbps=1)
    net.admit("other", path=["s1", "s3"])

    def leg(**changes):
        record = net.amend("a", **changes)
        stored = net.restart().find("a")
        assert (stored.request, stored.placement) == (record.request, record.placement)
        net.until(lambda: net.core.settled.done)
        net.oracle.promises["a"].versions = [record.request]
        assert net.arrives("a")
        return record.placement.route.legs[0]

    assert list(leg(avoid={"links": [["s3", "s1"]]}).links) == DETOUR
    assert net.amend("a", max_delay_ms=1.5).code == "delay"
    quick = leg(avoid=None, max_delay_ms=1.5)
    assert (list(quick.links), quick.queue) == (DIRECT, Queue.EXPRESS)
    assert leg(strict_delay=True, max_delay_ms=20, burst_ms=5).queue is Queue.STRICT
    plain = leg(max_delay_ms=None, burst_ms=100)
    assert (plain.burst_ms, plain.queue) == (100, Queue.RESERVED)
    assert list(leg(path=["s1", "s2", "s3"]).links) == DETOUR
    assert list(leg(protect="switches").backup) == DIRECT
    assert not leg(protect=False, path=["s1", "s3"]).backup
    assert list(leg(path=None, apart_from=["other"]).links) == DETOUR
    assert net.amend("other", path=["s1", "s2", "s3"]).code == "unreachable"
    assert link_between("s1", "s3") in net.core.find("other").placement.crossed()


def test_a_reservations_start_moves_with_its_duration_if_there_is_room():
    net = Scene([(1, 3)], mbps=10)
    net.wait(net.submit("a", mbps=8, start_at=100, duration_s=10))
    net.wait(net.submit("b", mbps=8, start_at=50, duration_s=10))
    assert net.amend("a", start_at=55).code == "bandwidth"
    assert net.amend("a", start_at=60).window == (60, 70)
    net.admit("now", mbps=8, duration_s=5)
    assert net.amend("a", start_at=None).code == "bandwidth"
    net.clock.run(6)
    net.amend("a", start_at=None)
    net.clock.run(0.5)
    assert net.core.find("a").state == "active"
    assert net.core.find("a").expires_at == pytest.approx(net.time() + 9.5, abs=0.2)
    with pytest.raises(InputError, match="start_at: a has started already"):
        net.amend("a", start_at=90)


def test_a_new_burst_must_fit_the_buffer_and_may_shrink_as_the_rate_grows():
    net = Scene([(1, 3)], mbps=10)
    net.admit("a", mbps=8)
    assert "buffer" in net.amend("a", burst_ms=900).message
    assert net.amend("a", mbps=2, burst_ms=900).placement.burst_ms == 900
    assert net.amend("a", mbps=10, burst_ms=100).placement.burst_ms == 100
