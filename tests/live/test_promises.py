"""What requests are promised, with real packets on links that count their framing."""

import json
import socket
from collections import Counter
from contextlib import ExitStack
from statistics import median

import pytest

from flowrules import numbering
from netmodel.queues import Queue
from tests.live.frames import capture, header, send
from tests.live.streams import Stream, streaming, wait_flowing
from tests.live.test_chains import connect, tcp_server
from tests.live.volleys import (
    LARGEST,
    LINE,
    SMALLEST,
    STRICT,
    Volley,
    beside_express,
    fill_with_strict,
    fire,
    floods,
    to_port,
    whole_bursts,
)
from tests.waiting import wait_for

pytestmark = pytest.mark.lab(LINE, "--best-effort", overhead=24)


@pytest.fixture
def bed(shared_bed):
    """The rules for best effort stay, so the switches are never empty."""
    yield shared_bed
    shared_bed.release_all()
    for host in shared_bed.network.hosts:
        shared_bed.lab.set_link(host.name, host.switch, up=True)
    shared_bed.wait_discovered()


def counts(arrived):
    return {port: len(packets) for port, packets in arrived.items()}


def faults(view):
    return {fault["code"]: fault["message"] for fault in view.get("faults", ())}


def test_a_full_strict_class_loses_nothing_beside_floods(bed):
    admitted, rejected = fill_with_strict(bed)
    assert rejected["reason"]["code"] == "delay"
    assert len(admitted) >= 3
    for _, decision in admitted.values():
        assert len(decision["links"]) >= 3
        assert decision["worst_delay_ms"] <= STRICT["max_delay_ms"]
    for size in SMALLEST, LARGEST:
        sent, arrived = fire(bed, "h6", [*whole_bursts(admitted, size, 0.5), *floods()], 1.5)
        assert 0 < len(arrived.pop(5002)) < sent.pop(5002)
        assert counts(arrived) == sent


def test_strict_packets_overtake_a_standing_express_queue(bed):
    decision, volleys = beside_express(bed)
    assert decision["worst_delay_ms"] <= 5
    sent, arrived = fire(bed, "h5", volleys, 1.5)
    assert len(arrived[5001]) == sent[5001]
    express = arrived[5002] + arrived[5003]
    overtaken = [
        sum(other.sent < packet.sent and other.arrived > packet.arrived for other in express)
        for packet in arrived[5001]
    ]
    assert max(overtaken) >= 40
    queued = [packet for packet, count in zip(arrived[5001], overtaken, strict=True) if count]
    assert median(p.delay_ms for p in queued) < median(p.delay_ms for p in express) / 4


def test_a_long_burst_is_rejected_and_the_one_on_offer_costs_a_neighbour_nothing(bed):
    bed.admit(to_port("h1", "h5", 5001, mbps=5))
    bursty = to_port("h2", "h5", 5002, mbps=4, max_delay_ms=100, burst_ms=10_000)
    rejected = bed.client.submit(bursty)
    assert rejected["reason"]["code"] == "bandwidth"
    burst_ms = rejected["would_fit"]["max_burst_ms"]
    assert bed.client.submit({**bursty, "burst_ms": burst_ms + 10})["state"] == "rejected"
    bed.admit({**bursty, "burst_ms": burst_ms})
    steady = Volley("h1", 5001, [LARGEST] * 8, 0.02)
    sent, arrived = fire(bed, "h5", [steady, Volley("h2", 5002, [LARGEST] * 400, 0.5)], 1.5)
    assert len(arrived[5001]) == sent[5001]
    assert 4000 * burst_ms // (8 * LARGEST) <= len(arrived[5002]) < sent[5002]


@pytest.mark.parametrize(
    "terms", [{}, {"max_delay_ms": 50, "strict_delay": True}], ids=["plain", "strict"]
)
def test_meters_pass_a_short_burst_at_a_high_rate_and_a_jumbo_frame_at_a_low_one(bed, terms):
    bed.admit(to_port("h6", "h8", 5001, mbps=100, burst_ms=0.9, **terms))
    bed.admit(to_port("h6", "h8", 5002, mbps=0.2, **terms))
    volleys = [Volley("h6", 5001, [LARGEST] * 4, 0.02), Volley("h6", 5002, [9014], 0.6)]
    sent, arrived = fire(bed, "h8", volleys, 1.2)
    # The first bucket holds 16 frames, which is less than a busy switch may have to take at once.
    assert len(arrived[5001]) > sent[5001] / 2 > 16
    assert len(arrived[5002]) == sent[5002]


