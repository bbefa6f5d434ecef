"""A file of requests, applied as one change."""

import pytest

from flowrules.diff import admits
from flowrules.rules import Meter
from netmodel.api import RequestFile
from netmodel.errors import InputError
from netmodel.tenants import Forbidden, Tenant
from tests.simulation.oracle import Promise
from tests.simulation.scene import Scene

ONE_LINK = [(1, 3)]


def ask(name, **terms):
    match = {"protocol": "udp", "dst_port": ord(name[0])}
    return {"id": name, "source": "h1", "destinations": ["h3"], "mbps": 1, "match": match} | terms


def apply(net, *requests, name="f", prune=False, **options):
    file = RequestFile.parse({"name": name, "requests": list(requests), "prune": prune})
    return net.wait(net.process.admission.apply(file, **options))


def rates(net):
    return {record.id: record.request.mbps for record in net.core.view.records.values()}


def watch(net, name):
    """From now on the test fails if an edit cuts this request's packets off."""
    record = net.core.find(name)
    net.oracle.promises[name] = Promise([record.request])
    net.oracle.acknowledge(record)


def tables(net):
    return {name: dict(switch.rules) for name, switch in net.switches.items()}


def test_the_room_that_a_file_frees_is_the_room_that_it_takes():
    net = Scene(ONE_LINK, mbps=10)
    apply(net, ask("a", mbps=2), ask("b", mbps=5), ask("c", mbps=3))
    watch(net, "a")
    watch(net, "b")
    file = ask("a", mbps=5), ask("d", mbps=4), ask("b", mbps=1)
    kept = apply(net, *file)
    assert kept.failure and kept.left == ["c"] and rates(net) == {"a": 2, "b": 5, "c": 3}
    said = apply(net, *file, prune=True, dry_run=True)
    assert rates(net) == {"a": 2, "b": 5, "c": 3}
    edited = net.edited

    def never_over(edit, old):
        edited(edit, old)
        meters = [rule for rule in net.switches["s1"].rules.values() if isinstance(rule, Meter)]
        admitted = {rule.meter for rule in net.switches["s1"].rules.values() if admits(rule)}
        assert sum(meter.kbps for meter in meters if meter.id in admitted) <= 10_000, edit

    net.edited = never_over
    done = apply(net, *file, prune=True)
    assert done == said and (done.failure, done.removed, len(done.changed)) == (None, ["c"], 2)
    assert rates(net) == {"a": 5, "b": 1, "d": 4}
    assert [net.kinds(name)[-1] for name in "acd"] == ["amended", "released", "admitted"]
    net.paths()
    assert apply(net, *file, prune=True).unchanged == 3 and not net.edits


@pytest.mark.parametrize("misfit", [ask("d", mbps=11), ask("a", mbps=11), ask("a", source="h2")])
def test_if_one_part_does_not_fit_nothing_changes(misfit):
    net = Scene([(1, 3), (2, 4)], mbps=10)
    apply(net, ask("a"), ask("b"), ask("c"))
    net.paths()
    applied = apply(net, misfit, ask("b", mbps=2), ask("e"), prune=True)
    assert list(applied.refused) == [misfit["id"]]
    assert rates(net) == {"a": 1, "b": 1, "c": 1} and not net.edits


@pytest.mark.parametrize("order", [1, -1])
def test_a_change_may_not_take_the_room_of_another_change_of_the_same_file(order):
    net = Scene(ONE_LINK, mbps=10)
    apply(net, ask("a"), ask("b", priority=5))
    net.paths()
    applied = apply(net, *[ask("a", mbps=6), ask("b", mbps=9.5, priority=5)][::order])
    assert applied.failure.message == "another of its requests would pre-empt a"
    assert rates(net) == {"a": 1, "b": 1} and not net.edits


def test_a_switch_that_refuses_a_part_leaves_all_as_it_was():
    net = Scene(mbps=10)
    apply(net, ask("a"), ask("b"), ask("c"))
    watch(net, "a")
    before, net.switches["s2"].refusing = tables(net), True
    applied = apply(net, ask("a", mbps=3), ask("b"), ask("d", source="h2"), prune=True)
    net.switches["s2"].refusing = False
    assert applied.failure.code == "switch"
    net.paths(10)
    assert rates(net) == {"a": 1, "b": 1, "c": 1} and tables(net) == before
    assert net.restart().view.records.keys() == {"a", "b", "c"}


