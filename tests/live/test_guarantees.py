"""What each class of traffic gets on a wire that is booked to 100%."""

import json
import subprocess

import pytest

from mininet_topos.probe import Receiver, Sender
from tests.live.harness import Testbed
from tests.live.neighbours import ADDRESS, BURSTS, SINK, SMALLEST, book, stream, wire
from tests.waiting import wait_for

EXPRESS = {"mbps": 2, "max_delay_ms": 5}
pytestmark = pytest.mark.lab(wire(10), "--best-effort")


@pytest.fixture
def bed(shared_bed):
    """The rules for best effort stay, so the switches are never empty."""
    yield shared_bed
    shared_bed.release_all()


def test_a_flood_takes_nothing_that_is_reserved_and_gets_what_is_unused(bed):
    book(bed, {"mbps": 4}, {"mbps": 4, "reverse_mbps": 0.5}, {"mbps": 2})
    with Receiver(bed.lab, SINK, 5002) as flooded:
        lost, _ = stream(bed, 4, 4, h4={"mbps": 30, "size": 1472})
        assert lost < 0.001
        assert flooded.finish().mbps >= 0.8 * 6

    def tcp_rate():
        serve = bed.lab.command(SINK, ["timeout", "60", "iperf3", "--server", "--one-off"])
        with subprocess.Popen(serve, stdout=subprocess.DEVNULL):
            wait_for(lambda: ":5201" in bed.run(SINK, "ss", "-ltn").stdout, what="iperf3")
            report = json.loads(bed.run("h2", "iperf3", "-c", ADDRESS, "-t5", "-O1", "-J").stdout)
        return report["end"]["sum_received"]["bits_per_second"]

    with (
        Sender(bed.lab, "h4", ADDRESS, 5002, 30, 60, 1472),
        Sender(bed.lab, "h1", ADDRESS, 5002, 4, 60),
        Sender(bed.lab, "h3", ADDRESS, 5002, 2, 60),
    ):
        # The switch runs in userspace, so other tests can take its CPU and cost TCP a timeout.
        # Without the queues, no try comes near.
        assert any(tcp_rate() >= 0.85 * 4e6 for _ in range(3))
    assert bed.client.health()["links"] == 1


def test_a_request_with_a_delay_bound_loses_nothing_beside_bursts(bed):
    book(bed, EXPRESS, {"mbps": 4}, {"mbps": 4})
    assert stream(bed, 2, 5, h2=BURSTS, h3=BURSTS)[0] < 0.001


def test_a_bound_that_other_bounded_requests_break_gives_a_fault_while_they_burst(bed):
    loose, bursts = {"mbps": 4, "max_delay_ms": 250}, {"mbps": 4, "together": 80, "seconds": 60}
    book(bed, {"id": "tight", "mbps": 2, "max_delay_ms": 5}, loose, loose)

    with (
        Sender(bed.lab, "h2", ADDRESS, 5002, **bursts),
        Sender(bed.lab, "h3", ADDRESS, 5002, **bursts),
    ):
        (fault,) = wait_for(lambda: bed.client.request("tight").get("faults"), 30)
        assert fault["code"] == "delay"
        assert [finding["code"] for finding in bed.client.diagnosis()] == ["delay"]
    wait_for(lambda: "faults" not in bed.client.request("tight"), 30)


def test_burst_ms_is_how_much_a_meter_passes_at_once(bed):
    book(bed, {"mbps": 4, "burst_ms": 40}, {"mbps": 6})
    passed = {}
    for host in ("h1", "h2"):
        with Receiver(bed.lab, SINK, 5001) as receiver:
            Sender(bed.lab, host, ADDRESS, 5001, 0.8, 1, size=958, together=100).finish()
            passed[host] = receiver.finish().count
    assert 20 <= passed["h1"] < passed["h2"] == 100


@pytest.mark.parametrize(
    ("terms", "headroom"), [({"max_delay_ms": 5}, 0), ({}, 0.29)], ids=["max_delay_ms", "headroom"]
)
def test_small_frames_on_a_wire_that_counts_its_framing(tmp_path, terms, headroom):
    half = round(1.5 * (1 - headroom), 3)
    with Testbed(wire(3, headroom), tmp_path, overhead=24) as bed:
        book(bed, {"mbps": half, **terms}, {"mbps": half})
        with Receiver(bed.lab, SINK, 5002) as neighbour:
            lost, _ = stream(bed, half, 6, h2={"mbps": half, "size": SMALLEST, "together": 8})
            overloaded = neighbour.finish().mbps < 0.9 * half
    assert lost < 0.001
    assert overloaded == (headroom == 0)
