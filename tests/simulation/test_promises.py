"""Strict delays, bursts, offers, faults and partial service, through the whole core."""

import pytest

from netmodel.tenants import Tenant
from ryu_apps.core.known_network import Measures
from ryu_apps.observe.promises import fault_findings
from ryu_apps.rest.views import answer_view, routes_view
from tests.simulation.policies import Frugal
from tests.simulation.scene import TRIANGLE, Scene
from tests.simulation.world import HOST_PORT

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
LINE, STAR = [(1, 2), (2, 3)], [(1, 2), (2, 3), (2, 4)]
SQUARE = [(1, 2), (2, 3), (3, 4), (4, 1)]
STRICT = {"strict_delay": True, "max_delay_ms": 30, "burst_ms": 20, "mbps": 0.5}
BALANCER = [{"name": "lb", "kind": "load_balancer", "config": {"backends": ["h3", "h4"]}}]


def faults(net, name, after_s=1):
    net.clock.run(after_s)
    return {fault["code"]: fault["message"] for fault in net.shown(name).get("faults", ())}


def answer(net, name, **terms):
    decided = net.wait(net.process.admission.submit([net.request(name, **terms)]))
    return answer_view(net.core, decided.answers[0], None)


def receivers(net, name):
    record = net.core.find(name)
    walked = net.walk(record.request.source, record.circuit.traffic)
    return sorted(delivery.host for delivery in walked.deliveries)


def unplug(net, number, up=False):
    net.set_cable((f"s{number}", HOST_PORT), up)


def fill(net, **terms):
    """Strict requests until one is rejected. Gives each one's promise, and that rejection."""
    promised = {}
    for number in range(100):
        view = answer(net, f"r{number}", **STRICT | terms)
        if view["state"] == "rejected":
            return promised, view
        promised[view["id"]] = view["worst_delay_ms"]
    raise AssertionError("none was rejected")


# Strict delay


def test_a_promise_includes_queueing_and_outlasts_later_requests_and_a_restart():
    net = Scene(LINE, mbps=10)
    promised, rejected = fill(net)
    assert len(promised) > 5 and all(2 + 4 * 1.2 < ms <= 30 for ms in promised.values())
    net.restart()
    net.clock.run(5)
    assert {name: net.shown(name)["worst_delay_ms"] for name in promised} == promised
    assert answer(net, "again", **STRICT)["reason"] == rejected["reason"]
    assert net.amend("r0", mbps=3).code in ("delay", "bandwidth")
    net.release("r1")
    assert answer(net, "again", **STRICT)["state"] == "active"


def test_a_strict_request_that_asks_for_more_may_be_promised_less():
    net = Scene([(n, n + 1) for n in range(1, 9)], mbps=10)
    terms = {"max_delay_ms": 200, "burst_ms": 5, "mbps": 2, "group": "239.1.1.1"}
    before = net.admit("r", **STRICT | terms, destinations=["h2"]).placement.worst_us
    assert net.amend("r", destinations=["h2", "h3"]).placement.worst_us <= before
    changed = net.amend("r", destinations=["h2", "h9"])
    assert before < changed.placement.worst_us <= 200_000
    assert changed.placement.route.version == 0, "it has not changed in place"


def test_a_loose_bound_is_not_just_given_back():
    net = Scene(LINE, mbps=10)
    assert answer(net, "r", **STRICT | {"max_delay_ms": 1000})["worst_delay_ms"] < 40


@pytest.mark.parametrize("field", ["least_delay_ms", "max_burst_ms", "max_mbps"])
def test_each_offer_to_a_strict_request_is_admitted(field):
    net, terms = Scene(LINE, mbps=10), STRICT | {"mbps": 2, "burst_ms": 250, "max_delay_ms": 15}
    view = answer(net, "r", **terms)
    assert view["reason"]["code"] == "delay" and "would fit" in view["reason"]["message"]
    name = {"least_delay_ms": "max_delay_ms", "max_burst_ms": "burst_ms", "max_mbps": "mbps"}[field]
    offered = view["would_fit"][field]
    further = offered - 0.2 if field == "least_delay_ms" else offered * 1.1
    assert answer(net, "more", **terms | {name: further})["state"] == "rejected"
    assert answer(net, "r", **terms | {name: offered})["state"] == "active"


