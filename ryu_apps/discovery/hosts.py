"""Locates hosts and answers their ARP requests. It floods nothing."""

import random
from collections import defaultdict
from collections.abc import Iterable

from flowrules.numbering import VIRTUAL_MAC
from flowrules.wiring import Attachment
from netmodel.fields import is_host_address
from netmodel.network import Host
from ryu_apps.core.channel import Channel, SwitchError
from ryu_apps.core.view import View
from ryu_apps.discovery.arp_checks import Verdict, judge
from ryu_apps.discovery.interfaces import Interfaces
from ryu_apps.discovery.throttle import Throttle
from ryu_apps.openflow import frames
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.switches import Switches

_PROBES = 4
_PROBE_GAP_S = 0.25
_ROUND_S = 1.0
#: Unknown addresses that hosts' own ARP requests may set off a search for, per round.
_MOST_SEARCHES = 32
#: Addresses that a call searches for at once.
_WAVE = 64
_MOST_CONTESTS_PER_PORT = 8
#: A host with several interfaces has answered on all of them by then.
_OTHER_ANSWERS_S = 0.02
#: About how many probes a round spends on hosts that may not be where the file has them.
_MOST_STRAY_PROBES = 256
_SYMPTOM_S = 30
#: Hosts are searched for on the file's VLANs, and on others that hosts use, up to this many in all.
_MOST_VLANS = 16


