"""Hands each frame that a switch sends to the controller to the part that reads it."""

from flowrules.rules import IGMP
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.discovery.links import LinkDiscovery
from ryu_apps.discovery.throttle import ICMP_IGMP_WEIGHT
from ryu_apps.icmp_igmp.error_relay import ErrorRelay
from ryu_apps.icmp_igmp.querier import Querier
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.packets import read_packet
from ryu_apps.openflow.switches import Switches


class PacketIns:
    """Every frame counts against its port's limit, but for LLDP from the sender that is known."""

    def __init__(
        self,
        switches: Switches,
        links: LinkDiscovery,
        hosts: HostDiscovery,
        errors: ErrorRelay,
        querier: Querier,
    ) -> None:
        self._topology, self._beacons = switches.topology, switches.beacons
        self._links, self._hosts, self._throttle = links, hosts, hosts.throttle
        self._errors, self._querier = errors, querier

    def hear(self, channel: OpenFlowChannel, port: int, frame: bytes) -> None:
        """A frame has come in on a port of a switch."""
        receiver, origin = (channel.name, port), self._beacons.origin(frame)
        if origin:
            sender = self._topology.name_of(origin[0]), origin[1]
            if not self._links.hear_again(receiver, sender) and self._throttle.admits(
                channel, port
            ):
                self._links.hear(channel, port, sender)
        elif not self._topology.peer(receiver):  # a link has no hosts
            self._from_host_or_server(channel, port, frame)

    def _from_host_or_server(self, channel: OpenFlowChannel, port: int, frame: bytes) -> None:
        packet = read_packet(frame)
        if not self._throttle.admits(channel, port, ICMP_IGMP_WEIGHT if packet else 1):
            return
        if packet is None:
            self._hosts.hear(channel, port, frame)
        elif packet.protocol == IGMP:
            self._querier.hear((channel.name, port), packet)
        else:
            self._errors.hear((channel.name, port), packet)
