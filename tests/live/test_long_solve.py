"""The controller goes on working while a solver decides a batch."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest

SIZE = 6
NETWORK = {
    "switches": [{"name": f"s{n}"} for n in range(1, SIZE + 1)],
    "links": [
        {"a": f"s{a}", "b": f"s{b}", "mbps": 10, "delay_ms": 1}
        for a, b in combinations(range(1, SIZE + 1), 2)
        if b - a != 3
    ],
    "servers": [{"name": f"m{n}", "switch": f"s{n}", "mhz": 1000} for n in (1, 2)],
    "functions": [{"name": "firewall", "mhz": 100}],
}
pytestmark = pytest.mark.lab(NETWORK, "--chain-policy=optimal", "--time-limit-s=3", "--verbose")


def crowd(count):
    """Far more chains than fit."""
    rng = random.Random(1)
    for port in range(1000, 1000 + count):
        source, destination = rng.sample(range(3, SIZE + 1), 2)
        yield {
            "source": f"h{source}",
            "destinations": [f"h{destination}"],
            "mbps": round(rng.uniform(3, 7), 3),
            "max_delay_ms": 4,
            "match": {"protocol": "udp", "dst_port": port},
            "chain": ["firewall"],
        }


def test_the_reply_has_the_solvers_bound(bed):
    batch = bed.client.submit_batch(crowd(2))
    assert [decision["state"] for decision in batch["decisions"]] == ["active"] * 2
    assert batch["proven"]
    assert batch["bound"] == pytest.approx(2)


def test_reads_and_writes_go_on_and_a_stale_plan_is_solved_again(bed):
    client = bed.client
    with ThreadPoolExecutor(1) as pool:
        # The plain request is installed just before the solver begins.
        marker = {"id": "marker", "source": "h1", "destinations": ["h2"], "mbps": 0.1}
        solving = pool.submit(client.submit_batch, [marker, *crowd(400)])
        while not client.health()["requests"]:
            assert not solving.done(), solving.result()
        taken = [
            client.submit({"source": f"h{n}", "destinations": ["h1"], "mbps": 9}) for n in (3, 5)
        ]
        assert [decision["state"] for decision in taken] == ["active"] * 2
        assert client.instances() == [], "the writes waited for the solver"
        reads = 0
        while not solving.done():
            assert all(switch["up"] for switch in client.topology()["switches"])
            reads += client.health()["requests"] == 3
            time.sleep(0.02)
    assert reads >= 10
    admitted = [d for d in solving.result()["decisions"][1:] if d["state"] == "active"]
    assert len(client.instances()) == len(admitted) > 0
    seen = client.topology()
    assert all(max(k["booked_ab_mbps"], k["booked_ba_mbps"]) <= k["mbps"] for k in seen["links"])
    assert bed.entries() == {s["name"]: s["entries"] for s in seen["switches"] if s["entries"]}
    assert "went stale" in bed.controller.log
    assert "disconnected" not in bed.controller.log
