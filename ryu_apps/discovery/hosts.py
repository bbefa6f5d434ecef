"""The application that locates hosts and answers their ARP requests. Nothing is flooded."""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

from flowrules.wiring import Attachment
from netmodel.errors import unknown
from netmodel.fields import is_host_address
from netmodel.placement import Endpoint
from ryu_apps.discovery import frames
from ryu_apps.framework import App, events, every, handles, ofproto, sleep
from ryu_apps.openflow.channel import Channel
from ryu_apps.openflow.switches import Switches

log = logging.getLogger(__name__)

_PROBES = 4
_PROBE_GAP_S = 0.25
_POLL_S = 0.005
_ROUND_S = 1.0
#: Unknown addresses that hosts' own ARP requests may set off a search for, per round.
_MOST_SEARCHES = 32
_MOST_HOSTS_PER_PORT = 256


class HostDiscovery(App):
    """Learns each host from its ARP, and asks the edge ports for one that has not spoken.

    It answers for an address in a NAT's pool while a request `takes_replies_to` that address.
    """

    def __init__(self, switches: Switches, takes_replies_to: Callable[[str], bool]) -> None:
        super().__init__()
        self.switches = switches
        self.topology = switches.topology
        self._takes_replies_to = takes_replies_to
        self._searched: set[str] = set()
        switches.on_up.append(self._seek_declared)
        every(_ROUND_S, self._round)

    def endpoint(self, name: str) -> Endpoint:
        """The host with a name or address. Raises `LookupError` if there is none."""
        topology = self.topology
        name = topology.host_name(name)
        if host := topology.wiring.hosts.get(name) or topology.declared_hosts.get(name):
            return Endpoint(name, host.switch)
        if is_host_address(name):
            if topology.in_nat_pool(name):
                raise LookupError(f"{name} is in the pool of a NAT, so no host can have it")
            raise LookupError(f"unknown host {name}: nothing on an edge port answers ARP for it")
        advice = "" if topology.declared_hosts else "; with no hosts declared, give its address"
        raise LookupError(unknown("host", name, list(topology.declared_hosts)) + advice)

    def locate(self, names: Iterable[str]) -> None:
        """Search for those of some hosts that are not up, waiting up to a second for them."""
        topology = self.topology
        wanted = {
            name: topology.declared.addresses.get(name, name)
            for name in map(topology.host_name, set(names))
            if not topology.host_is_up(name)
            and (name in topology.declared_hosts or is_host_address(name))
        }
        for _ in range(_PROBES if wanted else 0):
            for name, address in wanted.items():
                if not topology.host_is_up(name):
                    self._search(address)
            if _wait(lambda: all(map(topology.host_is_up, wanted)), _PROBE_GAP_S):
                return

    def _search(self, address: str) -> None:
        for channel in list(self.switches.channels.values()):
            self._probe(channel, address)

    def _probe(self, channel: Channel, address: str) -> None:
        if channel.name in self.topology.switches:
            channel.emit(frames.arp_probe(address), self.topology.edge_ports(channel.name))

    def _round(self) -> None:
        self._searched.clear()
        for channel in list(self.switches.channels.values()):
            self._seek_declared(channel)

    def _seek_declared(self, channel: Channel) -> None:
        topology = self.topology
        for name, host in topology.declared_hosts.items():
            if host.switch == channel.name and not topology.host_is_up(name):
                address = topology.declared.addresses[name]
                if host.port and host.mac and topology.port_is_up(host.switch, host.port):
                    topology.attach(name, Attachment(host.switch, host.port, address, host.mac))
                else:
                    self._probe(channel, address)

    @handles(events.EventOFPPacketIn)
    def _on_packet(self, event: Any) -> None:
        channel, arp = self.switches.channel_of(event.msg), frames.read_arp(event.msg.data)
        if channel is None or arp is None:
            return
        topology, port = self.topology, event.msg.match["in_port"]
        if port >= ofproto.OFPP_MAX or (channel.name, port) in topology.heard:
            return
        if topology.is_server_port((channel.name, port)):
            return
        if is_host_address(arp.ip) and topology.port_is_up(channel.name, port):
            self._learn(Attachment(channel.name, port, arp.ip, arp.mac))
        if arp.is_request and arp.wanted != arp.ip:
            self._answer(channel, port, arp)

    def _answer(self, channel: Channel, port: int, request: frames.Arp) -> None:
        address = request.wanted
        if owner := self.topology.wiring.hosts.get(self.topology.host_name(address)):
            if owner.mac != request.mac:
                channel.emit(frames.arp_reply(request, owner.mac), [port])
        elif self.topology.in_nat_pool(address):
            if self._takes_replies_to(address):
                channel.emit(frames.arp_reply(request, frames.VIRTUAL_MAC), [port])
        elif address not in self._searched and len(self._searched) < _MOST_SEARCHES:
            self._searched.add(address)
            self._search(address)

    def _learn(self, seen: Attachment) -> None:
        topology = self.topology
        name = topology.host_name(seen.ip)
        if topology.host_is_up(name) or topology.in_nat_pool(seen.ip):
            return
        declared = topology.declared_hosts.get(name)
        if declared and (
            declared.switch != seen.switch
            or declared.port not in (None, seen.port)
            or declared.mac not in (None, seen.mac)
        ):
            return
        if len(topology.hosts_at((seen.switch, seen.port))) < _MOST_HOSTS_PER_PORT:
            topology.attach(name, seen)


def _wait(condition: Callable[[], bool], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not (met := condition()) and time.monotonic() < deadline:
        sleep(_POLL_S)
    return met
