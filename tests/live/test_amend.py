"""Changes to requests that carry traffic."""

import subprocess
import sys

import pytest

from sluice.client import ApiError
from tests.live.harness import full_disk
from tests.waiting import wait_for

NETWORK = {
    "switches": [{"name": f"s{n}", "tcam": 3} for n in (1, 2, 3)],
    "links": [
        {"a": "s1", "b": "s2", "mbps": 10},
        {"a": "s1", "b": "s3", "mbps": 50},
        {"a": "s3", "b": "s2", "mbps": 50},
    ],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
}
RECEIVE = """
import socket, sys
s = socket.socket(type=socket.SOCK_DGRAM)
s.bind(("", 5000)); s.settimeout(10)
s.setsockopt(0, socket.IP_ADD_MEMBERSHIP, b"".join(map(socket.inet_aton, sys.argv[1:])))
print(flush=True)
while (data := s.recv(99)) != b"end": print(int(data), flush=True)
"""
SEND = """
import select, socket, sys
s = socket.socket(type=socket.SOCK_DGRAM)
s.setsockopt(0, socket.IP_MULTICAST_IF, socket.inet_aton(sys.argv[2]))
for n in range(2000):
    s.sendto(b"%d" % n, (sys.argv[1], 5000))
    if select.select([0], [], [], 0.005)[0]: break
s.sendto(b"end", (sys.argv[1], 5000)); print(n + 1)
"""
pytestmark = pytest.mark.lab(NETWORK)


def submit(bed, *destinations, **terms):
    request = {"id": "r", "source": "h1", "destinations": list(destinations), "mbps": 5}
    return bed.admit(request | terms)


def test_a_rate_stays_moves_or_is_refused(bed):
    links = submit(bed, "h2", duration_s=99)["links"]
    assert bed.client.amend("r", {"mbps": 10})["links"] == links
    assert "rate=10000" in bed.ofctl("s1", "dump-meters")
    moved = bed.client.amend("r", {"mbps": 40, "reverse_mbps": 1, "duration_s": None})
    assert moved["links"] == [["s1", "s3"], ["s3", "s2"]]
    assert "expires_at" not in moved
    booked = bed.bookings()
    assert "not changed" in bed.sluice("request", "set", "r", "--mbps=60", status=3)
    bed.client.amend("r", {"mbps": 1}, dry_run=True)
    with pytest.raises(ApiError, match="destinations"):
        bed.client.amend("r", {"destinations": ["h3"]})
    assert (bed.bookings(), bed.entries()) == (booked, moved["entries"])
    assert bed.client.request("r")["request"] == moved["request"]


def test_a_receiver_that_stays_gets_each_packet_once(bed):
    group = submit(bed, "h2", "h3")["group"]
    ips = {host["name"]: host["ip"] for host in bed.client.topology()["hosts"]}

    def start(host, script):
        argv = bed.lab.command(host, [sys.executable, "-c", script, group, ips[host]])
        return subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    with start("h2", RECEIVE) as receiver:
        receiver.stdout.readline()
        with start("h1", SEND) as sender:
            got = []
            for change in [{"destinations": d} for d in (["h2"], ["h2", "h3"], ["h2"])]:
                got += [int(receiver.stdout.readline()) for _ in range(40)]
                view = bed.client.amend("r", change)
                assert (view["group"], view["entries"]) == (group, bed.entries())
                assert view["request"]["destinations"] == change["destinations"]
            sent = int(sender.communicate()[0])
        got += map(int, receiver.stdout)
    assert sorted(got) == list(range(sent))


def test_a_new_duration_ends_the_request_for_good(bed):
    submit(bed, "h2")
    bed.client.amend("r", {"duration_s": 0.1})
    wait_for(lambda: bed.client.request("r")["state"] == "released", 5, "the expiry")
    assert bed.client.amend("r", {"mbps": 1})["reason"]["code"] == "conflict"


