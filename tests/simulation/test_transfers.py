"""Transfers by a deadline, through the whole core."""

import pytest
from pytest import approx

from netmodel.errors import InputError
from netmodel.tenants import Tenant
from ryu_apps.admission.advice import warnings
from tests.simulation.scene import Sending

WIRE, LINE = [(1, 3)], [(1, 2), (2, 3)]
DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
#: What is booked for a megabyte, in Mbit.
BOOKED = 8 * 1.03 * 1.12


def terms(net, megabytes, within_s, **more):
    return {"mbps": None, "megabytes": megabytes, "deadline": net.time() + within_s} | more


def transfer(net, name, megabytes, within_s, sends=None, **more):
    record = net.wait(net.submit(name, **terms(net, megabytes, within_s, **more)))
    assert record.placement, record.reason
    net.send(record.id, 100, megabytes if sends is None else sends)
    return record


def busy(net, name, mbps, **more):
    assert net.wait(net.submit(name, mbps=mbps, **more)).placement
    net.send(name, mbps)


def rates(record):
    return [phase.kbps / 1000 for phase in record.placement.route.phases]


def finishes_at(net, name):
    net.until(lambda: net.has_sent(name), 200)
    return net.time()


def test_alone_it_runs_at_the_links_speed_shows_that_and_gives_its_booking_back():
    net = Sending(WIRE, mbps=10)
    began, record = net.time(), transfer(net, "t", 10, 100)
    assert rates(record) == approx([10 * BOOKED / 100], rel=0.01)
    net.clock.run(4)
    shown = net.shown("t")
    assert shown["sent_megabytes"] == approx(4.5, abs=0.6) and shown["allowed_mbps"] == 9.8
    assert shown["expected_end_at"] == approx(began + 8.6, abs=0.8)
    assert rates(net.core.find("t"))[0] < 0.8 * rates(record)[0]
    assert finishes_at(net, "t") < began + 1.1 * 8
    net.until(lambda: net.shown("t")["finished"], 4)
    assert net.kinds("t") == ["admitted", "finished"] and net.shown("t")["sent_megabytes"] == 10
    net.admit("whole link", mbps=10)
    net.clock.run(100)
    assert net.kinds("t")[-1] == "expired"


def test_it_takes_what_reservations_leave_and_ends_in_time_on_a_full_link():
    net = Sending(WIRE, mbps=10)
    busy(net, "now", 10, duration_s=10)
    busy(net, "later", 8, start_at=net.time() + 20, duration_s=100)
    record = transfer(net, "t", 12, 40)
    assert (
        rates(record) == [0, 10, 2] and "rises steeply" in warnings(net.core.view, record, False)[0]
    )
    for _ in range(1, 30):
        net.clock.run(1)
        net.oracle.check_not_overbooked()
    assert finishes_at(net, "t") < record.expires_at
    assert "at_risk" not in net.kinds("t") and net.core.find("later").state == "active"


def test_one_that_sends_a_little_more_is_not_cut_off():
    net = Sending(WIRE, mbps=10)
    busy(net, "rest", 7)
    record = transfer(net, "t", 6.4, 20, sends=6.4 * 1.08)
    assert finishes_at(net, "t") < record.expires_at


def test_others_are_retimed_for_a_transfer_and_for_a_steady_rate_and_all_end_in_time():
    net = Sending(WIRE, mbps=10)
    slow = transfer(net, "slow", 35, 60)
    quick = transfer(net, "quick", 10, 10)
    assert rates(net.core.find("slow"))[0] < 1 < rates(slow)[0]
    busy(net, "steady", 9, start_at=net.time() + 50, duration_s=10)
    net.oracle.check_not_overbooked()
    net.restart()
    assert finishes_at(net, "quick") < quick.expires_at
    assert finishes_at(net, "slow") < slow.expires_at
    assert "at_risk" not in net.kinds("slow") and "preempted" not in net.kinds("slow")


def test_a_retiming_that_a_switch_refuses_changes_nothing():
    net = Sending(LINE, mbps=10)
    before = transfer(net, "slow", 35, 60, sends=0)
    net.switches["s2"].refusing = 1
    refused = net.wait(net.submit("quick", **terms(net, 10, 10, source="h2")))
    assert refused.reason.code == "switch"
    assert net.core.find("slow").placement == before.placement
    assert net.meter_mbps("slow") >= rates(before)[0]


