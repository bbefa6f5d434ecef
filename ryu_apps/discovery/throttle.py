"""A limit on what each port may send to the controller. It takes no table entry and no meter."""

import logging
from dataclasses import dataclass

from ryu_apps.core.channel import Channel
from ryu_apps.core.topology import Port
from ryu_apps.framework import ofproto
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.switches import Switches

log = logging.getLogger(__name__)

PACKETS_PER_S = 100
BURST = 500
#: What an ICMP error or an IGMP report counts as. A busy router sends many, and in good faith.
ICMP_IGMP_WEIGHT = 0.05
MUTE_S = 2.0
_CHECK_S = 0.25
#: Open vSwitch applies NO_PACKET_IN to table misses alone, and ARP and LLDP have entries.
_MUTED = ofproto.OFPPC_NO_PACKET_IN | ofproto.OFPPC_NO_RECV


@dataclass
class _Bucket:
    tokens: float = BURST
    filled_at: float = 0.0
    #: When the port last lost a packet to the limit, or may have.
    lost_at: float = float("-inf")


class Throttle:
    """A token bucket for each port. An edge port that empties its bucket is muted for a moment."""

    def __init__(self, switches: Switches) -> None:
        self.switches = switches
        self._buckets: dict[Port, _Bucket] = {}
        self._muted_until: dict[Port, float] = {}
        switches.installer.on_up.append(self._unmute_all)
        switches.loop.every(_CHECK_S, self._unmute_due)

    def admits(self, channel: OpenFlowChannel, number: int, weight: float = 1) -> bool:
        """Count a packet-in, and say whether to act on it."""
        port, now = (channel.name, number), self.switches.loop.now
        if port in self._muted_until:
            return False
        bucket = self._buckets.setdefault(port, _Bucket())
        bucket.tokens = min(BURST, bucket.tokens + (now - bucket.filled_at) * PACKETS_PER_S)
        bucket.filled_at = now
        if bucket.tokens >= weight:
            bucket.tokens -= weight
            return True
        bucket.lost_at = now
        if not self._carries_others(port):
            log.warning("port %d of %s floods the controller, and is muted", number, channel.name)
            self._muted_until[port] = now + MUTE_S
            channel.configure(number, _MUTED, _MUTED)
        return False

    def heard_all_since(self, port: Port, moment: float) -> bool:
        """Whether nothing from a port has been turned away since a moment of the loop's time."""
        return port not in self._muted_until and self._buckets.get(port, _Bucket()).lost_at < moment

    def _carries_others(self, port: Port) -> bool:
        topology = self.switches.topology
        return topology.is_server_port(port) or topology.peer(port) is not None

    async def _unmute_due(self) -> None:
        now = self.switches.loop.now
        for port in [port for port, until in self._muted_until.items() if until <= now]:
            del self._muted_until[port]
            self._buckets[port].lost_at = now
            if channel := self.switches.channels.get(port[0]):
                channel.configure(port[1], 0, _MUTED)

    def _unmute_all(self, channel: Channel) -> None:
        """An earlier connection, or an earlier controller, may have left ports muted."""
        assert isinstance(channel, OpenFlowChannel)
        for number, config in channel.configured.items():
            if config & _MUTED == _MUTED and (channel.name, number) not in self._muted_until:
                channel.configure(number, 0, _MUTED)
