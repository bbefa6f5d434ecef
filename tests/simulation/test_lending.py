"""Floors that borrow, through the whole core, on meters that refill as real ones do."""

import pytest
from pytest import approx

from netmodel.errors import InputError
from netmodel.queues import Queue
from netmodel.tenants import Tenant
from tests.simulation.scene import Sending

WIRE, LINE = [(1, 3)], [(1, 2), (2, 3)]
FLOOD = 100


def without_queues(links):
    names = sorted({f"s{n}" for link in links for n in link})
    return {"switches": [{"name": name, "queues": False} for name in names]}


def borrower(net, name, mbps=1, sends=FLOOD, **terms):
    record = net.admit(name, mbps=mbps, **{"peak_mbps": FLOOD} | terms)
    net.send(record.id, sends)
    return record.id


def test_a_borrower_gets_the_idle_link_up_to_its_peak_and_only_while_it_sends():
    net = Sending(WIRE, mbps=10)
    borrower(net, "a", mbps=2, sends=0)
    net.clock.run(2)
    assert net.shown("a")["allowed_mbps"] == 2 and not net.core.view.loans.by_request
    net.send("a", FLOOD)
    assert net.rates(after_s=1.5)["a"] == approx(9.8, rel=0.02)
    assert net.shown("a")["allowed_mbps"] == 9.8 == net.meter_mbps("a")
    net.amend("a", peak_mbps=6)
    assert net.meter_mbps("a") <= 6
    assert net.rates(after_s=1)["a"] == approx(6, rel=0.03)
    net.send("a", 0)
    net.clock.run(3)
    assert net.meter_mbps("a") == 2


def test_shares_are_max_min_fair_over_different_bottlenecks():
    wide, narrow = ({"a": a, "b": b, "mbps": n} for a, b, n in (("s1", "s2", 20), ("s2", "s3", 8)))
    net = Sending(LINE)
    net.restart(links=[wide, narrow])
    net.clock.run(2)
    borrower(net, "long")
    borrower(net, "far", source="h2", mbps=2)
    borrower(net, "near", destinations=["h2"])
    borrower(net, "modest", destinations=["h2"], sends=3)
    expected = {"long": 1 + 4.84 / 2, "far": 2 + 4.84 / 2, "near": 19.6 - 3.42 - 3.24, "modest": 3}
    assert net.rates(after_s=3) == approx(expected, rel=0.05)


def test_what_is_booked_and_unused_is_lent_until_its_owner_wakes():
    net = Sending(WIRE, mbps=10)
    net.admit("lender", mbps=8)
    borrower(net, "a", mbps=2)
    assert net.rates(after_s=2.5)["a"] == approx(9.8, rel=0.02)
    net.send("lender", 8)
    net.clock.run(1.1)
    assert net.meter_mbps("a") == 2
    assert net.rates(after_s=1) == approx({"a": 2, "lender": 8}, rel=0.04)


@pytest.mark.parametrize("network", [without_queues(WIRE), {"duplex": "shared"}])
def test_without_queues_only_what_nobody_has_booked_is_lent_and_it_is_back_in_time(network):
    net = Sending(WIRE, mbps=10, **network)
    net.admit("idle", mbps=3)
    borrower(net, "a")
    assert net.rates(after_s=2)["a"] == approx(6.8, rel=0.04)
    net.edits.clear()
    net.admit("new", mbps=5)
    meter_edits = [edit.rule.kbps for edit in net.edits if edit.verb == "modify"]
    cut = next(n for n, edit in enumerate(net.edits) if edit.verb == "modify")
    opened = next(n for n, edit in enumerate(net.edits) if getattr(edit.rule, "meter", None))
    assert meter_edits[0] == 1000 and cut < opened
    assert net.rates(after_s=2)["a"] == approx(1.8, rel=0.04)


