"""Shared instances that launch, move and stop, with real traffic passing through them."""

from contextlib import contextmanager
from unittest.mock import ANY

import pytest

from mininet_topos.probe import Receiver, Sender
from sluice.client import ApiError
from tests.live.processes import ECHO, running, runs
from tests.live.traffic import PORT
from tests.waiting import wait_for

#  h1, h2, m1 - s1 - s2 - h3, h4
#                 \  /
#                  s3 - m2, m3
# Only m1 is large enough for `large`, and only while it runs nothing else.
NETWORK = {
    "switches": [{"name": "s1"}, {"name": "s2"}, {"name": "s3", "tcam": 100}],
    "links": [
        {"a": a, "b": b, "mbps": 100, "delay_ms": 1}
        for a, b in (("s1", "s2"), ("s1", "s3"), ("s2", "s3"))
    ],
    "hosts": [{"name": f"h{h}", "switch": f"s{s}"} for h, s in enumerate((1, 1, 2, 2), 1)],
    "servers": [
        {"name": "m1", "switch": "s1", "mhz": 1000},
        {"name": "m2", "switch": "s3", "mhz": 600},
        {"name": "m3", "switch": "s3", "mhz": 600},
    ],
    "functions": [
        {"name": "nat", "mhz": 300, "max_mbps": 50, "setup_cost": 5, "slot_cost": 2},
        {"name": "firewall", "mhz": 100},
        {"name": "large", "kind": "firewall", "mhz": 900, "setup_cost": 7, "slot_cost": 3},
    ],
}

# The server speaks first in each exchange: only a NAT that has the binding can pass that on.
SERVER = """
import socket, sys
with socket.create_server(("", 8000)) as listener:
    listener.settimeout(30)
    print(flush=True)
    connection, (peer, _) = listener.accept()
    connection.settimeout(5)
    for line in sys.stdin:
        connection.sendall(line.encode())
        print(peer, connection.recv(100).decode(), end="", flush=True)
"""
pytestmark = pytest.mark.lab(NETWORK, "--replica-policy=uniform")


def request(name, chain, ends=("h1", "h3"), **terms):
    rates = {"mbps": 10, "reverse_mbps": 1}
    return {"id": name, "source": ends[0], "destinations": ends[1:], "chain": chain} | rates | terms


def shared(*args, **terms):
    return request(*args, sharing="shared", **terms)


LARGE = shared("large", ["large"], ("h2", "h3"))


def admit_on_m1(bed, *requests):
    for server in ("m2", "m3"):
        bed.client.drain(server)
    for one in requests:
        assert set(bed.client.submit(one)["servers"]) == {"m1"}
    for server in ("m2", "m3"):
        bed.client.reopen(server)


def places(bed):
    return {instance["id"]: instance["server"] for instance in bed.client.instances()}


def assert_tables_match_the_ledger(bed):
    booked = {s["name"]: s["entries"] for s in bed.client.topology()["switches"] if s["entries"]}
    assert bed.entries() == booked
    assert all(bed.client.trace(view["id"])["ok"] for view in bed.client.requests("active"))


@contextmanager
def undisturbed(bed):
    """Fails unless UDP and one TCP connection, from h1 through a NAT to h3, outlast the block."""
    address = bed.network.addresses["h3"]

    def exchange(words):
        print(words, file=server.stdin, flush=True)
        assert server.stdout.readline() == f"10.254.0.1 {words}\n"

    def forwarded(least):
        def enough():
            return max(meter["packets"] for meter in bed.client.flows("s1")["meters"]) >= least

        wait_for(enough, 10, "datagrams to flow")

    with running(bed, "h3", SERVER) as server, Receiver(bed.lab, "h3", PORT) as receiver:
        assert server.stdout.readline()
        with (
            running(bed, "h1", ECHO, address, "8000"),
            Sender(bed.lab, "h1", address, PORT, mbps=2, seconds=30, size=200) as sender,
        ):
            exchange("before")
            forwarded(100)
            yield
            exchange("after")
            forwarded(2000)
            sent = sender.stop()
        received = receiver.finish()
    assert received.count == received.distinct > 0.999 * sent


def test_two_requests_share_an_instance_until_it_is_idle(bed):
    batch = bed.client.submit_batch([shared("a", ["nat"]), shared("b", ["nat"], ("h2", "h4"))])
    (instance,) = bed.client.instances()
    assert (sorted(instance["requests"]), instance["booked_mbps"]) == (["a", "b"], 20)
    assert batch["scaling"] == {
        "launches": [{key: instance[key] for key in ("id", "function", "server")}],
        "migrations": [],
        "costs": {"service": 2, "setup": 5, "migration": 0, "links": 0},
        "hops": ANY,
    }
    bed.client.release("a")
    assert bed.run("h2", "ping", "-c1", "-W2", bed.network.addresses["h4"]).returncode == 0
    assert runs(instance["pid"])
    bed.client.release("b")
    assert not runs(instance["pid"])


