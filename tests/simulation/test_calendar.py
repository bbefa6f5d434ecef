"""Reservations, priorities, drains and history, on the model network."""

import pytest

from flowrules import numbering
from netmodel.tenants import Tenant
from ryu_apps.core import history
from ryu_apps.core.channel import Counters
from ryu_apps.core.protocols import StoreError
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
LINE = [(1, 3)]


def reserve(net, name, wait_s, duration_s=None, **terms):
    start_at = round(net.time()) + wait_s
    record = net.wait(net.submit(name, start_at=start_at, duration_s=duration_s, **terms))
    assert record.state == "scheduled", record.reason
    return record


def states(net, after_s=0):
    net.clock.run(after_s)
    return {record.id: record.state for record in net.core.view.records.values()}


def kinds(net, name):
    return [event.kind for event in net.core.history.stories[name].events]


def test_a_chain_runs_only_within_its_window():
    net = Scene(servers=[2], mhz=300, functions=[{"name": "nat", "mhz": 300}])
    for name, wait_s in ("first", 5), ("second", 10):
        reserve(net, name, wait_s, 5, chain=["nat"])
    assert net.wait(net.submit("endless", chain=["nat"])).reason.code == "compute"
    assert not net.running() and not any(numbering.owner(edit.rule) for edit in net.edits)
    assert states(net, 7) == {"first": "active", "second": "scheduled"}
    (first,) = net.running()["m2"]
    assert states(net, 5) == {"second": "active"}
    assert net.running()["m2"].isdisjoint({first})
    assert (states(net, 5), net.running()) == ({}, {})
    assert kinds(net, "second") == ["scheduled", "started", "expired"]


def test_windows_share_a_match_unless_they_overlap():
    net, same = Scene(), {"match": {}}
    reserve(net, "later", 10, 5, **same)
    net.admit("now", duration_s=5, **same)
    clash = net.wait(net.submit("across", start_at=net.time() + 12, **same)).reason
    assert clash.code == "conflict" and "later" in clash.message
    assert net.amend("now", duration_s=None).code == "conflict"


def test_a_faster_and_shorter_stay_fits_before_a_reservation():
    net = Scene(LINE, mbps=10)
    reserve(net, "later", 10, 5, mbps=8)
    net.admit("now", mbps=2)
    assert net.amend("now", mbps=9).code == "bandwidth"
    assert net.amend("now", mbps=9, duration_s=5).request.mbps == 9
    assert net.amend("now", duration_s=60).code == "bandwidth"
    assert net.amend("now", mbps=2, duration_s=60).request.duration_s == 60
    assert net.amend("later", duration_s=7).window.end == net.core.find("later").window.start + 7


def test_a_reservation_is_planned_again_or_keeps_its_room_at_risk():
    net = Scene(mbps=10)
    reserve(net, "r", 60, 10, mbps=10)
    net.cut(("s1", 3))
    assert net.paths() == {"r": DETOUR}
    net.cut(("s1", 2))
    net.clock.run(1)
    view = net.restart().find("r").view()
    assert (view["state"], view["at_risk"]) == ("scheduled", True)
    assert view["reason"]["message"] == "link s1 - s2 is down"
    net.until(lambda: net.core.settled.done)
    net.set_cable(("s1", 2), True)
    assert net.paths(3) == {"r": DETOUR}
    assert kinds(net, "r") == ["scheduled", "replanned", "at_risk", "replanned"]


def test_a_start_without_a_route_is_degraded_until_there_is_one():
    net = Scene(LINE)
    reserve(net, "r", 3)
    net.cut(("s1", 3))
    assert states(net, 5) == {"r": "degraded"}
    net.set_cable(("s1", 3), True)
    assert states(net, 3) == {"r": "active"}


def test_a_missed_start_is_made_up_and_a_missed_window_is_not():
    net = Scene(LINE, mbps=10)
    reserve(net, "missed", 5, 5, mbps=10)
    reserve(net, "late", 10, 60, mbps=10)
    net.crash()
    net.clock.run(20)
    net.restart()
    assert states(net, 3) == {"late": "active"}


@pytest.mark.parametrize("restart", [False, True])
def test_a_jump_of_the_clock_releases_nothing_for_good(restart):
    net = Scene()
    net.observer = None
    net.admit("timed", duration_s=100)
    reserve(net, "open", 1, 100)
    reserve(net, "later", 200, 10)
    reserve(net, "endless", 300)
    before = states(net, 3)
    net.skew_s = 86_400 * 365
    if restart:
        net.restart()
    assert states(net, 5) == {"endless": "active"} | ({} if restart else {"timed": "active"})
    net.skew_s = 0
    if restart:
        net.restart()
    assert states(net, 5) == before
    assert states(net, 100) == {"later": "scheduled", "endless": "scheduled"}
    assert states(net, 92) == {"later": "active", "endless": "scheduled"}