class HostDiscovery:
    """Learns each host from its ARP, and asks the edge ports for one that has not spoken.

    It answers for the gateways, and for an address in a NAT's pool that a request takes replies to.
    A host that is in a request keeps its address even while it is silent.
    """

    def __init__(self, switches: Switches, view: View) -> None:
        self.switches, self.topology, self._loop = switches, switches.topology, switches.loop
        self._takes_replies_to, self._in_request = view.takes_replies_to, view.involves
        self.throttle, self._interfaces = Throttle(switches), Interfaces(switches)
        self._vlans = {None, *(host.vlan for host in self.topology.declared.hosts)}
        self._declared: dict[str, list[Host]] = defaultdict(list)
        for host in self.topology.declared.hosts:
            self._declared[host.switch].append(host)
        #: The claim to each host whose owner is being probed, and the owners yet to answer.
        self._contests: dict[str, Attachment] = {}
        self._silent: set[str] = set()
        self._searched: set[str] = set()
        switches.installer.on_up.append(self._seek_declared)
        self._loop.every(_ROUND_S, self._round, bulk=True)

    async def locate(self, names: Iterable[str]) -> None:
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
            if not await self._find(wanted[start : start + _WAVE]):
                return

    async def _find(self, names: list[str]) -> bool:
        topology = self.topology
        for _ in range(_PROBES):
            for name in names:
                if not topology.host_is_up(name):
                    await self._search(topology.declared.addresses.get(name, name))
            if await self._loop.until(lambda: all(map(topology.host_is_up, names)), _PROBE_GAP_S):
                await self._loop.sleep(_OTHER_ANSWERS_S)
                await self._loop.until(lambda: self._interfaces.checking.isdisjoint(names), 1)
                return True
        return False

    async def _search(self, address: str) -> None:
        async for switch in self._loop.paced(list(self.switches.channels)):
            self._probe(switch, address)

    def _probe(self, switch: str, address: str) -> None:
        if self.topology.switch_is_up(switch):
            ports = self.topology.edge_ports(switch)
            for vlan in self._vlans:
                self.switches.channel(switch).emit(frames.arp_probe(address, vlan=vlan), ports)

    async def _round(self) -> None:
        self._searched.clear()
        async for switch in self._loop.paced(list(self._declared)):
            if self.topology.switch_is_up(switch):
                self._seek_declared(self.switches.channel(switch))
        # A host that has moved may have nothing to say.
        topology = self.topology
        lost = [
            host for name, host in topology.wiring.hosts.items() if not topology.host_is_up(name)
        ]
        for host in random.sample(lost, min(len(lost), _MOST_SEARCHES)):
            await self._search(host.ip)
        unseen = [
            topology.declared.addresses[host.name]
            for host in topology.declared.hosts
            if host.name not in topology.wiring.hosts
        ]
        most = _MOST_STRAY_PROBES // (1 + len(self.switches.channels)) + 1
        for address in random.sample(unseen, min(len(unseen), most)):
            await self._search(address)

    def _seek_declared(self, channel: Channel) -> None:
        topology = self.topology
        for host in self._declared.get(channel.name, ()):
            if not topology.host_is_up(name := host.name):
                address = topology.declared.addresses[name]
                last = topology.wiring.hosts.get(name)
                moved = last and (last.switch, last.port) != (host.switch, host.port)
                if (
                    host.port
                    and host.mac
                    and not moved
                    and topology.port_is_up(host.switch, host.port)
                ):
                    topology.attach(
                        name, Attachment(host.switch, host.port, address, host.mac, host.vlan)
                    )
                else:
                    self._probe(channel.name, address)

    def hear(self, channel: OpenFlowChannel, port: int, frame: bytes) -> None:
        """A frame has come in that is not this controller's LLDP."""
        topology, arp = self.topology, frames.read_arp(frame)
        if arp is None or not topology.is_edge((channel.name, port)):
            return
        if is_host_address(arp.ip):
            self._learn(Attachment(channel.name, port, arp.ip, arp.mac, arp.vlan), arp)
        asks = arp.is_request and arp.wanted != arp.ip
        if not asks or self._answer(channel, port, arp):
            return
        if arp.wanted not in self._searched and len(self._searched) < _MOST_SEARCHES:
            self._searched.add(arp.wanted)
            self._loop.spawn(self._answer_when_found(channel, port, arp), bulk=True)

    def _answer(self, channel: OpenFlowChannel, port: int, request: frames.Arp) -> bool:
        """False if the address has yet to be found."""
        topology, address, mac = self.topology, request.wanted, None
        if owner := topology.wiring.hosts.get(topology.host_name(address)):
            mac = owner.mac if owner.mac != request.mac else None
        elif address in topology.declared.gateways:
            mac = VIRTUAL_MAC
        elif topology.in_nat_pool(address):
            mac = VIRTUAL_MAC if self._takes_replies_to(address) else None
        else:
            return self._interfaces.is_decoy(topology.host_name(request.ip), address)
        if mac:
            channel.emit(frames.arp_reply(request, mac), [port])
        return True

    async def _answer_when_found(
        self, channel: OpenFlowChannel, port: int, arp: frames.Arp
    ) -> None:
        topology, wanted = self.topology, self.topology.host_name(arp.wanted)
        await self._search(arp.wanted)
        if await self._loop.until(lambda: wanted in topology.wiring.hosts, _PROBE_GAP_S):
            await self._loop.sleep(_OTHER_ANSWERS_S)
            await self._loop.until(lambda: wanted not in self._interfaces.checking, 1)
            self._answer(channel, port, arp)
        elif wanted == arp.wanted and is_host_address(arp.ip):
            message = (
                f"host {topology.host_name(arp.ip)} asks for {wanted}, which no host has; if that "
                f"is its gateway, put `gateways: [{wanted}]` in the network file"
            )
            topology.symptoms.note("unanswered_arp", wanted, message, _SYMPTOM_S)

    def _attach(self, name: str, claim: Attachment) -> None:
        self.topology.attach(name, claim)
        self._vlans.add(claim.vlan if len(self._vlans) < _MOST_VLANS else None)
        for code in ("unanswered_arp", "misplaced_host"):
            self.topology.symptoms.clear(code, name)
        self._interfaces.located(name, claim)

    def _note_refusal(self, name: str, claim: Attachment) -> None:
        topology, declared = self.topology, self.topology.declared_hosts.get(name)
        # One whose port and MAC are declared counts as up without having answered.
        doubted = not topology.host_is_up(name) or name in topology.hosts_at(claim[:2])
        if declared and doubted and (difference := topology.difference(declared, claim)):
            topology.symptoms.note("misplaced_host", name, difference, _SYMPTOM_S)
        elif claim.ip in topology.declared.gateways:
            message = (
                f"{claim.ip} is in `gateways`, but a host on port {claim.port} of {claim.switch} "
                "has it; take it out, and reserve to and from that router with prefixes"
            )
            topology.symptoms.note("owned_gateway", name, message, _SYMPTOM_S)

    def _learn(self, claim: Attachment, arp: frames.Arp) -> None:
        topology = self.topology
        name = topology.host_name(claim.ip)
        if topology.host_is_up(name):
            if topology.wiring.hosts[name] == claim:
                self._silent.discard(name)
            if self._interfaces.hear(name, claim, arp) or topology.wiring.hosts[name] == claim:
                return
        verdict = judge(topology, claim, self._in_request)
        if verdict is Verdict.ACCEPT:
            self._attach(name, claim)
        elif verdict is Verdict.REFUSE:
            self._note_refusal(name, claim)
        elif verdict is Verdict.IF_SILENT and name not in self._contests:
            ports = [(other.switch, other.port) for other in self._contests.values()]
            if ports.count((claim.switch, claim.port)) < _MOST_CONTESTS_PER_PORT:
                self._contests[name] = claim
                self._loop.spawn(self._contest(name, claim))

    async def _contest(self, name: str, claim: Attachment) -> None:
        topology = self.topology
        owner = topology.wiring.hosts[name]
        self._silent.add(name)
        try:
            if (
                await self._stays_silent(name, owner)
                and topology.wiring.hosts[name] == owner
                and judge(topology, claim, self._in_request) is not Verdict.REFUSE
            ):
                self._attach(name, claim)
        except SwitchError:
            pass  # the owner could not be asked, so it keeps its address
        finally:
            self._silent.discard(name)
            del self._contests[name]

    async def _stays_silent(self, name: str, owner: Attachment) -> bool:
        began = self._loop.now
        for _ in range(_PROBES):
            channel = self.switches.channel(owner.switch)
            channel.emit(frames.arp_probe(owner.ip, vlan=owner.vlan), [owner.port])
            # The wait starts once the probe has left, so that a backlog is not taken for silence.
            await channel.send(())
            await self._loop.sleep(_PROBE_GAP_S)
            if name not in self._silent:
                return False
        return self.throttle.heard_all_since((owner.switch, owner.port), began)