def test_a_strict_request_goes_round_a_link_on_which_it_would_make_another_late():
    net = Scene(mbps=10)
    net.admit("tight", **STRICT | {"max_delay_ms": 4.5})
    assert net.admit("bursty", **STRICT | {"burst_ms": 100}).placement.links == DETOUR


def test_a_switch_without_the_queue_is_avoided_or_named():
    net = Scene(SQUARE, switches=[{"name": f"s{n}", "queues": n != 2} for n in (1, 2, 3, 4)])
    assert net.admit("r", **STRICT).placement.links == [("s1", "s4"), ("s4", "s3")]
    reason = answer(net, "to", **STRICT, destinations=["h2"])["reason"]
    assert reason["code"] == "switch" and "s2 has no strict queue" in reason["message"]


def test_strict_reservations_take_turns():
    net = Scene(LINE, mbps=10)
    start = round(net.time()) + 100
    first, rejected = fill(net, start_at=start, duration_s=10)
    assert rejected["would_fit"]["earliest_start_at"] == start + 10.03
    assert answer(net, "soon", **STRICT, start_at=start + 10)["state"] == "rejected"
    assert answer(net, "endless", **STRICT)["would_fit"]["latest_end_at"] < start
    assert answer(net, "next", **STRICT, start_at=start + 10.03)["state"] == "scheduled"
    net.clock.run(start + 1 - net.time())
    assert {net.shown(name)["state"] for name in first} == {"active"}
    assert {name: net.shown(name)["worst_delay_ms"] for name in first} == first
    net.clock.run(9.5)
    assert net.kinds("next") == ["scheduled", "started"]


def test_a_repair_keeps_to_the_bound_and_to_the_promises_of_others():
    net = Scene(mbps=10)
    net.admit("tight", **STRICT | {"max_delay_ms": 4.5}, destinations=["h2"])
    net.admit("moving", **STRICT | {"burst_ms": 100})
    net.cut(("s1", 3))
    assert net.paths()["moving"] == "delay"
    net.release("tight")
    assert net.paths()["moving"] == DETOUR and net.shown("moving")["worst_delay_ms"] <= 30


def test_only_a_failure_may_cost_a_strict_request_its_promise():
    net = Scene(mbps=10)
    links = [
        link.model_dump() | {"delay_ms": 1 if link.b != "s2" else 40} for link in net.network.links
    ]
    net.restart(links=links)
    net.clock.run(5)
    before = net.admit("r", **STRICT | {"max_delay_ms": 100}).placement.worst_us
    assert [record.id for record, _ in net.drain(("s1", "s3")).stranded] == ["r"]
    net.cut(("s1", 3))
    assert net.paths() == {"r": DETOUR}
    assert before / 1000 < net.shown("r")["worst_delay_ms"] <= 100


def test_a_slower_link_sheds_strict_requests_until_the_rest_are_safe():
    net = Scene(LINE, mbps=20)
    promised, _ = fill(net, mbps=0.1)
    net.restart(links=[link.model_dump() | {"mbps": 10} for link in net.network.links])
    net.clock.run(10)
    assert {net.shown(name)["state"] for name in promised} == {"active", "degraded"}
    assert not net.core.ledger.strict.broken()