def test_a_repair_takes_room_until_it_is_promised_to_another():
    net = Scene(mbps=10)
    net.admit("now", mbps=10)
    start = reserve(net, "later", 20, 5, mbps=10).window.start
    net.cut(("s1", 3))
    assert net.paths() == {"now": DETOUR, "later": DETOUR}
    assert net.core.find("now").view()["booked_until"] == start
    assert net.paths(21) == {"now": "preempted", "later": DETOUR}
    assert net.paths(5) == {"now": DETOUR}


def test_a_reservation_pre_empts_only_when_its_window_opens():
    net = Scene(LINE, mbps=10)
    net.admit("low", mbps=8)
    reserve(net, "high", 10, 5, mbps=8, priority=1)
    net.restart()
    assert states(net, 7) == {"low": "active", "high": "scheduled"} and net.arrives("low")
    assert states(net, 5) == {"low": "degraded", "high": "active"}
    assert states(net, 5) == {"low": "active"}


@pytest.mark.parametrize("entries", ["own", "shared"])
def test_entries_are_taken_from_a_full_table(entries):
    net = Scene(LINE, tcam=2, entries=entries)
    for name in "ab":
        net.admit(name)
    net.admit("high", priority=1)
    assert net.paths() == {"a": DIRECT, "b": "preempted", "high": DIRECT}


@pytest.mark.parametrize("fault", ["switch", "agent", "store"])
def test_nothing_is_pre_empted_for_a_request_that_then_fails(fault):
    net = Scene(LINE, servers=[3], mbps=10)
    net.admit("low", mbps=8)
    parts = {"switch": net.switches["s3"], "agent": net.servers["m3"], "store": net.store}
    parts[fault].refusing = 1
    net.edits.clear()
    try:
        assert net.wait(net.submit("high", mbps=8, priority=1, chain=["nat"])).state == "rejected"
    except StoreError:
        assert fault == "store"
    serial = net.core.find("low").circuit.serial
    assert not [edit for edit in net.edits if numbering.owner(edit.rule) == serial]
    assert (net.paths(), kinds(net, "low")) == ({"low": DIRECT}, ["admitted"])


def test_an_amendment_and_a_repair_pre_empt_too():
    net = Scene(mbps=10)
    net.admit("high", mbps=2, priority=5)
    net.admit("beside", mbps=8)
    net.admit("around", mbps=8)
    assert net.amend("high", mbps=9).request.mbps == 9
    assert net.paths() == {"high": DIRECT, "beside": "preempted", "around": DETOUR}
    net.cut(("s1", 3))
    assert net.paths(2) == {"high": DETOUR, "beside": "preempted", "around": "preempted"}


def test_recovery_goes_by_priority_and_respects_what_is_avoided():
    net = Scene(mbps=10)
    net.admit("dear", mbps=4, payment=99)
    net.admit("first", mbps=4, priority=1)
    net.admit("picky", priority=7, avoid={"switches": ["s2"]})
    net.admit("there", mbps=5, priority=7, destinations=["h2"])
    net.cut(("s1", 3))
    paths = net.paths()
    assert (paths["first"], paths["dear"], paths["picky"]) == (DETOUR, "bandwidth", "unreachable")


def test_a_drained_link_keeps_only_what_cannot_move_until_it_can():
    net = Scene(mbps=10)
    net.admit("moves", mbps=5, payment=2)
    net.admit("stays", mbps=4)
    reserve(net, "later", 100, 5, mbps=0.5)
    net.admit("filler", mbps=3, destinations=["h2"])
    before, foreseen = net.paths(), net.drain(("s1", "s3"), dry_run=True)
    assert (net.paths(), net.edits, net.core.ledger.closed) == (before, [], set())
    for drained in foreseen, net.drain(("s1", "s3")):
        assert [record.id for record in drained.rerouted] == ["later", "moves"]
        assert [(r.id, why.code) for r, why in drained.stranded] == [("stays", "bandwidth")]
    assert net.restart().ledger.closed == {("s1", "s3")}
    assert net.admit("new", mbps=0.5).placement.links == DETOUR
    net.oracle.promises.pop("filler")
    net.wait(net.process.admission.release("filler"))
    assert net.paths(2)["stays"] == DETOUR


def test_a_drained_switch_gives_up_its_transit_its_instances_and_its_reservations():
    net = Scene([(1, 2), (2, 3), (1, 4), (4, 3)], servers=[2, 4])
    off = {"avoid": {"switches": ["s4"]}}
    net.wait(net.core.set_closed("s4", True))
    net.admit("transit")
    net.admit("chain", chain=["nat"])
    reserve(net, "later", 100, chain=["nat"])
    net.wait(net.core.set_closed("s4", False))
    net.admit("local", destinations=["h2"])
    net.admit("picky", **off)
    for drained in net.drain("s2", dry_run=True), net.drain("s2"):
        assert [(old.server, new.server) for old, new in drained.moved] == [("m2", "m4")]
        assert {record.id for record in drained.rerouted} == {"transit", "chain", "later"}
        assert {record.id for record, _ in drained.stranded} == {"local", "picky"}
    assert "s2, which is drained" in net.wait(net.submit("new", source="h2")).reason.message


