"""Real packets through real functions, steered by the controller."""

import json
import sys
from contextlib import ExitStack, contextmanager

import pytest

from mininet_topos.probe import Receiver, Sender
from sluice.client import ApiError
from tests.live.processes import running, runs
from tests.live.traffic import PORT, udp
from tests.waiting import wait_for

#  h1 - s1 - s2 - s3 - h3, h6
#            | \
#           h2  s4 - h4, h5, m1
NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3, 4)],
    "links": [{"a": "s2", "b": b, "mbps": 50, "delay_ms": 1} for b in ("s1", "s3", "s4")],
    "hosts": [{"name": f"h{h}", "switch": f"s{s}"} for h, s in enumerate((1, 2, 3, 4, 4, 3), 1)],
    "servers": [{"name": "m1", "switch": "s4", "mhz": 2000}],
    "functions": [
        {"name": "firewall", "config": {"deny_ports": [23]}},
        {"name": "no-h1", "kind": "firewall", "config": {"deny_sources": ["10.0.0.1"]}},
        {"name": "nat"},
        {"name": "ids", "config": {"signatures": ["PLANTED"]}},
        {"name": "proxy"},
        {"name": "load_balancer", "config": {"backends": ["h2", "h6"]}},
        {"name": "broken", "kind": "load_balancer"},
        {"name": "large", "kind": "firewall", "mhz": 1500},
        {"name": "paper"},
    ],
}

SERVER = """
import socket, sys
with socket.create_server(("", 8000)) as listener:
    listener.settimeout(30)
    print(flush=True)
    for _ in range(20):
        connection, (peer, _) = listener.accept()
        with connection:
            connection.sendall(f"{sys.argv[1]} {peer} ".encode() + connection.recv(100))
"""
CLIENT = """
import socket, sys
for _ in range(int(sys.argv[2])):
    with socket.create_connection((sys.argv[1], 8000), 5) as connection:
        connection.sendall(b"hello")
        print(connection.recv(100).decode())
"""
pytestmark = pytest.mark.lab(NETWORK)


def request(chain, source="h1", destinations=("h3",), **terms):
    return {"source": source, "destinations": destinations, "mbps": 5, "chain": chain, **terms}


def admit(bed, *args, **terms):
    before = bed.entries()
    decision = bed.admit(request(*args, **terms))
    added = {s: n - before.get(s, 0) for s, n in bed.entries().items() if n != before.get(s)}
    assert added == decision["entries"]
    return decision


@contextmanager
def tcp_server(bed, host):
    """Answers each connection with its own name, its peer's address and what it was sent."""
    with running(bed, host, SERVER, host) as server:
        assert server.stdout.readline()
        yield


def connect(bed, source="h1", destination="h3", times=1):
    address = bed.network.addresses[destination]
    return bed.output(source, sys.executable, "-ISc", CLIENT, address, times).splitlines()


def counters(bed):
    (instance,) = bed.client.instances()
    return instance["counters"]


def test_the_firewall_drops_a_denied_port_on_a_walk_that_crosses_a_link_twice(bed):
    decision = admit(bed, ["firewall"])
    assert decision["links"] == [["s1", "s2"], ["s2", "s4"], ["s4", "s2"], ["s2", "s3"]]
    assert decision["servers"] == ["m1"]
    sent, received = udp(bed)
    assert received.count == sent
    assert udp(bed, port=23)[1].count == 0


@pytest.mark.parametrize("ends", [("h4", "h1"), ("h1", "h4"), ("h4", "h5")], ids="-".join)
def test_the_server_may_be_at_an_end_switch(bed, ends):
    admit(bed, ["nat"], ends[0], ends[1:], reverse_mbps=1)
    with tcp_server(bed, ends[1]):
        assert connect(bed, *ends) == [f"{ends[1]} 10.254.0.{ends[0][1]} hello"]


def test_the_receiver_sees_the_nat_address_and_replies_get_back(bed):
    decision = admit(bed, ["firewall", "nat"], reverse_mbps=1)
    with tcp_server(bed, "h3"):
        assert connect(bed) == ["h3 10.254.0.1 hello"]
    trace = bed.client.trace(decision["id"])
    back = trace["reverse"]
    assert (trace["ok"], trace["functions"], trace["delivered"]) == (
        True,
        ["firewall", "nat"],
        ["h3"],
    )
    assert (back["ok"], back["instances"], back["delivered"]) == (
        True,
        decision["instances"][::-1],
        ["h1"],
    )


def test_no_host_can_take_a_nat_address(bed):
    bed.run("h2", "ip", "address", "add", "10.254.0.9/32", "dev", "lo")
    try:
        bed.run("h2", "ping", "-c1", "-W0.3", "-I10.254.0.9", "10.0.0.5")
        assert "lladdr" in bed.run("h2", "ip", "neighbour", "show", "10.0.0.5").stdout
        assert "10.254.0.9" not in [host["ip"] for host in bed.client.topology()["hosts"]]
    finally:
        bed.run("h2", "ip", "address", "del", "10.254.0.9/32", "dev", "lo")


def test_the_ids_counts_a_planted_string(bed):
    admit(bed, ["ids"])
    udp(bed, payload="harmless")
    sent, received = udp(bed, payload="a PLANTED string")
    assert received.count == sent
    wait_for(lambda: counters(bed)["alerts"] == sent, 5, "an alert for each planted string")


