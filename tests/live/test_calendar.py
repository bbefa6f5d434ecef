"""Reservations, pre-emption, drains and history, with real packets."""

import json
import subprocess
import sys
import time

import pytest

from mininet_topos.probe import Receiver, Sender
from netmodel.window import spell_time
from sluice.client import ApiError
from tests.live.harness import SLUICE
from tests.live.streams import Stream, lossless, wait_flowing
from tests.spec import Checked
from tests.waiting import wait_for

#: A triangle, and a spur that has no way round.
NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3, 4)],
    "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": 4} for a, b in ((1, 2), (1, 3), (3, 2), (2, 4))],
    "hosts": [{"name": f"h{n}", "switch": f"s{s}"} for n, s in enumerate((1, 2, 3, 4, 4), 1)],
    "servers": [{"name": f"m{n}", "switch": f"s{n}"} for n in (1, 3)],
}
DIRECT, DETOUR = [["s1", "s2"]], [["s1", "s3"], ["s3", "s2"]]
#: Notes when each datagram arrives, until its input ends.
ARRIVALS = """
import json, select, socket, time
s = socket.socket(type=socket.SOCK_DGRAM); s.bind(("", 5001)); print(flush=True)
s.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22); times = []
while s in select.select([s, 0], [], [], 60)[0]: s.recv(2000); times.append(time.time())
print(json.dumps(times))
"""
pytestmark = pytest.mark.lab(NETWORK)


@pytest.fixture(scope="module")
def shared_bed(shared_bed):
    shared_bed.client = Checked(shared_bed.controller.url)
    return shared_bed


def asked(name, target, mbps=4, **terms):
    return {"id": name, "source": "h1", "destinations": [target], "mbps": mbps, **terms}


def kinds(bed, name):
    return [event["kind"] for event in bed.client.events(name)["events"]]


def listen(bed, host):
    command = bed.lab.command(host, [sys.executable, "-c", ARRIVALS])
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


def test_two_windows_take_turns_on_a_full_link(bed):
    with (
        listen(bed, "h4") as one,
        listen(bed, "h5") as other,
        Sender(bed.lab, "h1", "10.0.0.4", 5001, 3.8, 60),
        Sender(bed.lab, "h1", "10.0.0.5", 5001, 3.8, 60),
    ):
        start = round(time.time()) + 4
        windows = {"one": (one, "h4", start), "other": (other, "h5", start + 4)}
        for name, (_, host, at) in windows.items():
            view = bed.client.submit(asked(name, host, start_at=spell_time(at), duration_s=4))
            assert (view["state"], view["starts_at"], view["expires_at"]) == (
                "scheduled",
                at,
                at + 4,
            )
        assert not bed.entries()
        refused = bed.client.submit(asked("endless", "h4", 1, source="h3"))
        assert refused["would_fit"] == {
            "max_mbps": 0,
            "earliest_start_at": start + 8,
            "latest_end_at": start,
        }
        assert f"from {spell_time(start + 8)} would fit" in refused["reason"]["message"]
        wait_for(lambda: bed.client.request("other")["state"] == "released", 30, "the second end")
        bed.assert_empty()
        for name, (listener, _, at) in windows.items():
            times = json.loads(listener.communicate()[0])
            _, started, ended = (event["time"] for event in bed.client.events(name)["events"])
            assert at <= times[0] and times[-1] < ended + 0.5 and started < at + 2
            inside = [t for t in times if started + 0.5 <= t < at + 3.5]
            assert len(inside) * 1042 * 8 / (at + 3 - started) > 0.9 * 3.8e6
            carried = bed.client.events(name)["carried_bytes"]
            assert len(times) * 1042 <= carried <= len(times) * 1042 * 1.1


def test_what_is_available_can_be_booked_and_no_more(bed):
    start = round(time.time()) + 3600
    bed.sluice("request", "add", "h1", "h4", "--mbps=3", f"--start-at={start}", "--duration-s=60")
    assert bed.client.availability("h3", "h5", duration_s=60)["max_mbps"] == 4
    assert bed.client.availability("h3", "h5", start, 10, 2) == {
        "max_mbps": 1,
        "earliest_start_at": start + 60,
    }
    said = bed.sluice("availability", "h3", "h5", "--start-at=+30min", "--mbps=2")
    assert said == f"Up to 1 Mbit/s fits.\n2 Mbit/s fits from {spell_time(start + 60)}.\n"
    for mbps, state in (1.001, "rejected"), (1, "active"):
        assert bed.client.submit(asked("r", "h5", mbps))["state"] == state
    for query, field in (
        ("source=h1", "destination"),
        ("source=h1&destination=x", "destination"),
        ("source=h1&destination=h2&start_at=soon", "start_at"),
    ):
        status, body = bed.client.send("GET", f"/v1/availability?{query}")
        assert (status, body["problems"][0]["field"]) == (422, field)
    with pytest.raises(ApiError, match="start_at: its window ended"):
        bed.client.submit(asked("over", "h2", start_at=1000, duration_s=5))