def test_full_tables_do_not_stop_a_request_from_shrinking(bed):
    submit(bed, "h2", "h3")
    for port in (1, 2):
        submit(bed, "h2", id=f"f{port}", mbps=1, match={"protocol": "udp", "dst_port": port})
    assert bed.entries()["s1"] == 3
    for change in ({"mbps": 1}, {"destinations": ["h3"]}):
        assert "reason" not in bed.client.amend("r", change)
    assert "rate=5000" not in bed.ofctl("s1", "dump-meters")


def test_a_protected_request_keeps_its_backup(bed):
    before = submit(bed, "h2", protect=True)
    after = bed.client.amend("r", {"mbps": 8})
    assert (after["request"]["mbps"], after["backup_links"]) == (8, before["backup_links"])
    assert bed.client.amend("r", {"mbps": 20})["reason"]["code"] == "bandwidth"


def test_a_change_survives_a_restart(bed):
    group = submit(bed, "h2", "h3")["group"]
    changed = bed.client.amend("r", {"mbps": 2, "destinations": ["h3"]})
    bed.controller.kill()
    bed.controller.start()
    bed.wait_discovered()
    view = bed.client.request("r")
    assert (view["request"], view["group"]) == (changed["request"], group)


def test_a_change_that_cannot_be_stored_is_not_made(bed):
    before = submit(bed, "h2")
    booked = bed.bookings()
    with full_disk(bed), pytest.raises(ApiError) as refusal:
        bed.client.amend("r", {"mbps": 40})
    assert refusal.value.status == 503
    assert bed.client.request("r") == before
    assert (bed.bookings(), bed.entries()) == (booked, before["entries"])


def test_a_change_that_a_switch_refuses_is_undone(bed):
    before = submit(bed, "h2")
    booked = bed.bookings()
    for port in (1, 2, 3):
        bed.ofctl("s3", "add-flow", f"cookie=7,udp,udp_dst={port},actions=drop")
    try:
        assert bed.client.amend("r", {"mbps": 40})["reason"]["code"] == "tcam"
    finally:
        bed.ofctl("s3", "del-flows", "cookie=7/-1")
    assert bed.client.request("r") == before
    assert (bed.bookings(), bed.entries()) == (booked, before["entries"])
    assert "rate=5000" in bed.ofctl("s1", "dump-meters")


def test_a_degraded_request_returns_with_its_new_rate(bed):
    submit(bed, "h2")
    bed.lab.set_link("s2", "h2", up=False)
    try:
        wait_for(lambda: bed.client.request("r")["state"] == "degraded", 10, "it to degrade")
        assert bed.client.amend("r", {"mbps": 30})["request"]["mbps"] == 30
    finally:
        bed.lab.set_link("s2", "h2", up=True)
    wait_for(lambda: bed.client.request("r")["state"] == "active", 10, "it to return")
    assert "rate=30000" in bed.ofctl("s1", "dump-meters")


def test_the_command_tells_a_change_from_a_refusal_while_a_request_has_no_room(bed):
    submit(bed, "h2", mbps=40)
    bed.lab.set_link("s1", "s3", up=False)
    try:
        wait_for(lambda: bed.client.request("r")["state"] == "degraded", 10, "it to degrade")
        for mbps in 30, 35, 20:
            assert "not changed" not in bed.sluice("request", "set", "r", f"--mbps={mbps}")
            assert bed.client.request("r")["request"]["mbps"] == mbps
        bed.admit({"id": "back", "source": "h2", "destinations": ["h1"], "mbps": 1})
        assert bed.client.amend("r", {"reverse_mbps": 1})["refused"]
        assert "not changed" in bed.sluice("request", "set", "r", "--reverse-mbps=1", status=3)
    finally:
        bed.lab.set_link("s1", "s3", up=True)
    wait_for(lambda: bed.client.request("r")["state"] == "active", 10, "it to return")


def test_the_command_adds_and_removes_receivers(bed):
    submit(bed, "h2", group="239.1.1.1")
    bed.sluice("request", "set", "r", "--add=h3", "--remove=h2")
    assert bed.client.trace("r")["delivered"] == ["h3"]