@pytest.mark.parametrize(
    "terms",
    [
        {"destinations": ["h2", "h3"]},
        {"protect": True, "reverse_mbps": 0.2},
        {"chain": ["firewall"], "reverse_mbps": 0.2},
        {"chain": ["nat"], "sharing": "shared"},
        {"chain": ["nat"], "replicas": 2},
    ],
    ids=str,
)
def test_every_kind_of_request_can_be_strict(terms):
    net = Scene(servers=(1, 2), entries="shared")
    record = net.admit("r", **STRICT | terms)
    view = net.shown("r")
    assert view["delay_ms"] < view["worst_delay_ms"] <= 30
    labels = {dict(getattr(r, "match", ())).get("eth_dst", "") for r in net.core.rules(record)}
    assert "0e:04" in {label[:5] for label in labels} and net.arrives("r")
    assert net.amend("r", mbps=1).placement.worst_us <= record.placement.worst_us


@pytest.mark.parametrize("low", [STRICT | {"max_delay_ms": 4.5}, {"burst_ms": 2950}], ids=str)
def test_a_priority_takes_room_in_the_queues_from_just_those_in_its_way(low):
    net = Scene([(1, 3)], mbps=10)
    net.admit("low", **low)
    net.admit("bystander", mbps=0.1)
    view = answer(net, "high", **STRICT | {"burst_ms": 100}, priority=1)
    assert view["preempts"] == {"moved": [], "degraded": ["low"]}
    net.release("high")
    assert net.paths()["low"] == DIRECT


# Offers


@pytest.mark.parametrize(
    ("rates", "offered", "words"),
    [((60, 60), (50, 50), "50 Mbit/s each way"), ((10, 60), (10, 50), "with 50 Mbit/s back")],
)
def test_an_offer_counts_the_way_back(rates, offered, words):
    net = Scene(mbps=50)
    view = answer(net, "r", mbps=rates[0], reverse_mbps=rates[1])
    assert (view["would_fit"]["max_mbps"], view["would_fit"]["max_reverse_mbps"]) == offered
    assert f"{words} would fit" in view["reason"]["message"]
    net.admit("r", mbps=offered[0], reverse_mbps=offered[1])


def test_an_offer_says_if_the_policy_would_decline_it(monkeypatch):
    monkeypatch.setattr(Frugal, "heard", [])
    net = Scene(policy="tests.simulation.policies:Frugal", mbps=10)
    view = answer(net, "r", mbps=20)
    assert view["would_fit"]["refused"]["max_mbps"]["code"] == "policy"
    assert "room for 10 Mbit/s, but the policy would decline it" in view["reason"]["message"]
    assert "would fit" not in view["reason"]["message"]
    net.admit("small")
    assert "the policy would decline it" in net.amend("small", mbps=20).message


def test_an_offer_of_a_later_start_says_if_a_quota_forbids_it():
    tenant = Tenant(name="t", token_file="-", max_days_ahead=1)
    net = Scene([(1, 3)], mbps=10, tenants=[tenant])
    net.admit("long", mbps=10, duration_s=200_000)
    decided = net.wait(net.process.admission.submit([net.request("r")], tenant=tenant))
    assert decided.answers[0].offer.refused["earliest_start_at"].code == "quota"


# Faults


def test_a_protected_request_on_its_last_path_says_so_and_shows_that_path():
    net = Scene(SQUARE)
    _, last = net.admit("r", protect=True).placement.links
    backup = net.shown("r")["backup_links"]
    net.cut((last[0], 3))
    assert "runs on its backup path" in faults(net, "r")["unprotected"]
    view = net.shown("r")
    assert view["links"] == [["s1", last[0]], [last[0], "s1"], *backup]
    assert "backup_links" not in view
    (finding,) = fault_findings(net.core.faults)
    assert finding.code == "unprotected" and "request r " in finding.message
    net.clock.run(5)
    net.restart()
    assert list(faults(net, "r", 15)) == ["unprotected"]
    net.set_cable((last[0], 3), True)
    assert not faults(net, "r", 3) and net.shown("r")["backup_links"] == backup
    assert net.kinds("r") == ["admitted", "fault", "fault_ended"]


