"""A network file that changes under a running controller."""

import pytest

from netmodel.errors import InputError
from netmodel.tenants import Tenant
from ryu_apps.reloading.files import check_can_follow
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
FUNCTIONS = [{"name": "firewall"}, {"name": "nat"}]
TIGHTER = [{"name": "firewall", "config": {"deny_ports": [22, 23]}}, {"name": "nat"}]


def parts(net, kind, **changes):
    """A section of the file. Each keyword names a part, and gives its new fields or None."""
    section = []
    for part in net.network.model_dump(exclude_defaults=True)[kind]:
        fields = changes.get(part.get("name") or part["a"] + part["b"], {})
        section += [] if fields is None else [part | fields]
    return {kind: section}


def foreseen(net, **changes):
    """Reload, after a dry run that must change nothing and say the same."""
    net.paths()
    said = net.reload(dry_run=True, **changes)
    assert net.paths(0) == net.paths(1) and not net.edits
    done = net.reload(**changes)
    assert said == done
    return {kind: some for kind, some in done.items() if some}


def ids(views):
    return [view["id"] for view in views]


def digests(net):
    servers = net.servers.values()
    running = ((s.instances[n][0], s.details[n]) for s in servers for n in s.instances)
    return {details["digest"] for function, details in running if function == "firewall"}


def test_a_slower_link_moves_or_degrades_the_least_valuable_and_a_faster_one_restores_them():
    net = Scene(mbps=10)
    for name, mbps in ("a", 4), ("b", 3), ("c", 2):
        net.admit(name, mbps=mbps, payment=mbps)
    assert foreseen(net, **parts(net, "links", s1s3={"mbps": 7})).keys() == {"moved"}
    assert net.paths() == {"a": DIRECT, "b": DIRECT, "c": DETOUR}
    net.oracle.promises.clear()
    done = foreseen(net, **parts(net, "links", s1s3={"mbps": 4}, s1s2={"mbps": 3}))
    assert len(done["degraded"]) == 1 and net.paths()["a"] == DIRECT
    assert foreseen(net, **parts(net, "links", s1s3={"mbps": 99}))["restored"]
    net.admit("large", mbps=90)


def test_a_longer_delay_a_smaller_table_and_a_hosts_limit_all_count_at_once():
    net = Scene()
    net.admit("quick", max_delay_ms=5)
    assert ids(foreseen(net, **parts(net, "links", s1s3={"delay_ms": 9}))["moved"]) == ["quick"]
    net.reload(**parts(net, "hosts", h3={"mbps": 2}), **parts(net, "switches", s2={"tcam": 1}))
    assert net.batch([net.request("fast", mbps=2)])[0].reason.code == "bandwidth"
    assert net.batch([net.request("far", source="h2")])[0].reason.code == "tcam"
    net.reload(**parts(net, "hosts", h3={"mbps": None}))
    net.admit("fast", mbps=50)


@pytest.mark.parametrize("terms", [{}, {"sharing": "shared"}, {"replicas": 2}])
def test_a_changed_function_is_replaced_under_its_traffic_and_a_nat_keeps_its_connections(terms):
    net = Scene(servers=(1, 2), functions=FUNCTIONS)
    for name in "ab":
        net.admit(name, chain=["firewall", "nat"], reverse_mbps=1, **terms)
    net.paths(5)
    before = digests(net)
    done = foreseen(net, functions=TIGHTER)
    assert {(each["function"], each["restarted"]) for each in done["replaced"]} == {
        ("firewall", False)
    }
    net.paths(5)
    assert len(digests(net)) == 1 and digests(net) != before
    done = foreseen(net, functions=[TIGHTER[0], {"name": "nat", "mhz": 300}])
    assert {each["function"] for each in done["replaced"]} == {"nat"}
    net.paths(5)
    assert net.arrives("a") and net.arrives("b")
    running = net.running()
    net.restart()
    net.paths(15)
    assert net.running() == running


def test_a_full_server_sends_the_new_instance_elsewhere_or_restarts_it_in_place():
    net = Scene(servers=(1, 2), mhz=200, functions=FUNCTIONS)
    net.admit("a", chain=["firewall"])
    (replaced,) = foreseen(net, functions=TIGHTER)["replaced"]
    assert replaced["to"] != replaced["server"]
    net.admit("b", chain=["firewall"])
    net.oracle.promises.clear()
    before, running = digests(net), net.running()
    assert [each["restarted"] for each in foreseen(net, functions=FUNCTIONS)["replaced"]] == [
        True,
        True,
    ]
    net.paths(5)
    assert net.running() == running and len(digests(net) - before) == len(digests(net)) == 1


