"""Real packets through admitted requests."""

import json
import subprocess
from contextlib import ExitStack

import pytest

from mininet_topos.probe import Receiver, Sender
from tests.live.traffic import PORT, admit, pings, share_delivered, udp
from tests.waiting import wait_for

# The audit would mend the rule that a test deletes by hand.
pytestmark = pytest.mark.lab("mesh", "--audit-s=3600")


@pytest.mark.parametrize("destination", ["h4", "h5"], ids=["across", "same switch"])
def test_traffic_passes_only_between_admission_and_release(bed, destination):
    assert share_delivered(bed, "h1", destination) == 0
    decision = admit(bed, "h1", destination)
    assert share_delivered(bed, "h1", destination) == 1
    bed.client.release(decision["id"])
    assert share_delivered(bed, "h1", destination) == 0


def test_a_request_carries_only_its_own_match_one_way(bed):
    admit(bed, "h1", "h4", match={"protocol": "udp", "dst_port": PORT})
    assert share_delivered(bed, "h1", "h4") == 1
    assert share_delivered(bed, "h1", "h4", PORT + 1) == 0
    assert share_delivered(bed, "h5", "h4") == 0
    assert share_delivered(bed, "h4", "h1") == 0


def test_ping_needs_the_way_back(bed):
    one_way = admit(bed, "h1", "h4")
    assert not pings(bed, "h1", "h4")
    bed.client.release(one_way["id"])
    both_ways = admit(bed, "h1", "h4", reverse_mbps=1)
    assert pings(bed, "h1", "h4")
    assert bed.entries() == both_ways["entries"]


def test_udp_at_three_times_the_reservation_is_held_to_it(bed):
    admit(bed, "h1", "h4", mbps=5)
    _, received = udp(bed, "h1", "h4", mbps=15, seconds=3)
    assert received.mbps == pytest.approx(5, rel=0.1)


def test_tcp_reaches_most_of_the_reservation(bed):
    admit(bed, "h1", "h4", mbps=10, reverse_mbps=1, match={"protocol": "tcp", "dst_port": PORT})
    serve = bed.lab.command("h4", ["iperf3", "--server", "--one-off", f"--port={PORT}"])
    with subprocess.Popen(serve, stdout=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: f":{PORT}" in bed.run("h4", "ss", "-ltn").stdout, what="iperf3")
            done = bed.run("h1", "iperf3", "-c", "10.0.0.4", "-p", PORT, "-t5", "--json")
        finally:
            server.kill()
    assert done.returncode == 0, done.stdout
    mbps = json.loads(done.stdout)["end"]["sum_received"]["bits_per_second"] / 1e6
    assert 8.5 <= mbps <= 11


@pytest.mark.parametrize(
    ("members", "terms"),
    [
        (["h2", "h3", "h4"], {}),
        (["h5", "h4", "h6"], {"group": "239.1.1.1"}),
        (["h3"], {"group": "239.1.1.2"}),
    ],
    ids=["a switch each", "beside the source and two on a switch", "one member"],
)
def test_multicast_reaches_each_member_once_and_nobody_else(bed, members, terms):
    decision = admit(bed, "h1", *members, **terms)
    group = decision["group"]
    assert group == terms.get("group", group)
    assert bed.entries() == decision["entries"]
    with ExitStack() as stack:
        receivers = {
            host: stack.enter_context(Receiver(bed.lab, host, PORT, group))
            for host in ("h2", "h3", "h4", "h5", "h6")
        }
        sent = Sender(bed.lab, "h1", group, PORT, mbps=1, seconds=0.4).finish()
        received = {host: receiver.finish() for host, receiver in receivers.items()}
    assert sent > 0
    for host, seen in received.items():
        expected = sent if host in members else 0
        assert (seen.count, seen.distinct) == (expected, expected), host


def test_a_request_ends_by_itself_after_its_duration(bed):
    decision = admit(bed, "h1", "h4", reverse_mbps=1, duration_s=2)
    assert pings(bed, "h1", "h4")
    wait_for(lambda: bed.client.request(decision["id"])["state"] == "released", what="expiry")
    bed.assert_empty()
    assert share_delivered(bed, "h1", "h4") == 0


def test_releasing_one_request_leaves_its_neighbour_running(bed):
    first, second = admit(bed, "h1", "h4"), admit(bed, "h5", "h6", max_delay_ms=2)
    assert first["links"] == second["links"]
    bed.client.release(first["id"])
    assert bed.entries() == second["entries"]
    assert share_delivered(bed, "h5", "h6") == 1


def test_the_trace_notices_a_rule_deleted_by_hand(bed):
    decision = admit(bed, "h1", "h4")
    path = ["s1", *(head for _, head in decision["links"])]
    trace = bed.client.trace(decision["id"])
    assert (trace["ok"], trace["delivered"]) == (True, ["h4"])
    assert [hop["switch"] for hop in trace["hops"]] == path

    (flow,) = (f for f in bed.client.flows(path[1])["flows"] if f["request"] == decision["id"])
    bed.ofctl(path[1], "del-flows", f"cookie={flow['cookie']}/-1")
    trace = bed.client.trace(decision["id"])
    assert (trace["ok"], trace["delivered"]) == (False, [])
    assert (trace["hops"][-1]["switch"], trace["hops"][-1]["actions"]) == (path[1], ["drop"])