@pytest.mark.parametrize("other", ["nothing", "steady", "transfer"])
def test_a_rejection_gives_the_earliest_deadline_that_fits(other):
    net = Sending(WIRE, mbps=10)
    if other == "steady":
        net.admit("there", mbps=10, duration_s=30)
    elif other == "transfer":
        transfer(net, "there", 100, 200, sends=0)
    request = net.request("t", **terms(net, 50, 10))
    (answer,) = net.wait(net.process.admission.submit([request])).answers
    needs_s = 50 * BOOKED / (9.4 if other == "transfer" else 10) + (30 if other == "steady" else 0)
    assert answer.offer.deadline - net.time() == approx(needs_s, abs=1.3)
    assert (
        answer.record.reason.code == "bandwidth" and "a deadline of" in answer.record.reason.message
    )
    sooner, offered = (
        request.model_copy(update={"deadline": answer.offer.deadline - s}) for s in (2, 0)
    )
    assert [net.batch([each])[0].state for each in (sooner, offered)] == ["rejected", "active"]


def test_a_peak_and_a_quota_limit_its_rate_and_the_offer_counts_them():
    tenant = Tenant(name="t", token_file="-", max_mbps=2)
    net = Sending(WIRE, mbps=10, tenants=[tenant])
    for who, more, code in (None, {"peak_mbps": 2}, "bandwidth"), (tenant, {}, "quota"):
        request = net.request("t", **terms(net, 10, 20, **more))
        (answer,) = net.wait(net.process.admission.submit([request], tenant=who)).answers
        assert answer.record.reason.code == code and not answer.offer.refused
        assert answer.offer.deadline - net.time() == approx(10 * BOOKED / 2, abs=1.3)
    name = transfer(net, "t", 10, 60, tenant=tenant).id
    assert net.rates(after_s=2)[name] == approx(2, rel=0.04)


def test_after_a_failure_it_is_planned_again_for_what_is_left():
    net = Sending(mbps=10)
    busy(net, "rest", 6, destinations=["h2"])
    record = transfer(net, "t", 20, 30)
    net.clock.run(10)
    net.cut(("s1", 3))
    assert net.paths()["t"] == DETOUR and not net.core.find("t").risk
    assert finishes_at(net, "t") < record.expires_at


def test_with_too_little_room_it_says_so_goes_on_and_catches_up_when_it_can():
    net = Sending(mbps=10)
    busy(net, "rest", 8, destinations=["h2"])
    record = transfer(net, "t", 40, 60)
    net.cut(("s1", 3))
    net.clock.run(2)
    shown = net.shown("t")
    assert (shown["state"], shown["at_risk"], shown["expected_end_at"]) == ("active", True, None)
    assert net.meter_mbps("t") == 2 and net.kinds("t")[-2:] == ["rerouted", "at_risk"]
    net.restart()
    assert net.shown("t")["at_risk"]
    net.set_cable(("s1", 3), True)
    net.until(lambda: not net.core.find("t").risk, 15)
    assert net.paths()["t"] == DIRECT and net.kinds("t")[-1] == "replanned"
    assert finishes_at(net, "t") < record.expires_at


def test_one_with_a_priority_takes_the_room_that_it_needs_after_a_failure():
    net = Sending(mbps=10)
    busy(net, "rest", 8, destinations=["h2"], path=["s1", "s2"])
    record = transfer(net, "t", 40, 60, priority=3)
    net.cut(("s1", 3))
    assert net.paths(5) == {"t": DETOUR, "rest": "preempted"}
    assert finishes_at(net, "t") < record.expires_at


def test_a_sender_that_starts_late_gets_more_while_there_is_room_and_is_then_at_risk():
    net = Sending(WIRE, mbps=10)
    transfer(net, "t", 10, 40, sends=0)
    net.clock.run(20)
    assert rates(net.core.find("t"))[0] == approx(10 * BOOKED / 20, rel=0.1)
    net.clock.run(15)
    assert net.shown("t")["at_risk"] and net.kinds("t") == ["admitted", "at_risk"]


