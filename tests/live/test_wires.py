"""The lab's links as wires: rates, queues, parallel cables and tags, under flows added by hand."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager
from itertools import pairwise
from statistics import median

import pytest

from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from netmodel.network import Network
from tests.live.frames import capture, header, send
from tests.waiting import wait_for

MBPS = 4
#: For the 1000 bytes that `send` puts in a frame.
PER_S = MBPS * 125
BEST_EFFORT, RESERVED, EXPRESS = header(), header("0e0000010001"), header("0e0000020081")
BORROWING = header("0e0500030000")
NETWORK = Network.parse(
    {
        "switches": [{"name": "s1"}, {"name": "s2"}],
        "links": [{"a": "s1", "b": "s2", "mbps": MBPS + 2, "cables": [MBPS, 2], "delay_ms": 0}],
        "hosts": [
            {"name": "h1", "switch": "s1", "port": 11},
            {"name": "h2", "switch": "s2", "port": 12},
            {"name": "h3", "switch": "s1", "port": 13},
            {"name": "h4", "switch": "s2", "port": 14},
            {"name": "h5", "switch": "s1", "port": 15, "vlan": 100, "mbps": MBPS},
            {"name": "h6", "switch": "s1", "port": 16},
        ],
    }
)
#: h1 and h2 have the first cable, and h3 and h4 the second.
JOINED = {"s1": [(11, 1), (13, 2), (15, 16)], "s2": [(12, 1), (14, 2)]}


def run(lab, node, *argv, stdin=None):
    return subprocess.check_output(lab.command(node, argv), input=stdin, text=True, timeout=30)


@contextmanager
def wired(state, **options):
    with LabProcess(NETWORK, state, [], **options):
        lab = RunningLab(state)
        for switch, pairs in JOINED.items():
            flows = (f"in_port={a},actions={b}\nin_port={b},actions={a}\n" for a, b in pairs)
            run(lab, switch, "ovs-ofctl", "add-flows", switch, "-", stdin="".join(flows))
        yield lab


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with wired(tmp_path_factory.mktemp("wires")) as running:
        yield running


def carried(lab, source, destination, *streams, **options):
    with capture(lab, destination) as seen:
        send(lab, source, *streams, **options)
    return seen


def of(seen, head):
    return [frame for frame in seen if frame[0] == head]


def frames_per_s(seen):
    """By the median, which a busy machine's stalls do not move."""
    return 10 / median(b[1] - a[1] for a, b in pairwise(seen[::10]))


@pytest.mark.parametrize(
    ("source", "destination", "mbps"),
    [
        ("h1", "h2", MBPS),
        ("h2", "h1", MBPS),
        ("h3", "h4", 2),
        ("h5", "h6", MBPS),
        ("h6", "h5", MBPS),
    ],
    ids=["link", "back", "second cable", "from a host", "to a host"],
)
def test_a_meters_burst_is_queued_whole_and_spread_at_the_rate(lab, source, destination, mbps):
    head = header("0e0000010001", vlan=100 if destination == "h5" else None)
    seen = carried(lab, source, destination, (head, 200, 1))
    assert len(seen) == 200
    assert frames_per_s(seen) == pytest.approx(mbps * 125, rel=0.03)
    _, arrived_at, delay_s = seen[0]  # a stall can delay its arrival, so count from its sending
    assert seen[20][1] - (arrived_at - delay_s) > 15 / (mbps * 125)


def test_best_effort_gets_the_whole_link_and_a_short_queue(lab):
    seen = carried(lab, "h1", "h2", (BEST_EFFORT, 3, PER_S), seconds=1)
    assert frames_per_s(seen) == pytest.approx(PER_S, rel=0.03)
    assert median(delay for *_, delay in seen) < 100 / PER_S


@pytest.mark.parametrize(("low", "high"), [(BEST_EFFORT, RESERVED), (RESERVED, EXPRESS)])
def test_a_flood_costs_the_class_above_nothing(lab, low, high):
    steady = PER_S * 4 // 5
    seen = carried(lab, "h1", "h2", (low, 3, PER_S), (high, 1, steady), seconds=1)
    assert len(of(seen, high)) == steady
    assert len(of(seen, low)) < 3 * PER_S