def test_a_failure_that_is_mended_at_once_is_no_fault():
    net = Scene([*SQUARE, (1, 3)])
    net.admit("r", protect=True)
    net.cut(("s1", 3))
    assert not faults(net, "r") and net.kinds("r") == ["admitted", "rerouted"]


def test_a_drain_says_whose_backup_it_takes():
    net = Scene()
    net.admit("r", protect=True)
    (moved,) = routes_view(net.drain("s2", dry_run=True))["moved"]
    assert [fault["code"] for fault in moved["faults"]] == ["unprotected"]
    assert not faults(net, "r")
    net.drain("s2")
    assert list(faults(net, "r")) == ["unprotected"]
    net.release("r")
    assert net.kinds("r")[-2:] == ["fault_ended", "released"]


def test_a_crankback_that_misses_the_bound_is_left():
    net = Scene(SQUARE)
    _, last = net.admit("r", protect=True, max_delay_ms=3).placement.links
    net.cut((last[0], 3))
    assert list(faults(net, "r")) == ["unprotected"] and net.shown("r")["delay_ms"] == 2


def test_a_protected_request_ousts_a_lower_one_for_a_path_whose_backup_would_be_late():
    net = Scene([*TRIANGLE, (2, 4), (4, 5), (5, 3)], mbps=10)
    net.admit("r", protect=True, priority=2, mbps=6, max_delay_ms=2)
    net.cut(("s1", 2))
    net.cut(("s1", 3))
    net.clock.run(1)
    net.admit("other", source="h2", destinations=["h3"], mbps=6, max_delay_ms=1)
    net.oracle.promises.pop("other")
    net.set_cable(("s1", 2), True)
    assert list(faults(net, "r", 5)) == ["unprotected"]
    assert net.shown("other")["reason"]["code"] == "preempted"


def test_a_decision_shows_a_delay_that_is_measured_after_its_admission():
    net = Scene(LINE)
    net.admit("r")
    net.core.topology.set_measures({("s1", "s2"): Measures(10_000, 10_000)})
    assert net.shown("r")["delay_ms"] == 11


def test_a_dead_function_is_a_fault_until_it_runs_again():
    net = Scene(servers=(2,))
    (instance,) = net.admit("r", chain=["nat"]).placement.loads
    net.oracle.promises.clear()
    net.servers["m2"].refusing = True
    net.servers["m2"].kill(instance.number, "its `health` command failed", "")
    assert "`health` command failed" in faults(net, "r", 2)["function"]
    net.servers["m2"].refusing = False
    assert not faults(net, "r", 10)
    assert net.kinds("r") == ["admitted", "fault", "fault_ended"]


def test_too_few_replicas_are_a_fault():
    net = Scene(servers=(1, 2))
    net.admit("r", chain=["nat"], replicas=2)
    net.oracle.promises.clear()
    net.set_cable(("s2", 21), False)
    assert list(faults(net, "r", 3)) == ["unprotected"]
    net.set_cable(("s2", 21), True)
    assert not faults(net, "r", 3)


@pytest.mark.parametrize("terms", [{}, {"chain": ["firewall"]}, STRICT], ids=str)
def test_traffic_leaves_a_lossy_link_if_it_can(terms):
    net = Scene(servers=(1,))
    net.admit("r", **terms)
    net.admit("stuck", **terms, avoid={"switches": ["s2"]})
    net.core.topology.set_lossy("s3", "s1", True)
    assert net.paths() == {"r": DETOUR, "stuck": DIRECT}
    assert "link s1 - s3 loses packets" in net.core.history.stories["r"].events[-1].message
    assert net.admit("new", **terms).placement.links == DETOUR or "chain" in terms
    assert net.paths()["new"] == DETOUR
    assert net.admit("only", **terms, avoid={"switches": ["s2"]}).placement.links == DIRECT
    assert net.kinds("stuck") == ["admitted"] and net.process.repairs.finished


# Partial service


