"""What each link has carried lately, by the switches' port counters, beside what was booked."""

from array import array
from collections import defaultdict
from collections.abc import Mapping
from itertools import count
from math import ceil, isnan, nan
from typing import NamedTuple

from netmodel.placement import Arc
from netmodel.units import to_mbps
from ryu_apps.core.core import Core
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.tables import PortBytes, read_port_counters

KEPT_S = 600
#: A round is a second. A switch has its turn every so many, or less often in a large network.
_LEAST_ROUNDS, _SWITCHES_PER_ROUND = 5, 50
#: A switch that is slow to list its ports spends at most a twentieth of its time on that.
_REST = 19
#: One that refuses, or does not answer, is left alone for a time that doubles between these.
_LEAST_PAUSE_S, _LONGEST_PAUSE_S = 10, 3600


class Sample(NamedTuple):
    """One direction of a link, at a time by the steady clock."""

    at: float
    booked_mbps: float
    measured_mbps: float | None


class Ring:
    """The samples of the last `KEPT_S`. They are packed, since there may be a million in all."""

    def __init__(self) -> None:
        self._values = array("d")

    def add(self, sample: Sample) -> None:
        """Keep a sample, and drop those that it makes too old."""
        at, booked, measured = sample
        self._values.extend((at, booked, nan if measured is None else measured))
        while self._values[0] < at - KEPT_S:
            del self._values[:3]

    def samples(self) -> list[Sample]:
        """The oldest first."""
        rows = zip(*(self._values[i::3] for i in range(3)), strict=True)
        return [Sample(at, booked, None if isnan(rate) else rate) for at, booked, rate in rows]


class PortRates:
    """Turns one switch's readings into Mbit/s."""

    def __init__(self) -> None:
        self._connection: object = None
        self._at = 0.0
        self._last: Mapping[int, PortBytes] = {}
        self.sent: dict[int, float] = {}
        self.received: dict[int, float] = {}

    def update(self, connection: object, at: float, counters: Mapping[int, PortBytes]) -> None:
        """A counter gives no rate across a reset, or a new connection, which may hide one."""
        before = self._last if connection is self._connection and at > self._at else {}
        self.sent, self.received = {}, {}
        for port in counters.keys() & before.keys():
            columns = zip((self.sent, self.received), before[port], counters[port], strict=True)
            for rates, old, new in columns:
                if old is not None and new is not None and new >= old:
                    rates[port] = (new - old) * 8 / (at - self._at) / 1e6
        self._connection, self._at, self._last = connection, at, counters


class LinkLoad:
    """Reads the switches in turn. Where one gives no figure, the far end's count stands in."""

    def __init__(self, core: Core, channels: Mapping[str, OpenFlowChannel]) -> None:
        self._core, self._loop, self._channels = core, core.loop, channels
        self._rings: dict[Arc, Ring] = defaultdict(Ring)
        self._rates: dict[str, PortRates] = defaultdict(PortRates)
        self._next_at: dict[str, float] = {}
        self._pauses_s: dict[str, float] = {}
        self._rounds = count()
        self._revision, self._neighbours = -1, dict[str, list[str]]()
        self._loop.every(1, self._round, bulk=True)

    @property
    def interval_s(self) -> int:
        """The time between two samples."""
        return max(_LEAST_ROUNDS, ceil(len(self._core.topology.switches) / _SWITCHES_PER_ROUND))

    def samples(self, arc: Arc) -> list[Sample]:
        """Those of one direction, the oldest first."""
        return self._rings[arc].samples() if arc in self._rings else []

    def rates(self, arc: Arc) -> tuple[float | None, float | None]:
        """The Mbit/s that one end has sent lately, and that the other has received, if they say."""
        (near, far), ports = arc, self._core.topology.wiring.ports
        sent = self._rates[near].sent.get(ports.get((near, far), 0))
        return sent, self._rates[far].received.get(ports.get((far, near), 0))

    async def _round(self) -> None:
        topology, shifts = self._core.topology, self.interval_s
        if self._revision != topology.revision:
            self._revision, self._neighbours = topology.revision, defaultdict(list)
            for a, b in topology.wiring.ports:
                self._neighbours[a].append(b)
        for name in list(topology.switches)[next(self._rounds) % shifts :: shifts]:
            if name in self._neighbours:
                self._loop.spawn(self._take_turn(name))

    async def _take_turn(self, name: str) -> None:
        loop, topology, rates = self._loop, self._core.topology, self._rates[name]
        channel = self._channels.get(name) if topology.switch_is_up(name) else None
        if channel and loop.now >= self._next_at.get(name, 0):
            counters = await self._read(channel)
            rates.update(channel, loop.steady(), counters)
        else:
            rates.sent, rates.received = {}, {}
        for far in self._neighbours.get(name, ()):
            sent, received = self.rates((name, far))
            measured = received if sent is None else sent
            booked = to_mbps(self._core.ledger.usage("link", name, far)[0])
            self._rings[name, far].add(Sample(loop.steady(), booked, measured))

    async def _read(self, channel: OpenFlowChannel) -> dict[int, PortBytes]:
        name, began = channel.name, self._loop.now
        self._next_at[name] = began + _LONGEST_PAUSE_S  # one question at a time
        if counters := await read_port_counters(channel):
            self._pauses_s.pop(name, None)
        else:
            doubled = 2 * self._pauses_s.get(name, 0)
            self._pauses_s[name] = min(max(doubled, _LEAST_PAUSE_S), _LONGEST_PAUSE_S)
        rest_s = max(_REST * (self._loop.now - began), self._pauses_s.get(name, 0))
        self._next_at[name] = self._loop.now + rest_s
        return counters