def test_a_multicast_goes_on_without_a_receiver_and_says_so_until_it_returns(bed):
    receivers = ["h5", "h6", "h7"]
    decision = bed.admit({"source": "h1", "destinations": receivers, "mbps": 1})
    name, begun = decision["id"], bed.metric("faults_begun_total", code="unreached")

    def reports():
        """What each place says of the fault."""
        findings = {each["code"]: each["message"] for each in bed.client.diagnosis()}
        views = faults(bed.client.request(name)), faults(bed.client.trace(name)), findings
        return [view.get("unreached") for view in views]

    with streaming(bed, [Stream("h1", receivers, decision["group"])]) as tallies:
        bed.lab.set_link("h6", "s5", up=False)
        wait_for(lambda: all(reports()), what="the fault")
        assert all("h6" in message for message in reports())
        assert bed.client.request(name)["state"] == "active"
        assert "unreached: it does not reach h6" in bed.sluice("request", "show", name)
        assert bed.metric("faults", code="unreached") == 1
        wait_flowing(bed, ["h5", "h7"])
        bed.lab.set_link("h6", "s5", up=True)
        wait_for(lambda: not any(reports()), what="the fault to end")
    assert tallies["h5"].lost == tallies["h7"].lost == 0 < tallies["h6"].lost
    assert bed.metric("faults", code="unreached") == 0
    assert bed.metric("faults_begun_total", code="unreached") == begun + 1
    events = bed.client.events(name)["events"]
    assert [e["kind"] for e in events if e.get("code") == "unreached"] == ["fault", "fault_ended"]


def test_a_balancer_sends_every_new_connection_to_the_backends_that_are_plugged_in(bed):
    terms = {"mbps": 1, "reverse_mbps": 1, "chain": ["load_balancer"]}
    name = bed.admit({"source": "h1", "destinations": ["h3"], **terms})["id"]

    def answers(*backends):
        def served():
            return bed.agents["m1"].status()["instances"][0]["backends"]

        wait_for(lambda: served() == list(backends), what=f"the balancer to have {backends}")
        return Counter(answer.split()[0] for answer in connect(bed, "h1", "h3", times=6))

    with ExitStack() as stack:
        for host in "h4", "h5", "h7":
            stack.enter_context(tcp_server(bed, host))
        bed.lab.set_link("h5", "s2", up=False)
        wait_for(lambda: "h5" in faults(bed.client.request(name)).get("unreached", ""))
        assert answers("h4", "h7") == {"h4": 3, "h7": 3}
        bed.lab.set_link("h5", "s2", up=True)
        wait_for(lambda: not faults(bed.client.request(name)), what="the fault to end")
        assert answers("h4", "h5", "h7") == {"h4": 2, "h5": 2, "h7": 2}


def kilobytes_by_class(bed):
    """What the strict, express and reserved queues have sent, on each link from h1 to h7."""
    totals = {}
    for switch, peer in ("s1", "s2"), ("s2", "h7"):
        shown = ["tc", "-s", "-j", "qdisc", "show", "dev", bed.lab.interface(switch, peer)]
        queues = {q.get("parent"): q["bytes"] for q in json.loads(bed.output(switch, *shown))}
        for name, queue in ("strict", "1:5"), ("express", "1:3"), ("reserved", "1:2"):
            totals[name, peer] = queues[queue] / 1000
    return totals


@pytest.mark.parametrize("reserved", [False, True], ids=["best effort", "reserved"])
def test_a_forged_source_address_gains_no_class(bed, reserved):
    if reserved:
        bed.admit({"source": "h1", "destinations": ["h7"], "mbps": 5})
    own, sink = (
        bed.output(host, "ip", "-br", "link", "show", f"{host}-eth0").split()[2].replace(":", "")
        for host in ("h1", "h7")
    )
    forged = [numbering.class_mac(q).replace(":", "") for q in (Queue.STRICT, Queue.EXPRESS)]
    ends = b"".join(socket.inet_aton(bed.network.addresses[host]) for host in ("h1", "h7"))
    ipv4 = "450003da0000000040fd0000" + ends.hex()
    before = kilobytes_by_class(bed)
    with capture(bed.lab, "h7") as seen:
        send(bed.lab, "h1", *((header(sink, mac, "0800") + ipv4, 30, 1) for mac in (*forged, own)))
    assert len(seen) == (90 if reserved else 30)
    gained = {key for key, now in kilobytes_by_class(bed).items() if now - before[key] >= 20}
    assert gained == ({("reserved", "s2"), ("reserved", "h7")} if reserved else set())


def test_strict_delay_is_refused_on_a_switch_without_queues(bed):
    request = to_port("h9", "h5", 5001, **STRICT)
    rejected = bed.client.submit(request)
    assert rejected["state"] == "rejected"
    assert "s7" in rejected["reason"]["message"]
    assert "queue" in rejected["reason"]["message"]
    bed.admit({**request, "strict_delay": False})
    bed.admit(to_port("h1", "h5", 5001, **STRICT))