def test_the_proxy_relays_a_connection(bed):
    admit(bed, ["proxy"], reverse_mbps=1)
    with tcp_server(bed, "h3"):
        assert connect(bed, times=2) == ["h3 10.0.0.1 hello"] * 2
    wait_for(lambda: counters(bed)["connections"] == 2, 5, "the proxy to count both")


def test_the_balancer_spreads_connections(bed):
    decision = admit(bed, ["load_balancer", "nat"], reverse_mbps=1)
    with tcp_server(bed, "h2"), tcp_server(bed, "h6"):
        answers = connect(bed, times=6)
    assert sorted(answers) == ["h2 10.254.0.1 hello"] * 3 + ["h6 10.254.0.1 hello"] * 3
    trace = bed.client.trace(decision["id"])
    assert sorted(trace["delivered"]) == ["h2", "h6"]
    assert trace["ok"]
    assert trace["reverse"]["ok"]


def test_the_controller_gives_a_balancer_back_a_backend_that_is_served(bed):
    agent = bed.agents["m1"]
    admit(bed, ["load_balancer"])
    (instance,) = agent.status()["instances"]
    assert agent.serve(instance["number"], ["h6"])["backends"] == ["h6"]
    wait_for(lambda: agent.status()["instances"][0]["backends"] == ["h2", "h6"], what="both")


@pytest.mark.parametrize(("chain", "share"), [(["no-h1", "nat"], 0), (["nat", "no-h1"], 1)])
def test_swapping_two_functions_changes_the_result(bed, chain, share):
    admit(bed, chain)
    sent, received = udp(bed)
    assert received.count == share * sent


def test_multicast_is_processed_once(bed):
    members = ["h2", "h3", "h4"]
    decision = admit(bed, ["ids"], destinations=members)
    group = decision["group"]
    with ExitStack() as stack:
        receivers = [stack.enter_context(Receiver(bed.lab, h, PORT, group)) for h in members]
        sent = Sender(bed.lab, "h1", group, PORT, seconds=0.2, payload="PLANTED").finish()
        assert [receiver.finish().count for receiver in receivers] == [sent] * 3
    wait_for(lambda: counters(bed)["alerts"] == sent, 5, "one alert for each datagram")
    assert bed.client.trace(decision["id"])["ok"]


def test_a_function_that_fails_to_start_rolls_the_request_back(bed):
    body = json.dumps(request(["firewall", "broken"])).encode()
    status, decision = bed.client.send("POST", "/v1/requests", body)
    assert (status, decision["reason"]["code"]) == (409, "compute")
    assert "broken did not start on m1" in decision["reason"]["message"]
    assert "backends" in decision["reason"]["message"]
    bed.assert_empty()


def test_release_stops_the_instances(bed):
    decision = admit(bed, ["firewall", "nat"])
    instances = bed.client.instances()
    assert [(i["id"], i["requests"], i["booked_mbps"]) for i in instances] == [
        (name, [decision["id"]], 5) for name in decision["instances"]
    ]
    assert bed.client.topology()["servers"][0]["booked_mhz"] == 400
    assert all(runs(instance["pid"]) for instance in instances)
    bed.client.release(decision["id"])
    assert not any(runs(instance["pid"]) for instance in instances)


def test_a_server_without_a_carrier_takes_no_instances(bed):
    bed.lab.set_link("s4", "m1", up=False)
    try:
        wait_for(lambda: not bed.client.topology()["servers"][0]["up"], 5, "m1 to be down")
        assert bed.client.submit(request(["nat"]))["reason"]["code"] == "compute"
    finally:
        bed.lab.set_link("s4", "m1", up=True)
        bed.wait_discovered()
    admit(bed, ["nat"])


def test_a_dry_run_starts_nothing(bed):
    assert bed.client.submit(request(["nat"]), dry_run=True)["servers"] == ["m1"]
    bed.assert_empty()


def test_a_function_that_cannot_run_is_bad_input(bed):
    with pytest.raises(ApiError, match=r"^chain\[1\]: paper can only be simulated") as refusal:
        bed.client.submit(request(["nat", "paper"]))
    assert refusal.value.status == 422


def test_an_overlapping_request_waits_for_the_one_before_it(bed):
    batch = [request(["large", "large"]), request(["nat"]), request(["ids"]), request([])]
    decisions = bed.client.submit_batch(batch)["decisions"]
    codes = [d["reason"]["code"] if "reason" in d else d["state"] for d in decisions]
    assert codes == ["compute", "active", "conflict", "conflict"]


def test_the_commands_take_chains_and_files(bed, tmp_path):
    added = bed.sluice("request", "add", "h1", "h3", "--mbps=1", "--chain=ids,nat", "--payment=3")
    assert "ids on m1 > nat on m1" in added
    path = tmp_path / "slot.csv"
    path.write_text("id,source,destinations,mbps,chain\na,h2,h3,1,firewall\nb,h2,h4,1,nap\n")
    assert "line 3: chain[0]: unknown" in bed.sluice("request", "add", "--file", path, status=1)
    path.write_text(path.read_text().replace("nap", "large"))
    assert "Admitted 1 of 2." in bed.sluice("request", "add", "--file", path, status=3)
    assert bed.sluice("instances").count("primary") == 3


def test_a_controller_with_a_new_store_stops_the_old_ones_instances(bed):
    admit(bed, ["nat"])
    (instance,) = bed.client.instances()
    bed.controller.stop()
    for path in bed.state.glob("store.db*"):
        path.unlink()
    bed.controller.start()
    bed.wait_discovered()
    assert not runs(instance["pid"])
