"""Sends frames over links, and times how long each takes to come back to the controller."""

import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from flowrules.rules import CONTROLLER
from netmodel.placement import Arc
from netmodel.queues import Queue
from ryu_apps.core.channel import TOKEN_BYTES, Channel, Probe
from ryu_apps.core.installer import Installer
from ryu_apps.core.loop import Future, first
from ryu_apps.core.topology import Port

#: A probe is lost if it takes this much longer than its link should.
_PATIENCE_S = 1.0
#: How long a probe may lag behind one that was sent after it.
_OVERTAKING_S = 0.01
#: The most that the controller's own work is taken to have kept it from reading a probe.
_MOST_BUSY_S = 0.02


class Shot(NamedTuple):
    """A probe to send over one direction of a link. See `Probe` for the queue and the size."""

    arc: Arc
    queue: Queue = Queue.EXPRESS
    size: int = 0


def echo(switch: str) -> Shot:
    """A probe that a switch hands straight back, and so times the control channel alone."""
    return Shot((switch, switch))


class Trip(NamedTuple):
    """How long a probe took, and for how much of that the controller was at other work."""

    took_s: float
    busy_s: float


def least_us(probe: Trip, near: Trip, far: Trip) -> int:
    """The least that a probe can have spent on its link, given an echo at each end."""
    elsewhere_s = near.took_s + far.took_s + min(probe.busy_s, _MOST_BUSY_S)
    return max(0, round((probe.took_s - elsewhere_s) * 1e6))


@dataclass
class _Volley:
    trips: list[Trip | None]
    all_back: Future[None] = field(default_factory=Future)
    last_back: Future[None] = field(default_factory=Future)
    missing: int = 0


class _Flight(NamedTuple):
    volley: _Volley
    place: int
    receiver: Port
    sent_at: float
    cpu_s: float


class Prober:
    """Each probe holds a new secret, and counts only once, on the port that it should reach.

    `cpu_s` gives the processor time that the controller has used.
    """

    def __init__(self, installer: Installer, cpu_s: Callable[[], float]) -> None:
        self._installer, self._loop, self._topology = installer, installer.loop, installer.topology
        self._cpu_s = cpu_s
        self._flights: dict[bytes, _Flight] = {}
        installer.on_up.append(self._listen)

    def _listen(self, channel: Channel) -> None:
        channel.on_probe = self._hear

    def reaches(self, arc: Arc) -> bool:
        """Whether a link is up, and both its switches are connected."""
        topology = self._topology
        return topology.cable_is_up(arc) and all(map(topology.switch_is_up, arc))

    async def send(self, shots: Sequence[Shot], escorted: bool = False) -> list[Trip | None]:
        """The trip of each probe, or None if it is lost.

        If they are `escorted`, the last goes the same way as the others, so nothing is awaited
        long after it.
        """
        volley = _Volley([None] * len(shots), missing=len(shots))
        by_switch: dict[str, list[tuple[int, Shot]]] = defaultdict(list)
        for place, shot in enumerate(shots):
            by_switch[shot.arc[0]].append((place, shot))
        tokens = [t for switch, own in by_switch.items() for t in self._fire(switch, own, volley)]
        longest_us = max(self._topology.delay_us.get(shot.arc, 0) for shot in shots)
        patience = self._loop.sleep(_PATIENCE_S + longest_us / 1e6)
        await first(volley.last_back if escorted else volley.all_back, patience)
        if escorted and volley.missing:
            await first(volley.all_back, self._loop.sleep(_OVERTAKING_S))
        for token in tokens:
            self._flights.pop(token, None)
        return volley.trips

    def _fire(self, switch: str, shots: list[tuple[int, Shot]], volley: _Volley) -> list[bytes]:
        channel, ports = self._installer.channel(switch), self._topology.wiring.ports
        if channel is None:
            return []
        probes, now, cpu_s = [], self._loop.steady(), self._cpu_s()
        for place, ((tail, head), queue, size) in shots:
            out, back = CONTROLLER, CONTROLLER
            if tail != head:
                out, back = ports[tail, head], ports[head, tail]
            token = secrets.token_bytes(TOKEN_BYTES)
            self._flights[token] = _Flight(volley, place, (head, back), now, cpu_s)
            probes.append(Probe(token, out, queue, size))
        channel.send_probes(probes)
        return [probe.token for probe in probes]

    def _hear(self, receiver: Port, token: bytes) -> bool:
        flight = self._flights.get(token)
        if flight is None or flight.receiver != receiver:
            return False
        del self._flights[token]
        volley = flight.volley
        took_s, busy_s = self._loop.steady() - flight.sent_at, self._cpu_s() - flight.cpu_s
        volley.trips[flight.place] = Trip(took_s, busy_s)
        volley.missing -= 1
        if flight.place == len(volley.trips) - 1:
            volley.last_back.set(None)
        if not volley.missing:
            volley.all_back.set(None)
        return True