def test_room_that_cannot_be_taken_back_is_not_given_to_another_even_after_a_restart():
    net = Sending(LINE, mbps=10, **without_queues(LINE))
    borrower(net, "a")
    net.clock.run(2)
    net.switches["s1"].cut = True
    net.restart()
    net.until(lambda: net.core.settled.done)
    refused = net.wait(net.submit("new", source="h2", mbps=5))
    assert refused.reason.code == "switch" and "lent" in refused.reason.message
    net.switches["s1"].cut = False
    net.clock.run(2)
    net.admit("new", source="h2", mbps=5)
    assert net.meter_mbps("a") <= 5


def test_a_quota_holds_however_a_tenants_senders_take_turns():
    tenant = Tenant(name="t", token_file="-", max_mbps=4)
    net = Sending(WIRE, mbps=100, tenants=[tenant])
    names = [borrower(net, name, mbps=0.5, tenant=tenant) for name in "abc"]
    assert sum(net.rates(after_s=2).values()) == approx(4, rel=0.04)
    before, began = net.traffic.passed_kbit.total(), net.clock.now
    for turn in range(60):
        net.send(names[turn % 3], FLOOD * (turn % 2))
        net.clock.run(0.35)
        assert sum(map(net.meter_mbps, names)) <= 4
    assert net.traffic.passed_kbit.total() - before < 4000 * 1.03 * (net.clock.now - began)
    net.admit("rigid", mbps=2.5, tenant=tenant)
    assert sum(map(net.meter_mbps, names)) == 1.5


def test_a_functions_limit_holds_after_its_ratio():
    functions = [
        {"name": "grow", "kind": "firewall", "traffic_ratio": 2},
        {"name": "nat", "max_mbps": 12},
    ]
    net = Sending(LINE, servers=[2], mbps=100, functions=functions)
    borrower(net, "a", chain=["grow", "nat"])
    net.clock.run(2)
    assert net.meter_mbps("a") == 6


def test_a_loan_leaves_a_long_burst_its_buffer():
    net = Sending(WIRE, mbps=10, **without_queues(WIRE))
    net.admit("bursty", mbps=1, burst_ms=2000)
    borrower(net, "a")
    net.clock.run(2)
    assert 1 < net.meter_mbps("a") <= (3000 - 2000) / 250


def test_a_peak_comes_and_goes_without_loss_and_with_its_class():
    net = Sending(mbps=10, entries="shared")
    net.admit("a", reverse_mbps=1, max_delay_ms=20)
    net.send("a", FLOOD)
    legs = net.amend("a", peak_mbps=5).placement.route.legs
    assert {(leg.queue, leg.trie) for leg in legs} == {(Queue.BORROWING, None)}
    assert net.rates(after_s=2)["a"] == approx(5, rel=0.04)
    assert net.amend("a", peak_mbps=None).placement.route.legs[0].queue is Queue.EXPRESS
    assert net.meter_mbps("a") == 1 and "allowed_mbps" not in net.shown("a")


def test_a_borrower_borrows_again_on_its_new_route_and_after_a_restart():
    net = Sending(mbps=10)
    borrower(net, "a")
    net.admit("lender", destinations=["h2"], mbps=4)
    net.send("lender", 4)
    net.clock.run(2)
    net.cut(("s1", 3))
    assert net.rates(after_s=2)["a"] == approx(5.8, rel=0.05)
    net.restart()
    assert net.rates(after_s=4)["a"] == approx(5.8, rel=0.05)


def test_steady_senders_cost_few_edits_and_commits():
    net = Sending(WIRE, mbps=10)
    borrower(net, "a")
    borrower(net, "b", sends=2)
    net.clock.run(15)
    net.edits.clear()
    stored = []
    for _ in range(100):
        net.clock.run(0.1)
        stored += [net.store.values] * (not stored or stored[-1] != net.store.values)
    assert len(net.edits) <= 2 and len(stored) <= 5


@pytest.mark.parametrize(
    ("terms", "field"),
    [
        ({"peak_mbps": 0.5}, "peak_mbps"),
        ({"peak_mbps": 2, "strict_delay": True, "max_delay_ms": 9}, "strict_delay"),
    ],
)
def test_terms_that_cannot_go_together_name_their_field(terms, field):
    net = Sending(WIRE)
    net.admit("a")
    with pytest.raises(InputError, match=f"^{field}: "):
        net.amend("a", **terms)
