"""The same requests with priorities, simulated and on real switches."""

import random

import pytest

from sluice import simulate

NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3, 4)],
    "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": 100} for a, b in ("12", "23", "34", "41", "13")],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3, 4)],
}
pytestmark = pytest.mark.lab(NETWORK)


def fate(decision):
    return decision["state"], decision.get("links"), decision.get("reason", {}).get("code")


def test_every_request_ends_up_where_the_simulator_says(bed):
    rng, requests = random.Random(7), []
    for number in range(220):
        source, target = rng.sample(["h1", "h2", "h3", "h4"], 2)
        terms = {"mbps": rng.randint(1, 12), "priority": rng.choice([0, 0, 0, 1, 4])}
        match = {"protocol": "udp", "dst_port": 1 + number}
        requests.append(
            {
                "id": f"r{number}",
                "source": source,
                "destinations": [target],
                "match": match,
                **terms,
            }
        )
    for request in requests[:180]:
        bed.client.submit(request)
    bed.client.submit_batch(requests[180:])
    simulated = simulate(bed.network, requests)
    live = {decision["id"]: fate(decision) for decision in bed.client.requests()}
    assert live == {decision["id"]: fate(decision) for decision in simulated.decisions()}
    assert len(simulated.preempted) > 10
