"""Locates hosts and answers their ARP requests. It floods nothing."""

import random
from collections.abc import Iterable
from contextlib import suppress

from flowrules.numbering import VIRTUAL_MAC
from flowrules.wiring import Attachment
from netmodel.fields import is_host_address
from ryu_apps.core.channel import Channel, SwitchError
from ryu_apps.core.known_network import Port
from ryu_apps.core.view import View
from ryu_apps.discovery.owners import PROBE_GAP_S, PROBES, SYMPTOM_S, Owners
from ryu_apps.discovery.throttle import Throttle
from ryu_apps.openflow import frames
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.switches import Switches

_ROUND_S = 1.0
#: Unknown addresses that hosts' own ARP requests may set off a search for, per round.
_MOST_SEARCHES = 32
#: Addresses that a call searches for at once.
_WAVE = 64
#: A host with several interfaces has answered on all of them by then.
_OTHER_ANSWERS_S = 0.02
#: About how many probes a round spends on hosts that may not be where the file has them.
_MOST_STRAY_PROBES = 256
#: How long a host may go on checking that an address is free, after each of its probes.
_CHECKING_S = 5.0
_MOST_CHECKS = 1024
#: The rounds whose probes come from 0.0.0.0, counted from when a port last came up.
_PLAIN_ROUNDS, _THEN_EVERY = (2, 4, 8), 16


