"""The application that finds links by LLDP."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from ryu_apps.discovery.frames import Beacons
from ryu_apps.discovery.topology import Port
from ryu_apps.framework import App, events, every, handles, ofproto
from ryu_apps.openflow.channel import Channel
from ryu_apps.openflow.switches import Switches

_ROUND_S = 1.0
#: Silence is counted in rounds, not seconds, so that a busy controller loses no links.
_SILENT_ROUNDS = 5


class LinkDiscovery(App):
    """Sends LLDP from every port: each second, and at once when a switch or a port comes up."""

    def __init__(self, switches: Switches) -> None:
        super().__init__()
        self.switches = switches
        self.topology = switches.topology
        self._beacons = Beacons()
        self._host_ports = {(host.switch, host.port) for host in self.topology.declared.hosts}
        self._silence: Counter[Port] = Counter()
        switches.on_up.append(self._announce_all)
        every(_ROUND_S, self._round)

    def _announce(self, channel: Channel, ports: Iterable[int]) -> None:
        for port in ports:
            channel.emit(self._beacons.frame(channel.datapath.id, port), [port])

    def _announce_all(self, channel: Channel) -> None:
        if switch := self.topology.switches.get(channel.name):
            self._announce(channel, [number for number, port in switch.ports.items() if port.up])

    def _round(self) -> None:
        switches = self.topology.switches
        for receiver, sender in list(self.topology.heard.items()):
            if switches[receiver[0]].up and switches[sender[0]].up:
                self._silence[receiver] += 1
                if self._silence[receiver] > _SILENT_ROUNDS:
                    self.topology.fall_silent(receiver)
        for channel in list(self.switches.channels.values()):
            self._announce_all(channel)

    @handles(events.EventOFPPortStatus)
    def _on_port_status(self, event: Any) -> None:
        message, port = event.msg, event.msg.desc.port_no
        exists = message.reason != ofproto.OFPPR_DELETE and port < ofproto.OFPP_MAX
        if exists and (channel := self.switches.channel_of(message)):
            self._announce(channel, [port])

    @handles(events.EventOFPPacketIn)
    def _on_packet(self, event: Any) -> None:
        channel, origin = self.switches.channel_of(event.msg), self._beacons.origin(event.msg.data)
        if channel is None or origin is None:
            return
        topology = self.topology
        receiver = channel.name, event.msg.match["in_port"]
        sender = topology.name_of(origin[0]), origin[1]
        # A host sees the frames of its own port, so two hosts could pass each other's on.
        for end in (receiver, sender):
            if (
                topology.hosts_at(end)
                or end in self._host_ports
                or topology.is_server_port(end)
                or not topology.port_is_up(*end)
            ):
                return
        self._silence.pop(receiver, None)
        if receiver[0] != sender[0] and topology.heard.get(receiver) != sender:
            topology.hear(receiver, sender)
            self._announce(channel, [receiver[1]])
