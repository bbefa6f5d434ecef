"""Batches that are decided jointly, are atomic, or are dry runs."""

import random

import networkx as nx
import pytest

from benchmarks.joint import planted
from netmodel.tenants import Tenant
from sluice import simulate
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
FRUGAL = "tests.simulation.policies:Frugal"


def states(records):
    return [record.state for record in records]


def crossed(net):
    """In this order the first takes the only route that is quick enough for the second."""
    return [net.request("any", mbps=8), net.request("quick", mbps=8, max_delay_ms=1.5)]


@pytest.mark.parametrize("way", ["jointly", "atomic"])
def test_order_does_not_matter_and_a_dry_run_says_the_same(way):
    net = Scene(mbps=10)
    requests = crossed(net)
    assert states(net.batch(requests, dry_run=True)) == ["active", "rejected"]
    said = net.batch(requests, dry_run=True, **{way: True})
    assert not net.paths() and not net.edits
    done = net.batch(requests, **{way: True})
    assert (
        [r.placement.links for r in said] == [r.placement.links for r in done] == [DETOUR, DIRECT]
    )
    assert net.batch(requests, **{way: True}) == done


def test_a_joint_batch_admits_the_most_worth_but_a_priority_first():
    net = Scene([(1, 3)], mbps=10)
    sizes = {"large": (6, 6), "one": (5, 4), "two": (5, 4)}
    requests = [net.request(name, mbps=n, payment=worth) for name, (n, worth) in sizes.items()]
    assert states(net.batch(requests, jointly=True, dry_run=True)) == [
        "rejected",
        "active",
        "active",
    ]
    requests[0] = net.request("large", mbps=6, priority=1)
    assert states(net.batch(requests, jointly=True)) == ["active", "rejected", "rejected"]


def test_the_policy_and_a_quota_have_their_say_in_a_joint_batch(monkeypatch):
    monkeypatch.setattr(f"{FRUGAL.replace(':', '.')}.heard", [])
    tenant = Tenant(name="t", token_file="-", max_mbps=7)
    net = Scene(policy=FRUGAL, tenants=[tenant])
    requests = [net.request(f"r{n}", mbps=mbps) for n, mbps in enumerate((6, 4, 4))]
    records = net.batch(requests, jointly=True, tenant=tenant)
    assert [r.reason and r.reason.code for r in records] == ["policy", None, "quota"]


@pytest.mark.parametrize("seed", range(2))
def test_a_planted_batch_is_nearly_all_carried_where_order_loses_some(seed):
    network, requests = planted(nx.grid_2d_graph(4, 4), 200, 0.01, random.Random(seed))
    offered = sum(request["mbps"] for request in requests)
    in_order, jointly = (simulate(network, requests, jointly=on) for on in (False, True))
    assert in_order.carried_mbps < jointly.carried_mbps > 0.985 * offered
    assert (jointly.peak <= jointly.ledger.capacity).all()


def test_if_one_of_an_atomic_batch_does_not_fit_nothing_changes_and_nobody_gives_way():
    net = Scene(mbps=10, servers=[2], policy="priced")
    net.admit("low", mbps=9, path=["s1", "s3"])
    requests = [
        net.request("pushy", mbps=9, priority=3, path=["s1", "s3"]),
        net.request("chain", chain=["nat"]),
        net.request("huge", mbps=99),
    ]
    net.edits.clear()
    records = net.batch(requests, atomic=True)
    assert [record.reason.code for record in records] == ["conflict", "conflict", "bandwidth"]
    assert "huge was not admitted" in records[0].reason.message
    assert not net.edits and not net.running() and net.kinds("low") == ["admitted"]
    assert states(net.batch(requests[:2], atomic=True)) == ["active", "active"]
    assert net.paths()["low"] == "preempted" and net.running()


def test_an_atomic_batch_retimes_transfers_and_moves_others_as_one():
    net = Scene(mbps=10, policy="priced")
    net.admit("slow", mbps=None, megabytes=60, deadline=100, destinations=["h2"], path=["s1", "s2"])
    net.admit("in the way", mbps=3, source="h3", destinations=["h1"])
    requests = [
        net.request("a", mbps=9, duration_s=10, destinations=["h2"], path=["s1", "s2"]),
        net.request("b", mbps=9, source="h3", destinations=["h1"], max_delay_ms=1.5),
    ]
    assert states(net.batch(requests, atomic=True)) == ["active", "active"]
    assert len(net.paths()["in the way"]) == 2 and net.core.find("slow").floor_kbps <= 1000
    net.oracle.check_not_overbooked()


def test_a_switch_that_refuses_one_of_an_atomic_batch_undoes_all():
    net = Scene()
    net.switches["s2"].refusing = 1
    records = net.batch([net.request("a"), net.request("b", destinations=["h2"])], atomic=True)
    assert [record.reason.code for record in records] == ["switch", "switch"]
    assert not net.paths() and not net.core.ledger.placements


@pytest.mark.parametrize("events", range(0, 120, 6))
def test_a_crash_leaves_all_of_an_atomic_batch_or_none(events):
    net = Scene(servers=[2])
    requests = [*(net.request(f"r{n}") for n in range(5)), net.request("chain", chain=["nat"])]
    net.process.spawn(net.process.admission.submit(requests, atomic=True))
    net.clock.run(5, events)
    assert len(net.restart().view.records) in (0, len(requests))


def test_an_atomic_batch_lands_beside_other_calls_that_take_serials():
    net = Scene(servers=[2])
    net.solve_s = 0.2

    async def others():
        for n in range(40):
            await net.submit(f"other{n}")

    net.process.spawn(others())
    requests = [net.request("tree", destinations=["h2", "h3"]), net.request("c", chain=["nat"])]
    assert states(net.batch(requests, atomic=True)) == ["active", "active"]
