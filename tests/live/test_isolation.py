"""No work waits behind unrelated work. These tests assert the order of events, not their speed."""

import pytest

from tests.live.cuts import cut
from tests.live.harness import Testbed
from tests.live.slow_work import NETWORK, SOLVER_FLAGS, long_solves, many_starts, slow_start
from tests.waiting import wait_for

LINK = ["s5", "s6"]
pytestmark = pytest.mark.lab(NETWORK)


def admit(bed, source, target, **terms):
    request = {"source": source, "destinations": [target], "mbps": 1, "reverse_mbps": 1}
    return bed.admit(request | terms)


def reaches(bed, source, target):
    return bed.run(source, "ping", "-c1", "-W0.2", bed.network.addresses[target]).returncode == 0


def admit_over_the_link(bed):
    assert admit(bed, "h5", "h6")["links"] == [LINK]


def assert_others_go_first(bed, under_way):
    with cut(bed, LINK):
        wait_for(lambda: reaches(bed, "h5", "h6"), 30, "packets to take another route")
        assert under_way(), "the repair waited"
        admit(bed, "h1", "h2")
        assert under_way(), "a plain request waited"
        admit(bed, "h2", "h6", chain=["firewall"])
        assert under_way(), "a chain waited"


def test_nothing_waits_for_150_chains_to_start(bed):
    admit_over_the_link(bed)
    with many_starts(bed) as under_way:
        assert_others_go_first(bed, under_way)


def test_nothing_waits_for_a_slow_agent_and_its_start_is_reported_as_stuck(bed):
    admit_over_the_link(bed)
    with slow_start(bed) as under_way:
        assert_others_go_first(bed, under_way)
        (stuck,) = wait_for(lambda: bed.client.health()["stuck"], 15, "the start to be stuck")
        assert (stuck["waiting_for"], stuck["count"]) == ("instances", 1)
        assert stuck["seconds"] >= 5
        assert bed.metric("stuck", waiting_for="instances") == 1
    assert bed.client.health()["stuck"] == []
    assert bed.metric("stuck", waiting_for="instances") == 0


def test_nothing_waits_for_two_long_solves(tmp_path):
    with Testbed(NETWORK, tmp_path, *SOLVER_FLAGS) as bed:
        admit_over_the_link(bed)
        with long_solves(bed) as under_way:
            assert_others_go_first(bed, under_way)