def test_each_class_overtakes_the_backlog_of_those_below(lab):
    order = [BEST_EFFORT, header(kind="0806"), BORROWING, RESERVED, EXPRESS]
    seen = carried(lab, "h3", "h4", *((head, 40, 1) for head in order))
    last = {head: place for place, (head, *_) in enumerate(seen)}
    assert sorted(last, key=last.get) == order[::-1]


def test_express_keeps_its_delay_beside_reserved_bursts(lab):
    seen = carried(lab, "h1", "h2", (RESERVED, 100, 4), (EXPRESS, 1, 50), seconds=1)
    express, reserved = ([d for *_, d in of(seen, head)] for head in (EXPRESS, RESERVED))
    assert (len(express), len(reserved)) == (50, 400)
    assert median(express) < median(reserved) / 4


@pytest.mark.parametrize("vlan", [None, 7])
def test_frames_go_to_the_classes_that_set_queue_names(lab, vlan):
    classes = {
        "1:1": [{}, {"destination": "02000a000e00"}, {"source": "0e0300010081"}],
        "1:2": [
            {"destination": "0e00ffffff7f"},
            {"source": "0e0000010001", "kind": "0806"},
            {"destination": "0e0000010001", "source": "0e04000100ff"},
        ],
        "1:3": [
            {"destination": "0e0000010080"},
            {"source": "0e00000100ff"},
            {"kind": "88cc"},
        ],
        "1:4": [{"kind": "0806"}],
        "1:5": [{"destination": "0e0400010080"}, {"source": "0e0400000080"}],
        "1:6": [{"destination": "0e0500010000"}, {"source": "0e0500000001"}],
    }

    def counts():
        queues = json.loads(run(lab, "s1", "tc", "-s", "-j", "qdisc", "show", "dev", "s1-eth1"))
        return {queue["parent"]: queue["packets"] for queue in queues if "parent" in queue}

    for name, frames in classes.items():
        expected = counts()
        expected[name] += len(frames)
        send(lab, "h1", *((header(**fields, vlan=vlan), 1, 1) for fields in frames))
        wait_for(lambda expected=expected: counts() == expected, what=f"frames in {name}")


def test_a_backlog_on_one_link_costs_another_nothing(lab):
    with capture(lab, "h4") as slow, capture(lab, "h2") as other:
        send(lab, "h3", (RESERVED, 220, 1), (EXPRESS, 220, 1))
        send(lab, "h1", (RESERVED, 1, 100), seconds=0.25)
    assert (len(slow), len(other)) == (440, 100)


def test_nothing_is_lost_while_the_datapath_waits_for_a_cpu(lab):
    for up in (False, True):  # which must not cost the ports their buffers
        lab.set_link("h1", "s1", up)
    wait_for(lambda: carried(lab, "h1", "h2", (RESERVED, 1, 1)))
    with capture(lab, "h2") as seen:
        os.kill(lab.vswitchd_pid, signal.SIGSTOP)
        try:
            send(lab, "h1", (RESERVED, 220, 1))
        finally:
            os.kill(lab.vswitchd_pid, signal.SIGCONT)
    assert len(seen) == 220


def test_overhead_counts_against_the_rate(tmp_path):
    with wired(tmp_path, overhead=24, datapath="userspace") as lab:
        seen = carried(lab, "h3", "h4", (RESERVED, 220, 1), size=100)
    assert frames_per_s(seen) == pytest.approx(2 * 125_000 / 124, rel=0.05)


def test_a_tagged_host_sends_and_accepts_only_its_own_tag(lab):
    sent = carried(lab, "h5", "h6", (header(), 1, 1), (header(vlan=7), 1, 1), size=1514)
    assert [head for head, *_ in sent] == [header(vlan=100)]
    for vlan, expected in ((None, []), (7, []), (100, [header()])):
        got = carried(lab, "h6", "h5", (header(vlan=vlan), 1, 1), size=1518 if vlan else 1514)
        assert [head for head, *_ in got] == expected


@pytest.mark.parametrize(
    ("ends", "ways"), [(("s1", "s2"), [("h1", "h2"), ("h3", "h4")]), (("h5", "s1"), [("h5", "h6")])]
)
def test_a_cut_takes_every_cable_and_a_tagged_one(lab, ends, ways):
    def passing():
        return [bool(carried(lab, *way, (RESERVED, 1, 1))) for way in ways]

    lab.set_link(*ends, up=False)
    assert not any(passing())
    lab.set_link(*ends, up=True)
    wait_for(lambda: all(passing()))
