"""Instances, agents and servers' links die under real traffic."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from netmodel.agents import lab_socket
from ryu_apps.servers.agent import Agent, AgentError
from tests.live.processes import ECHO, agent_of, running, runs, stopped
from tests.live.test_chains import admit
from tests.live.traffic import udp
from tests.waiting import wait_for

SERVERS = {"m1": "s1", "m2": "s2", "m3": "s3"}
NETWORK = {
    "switches": [{"name": name} for name in SERVERS.values()],
    "links": [{"a": "s2", "b": b, "mbps": 100, "delay_ms": 1} for b in ("s1", "s3")],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
    "servers": [
        {"name": name, "switch": switch, "mhz": 2000, "failure_probability": 0.1}
        for name, switch in SERVERS.items()
    ],
    "functions": [
        {"name": "firewall", "failure_probability": 0},
        # One address, so that the translation is more than a new instance could guess.
        {"name": "nat", "failure_probability": 0, "config": {"address": "10.254.0.7"}},
        {"name": "load_balancer", "config": {"backends": ["h2:8000", "h3:8000"]}},
    ],
}

#: Speaks first each time: only a binding that was carried over lets its packets back through.
SPEAKER = """
import socket, sys
with socket.create_server(("", 8000)) as listener:
    listener.settimeout(30)
    print(flush=True)
    connection, (peer, _) = listener.accept()
    connection.settimeout(10)
    print(peer, flush=True)
    for line in sys.stdin:
        connection.sendall(line.encode())
        print(connection.recv(100).decode(), end="", flush=True)
"""
pytestmark = pytest.mark.lab(NETWORK, "--hold-down-s=1")


@pytest.fixture
def bed(shared_bed):
    """No wait for discovery, since the last test leaves a server without its agent."""
    yield shared_bed
    shared_bed.reset()
    assert shared_bed.client.instances() == []


@contextmanager
def conversation(bed, speaker="h3", port=8000):
    """A TCP connection from h1 to h3's address. Yields h1 as it is seen, and a check on it."""

    def still_works():
        server.stdin.write("hello\n")
        return server.stdout.readline() == "hello\n"

    with running(bed, speaker, SPEAKER) as server:
        assert server.stdout.readline()
        with running(bed, "h1", ECHO, bed.network.addresses["h3"], str(port)):
            yield server.stdout.readline().strip(), still_works


def instances(bed, role):
    return [instance for instance in bed.client.instances() if instance["role"] == role]


def settled(bed, decision, condition, timeout_s=10):
    """The decision, once it meets a condition and ledger, servers and switches agree with it."""

    def check():
        view, listed = bed.client.request(decision["id"]), bed.client.instances()
        return (
            condition(view)
            and sorted(i["id"] for i in listed) == sorted(view.get("instances", ()))
            and all(runs(i["pid"]) for i in listed)
            and bed.entries() == view.get("entries", {})
            and view
        )

    return wait_for(check, timeout_s, "recovery")


def replaced(bed, decision, dead, replicas=2):
    def condition(view):
        return len(view.get("servers", ())) == replicas and dead["id"] not in view["instances"]

    return settled(bed, decision, condition)


def wait_synced(bed):
    def synced(standby):
        argv = ["nsenter", f"--net=/proc/{standby['pid']}/ns/net", "conntrack", "-L"]
        return "ESTABLISHED" in subprocess.run(argv, capture_output=True, text=True).stdout

    standbys = [i for i in instances(bed, "standby") if i["function"] != "firewall"]
    assert standbys
    wait_for(lambda: all(map(synced, standbys)), 5, "the standbys to have the connection")


def flows(bed):
    sent, received = udp(bed)
    return received.count == sent


@contextmanager
def unplugged(bed, *servers):
    try:
        for server in servers:
            bed.lab.set_link(SERVERS[server], server, up=False)
        yield
    finally:
        for server in servers:
            bed.lab.set_link(SERVERS[server], server, up=True)
        bed.wait_discovered()


def test_a_connection_through_nat_outlives_the_primary_and_then_its_successor(bed):
    decision = admit(bed, ["firewall", "nat"], reverse_mbps=1, replicas=2)
    with conversation(bed) as (peer, still_works):
        assert peer == "10.254.0.7"
        for victim in range(2):
            wait_synced(bed)
            primary, standby = instances(bed, "primary")[victim], instances(bed, "standby")[victim]
            os.kill(primary["pid"], signal.SIGKILL)
            view = replaced(bed, decision, primary)
            assert instances(bed, "primary")[victim]["pid"] == standby["pid"]
            assert view["reliability"] == pytest.approx(0.99)
            assert still_works()
    assert bed.client.trace(decision["id"])["ok"]


def test_a_connection_keeps_its_backend_when_the_server_is_unplugged(bed):
    decision = admit(bed, ["load_balancer"], reverse_mbps=1, replicas=2)
    with conversation(bed, "h2", port=80) as (_, still_works):
        wait_synced(bed)
        (primary,) = instances(bed, "primary")
        with unplugged(bed, primary["server"]):
            assert primary["server"] not in replaced(bed, decision, primary)["servers"]
            assert still_works()


