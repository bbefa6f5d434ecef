"""A request that a switch refuses, or does not confirm, leaves nothing behind."""

from contextlib import contextmanager

import pytest

from netmodel.network import SYSTEM_ENTRIES
from tests.live.harness import Testbed
from tests.live.processes import stopped
from tests.live.traffic import pings
from tests.waiting import wait_for

TCAM = 6
NETWORK = {
    "switches": [{"name": name, "tcam": TCAM} for name in ("s1", "s2", "s3")],
    "links": [{"a": "s1", "b": "s2", "mbps": 10}, {"a": "s2", "b": "s3", "mbps": 10}],
    "hosts": [
        {"name": f"h{n}", "switch": f"s{n}", "ip": f"10.0.0.{n}", "mbps": 10} for n in (1, 2, 3)
    ],
}
BOTH_WAYS = {"source": "h1", "destinations": ["h3"], "mbps": 1, "reverse_mbps": 1}
TREE = {"source": "h1", "destinations": ["h2", "h3"], "mbps": 1}
pytestmark = pytest.mark.lab(NETWORK)


@contextmanager
def filled(bed, switch, count):
    """Entries that the controller knows nothing of."""
    for n in range(count):
        bed.ofctl(switch, "add-flow", f"cookie=7,priority=5,in_port={100 + n},actions=drop")
    try:
        yield
    finally:
        bed.ofctl(switch, "del-flows", "cookie=7/-1")


@pytest.mark.parametrize("switch", ["s1", "s2", "s3"])
@pytest.mark.parametrize(("wanted", "room"), [(BOTH_WAYS, 1), (TREE, 0)], ids=["unicast", "tree"])
def test_a_full_table_rolls_everything_back(bed, switch, wanted, room):
    with filled(bed, switch, TCAM - room):
        reason = bed.client.submit(wanted)["reason"]
        assert reason["code"] == "tcam"
        assert reason["message"].startswith(switch)
        assert "TABLE_FULL" in reason["message"]
        assert bed.entries() == {switch: TCAM - room}
    bed.assert_empty()
    assert bed.client.submit(wanted)["state"] == "active"


def test_only_the_refused_part_of_a_batch_is_rolled_back(bed):
    elsewhere = {"source": "h2", "destinations": ["h1"], "mbps": 1}
    with filled(bed, "s2", TCAM - 2):
        batch = bed.client.submit_batch([BOTH_WAYS, TREE, elsewhere])["decisions"]
        assert [decision["state"] for decision in batch] == ["active", "rejected", "rejected"]
        assert {decision["reason"]["code"] for decision in batch[1:]} == {"tcam"}
        assert bed.entries() == {"s1": 2, "s2": TCAM, "s3": 2}
        wait_for(lambda: pings(bed, "h1", "h3"), what="an answer to ping")
        for link in bed.client.topology()["links"]:
            assert (link["booked_ab_mbps"], link["booked_ba_mbps"]) == (1, 1)


def test_a_silent_switch_rolls_everything_back(bed):
    standing = bed.client.submit(BOTH_WAYS)
    booked = bed.bookings()
    with stopped(bed.lab.vswitchd_pid):
        reason = bed.client.submit(TREE)["reason"]
    assert reason["code"] == "switch"
    assert "did not answer" in reason["message"]
    bed.wait_discovered()
    assert bed.bookings() == booked
    assert bed.entries() == standing["entries"]
    wait_for(lambda: pings(bed, "h1", "h3"), what="an answer to ping")
    bed.reset()
    assert bed.client.submit(TREE)["state"] == "active"


def test_a_release_reaches_a_silent_switch_when_it_resumes(bed):
    decision = bed.client.submit(TREE)
    with stopped(bed.lab.vswitchd_pid):
        assert bed.client.release(decision["id"]) == ["s1", "s2", "s3"]
    bed.wait_discovered()
    bed.assert_empty()


def test_capacity_is_the_smaller_of_the_files_and_the_switchs(tmp_path):
    with Testbed(NETWORK, tmp_path) as bed:
        for switch, entries in (("s1", 100), ("s2", 1)):
            bridge = bed.lab.bridge(switch)
            table = bed.run(switch, "ovs-vsctl", "get", "Bridge", bridge, "flow_tables:0").stdout
            limit = f"flow_limit={entries + SYSTEM_ENTRIES}"
            bed.output(switch, "ovs-vsctl", "set", "Flow_Table", table.strip(), limit)
        bed.controller.stop()  # a switch reports its size when it connects
        bed.controller.start()
        bed.wait_discovered()
        assert [switch["tcam"] for switch in bed.client.topology()["switches"]] == [TCAM, 1, TCAM]
        assert bed.client.submit(TREE)["state"] == "active"
        reason = bed.client.submit(BOTH_WAYS, dry_run=True)["reason"]
        assert reason["code"] == "tcam"
        assert "s2" in reason["message"]