def test_what_passes_while_no_controller_runs_is_counted():
    net = Sending(WIRE, mbps=10)
    transfer(net, "t", 10, 100)
    net.clock.run(3)
    net.crash()
    net.clock.run(8)
    net.restart()
    net.until(lambda: net.shown("t")["finished"], 10)


def test_a_scheduled_one_moves_with_a_drain_and_takes_new_terms():
    net = Sending(mbps=10)
    start_at = net.time() + 20
    record = transfer(net, "t", 10, 50, sends=20, start_at=start_at)
    assert record.state == "scheduled" and rates(record) == approx([10 * BOOKED / 30], rel=0.01)
    assert net.drain(("s1", "s3")).rerouted[0].placement.links == DETOUR
    assert rates(net.amend("t", megabytes=20)) == approx([20 * BOOKED / 30], rel=0.01)
    assert net.amend("t", deadline=start_at + 5).code == "bandwidth"
    assert rates(net.amend("t", start_at=start_at - 10)) == approx([20 * BOOKED / 40], rel=0.01)
    assert finishes_at(net, "t") == approx(start_at - 10 + 17, abs=1)


def test_a_multicast_and_a_protected_one_are_booked_on_all_their_links():
    net = Sending(mbps=10)
    tree = transfer(net, "tree", 5, 20, sends=0, destinations=["h2", "h3"])
    pair = transfer(net, "pair", 5, 20, sends=0, protect=True)
    assert len(tree.placement.links) == 2 and pair.placement.route.legs[0].backup
    assert net.core.ledger.usage("link", "s2", "s3")[0] >= 1000 * rates(pair)[0]
    net.cut(("s2", 20))
    net.clock.run(2)
    assert net.shown("tree")["faults"][0]["code"] == "unreached"
    assert rates(net.core.find("tree"))[0] >= rates(tree)[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"deadline": None}, "megabytes: needs a deadline"),
        ({"megabytes": None, "mbps": 1}, "deadline: needs megabytes"),
        ({"mbps": 1}, "mbps: a transfer's rate follows"),
        ({"duration_s": 5}, "duration_s: a transfer ends"),
        ({"chain": ["nat"]}, "chain: a transfer cannot"),
        ({"start_at": 10**6}, "deadline: must be after start_at"),
        ({"deadline": 0.1}, "deadline: .* has passed"),
    ],
)
def test_bad_terms_name_their_field(change, message):
    net = Sending(WIRE)
    with pytest.raises(InputError, match=message):
        net.wait(net.submit("t", **terms(net, 1, 10) | change))


def test_no_transfer_is_starved_for_another_and_one_that_must_wait_does_so_in_its_queue():
    net = Sending(WIRE, mbps=10)
    transfer(net, "first", 8, 10, sends=0)
    transfer(net, "second", 10, 20, sends=0)
    steep = net.wait(net.submit("third", **terms(net, 10, 30)))
    assert "too steeply" in steep.reason.message
    transfer(net, "third", 10, 32, sends=0)
    assert min(rate for r in net.core.view.records.values() for rate in rates(r)) >= 0.6
    assert net.wait(net.submit("rude", mbps=1.9, duration_s=10)).reason.code == "bandwidth"
    net = Sending(WIRE, mbps=10)
    busy(net, "all", 10, duration_s=10)
    assert rates(transfer(net, "t", 10, 40))[0] == 0
    net.clock.run(2)
    assert net.meter_mbps("t") == 0.6


def test_behind_transfers_that_can_spare_nothing_a_deadline_is_still_on_offer():
    net = Sending(WIRE, mbps=10)
    transfer(net, "all", 10.8, 10, sends=0)
    request = net.request("t", **terms(net, 10, 30))
    (answer,) = net.wait(net.process.admission.submit([request])).answers
    assert "too steeply" in answer.record.reason.message
    assert answer.offer.deadline - net.time() == approx(10 + 120 + 8.4, abs=2)
    (record,) = net.batch([request.model_copy(update={"deadline": answer.offer.deadline})])
    assert record.placement and not warnings(net.core.view, record, True)
