"""The load history, over real channels to switches that are a few lines each, in virtual time."""

import struct
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from netmodel.network import Network
from ryu_apps.core.loop import Future, Loop
from ryu_apps.core.topology import Features, Topology
from ryu_apps.observe.link_load import KEPT_S, LinkLoad
from ryu_apps.openflow.channel import OpenFlowChannel

ERROR, MULTIPART, BARRIER = 1, 18, 20
PORT_STATS = 4


class Switch:
    """Its port 1 sends 8 Mbit/s and receives 4."""

    def __init__(self, world, name):
        self.world, self.name, self.mood, self.asked, self.zero_at = world, name, "fine", 0, 0
        self.busy = Future()
        self.busy.set(None)
        self.connect()

    def connect(self):
        datapath = Mock(address=("127.0.0.1", 1), ports={}, socket=Mock(sendall=self.hear))
        self.channel = OpenFlowChannel(self.world.loop, self.name, datapath, Mock())
        self.world.channels[self.name] = self.channel

    def hear(self, message):
        self.world.loop.spawn(self.answer(message[1], int.from_bytes(message[4:8])))

    async def answer(self, kind, xid):
        self.asked += kind == MULTIPART
        await self.busy
        if self.mood == "dead":
            return
        if kind == BARRIER:
            self.channel.take(kind + 1, xid, bytes(8))
        elif self.mood == "refuses":
            self.channel.take(ERROR, xid, bytes(8) + struct.pack("!HH", 1, 2))
        elif self.mood != "mute":
            if self.mood == "slow":
                await self.world.loop.sleep(10)
            if self.mood == "busy":  # and it answers nothing else meanwhile
                self.busy = self.world.loop.sleep(15)
                await self.busy
            count = int((self.world.time - self.zero_at) * 500_000)
            counts = [2**64 - 1] * 2 if self.mood == "counts nothing" else [count, 2 * count]
            reply = struct.pack("!8xH6xI20xQQ72x", PORT_STATS, 1, *counts)
            self.channel.take(kind + 1, xid, reply)


class World:
    def __init__(self, count=2):
        self.time, self.channels = 0.0, {}
        self.loop, topology = Loop(lambda: self.time, lambda: None), Topology(Network())
        self.switches = [Switch(self, f"s{n}") for n in range(count)]
        for n in range(count):
            topology.switch_up(f"s{n}", n, Features(), {})
            topology.wiring.ports[f"s{n}", f"s{n ^ 1}"] = 1
        ledger = SimpleNamespace(usage=lambda *_: (3000, 0))
        self.load = LinkLoad(Mock(loop=self.loop, topology=topology, ledger=ledger), self.channels)

    def run(self, seconds):
        """The rates measured from s0 to s1 meanwhile."""
        began = self.time
        while self.time < began + seconds:
            self.time += 0.25 * bool(self.loop.turn())
        samples = self.load.samples(("s0", "s1"))
        return [s.measured_mbps and round(s.measured_mbps, 3) for s in samples if s.at >= began]


def test_it_keeps_ten_minutes():
    world = World()
    assert world.run(20) == [None, 8, 8, 8]
    world.run(2 * KEPT_S)
    samples = world.load.samples(("s0", "s1"))
    assert samples[-1].at - samples[0].at == KEPT_S
    assert {s.booked_mbps for s in samples} == {3}


def test_a_reset_or_a_reconnection_gives_no_false_rate():
    world = World()
    world.run(20)
    near, far = world.switches
    far.mood = "refuses"
    world.run(10)
    near.zero_at = world.time
    assert world.run(10) == [None, 8]
    near.channel.close()
    near.connect()
    near.zero_at = -1e6
    assert world.run(10) == [None, 8]


@pytest.mark.parametrize("mood", ["refuses", "mute", "slow", "busy", "counts nothing"])
def test_the_far_end_stands_in_for_a_switch_that_stays_connected(mood):
    world = World()
    near = world.switches[0]
    near.mood = mood
    assert world.run(150)[-5:] == [4] * 5
    assert not near.channel.closed.done
    assert near.asked <= 4 or mood == "counts nothing"
    near.mood = "fine"
    assert world.run(500)[-1] == 8


@pytest.mark.parametrize("mood", ["fine", "mute"])
@pytest.mark.parametrize("after_s", range(9, 14))
def test_a_switch_that_falls_silent_is_given_no_longer(mood, after_s):
    world = World()
    near = world.switches[0]
    near.mood = mood
    world.run(after_s + 0.5)
    near.mood = "dead"
    world.run(6.5)
    assert near.channel.closed.done


def test_a_large_network_takes_turns():
    world = World(300)
    world.run(12.5)
    assert [switch.asked for switch in world.switches] == [2] * 300
    assert world.load.interval_s == 6