@pytest.mark.parametrize(
    "terms",
    [
        {"match": {"protocol": "udp"}},
        {"chain": ["firewall"]},
        {"chain": ["firewall"], "sharing": "shared", "payment": 3},
        {"chain": ["firewall"], "replicas": 2},
    ],
)
def test_terms_that_no_amendment_gives_are_given_without_a_gap(terms):
    net = Scene(servers=(1, 2), mbps=10)
    apply(net, ask("a", mbps=9, duration_s=50))
    first, edited = net.core.find("a"), net.edited

    def still_arrives(edit, old):
        edited(edit, old)
        assert [d.host for d in net.walk("h1", first.circuit.traffic)[1]] == ["h3"], edit

    net.edited = still_arrives
    net.paths(10)
    for wanted in terms, {}:
        assert apply(net, ask("a", mbps=9, duration_s=50, **wanted)).failure is None
        visits = net.walk("h1", first.circuit.traffic)[2]
        assert [visit.function for visit in visits] == wanted.get("chain", [])
    net.paths()
    last = net.core.find("a")
    assert (last.created_at, last.expires_at) == (first.created_at, first.expires_at)
    assert net.kinds("a") == ["admitted", "amended", "amended"] and not net.running()


def test_packets_pass_from_one_that_is_pruned_but_not_from_one_that_changes():
    net = Scene()
    apply(net, ask("a"))
    moved = apply(net, ask("a", match={"protocol": "tcp"}), ask("another"))
    assert moved.failure.code == "conflict" and list(rates(net)) == ["a"]
    assert apply(net, ask("another"), prune=True).failure is None
    watch(net, "another")


def test_prune_takes_only_what_the_same_file_of_the_same_caller_made():
    tenant = Tenant(name="t", token_file="-", hosts=("h1", "h3"), max_mbps=4)
    net = Scene(tenants=[tenant])
    net.admit("by hand")
    apply(net, ask("a"))
    apply(net, ask("b"), name="other")
    apply(net, ask("c", mbps=4), tenant=tenant)
    assert apply(net, prune=True).removed == ["a"]
    assert apply(net, ask("d", id="b", mbps=4), prune=True, tenant=tenant).removed == ["c"]
    assert apply(net, ask("d", id="b", mbps=5), tenant=tenant).refused["b"].code == "quota"
    assert rates(net) == {"by hand": 1, "b": 1, "b@t": 4}
    with pytest.raises(Forbidden, match=r"\[1\].source"):
        apply(net, ask("d", id="b", mbps=4), ask("e", source="h2"), tenant=tenant)
    with pytest.raises(InputError, match="a request of tenant t"):
        apply(net, ask("b@t"))


def test_times_count_as_the_file_has_them_and_those_that_are_over_are_left_out():
    net = Scene()
    now = round(net.time())
    file = [ask("a", start_at=now + 5, duration_s=10), ask("b", start_at=now + 5, duration_s=100)]
    apply(net, *file)
    net.paths(30)
    file[1]["duration_s"] = 60
    applied = apply(net, *file)
    assert applied.over == ["a"] and net.core.find("b").expires_at == now + 65
    file[1]["start_at"] = now + 50
    assert apply(net, *file).failure is None
    net.paths()
    assert net.core.find("b").window == (now + 50, now + 110)
    assert not net.walk("h1", net.core.find("b").circuit.traffic)[1]
    net.paths(30)
    watch(net, "b")


def test_a_changed_request_may_keep_apart_from_a_new_one_and_leaves_a_drain_alone():
    net = Scene()
    apply(net, ask("a"))
    watch(net, "a")
    assert apply(net, ask("a", apart_from=["b"]), ask("b")).failure is None
    assert not set(net.paths()["a"]) & set(net.paths()["b"])
    net.drain("s2")
    assert apply(net, ask("a", path=["s1", "s2", "s3"])).refused["a"].code == "unreachable"


@pytest.mark.parametrize("stored", [False, True])
def test_a_crash_leaves_all_of_an_apply_or_none_and_costs_nobody_else(stored):
    net = Scene(ONE_LINK, mbps=10)
    net.admit("other", mbps=1, payment=0)
    apply(net, ask("a", mbps=6), ask("b", mbps=3))
    file = {"name": "f", "requests": [ask("a", mbps=2), ask("c", mbps=7)], "prune": True}
    net.process.spawn(net.process.admission.apply(RequestFile.parse(file)))
    while not ("request/c" in net.store.values if stored else net.core.changes):
        net.clock.run(1, 1)
    net.restart()
    assert all(isinstance(links, list) for links in net.paths(15).values())
    assert rates(net) == {"other": 1} | ({"a": 2, "c": 7} if stored else {"a": 6, "b": 3})
    assert not any("degraded" in net.kinds(name) for name in rates(net))