@pytest.mark.parametrize("terms", [{}, {"chain": ["firewall"]}, STRICT], ids=str)
@pytest.mark.parametrize("end", [("s4", HOST_PORT), ("s2", 4)])
def test_a_multicast_goes_on_for_the_receivers_that_are_up(end, terms):
    net = Scene(STAR, servers=(1,), tcam=2 if terms.get("chain") else 1)
    net.admit("r", destinations=["h3", "h4"], **terms)
    promise = net.oracle.promises["r"]  # the oracle now holds it to h3 after every rule
    promise.versions.append(promise.versions[0].model_copy(update={"destinations": ("h3",)}))
    net.set_cable(end, False)
    assert "h4" in faults(net, "r")["unreached"] and receivers(net, "r") == ["h3"]
    net.restart()
    assert list(faults(net, "r", 15)) == ["unreached"]
    net.set_cable(end, True)
    assert not faults(net, "r", 3) and receivers(net, "r") == ["h3", "h4"]
    assert net.kinds("r") == ["admitted", "fault", "fault_ended"] and net.oracle.walks


def test_a_multicast_with_no_receiver_left_is_degraded_and_returns_with_the_first():
    net = Scene(STAR)
    net.batch([net.request("r", destinations=["h3", "h4"])])
    for number in (3, 4):
        unplug(net, number)
        net.clock.run(1)
    assert net.shown("r")["state"] == "degraded" and not faults(net, "r")
    unplug(net, 3, up=True)
    assert list(faults(net, "r")) == ["unreached"] and receivers(net, "r") == ["h3"]


def test_a_receiver_without_room_waits_while_the_others_are_served():
    net = Scene(STAR, mbps=10)
    net.batch([net.request("r", destinations=["h3", "h4"], mbps=6)])
    unplug(net, 4)
    net.clock.run(1)
    unplug(net, 4, up=True)
    net.clock.run(1)
    net.admit("rival", source="h2", destinations=["h4"], mbps=6, priority=1)
    assert faults(net, "r") and receivers(net, "r") == ["h3"]
    assert net.amend("r", mbps=5).state == "active"
    assert "no route with room" in faults(net, "r")["unreached"]
    net.release("rival")
    assert not faults(net, "r") and receivers(net, "r") == ["h3", "h4"]


def test_dropping_the_absent_receiver_ends_the_fault():
    net = Scene(STAR)
    net.batch([net.request("r", destinations=["h2", "h3", "h4"])])
    unplug(net, 4)
    assert faults(net, "r")
    net.amend("r", destinations=["h3", "h4"])
    assert faults(net, "r") and receivers(net, "r") == ["h3"]
    net.amend("r", destinations=["h2", "h3"])
    assert not faults(net, "r") and receivers(net, "r") == ["h2", "h3"]


def test_a_reservation_starts_for_the_receivers_that_are_up():
    net = Scene(STAR)
    net.batch([net.request("r", destinations=["h3", "h4"], start_at=net.time() + 5)])
    unplug(net, 4)
    assert list(faults(net, "r", 7)) == ["unreached"] and receivers(net, "r") == ["h3"]


@pytest.mark.parametrize("gone", [3, 4])
def test_a_balancer_goes_on_for_the_backends_that_are_up(gone):
    net = Scene(STAR, servers=(1,), functions=BALANCER)
    (record,) = net.batch([net.request("r", chain=["lb"], reverse_mbps=1)])
    unplug(net, gone)
    assert f"h{gone}" in faults(net, "r")["unreached"]
    placement = net.core.find("r").placement
    assert [host.name for host in placement.route.hosts()] == ["h1", f"h{7 - gone}"]
    assert placement.loads.keys() == record.placement.loads.keys()
    net.restart()
    net.clock.run(15)
    unplug(net, gone, up=True)
    assert not faults(net, "r", 3) and len(net.core.find("r").placement.route.hosts()) == 3
