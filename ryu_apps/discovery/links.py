"""Finds links by LLDP, and gives one up only while both its switches answer."""

from collections import Counter
from collections.abc import Callable
from itertools import count

from netmodel.placement import Arc
from ryu_apps.core.channel import Channel
from ryu_apps.core.installer import Installer
from ryu_apps.core.topology import Port

_ROUND_S = 1.0
_SILENT_ROUNDS = 5
#: More switches than this take turns, but a link that has missed a round is tried in every one.
_SWITCHES_PER_ROUND = 500
#: An overloaded link loses most frames, so one that has missed a round is tried this often.
_RETRIES = 20
_SYMPTOM_S = 10


class LinkDiscovery:
    """Sends LLDP from every port: each second, and at once when a switch or a port comes up."""

    def __init__(self, installer: Installer) -> None:
        self._installer, self._loop, self._topology = installer, installer.loop, installer.topology
        #: The ports that nothing has come in on since the last round, and for how many before.
        self._quiet: set[Port] = set()
        self._silence: Counter[Port] = Counter()
        self._rounds = count()
        #: When each port last heard each sender that it was not known to lead to.
        self._senders: dict[Port, dict[Port, float]] = {}
        #: Told of each direction of a link that has missed a round.
        self.on_miss: Callable[[Arc], object] = lambda _: None
        installer.on_up.append(self._announce)
        self._loop.every(_ROUND_S, self._round, bulk=True)

    def _announce(self, channel: Channel) -> None:
        channel.announce([number for number, port in channel.ports.items() if port.up])

    async def _round(self) -> None:
        topology, missed, channels = self._topology, self._quiet, self._installer.channels()
        ends = [(port, topology.heard[port][0]) for port in sorted(missed & topology.heard.keys())]
        shifts = 1 + len(channels) // _SWITCHES_PER_ROUND
        due = {channel.name for channel in channels[next(self._rounds) % shifts :: shifts]}
        due.update(far for _, far in ends)
        self._quiet = {port for port, (far, _) in topology.heard.items() if far in due}
        async for channel in self._loop.paced(channels):
            if channel.name in due and topology.switch_is_up(channel.name):
                self._announce(channel)
        self._silence = Counter({port: n for port, n in self._silence.items() if port in missed})
        for (near, _), far in ends:
            self.on_miss((far, near))
        if ends:
            self._loop.spawn(self._doubt(ends))

    async def _doubt(self, ends: list[tuple[Port, str]]) -> None:
        """A silent switch and a mute link look alike, so a miss counts only if both ends answer."""
        topology = self._topology
        names = dict.fromkeys(name for (near, _), far in ends for name in (near, far))
        channels = filter(None, map(self._installer.channel, filter(topology.switch_is_up, names)))
        pings = {channel.name: self._loop.spawn(channel.answers()) for channel in channels}
        for _ in range(_RETRIES):
            await self._loop.sleep(_ROUND_S / 2 / _RETRIES)
            async for port, far in self._loop.paced(ends):
                sender, channel = topology.heard.get(port), self._installer.channel(far)
                pinged = all(name in pings and pings[name].done for name in (port[0], far))
                if sender and channel and pinged and port in self._quiet:
                    channel.announce([sender[1]])
        answered = {name for name, ping in pings.items() if ping.done and ping.result()}
        async for port, far in self._loop.paced(ends):
            if port in self._quiet and {port[0], far} <= answered:
                self._silence[port] += 1
                if self._silence[port] >= _SILENT_ROUNDS:
                    topology.fall_silent(port)

    def hear_again(self, receiver: Port, sender: Port) -> bool:
        """One of this controller's LLDP frames has come in. True if its sender is the known one."""
        if known := self._topology.heard.get(receiver) == sender:
            self._quiet.discard(receiver)
        return known

    def hear(self, channel: Channel, number: int, sender: Port) -> None:
        """Such a frame has come in on a port that it was not known to lead to."""
        topology, receiver = self._topology, (channel.name, number)
        now, senders = self._loop.now, self._senders.get(receiver, {})
        senders = {port: at for port, at in senders.items() if now - at < _SYMPTOM_S}
        self._senders[receiver] = senders | {sender: now}
        if not (topology.port_is_up(*receiver) and topology.port_is_up(*sender)):
            return
        if self._installer.best_effort and receiver not in topology.trunks:
            topology.trunks.add(receiver)  # whatever it is, it may close a loop
            topology.changed()
        if receiver[0] == sender[0]:
            return
        # A host sees the frames of its own port, so two hosts could pass each other's on.
        for end in (receiver, sender):
            if (
                topology.hosts_at(end)
                or end in self._topology.host_ports
                or topology.is_server_port(end)
            ):
                message = (
                    f"LLDP passes between {_spell(sorted((receiver, sender)))}, but that is no "
                    f"link, since {_spell([end])} has a host or a server; correct its port in the "
                    "network file"
                )
                topology.symptoms.note("host_on_link", end, message, _SYMPTOM_S)
                return
        known = topology.heard.get(receiver)
        if known and sender in senders and receiver not in self._silence:
            ports = sorted({receiver, known, *senders})
            message = (
                f"{_spell(ports)} are on one segment, and only two ports can be a link; "
                "cable the switches to each other directly"
            )
            topology.symptoms.note("shared_segment", ports[0], message, _SYMPTOM_S)
        # A link stands until it falls silent, or a third switch on its segment would break it.
        if not (topology.peer(receiver) or topology.peer(sender)):
            self._quiet.discard(receiver)
            topology.hear(receiver, sender)
            if sender not in senders or topology.peer(receiver):
                channel.announce([number])


def _spell(ports: list[Port]) -> str:
    return " and ".join(f"port {number} of {switch}" for switch, number in ports)
