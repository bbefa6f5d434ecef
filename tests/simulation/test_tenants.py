"""What one tenant can use up or teach, by calls that it is allowed, leaves the others theirs."""

import json
import random

import pytest

from flowrules import numbering
from netmodel.request import Match
from netmodel.tenants import Tenant
from ryu_apps.core import archive, history, quotas
from ryu_apps.observe.tracing import Tracing
from tests.simulation.scene import Scene

LINE, DAY_S = [(1, 3)], 86_400


def tenant(name, **limits):
    return Tenant.parse({"name": name, "token_file": "-", **limits})


A, B = tenant("a"), tenant("b")


def code(net, who, name, **terms):
    (record,) = net.batch([net.request(name, **terms)], tenant=who)
    return record.reason.code if record.reason else record.state


def test_two_tenants_may_submit_a_chain_with_one_id_at_once():
    net = Scene(servers=[2], tenants=[A, B])
    requests = {who: [net.request("x", chain=["nat"])] for who in (A, B)}
    calls = [net.process.spawn(net.process.admission.submit(requests[t], tenant=t)) for t in (A, B)]
    net.until(lambda: all(call.done for call in calls))
    records = [call.result().answers[0].record for call in calls]
    assert [(r.id, r.name, r.state) for r in records] == [
        ("x", "x", "active"),
        ("x@b", "x", "active"),
    ]


def test_no_ids_that_one_tenant_takes_keep_a_name_from_another():
    net = Scene(tenants=[A, B])
    taken = ["x", *(f"x{'@b' * n}" for n in range(1, 5)), *(f"x@b-{n}" for n in range(9))]
    net.batch([net.request(name) for name in taken], tenant=A)
    request = net.request("x")
    (record,) = net.batch([request], tenant=B)
    assert (record.state, record.name) == ("active", "x") and record.id not in taken
    net.clock.run(1)
    net.restart()
    assert (net.core.ids.find("x", "b"), net.core.ids.find("x", "a")) == (record.id, "x")
    assert net.core.ids.find(record.id, "b") is None and net.core.ids.find("x@b", "b") is None
    assert net.wait(net.process.admission.submit([request], tenant=B)).answers[0].repeated


def test_rejections_push_out_only_the_tenants_own_history(monkeypatch):
    monkeypatch.setattr(history, "MOST_ENDED", 5)
    monkeypatch.setattr(archive, "MOST_ENDED", 5)
    net = Scene(tenants=[A, B])
    assert code(net, B, "old", mbps=999) == "bandwidth"
    net.batch([net.request(f"r{n}", mbps=999) for n in range(50)], tenant=A)
    assert net.core.find("old").state == "rejected" and len(list(net.core.entries())) == 6
    net.clock.run(1)
    stories = net.restart().history.stories
    assert "old" in stories and sum(story.tenant == "a" for story in stories.values()) == 5


def test_what_has_ended_is_bounded_in_bytes_in_memory_and_in_the_store(monkeypatch):
    monkeypatch.setattr(history, "MOST_ENDED_BYTES", 5000)
    monkeypatch.setattr(archive, "MOST_ENDED_BYTES", 20_000)
    monkeypatch.setattr(archive, "MOST_EXPIRED_BYTES", 200_000)
    net, sizes = Scene(tenants=[A]), []
    net.observer, avoid = None, {"switches": ["s2"] * 1024, "links": [["s1", "s2"]] * 1024}
    for turn in range(2):
        soon = {"start_at": net.time() + 3, "duration_s": 1, "avoid": avoid}
        net.batch([net.request(f"{turn}-{n:02}", **soon) for n in range(40)], tenant=A)
        net.clock.run(8)
        kept = [*net.core.archive.ended.values(), *net.core.archive.expired.values()]
        assert kept and all(len(ended.request.model_dump_json()) < 1000 for ended in kept)
        sizes.append((len(kept), sum(map(len, net.store.values.values()))))
    assert sizes[1][0] == sizes[0][0] < 40 and sizes[1][1] < 1.1 * sizes[0][1]


def test_requests_in_force_are_bounded_in_bytes(monkeypatch):
    monkeypatch.setattr(quotas, "MOST_BYTES", 4000)
    net = Scene(tenants=[A, B])
    assert [code(net, A, name) for name in "pqr"] == ["active", "active", "quota"]
    assert code(net, B, "s") == "active"


def test_how_far_ahead_and_how_many_a_tenant_may_book():
    near = tenant("near", max_days_ahead=2, max_scheduled=2)
    net = Scene(tenants=[A, near])
    now = net.time()
    assert code(net, A, "far", start_at=253_402_300_000, duration_s=0.001) == "quota"
    assert code(net, A, "next year", start_at=now + 400 * DAY_S) == "scheduled"
    starts = [now + 3 * DAY_S, now + 5, now + DAY_S, now + DAY_S]
    codes = [code(net, near, f"r{n}", start_at=at) for n, at in enumerate(starts)]
    assert codes == ["quota", "scheduled", "scheduled", "quota"]
    assert net.amend("r2", mbps=2).request.mbps == 2
    assert code(net, near, "now") == "active"
    net.restart()
    assert code(net, near, "still", start_at=now + DAY_S) == "quota"
    net.clock.run(6)
    assert code(net, near, "once one has started", start_at=now + DAY_S) == "scheduled"