class HostDiscovery:
    """Learns each host from its ARP, and asks the edge ports for one that has not spoken.

    It answers for the gateways, and for an address in a NAT's pool that a request appears from.
    """

    def __init__(self, switches: Switches, view: View) -> None:
        self.switches, self.topology, self._loop = switches, switches.topology, switches.loop
        self._appears_from = view.appears_from
        self.throttle = Throttle(switches)
        self._owners = Owners(switches, view, self.throttle)
        self._interfaces = self._owners.interfaces
        self._searched: set[str] = set()
        #: The addresses that a host is checking before it takes them: on which port, until when.
        self._checks: dict[str, tuple[Port, float]] = {}
        #: How many ports were up in the last round, and for how many rounds none has been added.
        self._ports_up = self._calm_rounds = 0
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
        for _ in range(PROBES):
            for name in names:
                if not topology.host_is_up(name):
                    await self._search(topology.declared.addresses.get(name, name))
            if await self._loop.until(lambda: all(map(topology.host_is_up, names)), PROBE_GAP_S):
                await self._loop.sleep(_OTHER_ANSWERS_S)
                await self._loop.until(lambda: self._interfaces.checking.isdisjoint(names), 1)
                return True
        return False

    async def _search(self, address: str, sender: str = frames.NO_ADDRESS) -> None:
        async for switch in self._loop.paced(list(self.switches.channels)):
            self._probe(switch, address, sender)

    def _probe(self, switch: str, address: str, sender: str) -> None:
        if not self.topology.switch_is_up(switch):
            return
        checker, until = self._checks.get(address, (None, 0))
        channel, ports = self.switches.channel(switch), self.topology.edge_ports(switch)
        ports = [n for n in ports if (switch, n) != checker or self._loop.now >= until]
        for vlan in self.topology.vlans:
            channel.emit(frames.arp_probe(address, vlan=vlan, sender=sender), ports)

    def _sender_of_round(self) -> str:
        """The sender of this round's probes.

        A host that is checking its address takes a probe from 0.0.0.0 for a rival's, and may begin
        such a check at any time. So few rounds have that sender, though every host answers it.
        """
        switches = self.topology.switches.values()
        ports_up = sum(port.up for switch in switches for port in switch.ports.values())
        self._calm_rounds = 0 if ports_up > self._ports_up else self._calm_rounds + 1
        self._ports_up, rounds = ports_up, self._calm_rounds
        plain = rounds in _PLAIN_ROUNDS or (rounds > 0 and rounds % _THEN_EVERY == 0)
        return frames.NO_ADDRESS if plain else frames.LINK_LOCAL

    async def _round(self) -> None:
        self._searched.clear()
        self._checks = {a: check for a, check in self._checks.items() if check[1] > self._loop.now}
        topology, sender = self.topology, self._sender_of_round()
        async for switch in self._loop.paced(list(topology.declared_on)):
            if topology.switch_is_up(switch):
                self._seek_declared(self.switches.channel(switch), sender)
        # A host that has moved may have nothing to say.
        lost = [
            host for name, host in topology.wiring.hosts.items() if not topology.host_is_up(name)
        ]
        for host in random.sample(lost, min(len(lost), _MOST_SEARCHES)):
            await self._search(host.ip, sender)
        unseen = [
            topology.declared.addresses[host.name]
            for host in topology.declared.hosts
            if host.name not in topology.wiring.hosts
        ]
        most = _MOST_STRAY_PROBES // (1 + len(self.switches.channels)) + 1
        for address in random.sample(unseen, min(len(unseen), most)):
            await self._search(address, sender)

    def _seek_declared(self, channel: Channel, sender: str = frames.NO_ADDRESS) -> None:
        topology = self.topology
        for host in topology.declared_on.get(channel.name, ()):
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
                    self._probe(channel.name, address, sender)

    def hear(self, channel: OpenFlowChannel, port: int, frame: bytes) -> None:
        """A frame has come in that is not this controller's LLDP."""
        topology, arp = self.topology, frames.read_arp(frame)
        if arp is None or not topology.is_edge((channel.name, port)):
            return
        if is_host_address(arp.ip):
            self._owners.learn(Attachment(channel.name, port, arp.ip, arp.mac, arp.vlan), arp)
        if not arp.is_request or arp.wanted in (arp.ip, frames.LINK_LOCAL):
            return
        if arp.ip == frames.NO_ADDRESS and len(self._checks) < _MOST_CHECKS:
            self._checks[arp.wanted] = (channel.name, port), self._loop.now + _CHECKING_S
        owned = topology.host_name(arp.wanted) in topology.wiring.hosts
        if arp.ip == frames.NO_ADDRESS and owned:
            answer = self._answer_if_in_use
        elif self._answer(channel, port, arp):
            return
        else:
            answer = self._answer_when_found
        if arp.wanted not in self._searched and len(self._searched) < _MOST_SEARCHES:
            self._searched.add(arp.wanted)
            self._loop.spawn(answer(channel, port, arp), bulk=True)

    async def _answer_if_in_use(self, channel: OpenFlowChannel, port: int, arp: frames.Arp) -> None:
        """A host checks whether an address is free. It is, if its last owner no longer answers."""
        name = self.topology.host_name(arp.wanted)
        owner = self.topology.wiring.hosts[name]
        if owner.mac == arp.mac or owner.segment == (channel.name, port, arp.vlan):
            return
        with suppress(SwitchError):  # an owner that cannot be asked keeps its address
            if not self.topology.host_is_up(name) or await self._owners.stays_silent(name, owner):
                return
        self._answer(channel, port, arp)

    def _answer(self, channel: OpenFlowChannel, port: int, request: frames.Arp) -> bool:
        """False if the address has yet to be found."""
        topology, address, mac = self.topology, request.wanted, None
        if owner := topology.wiring.hosts.get(topology.host_name(address)):
            mac = owner.mac if owner.mac != request.mac else None
        elif address in topology.declared.gateways:
            mac = VIRTUAL_MAC
        elif topology.in_nat_pool(address):
            mac = VIRTUAL_MAC if self._appears_from(address) else None
        else:
            asker = topology.host_name(request.ip)
            return self._interfaces.asks_for_decoy(asker, (channel.name, port), address)
        if mac:
            channel.emit(frames.arp_reply(request, mac), [port])
        return True

    async def _answer_when_found(
        self, channel: OpenFlowChannel, port: int, arp: frames.Arp
    ) -> None:
        topology, wanted = self.topology, self.topology.host_name(arp.wanted)
        await self._search(arp.wanted)
        if await self._loop.until(lambda: wanted in topology.wiring.hosts, PROBE_GAP_S):
            await self._loop.sleep(_OTHER_ANSWERS_S)
            await self._loop.until(lambda: wanted not in self._interfaces.checking, 1)
            self._answer(channel, port, arp)
        elif wanted == arp.wanted and is_host_address(arp.ip):
            message = (
                f"host {topology.host_name(arp.ip)} asks for {wanted}, which no host has; if that "
                f"is its gateway, put `gateways: [{wanted}]` in the network file"
            )
            topology.symptoms.note("unanswered_arp", wanted, message, SYMPTOM_S)
