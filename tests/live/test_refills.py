"""Open vSwitch fills a meter's bucket at each change, yet no client gets more than its rate."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mininet_topos.probe import Receiver, Sender
from sluice.client import Client
from tests.live.harness import Testbed
from tests.live.neighbours import ADDRESS, SINK, stream, wire
from tests.waiting import wait_for

GREEDY = {"source": "h2", "destinations": [SINK], "mbps": 1, "burst_ms": 10_000}


@pytest.fixture(scope="module")
def shared_bed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refills")
    (folder / "tenants.yaml").write_text("tenants: [{name: t, token_file: tenant, max_mbps: 1}]")
    for name in "tenant", "operator":
        (folder / name).write_text(name * 8)
    flags = f"--tenants={folder}/tenants.yaml", f"--token-file={folder}/operator"
    bed = Testbed(wire(10, buffer_ms=1300), folder, *flags)
    bed.client, bed.tenant = (
        Client(bed.controller.url, token=n * 8) for n in ("operator", "tenant")
    )
    with bed:
        yield bed


def flap(client, number):
    client.amend("r0", {"mbps": (1, 0.999)[number % 2]})


def churn(client, number):
    client.release(f"r{number - 1}")
    wait_for(lambda: client.submit(GREEDY | {"id": f"r{number}"})["state"] == "active", 30)


def meter(bed):
    (found,) = (m for m in bed.client.flows("s1")["meters"] if m["mbps"] <= 1)
    return found


@pytest.mark.parametrize("trick", [flap, churn])
def test_a_flood_gets_about_its_rate_and_its_neighbour_loses_nothing(bed, trick):
    bed.admit({"source": "h1", "destinations": [SINK], "mbps": 8})
    assert bed.tenant.submit(GREEDY | {"id": "r0"})["state"] == "active"
    over = threading.Event()

    def five_a_second():
        for number in range(1, 200):
            trick(bed.tenant, number)
            if over.wait(0.2):
                break
        return number

    with Sender(bed.lab, "h2", ADDRESS, 5002, 11, 60), ThreadPoolExecutor(1) as pool:
        wait_for(lambda: meter(bed)["dropped_packets"] > 1000, 30, "its first burst to be spent")
        calls = pool.submit(five_a_second)
        try:
            with Receiver(bed.lab, SINK, 5002) as flooded:
                lost, _ = stream(bed, 7.5, 5)
                got_mbps = flooded.finish().mbps
        finally:
            over.set()
    assert calls.result() >= 4 and lost < 0.001 and got_mbps < 1.1
    assert trick is churn or got_mbps > 0.85


def test_a_meter_is_as_deep_as_ever_once_its_sender_has_rested(bed):
    bed.admit({"id": "r", "source": "h3", "destinations": [SINK], "mbps": 0.5})
    with Sender(bed.lab, "h3", ADDRESS, 5002, 5, 60):
        wait_for(lambda: meter(bed)["dropped_packets"], 30, "drops")
        bed.client.amend("r", {"mbps": 1})
        assert meter(bed)["burst_kbit"] < 250
    wait_for(
        lambda: re.search(r"burst_size=250\b", bed.ofctl("s1", "dump-meters")), 30, "the bucket"
    )
