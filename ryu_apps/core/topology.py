"""Takes in what discovery finds. It does no I/O."""

import copy
import logging
from collections.abc import Awaitable, Callable, Mapping

from flowrules.wiring import Attachment, Stream
from netmodel.network import SYSTEM_ENTRIES, Network, Switch
from netmodel.placement import Arc, link_between
from netmodel.units import to_us
from ryu_apps.core.known_network import Features as Features
from ryu_apps.core.known_network import KnownNetwork, Measures
from ryu_apps.core.known_network import Port as Port
from ryu_apps.core.known_network import PortState as PortState
from ryu_apps.core.known_network import SwitchState as SwitchState

log = logging.getLogger(__name__)


async def _nothing() -> None:
    pass


class Topology(KnownNetwork):
    """The known network, with the means to change it."""

    def __init__(self, declared: Network) -> None:
        super().__init__(declared)
        self.listeners: list[Callable[[], object]] = []
        #: Waits briefly for the delay and MTU of links that have only just come up.
        self.measure_new_links: Callable[[], Awaitable[None]] = _nothing
        self._names = {dpid: name for name, dpid in declared.dpids.items()}

    def changed(self) -> None:
        """Tell the listeners."""
        self.revision += 1
        for listener in self.listeners:
            listener()

    def copy(self) -> "Topology":
        """An independent copy, with no listeners."""
        twin = copy.copy(self)
        twin.listeners, twin.measure_new_links = [], _nothing
        declared = self.declared
        unchanging = declared, *declared.switches, *declared.links, *declared.hosts
        return copy.deepcopy(twin, {id(part): part for part in unchanging})

    def declare(self, network: Network) -> None:
        """The file has changed. Each switch that is known must keep its name and its dpid."""
        old, stated_us = self.declared, {link: self.stated_us(*link) for link in self.measures}
        self._read(network)
        self._names = {dpid: name for name, dpid in network.dpids.items()}
        self._names |= {switch.dpid: name for name, switch in self.switches.items()}
        tcams = {switch.name: switch.tcam for switch in old.switches}
        for name, switch in self.switches.items():
            if switch.up or tcams.get(name) != self._tcam(name, Features()):
                switch.tcam = self._tcam(name, switch.features)
        for link, was_us in stated_us.items():
            if self.stated_us(*link) != was_us:  # it is judged afresh by the next probes
                self.measures[link] = self.measures[link]._replace(longer_us=None)
        places = {server.name: server.place for server in network.servers}
        for server in old.servers:
            if places.get(server.name) != server.place:
                self._answering.discard(server.name)
        for name, place in list(self.wiring.hosts.items()):
            self._review_host(name, place)
        self.edition += 1
        self.changed()

    def _review_host(self, name: str, place: Attachment) -> None:
        """One that has only another name now goes by both for a while, so that nothing is lost."""
        new_name, agrees = self.host_name(place.ip), self.agrees_with_file(place)
        if agrees and new_name == name:
            self.former_hosts.discard(name)
            return
        self.former_hosts.add(name)
        present = self.hosts_at((place.switch, place.port))
        if agrees and new_name not in self.wiring.hosts:
            self.recall_host(new_name, place, name in present)
            if name in self.wiring.joined:
                self.wiring.joined[new_name] = self.wiring.joined[name]
        if name in self.declared_hosts or not agrees:
            present.discard(name)

    def retire_host(self, name: str, forget: bool) -> None:
        """A former host is down from now on. It may be forgotten once no rule refers to it."""
        place = self.wiring.hosts[name]
        present = self.hosts_at((place.switch, place.port))
        if forget or name in present:
            present.discard(name)
            if forget:
                del self.wiring.hosts[name]
                self.former_hosts.remove(name)
            self.changed()

    def name_of(self, dpid: int) -> str:
        """The file's name for a switch, or `s` and its datapath id."""
        if dpid not in self._names:
            taken = f"s{dpid}" in self._declared_switches or f"s{dpid}" in self.declared_hosts
            self._names[dpid] = f"dp{dpid:016x}" if taken else f"s{dpid}"
        return self._names[dpid]

    def switch_up(
        self, name: str, dpid: int, features: Features, ports: dict[int, PortState]
    ) -> None:
        """A switch is ready."""
        tcam = self._tcam(name, features)
        switch = self.switches.setdefault(name, SwitchState(dpid, tcam))
        switch.tcam, switch.up, switch.features = tcam, True, features
        self.wiring.queues.pop(name, None)
        if features.queues:
            self.wiring.queues[name] = features.queues
        for number in {*switch.ports, *ports}:
            self._set_port(name, number, ports.get(number))
        log.info("switch %s is up, with room for %d entries", name, tcam)
        self.changed()

    def _tcam(self, name: str, features: Features) -> int:
        tcam = (self._declared_switches.get(name) or Switch(name=name)).tcam
        if features.table_size:
            return max(0, min(tcam, features.table_size - SYSTEM_ENTRIES))
        return tcam

    def lose_switch(self, name: str) -> None:
        """A switch has lost its connection to the controller. It may well be forwarding."""
        if self.switch_is_up(name):
            self.switches[name].up = False
            log.warning("switch %s disconnected", name)
            self.changed()

    def set_port(self, switch: str, number: int, state: PortState | None) -> None:
        """A port has changed; None if it is gone."""
        if switch in self.switches and self.switches[switch].ports.get(number) != state:
            self._set_port(switch, number, state)
            self.changed()

    def _set_port(self, switch: str, number: int, state: PortState | None) -> None:
        ports, port = self.switches[switch].ports, (switch, number)
        before = ports.pop(number, None)
        if state:
            ports[number] = state
        replaced = before is not None and (state is None or state.mac != before.mac)
        if replaced:
            self._hosts_at.pop(port, None)
            peer = self.heard.get(port) if self.settling else None
            if peer and frozenset((switch, peer[0])) not in self.declared_links:
                self.forgotten |= {(switch, peer[0]), (peer[0], switch)}
        if replaced or not (state and state.up):
            self._deafen(port)
            # Any switch that it leads to from now on will say so, unless that one is unknown.
            if port in self.trunks and (replaced or all(s.up for s in self.switches.values())):
                self.trunks.remove(port)

    def hear(self, receiver: Port, sender: Port) -> None:
        """LLDP has come in. A cable counts once it has been heard both ways."""
        self.heard[receiver] = sender
        if self.heard.get(sender) == receiver:
            self._choose_cable(receiver[0], sender[0])
            self.changed()

    def fall_silent(self, port: Port) -> None:
        """LLDP has stopped coming in."""
        self._deafen(port)
        self.changed()

    def _deafen(self, port: Port) -> None:
        if (peer := self.heard.pop(port, None)) and self.heard.get(peer) == port:
            del self.heard[peer]
            if not self.settling:  # or it may be a new interface, and heard again at once
                log.warning("link %s - %s is down", port[0], peer[0])
            self._choose_cable(port[0], peer[0])

    def _choose_cable(self, a: str, b: str) -> None:
        ends = ((number, self.peer((a, number))) for number in self.switches[a].ports)
        cables = [(number, far[1]) for number, far in ends if far and far[0] == b]
        if cables:
            self.forgotten -= {(a, b), (b, a)}
            if not self.cable_is_up((a, b)):
                self.wiring.ports[a, b], self.wiring.ports[b, a] = cables[0]
        if len(cables) > self.cables.get((a, b), 1):
            self.cables[a, b] = self.cables[b, a] = len(cables)

    def would_change(self, link: Arc, measures: Measures) -> bool:
        """Whether new measures of a link matter to anyone who follows the topology."""
        old, wanted = self.measures_of(*link), self.wanted_mtu(*link)
        return (old.longer_us, old.mtu or wanted) != (measures.longer_us, measures.mtu or wanted)

    def set_measures(self, found: Mapping[Arc, Measures]) -> None:
        """Links have been measured. Each is given by `link_between`."""
        matters = any(self.would_change(link, measures) for link, measures in found.items())
        self.measures.update(found)
        if matters:
            for a, b in found:
                self.delay_us[a, b] = self.delay_us[b, a] = to_us(self.link(a, b).delay_ms)
            self.changed()

    def set_lossy(self, a: str, b: str, lossy: bool) -> None:
        """A link has been found to lose packets, or to have stopped losing them."""
        link = link_between(a, b)
        if lossy != (link in self.lossy):
            self.lossy ^= {link}
            self.changed()

    def attach(self, name: str, attachment: Attachment) -> None:
        """A host has been located."""
        if before := self.wiring.hosts.get(name):
            self.hosts_at((before.switch, before.port)).discard(name)
        self.former_hosts.discard(name)
        self.wiring.hosts[name] = attachment
        self._hosts_at.setdefault((attachment.switch, attachment.port), set()).add(name)
        log.info("host %s is on port %d of %s", name, attachment.port, attachment.switch)
        self.changed()

    def recall_host(self, name: str, attachment: Attachment, present: bool) -> None:
        """A host was here before the restart; unless `present`, its port has gone since."""
        self.wiring.hosts[name] = attachment
        if present:
            self._hosts_at.setdefault((attachment.switch, attachment.port), set()).add(name)

    def set_joined(self, joined: dict[str, frozenset[Stream]]) -> None:
        """These are all the hosts that have joined a stream."""
        if joined != self.wiring.joined:
            self.wiring.joined = joined
            self.changed()

    def set_server(self, name: str, port: int | None) -> None:
        """A server's agent answers, and the server is on `port`; or, with None, it is silent."""
        if port == (self.wiring.servers[name] if name in self._answering else None):
            return
        if port is None:
            self._answering.remove(name)
        else:
            switch = next((s.switch for s in self.declared.servers if s.name == name), None)
            if switch is None:  # the file no longer has it, and its instances are leaving
                return
            self._answering.add(name)
            self.wiring.servers[name] = port
            self._hosts_at.pop((switch, port), None)
            log.info("server %s is on port %d of %s", name, port, switch)
        self.changed()

    def trust_probes(self, server: str) -> None:
        """An instance on a server has answered a probe."""
        self.probed.add(server)
        self.changed()
