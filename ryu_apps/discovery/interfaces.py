"""Tells which of a host's interfaces has an address. Linux answers ARP for it on all of them."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address

from flowrules.wiring import Attachment
from ryu_apps.core.known_network import Port
from ryu_apps.discovery.arp_checks import as_declared, possible
from ryu_apps.openflow import frames
from ryu_apps.openflow.switches import Switches

#: A claim that comes this soon after the first answers the same question.
_SAME_QUESTION_S = 1.0
_ANSWER_S = 0.05
_PINGS = 3
#: A host asks three times, a second apart, for an address that nobody has.
_RETRIES_S = 5.0
_MOST_RIVALS = 64


@dataclass
class _Doubt:
    located_at: float
    rivals: set[Attachment] = field(default_factory=set)
    #: The addresses that it was pinged from, and the interfaces that then asked for one of them.
    decoys: list[str] = field(default_factory=list)
    askers: list[Attachment] = field(default_factory=list)
    #: Whether the host has spoken for itself where it is taken to be.
    settled: bool = False


class Interfaces:
    """A host sends ARP replies on any interface, but requests only on the one it routes by.

    So it is pinged from an unused address nearby (a decoy), for which it must send a request.
    """

    def __init__(self, switches: Switches) -> None:
        self._switches, self._topology, self._loop = switches, switches.topology, switches.loop
        self._doubts: dict[str, _Doubt] = {}
        #: The hosts that are being pinged.
        self.checking: set[str] = set()

    def located(self, name: str, place: Attachment) -> None:
        """A host has been found. If its interface has another address, either may be misplaced."""
        hosts = self._topology.wiring.hosts
        self._doubts[name] = _Doubt(self._loop.now)
        beside = self._topology.hosts_at((place.switch, place.port))
        if len(twins := sorted(other for other in beside if hosts[other].mac == place.mac)) > 1:
            for twin in twins:
                self._check(twin)

    def asks_for_decoy(self, name: str, port: Port, address: str) -> bool:
        """Whether a machine asks for an address only because it was pinged from there.

        It may ask in the name of any of its addresses.
        """
        names = name, *self._topology.hosts_at(port)
        return any(self._is_decoy(each, address) for each in names)

    def _is_decoy(self, name: str, address: str) -> bool:
        doubt = self._doubts.get(name)
        return bool(
            doubt and address in doubt.decoys and self._loop.now < doubt.located_at + _RETRIES_S
        )

    def hear(self, name: str, claim: Attachment, arp: frames.Arp) -> bool:
        """Take in a claim to a located address. True if it is from another of its interfaces."""
        owner = self._topology.wiring.hosts[name]
        doubt = self._doubts.setdefault(name, _Doubt(float("-inf")))
        if arp.is_request and self._is_decoy(name, arp.wanted):
            doubt.askers += [claim] * (name in self.checking)
            return True
        fresh = self._loop.now < doubt.located_at + _SAME_QUESTION_S and not arp.is_request
        retagged = claim._replace(vlan=owner.vlan) == owner
        if claim != owner and (fresh or retagged) and len(doubt.rivals) < _MOST_RIVALS:
            doubt.rivals |= {owner, claim}
            if fresh:
                self._check(name)
        # With two interfaces on one subnet, only its own traffic tells them apart.
        if arp.is_request and arp.wanted.rpartition(".")[0] == claim.ip.rpartition(".")[0]:
            if claim in doubt.rivals and not doubt.settled:
                self._move(name, claim)
            doubt.settled |= self._topology.wiring.hosts[name] == claim
        return claim != owner and claim in doubt.rivals

    def _check(self, name: str) -> None:
        doubt = self._doubts.get(name)
        if doubt and not (doubt.decoys or name in self.checking):
            doubt.located_at = self._loop.now
            self.checking.add(name)
            self._loop.spawn(self._ping(name, doubt)).then(lambda: self.checking.remove(name))

    async def _ping(self, name: str, doubt: _Doubt) -> None:
        topology = self._topology
        owner = topology.wiring.hosts[name]
        # The nearest are the likeliest to be on its subnet, but for the ends of a small one.
        nearby = (int(IPv4Address(owner.ip)) ^ distance for distance in range(1, 256))
        for decoy in (str(IPv4Address(number)) for number in nearby if 0 < number % 8 < 7):
            known = topology.host_name(decoy)
            if (
                known != decoy
                or known in topology.wiring.hosts
                or decoy in topology.declared.gateways
            ):
                continue
            doubt.decoys.append(decoy)
            channel = self._switches.channel(owner.switch)
            channel.emit(frames.ping(owner, decoy), [owner.port])
            await channel.send(())
            await self._loop.sleep(_ANSWER_S)
            if doubt.askers or len(doubt.decoys) == _PINGS:
                break
        if doubt.askers and owner not in doubt.askers and not doubt.settled:
            doubt.rivals |= {owner, doubt.askers[0]}
            self._move(name, doubt.askers[0])

    def _move(self, name: str, place: Attachment) -> None:
        topology = self._topology
        if (
            place != topology.wiring.hosts[name]
            and possible(topology, place)
            and as_declared(topology, place)
        ):
            topology.attach(name, place)