def test_a_tenant_keeps_to_its_mhz_with_every_kind_of_chain():
    small = tenant("small", max_mhz=700)
    net = Scene(servers=[1, 2, 3], tenants=[small], functions=[{"name": "nat", "mhz": 300}])
    for terms in {"replicas": 3}, {"reliability": 0.995}:
        assert code(net, small, "big", chain=["nat"], **terms) == "quota"
    assert code(net, small, "own", chain=["nat"], duration_s=5) == "active"
    shared = {"chain": ["nat"], "sharing": "shared"}
    assert [code(net, small, name, **shared) for name in "pq"] == ["active", "quota"]
    assert code(net, small, "later", chain=["nat"], start_at=net.time() + 10) == "scheduled"


@pytest.mark.parametrize("groups", [False, True])
def test_a_tenant_cannot_take_all_the_labels(groups, monkeypatch):
    monkeypatch.setattr(numbering, "MAX_SERIAL", 40)
    net, tree = Scene(tenants=[A, B]), {"destinations": ["h2", "h3"]}
    for n in range(60):
        group = {"group": numbering.multicast_address(40 - n % 40)} if groups else {}
        last = code(net, A, f"r{n}", start_at=net.time() + 100 + n, duration_s=0.5, **tree, **group)
    assert last == "quota"
    assert code(net, A, "unicast needs none") == "active"
    assert [code(net, B, f"b{n}", **tree) for n in range(5)] == ["active"] * 5


def test_a_rejection_says_until_when_a_request_would_fit():
    net = Scene(LINE, mbps=10)
    start_at = round(net.time()) + 1000
    net.batch([net.request("later", mbps=10, start_at=start_at, duration_s=0.001)])
    (answer,) = net.wait(net.process.admission.submit([net.request("endless")])).answers
    assert answer.offer.end == start_at and "1 Mbit/s until 1970" in answer.record.reason.message
    assert code(net, None, "in time", duration_s=start_at - net.time() - 1) == "active"


def test_what_one_tenant_teaches_changes_no_decision_of_anothers():
    def decisions(junk):
        net, rng = Scene(LINE, policy="priced", tenants=[A, B]), random.Random(1)
        net.observer, found, held = None, [], []
        for n in range(200):
            for terms in junk:
                if code(net, A, f"junk {n}", source="h3", destinations=["h1"], **terms) == "active":
                    net.release(f"junk {n}")
            if n == 150:
                net.wait(net.core.journal.catch_up())
                net.restart()
            found.append(code(net, B, f"r{n}", mbps=rng.randint(1, 9), payment=rng.randint(1, 99)))
            held += [f"r{n}"] * (found[-1] == "active")
            if n % 3 == 0 and n > 30:
                net.release(held.pop(0))
        return found

    alone = decisions([])
    assert {"active", "policy"} <= set(alone)
    assert decisions([{"mbps": 999, "duration_s": 1e-300}, {"payment": 1e12}]) == alone


def test_a_tenant_carries_on_from_prices_that_were_stored_for_everyone():
    net = Scene(policy="priced")
    net.admit("a")
    net.wait(net.core.journal.catch_up())
    assert "tenants" not in json.loads(net.store.values["prices"])
    net.tenants = [A]
    assert net.restart().engine.policy_of("a").state() == net.core.engine.policy.state()


def test_a_trace_under_best_effort_names_only_the_tenants_hosts():
    own = tenant("own", hosts=["h1", "h2"])
    net = Scene(best_effort=True, tenants=[own])
    net.clock.run(3)

    def trace(caller):
        tracing = Tracing(net.core, lambda name: net.switches[name].rules.values(), caller)
        return tracing.packet("h1", "239.1.1.1", Match(protocol="udp"))

    assert sorted(trace(None)["delivered"]) == ["h2", "h3"]
    assert trace(own)["delivered"] == ["h2"] and "h3" not in json.dumps(trace(own))


def test_a_store_opens_whole_though_it_has_more_than_would_now_be_kept(monkeypatch):
    net = Scene(tenants=[A])
    net.batch(
        [net.request(f"r{n}", start_at=net.time(), duration_s=1) for n in range(30)], tenant=A
    )
    net.clock.run(3)
    monkeypatch.setattr(history, "MOST_ENDED_BYTES", 1000)
    monkeypatch.setattr(archive, "MOST_EXPIRED_BYTES", 1000)
    core = net.restart()
    assert (
        len(core.archive.expired)
        == sum(s.tenant == "a" for s in core.history.stories.values())
        == 30
    )
