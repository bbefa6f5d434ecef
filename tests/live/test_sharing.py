"""Shared entries on switches that enforce a small table."""

import socket
import struct
from itertools import permutations

import pytest

from tests.live.agreement import Expected, check_agreement, in_force
from tests.live.streams import Stream, lossless, wait_flowing
from tests.live.test_hosts import raw, send
from tests.waiting import wait_for

SIZE, TCAM = 8, 160
HOSTS = [f"h{n}" for n in range(1, SIZE + 1)]
NETWORK = {
    "switches": [{"name": f"s{n}", "tcam": TCAM} for n in range(1, SIZE + 1)],
    "links": [{"a": f"s{n}", "b": f"s{n % SIZE + 1}", "mbps": 100} for n in range(1, SIZE + 1)],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}", "mbps": 100} for n in range(1, SIZE + 1)],
}
#: Of the requests that go beyond the labels, a test can afford only a few.
FEW_LABELS = """
from flowrules import numbering
from ryu_apps.framework import App

numbering.MAX_SERIAL = 4


class FewLabels(App):
    pass
"""
pytestmark = pytest.mark.lab(NETWORK, "--policy=shortest")


@pytest.fixture
def bed(bed):
    restart(bed, "--entries=shared")
    return bed


def restart(bed, *flags):
    bed.controller.kill()
    bed.start_controller("--audit-s=0.5", *flags)


def flow(source, target, port=5001, **terms):
    match = {"protocol": "udp", "dst_port": port}
    return {"source": source, "destinations": [target], "mbps": 1, "match": match, **terms}


def agree(bed):
    check_agreement(bed, Expected(in_force(bed.client)))


def test_the_same_tables_hold_several_times_the_requests(bed):
    pairs = list(permutations(HOSTS, 2)) * 24
    offered = [flow(*pair, 5001 + n // 56, mbps=0.2) for n, pair in enumerate(pairs)]
    admitted = {}
    for entries in ("shared", "own"):
        bed.client.submit_batch(offered)
        admitted[entries] = len(in_force(bed.client))
        booked = {switch["name"]: switch["entries"] for switch in bed.client.topology()["switches"]}
        assert bed.entries() == booked and max(booked.values()) == TCAM
        if entries == "shared":
            with lossless(bed, [Stream("h1", ["h5"]), Stream("h7", ["h2"])]):
                assert all(bed.client.trace(r)["ok"] for r in list(in_force(bed.client))[::10])
            bed.reset()
            restart(bed)
    print(f"Requests admitted: {admitted}")
    assert admitted["shared"] >= 3 * admitted["own"]


def test_what_happens_to_one_request_does_not_disturb_another(bed):
    first = bed.admit(flow("h1", "h4", 7))
    kept = bed.admit(flow("h2", "h4"))
    assert (kept["entries"], kept["shared_entries"]) == ({"s2": 1}, {"s3": 1, "s4": 1})
    with lossless(bed, [Stream("h2", ["h4"])]):
        second = bed.admit(flow("h1", "h4", 8))
        assert bed.entries() == {"s1": 2, "s2": 2, "s3": 1, "s4": 1}
        bed.client.amend(second["id"], {"mbps": 5, "reverse_mbps": 2})
        bed.client.release(first["id"])
        bed.run("s1", "ip", "link", "set", cable := bed.lab.interface("s1", "s2"), "down")
        wait_for(lambda: bed.client.request(second["id"]).get("links", [0])[0] == ["s1", "s8"])
        bed.run("s1", "ip", "link", "set", cable, "up")
        bed.wait_discovered()
        assert bed.client.trace(second["id"])["ok"]
        bed.client.release(second["id"])
        agree(bed)
        (meter,) = bed.client.flows("s2")["meters"]
        assert meter["request"] == kept["id"] and meter["packets"]


def test_a_forged_label_is_dropped_and_the_audit_mends_a_shared_entry(bed):
    bed.admit(flow("h1", "h3"))

    def counts():
        flows = [f for switch in ("s1", "s2", "s3") for f in bed.client.flows(switch)["flows"]]
        dropped = sum(f["packets"] for f in flows if f["priority"] == 0)
        return sum(f["packets"] for f in flows if f["owner"] == "shared"), dropped

    (entry,) = (f for f in bed.client.flows("s2")["flows"] if f["owner"] == "shared")
    ends = socket.inet_aton("10.0.0.1") + socket.inet_aton("10.0.0.3")
    packet = struct.pack("!HBBHIBBH", 0x800, 0x45, 0, 20, 0, 64, 253, 0) + ends
    frame, (_, dropped) = raw(entry["match"]["eth_dst"]) + bytes(6) + packet, counts()
    for forger in ("h1", "h2"):
        send(bed, forger, frame, each=50)
    wait_for(lambda: counts()[1] >= dropped + 100, what="the forged frames to be dropped")
    assert counts()[0] == 0
    bed.ofctl("s2", "del-flows", f"cookie={entry['cookie']}/-1")
    wait_for(lambda: bed.entries() == {"s1": 1, "s2": 1, "s3": 1}, what="the audit")


def test_a_restart_into_the_other_kind_of_entries_loses_nothing(bed):
    bed.admit(flow("h1", "h4", reverse_mbps=1))
    bed.admit(flow("h2", "h4", 7))
    bed.admit(flow("h7", "h2", max_delay_ms=50))
    before = bed.entries()
    with lossless(bed, [Stream("h1", ["h4"]), Stream("h7", ["h2"])]):
        for entries, more in (("own", 2), ("shared", 0)):
            restart(bed, f"--entries={entries}")
            wait_for(
                lambda entries=entries, more=more: (
                    {"shared_entries" in v for v in in_force(bed.client).values()}
                    == {entries == "shared"}
                    and sum(bed.entries().values()) == sum(before.values()) + more
                ),
                what=f"{entries} entries",
            )
            wait_flowing(bed, ["h4", "h2"])
            agree(bed)
    assert bed.entries() == before


def test_a_request_beyond_the_labels_is_metered_and_outlasts_a_restart(bed, tmp_path):
    (app := tmp_path / "few_labels.py").write_text(FEW_LABELS)
    restart(bed, f"--app={app}")
    for port in range(4):
        bed.admit(flow("h1", "h2", port + 1))
    beyond = bed.admit(flow("h1", "h3"))
    assert beyond["shared_entries"] == {"s2": 1, "s3": 1}
    with lossless(bed, [Stream("h1", ["h3"])]):
        restart(bed)
        (meter,) = (m for m in bed.client.flows("s1")["meters"] if m["request"] == beyond["id"])
        assert meter["packets"] and meter["id"] > 2**24
        assert bed.client.trace(beyond["id"])["ok"]