def test_an_instance_moves_under_traffic_to_make_room(bed):
    admit_on_m1(bed, shared("a", ["nat"]), shared("b", ["nat"], ("h2", "h4")))
    (before,) = bed.client.instances()
    assert bed.client.submit(LARGE, dry_run=True)["scaling"]["migrations"]
    assert places(bed) == {before["id"]: "m1"}
    with undisturbed(bed):
        decision = bed.client.submit(LARGE)
    assert decision["servers"] == ["m1"]
    (move,) = decision["scaling"]["migrations"]
    assert (move["id"], move["server"], move["to"]) == (before["id"], "m1", places(bed)[move["id"]])
    assert decision["scaling"]["costs"] == {"service": 5, "setup": 7, "migration": 20, "links": 0}
    assert not runs(before["pid"])
    assert_tables_match_the_ledger(bed)


@contextmanager
def table_limit(bed, switch, more):
    """The switch takes only so many more flows, whatever the ledger thinks."""

    def vsctl(*words):
        return bed.output(switch, "ovs-vsctl", *words).strip()

    table = vsctl("get", "bridge", bed.lab.bridge(switch), "flow_tables:0")
    usual = vsctl("get", "flow_table", table, "flow_limit")
    held = bed.ofctl(switch, "dump-flows").count("actions=")
    vsctl("set", "flow_table", table, f"flow_limit={held + more}")
    try:
        yield
    finally:
        vsctl("set", "flow_table", table, f"flow_limit={usual}")


def test_a_failed_migration_leaves_the_old_placement_working(bed):
    admit_on_m1(bed, shared("a", ["nat"]), shared("b", ["nat"], ("h2", "h4")))
    before = places(bed), bed.bookings(), bed.client.request("a")
    with table_limit(bed, "s3", 6), undisturbed(bed):  # room for one of the two users
        decision = bed.client.submit(LARGE)
    assert decision["reason"]["code"] == "tcam"
    assert "could not move from m1" in decision["reason"]["message"]
    assert decision["scaling"]["migrations"] == []
    assert (places(bed), bed.bookings(), bed.client.request("a")) == before
    assert_tables_match_the_ledger(bed)
    assert bed.client.submit(LARGE)["state"] == "active"


def test_a_drain_moves_dedicated_and_shared_instances(bed):
    admit_on_m1(bed, request("a", ["firewall", "nat"]), shared("b", ["nat"], ("h2", "h4")))
    before = places(bed)
    with undisturbed(bed):
        drained = bed.client.drain("m1")
    assert drained["stuck"] == []
    assert {move["id"]: move["to"] for move in drained["moved"]} == places(bed)
    assert places(bed).keys() == before.keys()
    assert "m1" not in places(bed).values()
    assert_tables_match_the_ledger(bed)
    assert [s["name"] for s in bed.client.topology()["servers"] if s["closed"]] == ["m1"]
    assert bed.client.submit(LARGE)["reason"]["code"] == "compute"
    assert "takes instances again" in bed.sluice("drain", "m1", "--undo")
    assert bed.client.submit(LARGE)["servers"] == ["m1"]


def test_a_drain_replaces_a_primary_replica(bed):
    words = "request add h1 h3 --id=a --mbps=10 --reverse-mbps=1 --chain=nat --replicas=2"
    assert "standing by on" in bed.sluice(*words.split())
    primary = bed.client.request("a")["servers"][0]
    with undisturbed(bed):
        drained = bed.client.drain(primary)
    assert (len(drained["moved"]), drained["stuck"]) == (1, [])
    assert set(bed.client.request("a")["servers"]) == {"m1", "m2", "m3"} - {primary}
    assert_tables_match_the_ledger(bed)


def test_a_drain_says_what_has_to_stay(bed):
    added = bed.sluice(
        "request", "add", "h2", "h3", "--mbps=1", "--chain=large", "--sharing=shared"
    )
    (name,) = places(bed)
    assert f"{name} on m1" in added
    assert "service 3, setup 7, migration 0" in added
    assert f"{name} stays: server m" in bed.sluice("drain", "m1", status=3)
    assert places(bed) == {name: "m1"}
    with pytest.raises(ApiError, match="unknown server") as refusal:
        bed.client.drain("m9")
    assert refusal.value.status == 404


def test_a_batch_outside_a_policys_special_case_changes_nothing(bed):
    batch = [
        request("plain", [], ("h1", "h2")),
        request("a", ["nat"], replicas=2),
        request("b", ["firewall"], ("h2", "h4"), replicas=2),
    ]
    with pytest.raises(ApiError, match=r"^replica_policy") as refusal:
        bed.client.submit_batch(batch)
    assert refusal.value.status == 422
    bed.assert_empty()
