"""The application that locates hosts and answers their ARP requests. Nothing is flooded."""

import random
import time
from collections.abc import Callable, Iterable
from typing import Any

from flowrules.wiring import Attachment
from netmodel.errors import unknown
from netmodel.fields import is_host_address
from netmodel.placement import Endpoint
from ryu_apps.discovery import frames
from ryu_apps.discovery.claims import Verdict, judge
from ryu_apps.discovery.throttle import Throttle
from ryu_apps.framework import App, events, every, handles, ofproto, parser, sleep, spawn
from ryu_apps.openflow.channel import Channel, SwitchError
from ryu_apps.openflow.switches import Switches

_PROBES = 4
_PROBE_GAP_S = 0.25
_POLL_S = 0.005
_ROUND_S = 1.0
#: Unknown addresses that hosts' own ARP requests may set off a search for, per round.
_MOST_SEARCHES = 32
#: Addresses that a call searches for at once.
_WAVE = 64
_MOST_CONTESTS_PER_PORT = 8


class HostDiscovery(App):
    """Learns each host from its ARP, and asks the edge ports for one that has not spoken.

    It answers for an address in a NAT's pool while a request `takes_replies_to` that address.
    A host that is `in_request` keeps its address even while it is silent.
    """

    def __init__(
        self,
        switches: Switches,
        takes_replies_to: Callable[[str], bool],
        in_request: Callable[[str], bool] = lambda name: True,
    ) -> None:
        super().__init__()
        self.switches = switches
        self.topology = switches.topology
        self._takes_replies_to = takes_replies_to
        self._in_request = in_request
        self._throttle = Throttle(switches)
        #: The claim to each host whose owner is being probed, and the owners yet to answer.
        self._contests: dict[str, Attachment] = {}
        self._silent: set[str] = set()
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
        """Search for those of some hosts that are not up, giving each a second to answer.

        The search goes in waves, and ends with the first that misses a host.
        """
        topology = self.topology
        wanted = [
            name
            for name in map(topology.host_name, dict.fromkeys(names))
            if not topology.host_is_up(name)
            and (name in topology.declared_hosts or is_host_address(name))
        ]
        # Unknown addresses go first, so that a host known to be down cannot make them bad input.
        wanted.sort(
            key=lambda name: name in topology.wiring.hosts or name in topology.declared_hosts
        )
        for start in range(0, len(wanted), _WAVE):
            if not self._find(wanted[start : start + _WAVE]):
                return

    def _find(self, names: list[str]) -> bool:
        topology = self.topology
        for _ in range(_PROBES):
            for name in names:
                if not topology.host_is_up(name):
                    self._search(topology.declared.addresses.get(name, name))
            if _wait(lambda: all(map(topology.host_is_up, names)), _PROBE_GAP_S):
                return True
        return False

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
        # A host that has moved may have nothing to say.
        topology = self.topology
        lost = [
            host for name, host in topology.wiring.hosts.items() if not topology.host_is_up(name)
        ]
        for host in random.sample(lost, min(len(lost), _MOST_SEARCHES)):
            self._search(host.ip)

    def _seek_declared(self, channel: Channel) -> None:
        topology = self.topology
        for name, host in topology.declared_hosts.items():
            if host.switch == channel.name and not topology.host_is_up(name):
                address = topology.declared.addresses[name]
                last = topology.wiring.hosts.get(name)
                moved = last and (last.switch, last.port) != (host.switch, host.port)
                if (
                    host.port
                    and host.mac
                    and not moved
                    and topology.port_is_up(host.switch, host.port)
                ):
                    topology.attach(name, Attachment(host.switch, host.port, address, host.mac))
                else:
                    self._probe(channel, address)

    @handles(events.EventOFPPacketIn)
    def _on_packet(self, event: Any) -> None:
        channel, port = self.switches.channel_of(event.msg), event.msg.match["in_port"]
        if channel is None or port >= ofproto.OFPP_MAX or not self._throttle.admits(channel, port):
            return
        topology, arp = self.topology, frames.read_arp(event.msg.data)
        if arp is None or (channel.name, port) in topology.heard:
            return
        if topology.is_server_port((channel.name, port)):
            return
        if is_host_address(arp.ip):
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

    def _learn(self, claim: Attachment) -> None:
        topology = self.topology
        name = topology.host_name(claim.ip)
        if topology.wiring.hosts.get(name) == claim and topology.host_is_up(name):
            self._silent.discard(name)
            return
        verdict = judge(topology, claim, self._in_request)
        if verdict is Verdict.ACCEPT:
            topology.attach(name, claim)
        elif verdict is Verdict.IF_SILENT and name not in self._contests:
            ports = [(other.switch, other.port) for other in self._contests.values()]
            if ports.count((claim.switch, claim.port)) < _MOST_CONTESTS_PER_PORT:
                self._contests[name] = claim
                spawn(self._contest, name, claim)

    def _contest(self, name: str, claim: Attachment) -> None:
        topology = self.topology
        owner = topology.wiring.hosts[name]
        self._silent.add(name)
        try:
            if (
                self._stays_silent(name, owner)
                and topology.wiring.hosts[name] == owner
                and judge(topology, claim, self._in_request) is not Verdict.REFUSE
            ):
                topology.attach(name, claim)
        except SwitchError:
            pass  # the owner could not be asked, so it keeps its address
        finally:
            self._silent.discard(name)
            del self._contests[name]

    def _stays_silent(self, name: str, owner: Attachment) -> bool:
        began = time.monotonic()
        for _ in range(_PROBES):
            channel = self.switches.channel(owner.switch)
            channel.emit(frames.arp_probe(owner.ip), [owner.port])
            # The wait starts once the probe has left, so that a backlog is not taken for silence.
            channel.query(parser.OFPBarrierRequest(channel.datapath))
            sleep(_PROBE_GAP_S)
            if name not in self._silent:
                return False
        return self._throttle.heard_all_since((owner.switch, owner.port), began)


def _wait(condition: Callable[[], bool], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not (met := condition()) and time.monotonic() < deadline:
        sleep(_POLL_S)
    return met
