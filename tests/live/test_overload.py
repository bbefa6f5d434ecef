"""A large batch, or a slow switch, costs time and nothing else."""

from collections import Counter

import pytest

NETWORK = {
    "switches": [{"name": name, "tcam": 20_000} for name in ("s1", "s2")],
    "links": [{"a": "s1", "b": "s2", "mbps": 1000}],
}
pytestmark = pytest.mark.lab(NETWORK, relayed=True)


@pytest.fixture
def bed(shared_bed):
    """The tests leave their requests in place, since releasing them would take the longest."""
    shared_bed.client.timeout_s = 200
    return shared_bed


def assert_all_admitted(bed, protocol, count):
    ends = {"source": "h1", "destinations": ["h2"], "mbps": 0.1, "reverse_mbps": 0.1}
    batch = [ends | {"match": {"protocol": protocol, "dst_port": 1 + n}} for n in range(count)]
    before, handshakes = Counter(bed.entries()), len(bed.relay.handshakes)
    decisions = bed.client.submit_batch(batch)["decisions"]
    assert [d for d in decisions if d["state"] != "active"][:1] == []
    assert len(decisions) == count
    assert bed.entries() == sum((Counter(d["entries"]) for d in decisions), before)
    assert bed.client.health()["switches"] == len(bed.switches)
    assert len(bed.relay.handshakes) == handshakes, "a switch had to reconnect"


def test_a_switch_that_takes_5_ms_a_flow_mod_gets_a_batch_of_800(bed):
    with bed.relay.slowed(bed.network.dpids["s2"], 0.005):
        assert_all_admitted(bed, "tcp", 800)


def test_a_batch_of_6000_between_two_hosts_is_admitted(bed):
    assert_all_admitted(bed, "udp", 6000)
