"""What the controller cannot see is not down: traffic outlasts faults that are not in its way."""

import time
from contextlib import contextmanager

import pytest

from tests.live.cuts import cut
from tests.live.outages import SQUARE, THROUGH_NAT, download
from tests.live.processes import agent_of, runs, stopped
from tests.live.streams import Stream, lossless
from tests.waiting import wait_for

#: Shorter than the outages, so that a chain which is wrongly degraded loses its NAT.
HOLD_DOWN_S = 6
pytestmark = pytest.mark.lab(SQUARE, f"--hold-down-s={HOLD_DOWN_S}", relayed=True)


@pytest.fixture
def bed(bed):
    bed.admit(THROUGH_NAT)
    return bed


def wait_until(bed, state):
    wait_for(lambda: bed.client.request("download")["state"] == state, 20, f"it to be {state}")


@contextmanager
def nothing_lost(bed):
    """The download, and streams from and to h2, whose switch also has the NAT."""
    degraded = bed.metric("repairs_total", kind="degraded")
    streams = Stream("h2", ["h4"]), Stream("h1", ["h2"])
    for source, targets, _ in streams:
        ends = {"source": source, "destinations": targets}
        assert bed.client.submit(ends | {"mbps": 5, "match": {"protocol": "udp"}})["links"]
    with lossless(bed, streams), download(bed):
        yield
    assert bed.metric("repairs_total", kind="degraded") == degraded


@contextmanager
def reconnecting(bed, switches):
    """Waits, after the block, until some switches have connected anew and all is up."""
    earlier = len(bed.relay.handshakes)
    yield
    dpids = {bed.network.dpids[switch] for switch in switches}
    wait_for(lambda: dpids <= set(bed.relay.handshakes[earlier:]), 30, "the switches to reconnect")
    bed.wait_discovered()
    assert "Error in the datapath" not in bed.controller.log


def test_nothing_is_lost_while_every_channel_is_cut(bed):
    with nothing_lost(bed), reconnecting(bed, bed.switches), bed.relay.cut():
        time.sleep(4)


def test_nothing_is_lost_while_the_controller_stands_still(bed):
    with nothing_lost(bed), reconnecting(bed, bed.switches), stopped(bed.controller.process.pid):
        time.sleep(25)


def test_nothing_is_lost_while_one_channel_is_silent(bed):
    with nothing_lost(bed), reconnecting(bed, ["s2"]), bed.relay.muted(bed.network.dpids["s2"]):
        time.sleep(15)


def test_a_download_outlasts_a_flap_of_the_clients_link(bed):
    with download(bed):
        with cut(bed, ("s1", "h1")):
            time.sleep(0.5)
            wait_until(bed, "degraded")
        wait_until(bed, "active")


def test_a_download_outlasts_a_stall_of_the_agent(bed):
    (nat,) = bed.client.instances()
    with nothing_lost(bed):
        with stopped(agent_of(nat)):
            time.sleep(3)
            wait_for(lambda: not bed.client.health()["servers"], 10, "the agent to be missed")
        bed.wait_discovered()


def test_a_chain_gives_its_instances_up_after_the_hold_down_and_returns_later(bed):
    (nat,) = bed.client.instances()
    began = time.monotonic()
    with cut(bed, ("s1", "h1")):
        wait_until(bed, "degraded")
        wait_for(lambda: not runs(nat["pid"]), HOLD_DOWN_S + 20, "the NAT to stop")
        assert time.monotonic() - began >= HOLD_DOWN_S
        assert bed.client.request("download")["state"] == "degraded"
        bed.assert_empty()
    wait_until(bed, "active")
    wait_for(lambda: bed.client.trace("download")["ok"], 20, "its rules")
    with download(bed):
        pass