def test_quotas_hold_at_each_instant_under_concurrent_calls():
    tenant = Tenant(name="t", token_file="-", max_mbps=10, max_requests=3)
    net = Scene(tenants=[tenant])

    def submit(*requests):
        return net.process.spawn(net.process.admission.submit(requests, tenant=tenant))

    def outcomes(*calls):
        net.until(lambda: all(call.done for call in calls))
        return [a.record.state for call in calls for a in call.result().answers]

    assert outcomes(*(submit(net.request(n, mbps=4, duration_s=9)) for n in "abc")) == [
        "active",
        "active",
        "rejected",
    ]
    later = [net.request(n, mbps=3, start_at=net.time() + 10) for n in "defg"]
    assert outcomes(submit(*later)) == ["scheduled"] * 3 + ["rejected"]
    net.restart()
    assert [net.amend("a", **change).code for change in ({"mbps": 7}, {"duration_s": 60})] == [
        "quota"
    ] * 2
    assert net.amend("a", mbps=6).request.mbps == 6


def test_bytes_add_up_over_meters_that_change_go_and_outlast_the_controller():
    net = Scene(LINE)
    meter = numbering.meter_id(net.admit("r").circuit.serial, False)

    def offer(offered, dropped):
        net.switches["s1"].counters[meter] = Counters(1, offered, 1, dropped)

    offer(1000, 100)
    net.clock.run(61)
    net.restart()
    net.until(lambda: net.core.settled.done)
    offer(1500, 100)
    net.amend("r", mbps=2)
    offer(2000, 500)
    del net.oracle.promises["r"]
    net.wait(net.process.admission.release("r"))
    net.clock.run(1)
    story = net.restart().history.stories["r"]
    assert (story.carried_bytes, story.dropped_bytes) == (2900, 600)
    assert story.events[-1].message == "r is released, after 2900 bytes carried and 600 dropped"


def test_history_gives_reasons_and_is_bounded(monkeypatch):
    monkeypatch.setattr(history, "MOST_ENDED", 5)
    monkeypatch.setattr(history, "MOST_EVENTS", 4)
    net = Scene()
    net.admit("r")
    for rate in range(2, 9):
        net.amend("r", mbps=rate)
        net.wait(net.submit(f"big{rate}", mbps=999))
    net.cut(("s1", 3))
    net.clock.run(1)
    kept = net.restart().history
    events, more = kept.page(None, lambda event: True, None, None, 99)
    assert not more and [event.kind for event in events[-3:]] == [
        "link_down",
        "rerouted",
        "controller_started",
    ]
    assert events[-2].message == "r is rerouted over s1 > s2 > s3: link s1 - s3 is down"
    assert kinds(net, "r") == ["amended"] * 3 + ["rerouted"]
    assert sum(key.startswith("history/big") for key in net.store.values) == 5
    assert kept.page(None, lambda event: True, events[2].number, None, 2) == (events[3:5], True)
    assert kept.page(None, lambda event: True, None, events[2].number, 2) == (events[:2], False)


def test_what_a_start_under_a_wrong_clock_has_ended_returns_once_its_hosts_are_found():
    net = Scene()
    net.observer = None
    net.admit("only", duration_s=600)
    for net.skew_s, expected in (86_400, {}), (0, {"only": "active"}):
        net.restart()
        assert states(net, 5) == expected
    assert kinds(net, "only")[:3] == ["admitted", "expired", "reinstated"]


def test_a_drained_server_is_not_named_to_a_request_without_a_chain():
    net = Scene(servers=[2])
    net.drain("m2")
    assert "m2" not in net.wait(net.submit("huge", mbps=999)).reason.message


def test_a_victim_whose_rules_cannot_go_back_is_not_called_active():
    net = Scene(LINE, tcam=1)
    net.admit("low")
    net.switches["s3"].refusing = 1
    assert net.wait(net.submit("high", priority=1)).reason.code == "switch"
    assert states(net) == {"low": "degraded"}
    net.switches["s3"].heal()
    assert states(net, 5) == {"low": "active"} and net.arrives("low")


def test_a_request_that_is_being_admitted_while_the_clock_jumps_ends_on_time():
    net = Scene()
    net.observer, net.skew_s = None, 3600
    states(net, 1)
    net.store.commit_s = 1
    call = net.process.spawn(net.submit("timed", duration_s=10))
    net.clock.run(0.5)
    net.skew_s = 0
    assert states(net, 5) == {"timed": "active"} and call.done
    assert states(net, 8) == {}