def test_a_merge_replaces_copies_keeps_what_is_in_use_and_refuses_nonsense(bed):
    admit(bed, ["nat"])
    assert flows(bed)
    (instance,) = bed.client.instances()
    *_, index, _, _, folder, _ = Path(f"/proc/{agent_of(instance)}/cmdline").read_text().split("\0")
    agent = Agent(f"unix:{lab_socket(Path(folder), int(index))}")
    number = int(instance["id"].removeprefix("nat-"))

    def merge(*connections):
        agent.merge_state(number, json.dumps([[*c, 60] for c in connections]).encode())
        return sorted(c[:-1] for c in json.loads(agent.read_state(number)))

    (own,) = merge()
    a, b, public = 0x0A000001, 0x0A000003, 0x0AFE0007
    ping = [1, [a, b, 5, 5], [b, public, 9, 9], 2, 0]
    tcp = [6, [a, b, 4000, 80], [b, public, 80, 4001], 6, 3]
    assert merge(ping, tcp) == merge(ping, tcp) == [ping, tcp, own]
    rebound = [6, tcp[1], [b, public, 80, 4002], 6, 3]
    assert merge(rebound, [17, own[1], [b, public, 1, 1], 0, 0]) == [rebound, own]
    for nonsense in (
        b"{",
        b'"; reboot"',
        b"[[6]]",
        b"[[6, [1, 2, 3, 70000], [1, 2, 3, 4], 0, 0, 9]]",
    ):
        with pytest.raises(AgentError, match=r"^state"):
            agent.merge_state(number, nonsense)
    assert len(json.loads(agent.read_state(number))) == 2
    with pytest.raises(AgentError, match="instance 99999 does not run"):
        agent.read_state(99999)


def test_a_lost_standby_is_replaced_and_the_primary_stays(bed):
    decision = admit(bed, ["nat"], reliability=0.98)
    (primary,), (standby,) = instances(bed, "primary"), instances(bed, "standby")
    os.kill(standby["pid"], signal.SIGKILL)
    replaced(bed, decision, standby)
    assert [i["pid"] for i in instances(bed, "primary")] == [primary["pid"]]


def test_the_lower_reliability_is_stated_until_there_is_room(bed):
    decision = admit(bed, ["nat"], replicas=3)
    (primary,) = instances(bed, "primary")
    with unplugged(bed, primary["server"]):
        assert replaced(bed, decision, primary)["reliability"] == pytest.approx(0.99)
        assert flows(bed)
    assert replaced(bed, decision, primary, replicas=3)["reliability"] == pytest.approx(0.999)


@pytest.mark.parametrize("sharing", ["dedicated", "shared"])
def test_an_instance_without_replicas_is_restarted_each_time(bed, sharing):
    decision = admit(bed, ["nat"], sharing=sharing)
    for _ in range(2):
        pid = bed.client.instances()[0]["pid"]
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda pid=pid: not runs(pid), 5, "the instance to die")
        settled(bed, decision, lambda view: view.get("instances") == decision["instances"])
    assert flows(bed)


@pytest.mark.parametrize("terms", [{}, {"sharing": "shared"}, {"replicas": 1}], ids=str)
def test_a_request_leaves_a_dead_server_or_waits_for_one(bed, terms):
    decision = admit(bed, ["nat"], **terms)
    (first,) = bed.client.instances()
    with unplugged(bed, first["server"]):
        settled(bed, decision, lambda view: view.get("servers") not in (None, [first["server"]]))
        assert flows(bed)
        with unplugged(bed, *SERVERS):
            view = settled(bed, decision, lambda view: view["state"] == "degraded")
            assert view["reason"]["code"] in ("compute", "reliability")
            wait_for(lambda: not bed.bookings(), 10, "the hold-down to end")
            bed.assert_empty()
    settled(bed, decision, lambda view: view["state"] == "active")
    assert flows(bed)


def test_a_hung_agent_is_left_and_its_instance_stopped_when_it_wakes(bed):
    decision = admit(bed, ["nat"], replicas=2)
    (primary,) = instances(bed, "primary")
    agent = agent_of(primary)
    with stopped(agent):
        assert primary["server"] not in replaced(bed, decision, primary)["servers"]
    bed.wait_discovered()
    assert not runs(primary["pid"])


def test_a_connection_outlives_the_agent(bed):  # last, since the lab starts no other agent
    decision = admit(bed, ["nat"], reverse_mbps=1, replicas=2)
    with conversation(bed) as (_, still_works):
        wait_synced(bed)
        (primary,) = instances(bed, "primary")
        os.kill(agent_of(primary), signal.SIGKILL)
        assert primary["server"] not in replaced(bed, decision, primary)["servers"]
        assert still_works()