def test_a_request_is_pre_empted_and_returns(bed):
    bed.admit(asked("low", "h4", 3))
    with (
        Receiver(bed.lab, "h4", 5001) as receiver,
        Sender(bed.lab, "h1", "10.0.0.4", 5001, 0.5, 60),
    ):
        wait_flowing(bed, ["h4"])
        said = bed.sluice("request", "add", "h3", "h5", "--mbps=3", "--priority=5", "--dry-run")
        assert "pre-empts   low" in said
        assert bed.client.submit(asked("huge", "h5", 5, priority=7))["state"] == "rejected"
        assert kinds(bed, "low") == ["admitted"]
        assert bed.admit(asked("high", "h5", 3, priority=5))["preempts"] == {
            "moved": [],
            "degraded": ["low"],
        }
        assert bed.client.request("low")["reason"]["code"] == "preempted"
        with Receiver(bed.lab, "h4", 5002) as silent, Receiver(bed.lab, "h5", 5002) as served:
            senders = [Sender(bed.lab, "h1", f"10.0.0.{n}", 5002, 2, 0.5) for n in (4, 5)]
            _, sent = (sender.finish() for sender in senders)
            assert (silent.finish().count, served.finish().distinct) == (0, sent)
        bed.client.release("high")
        wait_flowing(bed, ["h4"])
        assert receiver.finish().longest_gap_ms > 400
    assert kinds(bed, "low") == ["admitted", "preempted", "restored"]


def test_a_request_moves_out_of_the_way_without_loss(bed):
    assert bed.admit(asked("movable", "h2", 3))["links"] == DIRECT
    with lossless(bed, [Stream("h1", ["h2"])]):
        view = bed.admit(asked("picky", "h4", 3, priority=1, avoid={"switches": ["s3"]}))
    assert view["preempts"] == {"moved": ["movable"], "degraded": []}
    assert bed.client.request("movable")["links"] == DETOUR


def test_a_link_and_a_switch_are_drained_under_traffic(bed):
    bed.admit(asked("path", "h4", 1, reverse_mbps=1))
    bed.admit(asked("picky", "h2", 1, avoid={"links": [["s3", "s1"]]}))
    bed.admit(asked("chain", "h5", 1, chain=["firewall"]))
    streams = [Stream("h1", [host]) for host in ("h2", "h4", "h5")] + [Stream("h4", ["h1"])]
    with lossless(bed, streams):
        foreseen = bed.client.drain_link("s2", "s1", dry_run=True)
        assert not any(link["closed"] for link in bed.client.topology()["links"])
        assert foreseen.pop("dry_run") and bed.client.drain_link("s2", "s1") == foreseen
        assert [stuck["id"] for stuck in foreseen["stuck"]] == ["picky"]
        assert bed.client.request("path")["links"] == [*DETOUR, ["s2", "s4"]]
        assert "picky stays" in bed.sluice("drain", "s1", "s2", status=3)
        bed.client.reopen_link("s1", "s2")
        assert "Would move path" in bed.sluice("drain", "s3", "--dry-run")
        assert not bed.client.drain_switch("s3")["stuck"]
        assert "s3" not in bed.entries()
        bed.client.reopen_switch("s3")
    assert bed.client.events("path")["events"][-1]["message"].endswith("s3 is drained")
    for path in "links/s1/s4", "links/s1/x", "switches/x":
        assert bed.client.send("POST", f"/v1/{path}/drain")[0] == 404


def test_everything_outlasts_a_crash_and_a_missed_start_is_made_up(bed):
    with subprocess.Popen(
        [*SLUICE, "events", "--follow", "--json", "--limit=1", f"--url={bed.controller.url}"],
        stdout=subprocess.PIPE,
    ) as follower:
        try:
            follower.stdout.readline()
            bed.client.drain_link("s1", "s2")
            later = bed.client.submit(asked("later", "h3", start_at=time.time() + 3600, priority=2))
            start = time.time() + 1
            bed.client.submit(asked("missed", "h2", 1, start_at=start, duration_s=600))
            bed.controller.kill()
            wait_for(lambda: time.time() > start, 5, "the start to pass")
            bed.controller.start()
            events = map(json.loads, follower.stdout)
            assert next(e for e in events if e["kind"] == "started")["request"] == "missed"
        finally:
            follower.terminate()
    assert bed.client.request("missed")["links"] == DETOUR
    assert bed.client.request("later") == later
    assert kinds(bed, "missed") == ["scheduled", "started"]
    assert "It has carried 0 bytes" in bed.sluice("events", "missed")
    bed.client.reopen_link("s1", "s2")


def test_a_tree_and_a_chain_start_on_time(bed):
    window = {"mbps": 1, "start_at": time.time() + 4, "duration_s": 600}
    group = bed.client.submit(asked("tree", "h2", **window) | {"destinations": ["h2", "h3"]})[
        "group"
    ]
    bed.client.submit(asked("chain", "h4", chain=["firewall"], **window))
    assert not (bed.entries() or bed.client.instances())
    wait_for(lambda: len(list(bed.client.requests("active"))) == 2, 30, "both to start")
    with lossless(bed, [Stream("h1", ["h2", "h3"], group), Stream("h1", ["h4"])]):
        assert bed.client.trace("chain")["functions"] == ["firewall"]