def test_an_instance_that_is_stuck_behind_a_drain_is_restarted_in_place():
    net = Scene(servers=(1, 2), mhz=400, functions=FUNCTIONS)
    net.drain("m1")
    net.admit("a", chain=["firewall", "nat"], sharing="shared")
    net.drain("s2")
    net.wait(net.core.set_closed("m1", False))
    net.oracle.promises.clear()
    before = digests(net)
    (replaced,) = foreseen(net, functions=TIGHTER)["replaced"]
    net.paths(5)
    assert replaced["restarted"] and digests(net).isdisjoint(before)
    assert not list(net.core.topology.symptoms)


def test_a_function_that_does_not_start_leaves_the_old_one_running_and_says_so():
    net = Scene(servers=(1,), functions=FUNCTIONS)
    net.admit("a", chain=["firewall"])
    before, net.servers["m1"].refusing = digests(net), True
    assert ids(net.reload(functions=TIGHTER)["stuck"]) == ["a"]
    net.paths(20)
    assert net.arrives("a") and digests(net) == before
    assert [finding.code for finding in net.core.topology.symptoms] == ["not_renewed"]
    net.servers["m1"].refusing = False
    net.paths(40)
    assert digests(net).isdisjoint(before) and not list(net.core.topology.symptoms)


def test_a_balancer_gets_legs_to_its_new_backends():
    def balancer(*backends):
        return [{"name": "load_balancer", "config": {"backends": list(backends)}}]

    net = Scene(servers=(1,), functions=balancer("h3"))
    (record,) = net.batch([net.request("a", chain=["load_balancer"], reverse_mbps=1)])
    foreseen(net, functions=balancer("h3", "h2"))
    net.paths(5)
    (details,) = (net.servers["m1"].details[n] for n in net.running()["m1"])
    assert details["backends"] == ["h3", "h2"]
    assert len(net.core.find("a").circuit.replies) == 2 > len(record.circuit.replies)


def test_what_the_file_drops_is_left_and_what_it_has_again_comes_back():
    net = Scene(servers=(1, 2), functions=FUNCTIONS)
    whole = net.network.model_dump(exclude_defaults=True)
    gone = net.admit("a", chain=["nat"]).placement.route.instances[0].server
    assert ids(foreseen(net, **parts(net, "servers", **{gone: None}))["moved"]) == ["a"]
    net.paths(5)
    assert net.arrives("a") and gone not in net.running()
    later = net.request("later", chain=["nat"], start_at=net.time() + 500)
    net.batch([later])
    net.oracle.promises.clear()
    assert ids(foreseen(net, functions=FUNCTIONS[:1])["degraded"]) == ["a", "later"]
    net.paths(5)
    assert not net.running()
    net.reload(**whole)
    net.paths(5)
    assert not any(record.reason for record in net.core.view.records.values())
    net.admit("two", chain=["nat"], replicas=2)


@pytest.mark.parametrize("entries", ["own", "shared"])
def test_a_host_that_gets_another_name_keeps_the_requests_that_give_its_address(entries):
    net = Scene(entries=entries)
    net.batch([net.request("address", destinations=["10.0.0.3"]), net.request("name")])
    traffic, edited = net.core.find("address").circuit.traffic, net.edited

    def still_arrives(edit, old):
        edited(edit, old)
        assert net.walk("h1", traffic)[1], edit

    net.edited = still_arrives
    net.reload(**parts(net, "hosts", h3={"name": "printer", "ip": "10.0.0.3"}))
    assert net.paths(5) == {"address": DIRECT, "name": "unreachable"}
    assert net.core.topology.wiring.hosts.keys() == {"h1", "h2", "printer"}
    assert net.restart().find("address").demand.targets[0].name == "printer"


def test_a_new_limit_counts_what_a_tenant_has_already():
    tenant = Tenant(name="t", token_file="-")
    net = Scene(tenants=[tenant])
    net.admit("a", mbps=6, tenant=tenant)
    net.core.set_tenants([tenant.model_copy(update={"max_mbps": 8})])
    states = [net.batch([net.request("b", mbps=n)], tenant=tenant)[0].state for n in (3, 2)]
    assert states == ["rejected", "active"]


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        ("switches", {"s1": {"dpid": 9}}, "s1 is known by the dpid 1"),
        ("servers", {"m1": {"switch": "s2"}}, "drain it"),
    ],
)
def test_a_change_that_takes_a_restart_or_a_drain_is_refused(kind, changes, words):
    net = Scene(servers=(1,))
    with pytest.raises(InputError, match=words):
        check_can_follow(net.core.topology, net.edit(**parts(net, kind, **changes)), {"m1"})
