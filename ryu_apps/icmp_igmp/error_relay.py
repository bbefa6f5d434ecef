"""Passes ICMP errors about a request's packets to their sender, where no request carries them.

An error goes back through the request's chain, so each function translates or drops it as it
would any packet. It is cut short and rate-limited, so it is no way round a meter.
"""

from collections.abc import Iterator

from flowrules import numbering
from flowrules.traffic import Traffic
from flowrules.wiring import Attachment
from netmodel.agents import Side, side_mac, side_of
from netmodel.placement import Instance, Route
from ryu_apps.core.known_network import Port
from ryu_apps.core.records import Record
from ryu_apps.core.view import View
from ryu_apps.openflow.packets import Packet, frame_of, read_error
from ryu_apps.openflow.switches import Switches

#: For each request: enough for a whole traceroute at once.
ERRORS_PER_S, BURST = 20, 100
#: An error goes through no more chains than this, where several give one address.
_MOST_CHAINS = 8


class ErrorRelay:
    """Takes the errors that switches hand to the controller."""

    def __init__(self, switches: Switches, view: View) -> None:
        self._switches, self._view, self._topology = switches, view, switches.topology
        #: By serial, when its allowance will be whole again.
        self._whole_at: dict[int, float] = {}
        switches.loop.every(BURST / ERRORS_PER_S, self._forget, bulk=True)

    def hear(self, port: Port, packet: Packet) -> None:
        """An ICMP packet has come in from a host or a server."""
        if (error := read_error(packet)) is None:
            return
        about, packet = error
        if self._topology.is_server_port(port):
            self._from_instance(port, packet)
        elif self._topology.is_edge(port):
            self._from_host(port, about, packet)

    def _from_host(self, port: Port, about: Traffic, packet: Packet) -> None:
        segment = (*port, packet.vlan)
        concerned = [*self._arriving(about, segment)] or [*self._returning(about, segment)]
        best = max((record.circuit.traffic.priority for record, _ in concerned), default=0)
        for record, side in concerned[:_MOST_CHAINS]:
            if record.circuit.traffic.priority < best or not self._allows(record):
                continue
            self._send_back(record, side, packet)

    def _send_back(self, record: Record, side: Side, packet: Packet) -> None:
        """Pass on an error that has come from one side of a request."""
        instances = _route_of(record).instances
        if instances:
            visit = len(instances) - 1 if side == "east" else 0
            self._to_instance(record, visit, side, packet)
            return
        sender = record.demand.source if side == "east" else record.demand.receivers[0]
        host = self._topology.wiring.hosts[sender.name]
        carried_anyway = self._switches.installer.best_effort and host.vlan == packet.vlan
        if not carried_anyway:
            self._to_host(host, packet)

    def _arriving(self, about: Traffic, segment: object) -> Iterator[tuple[Record, Side]]:
        """The requests that bring such a packet to a receiver on a segment."""
        hosts = self._topology.wiring.hosts
        for record in self._view.may_carry(about):
            circuit, audience = record.circuit, record.demand.audience
            arrivals = zip(audience, circuit.rewritten or [circuit.traffic], strict=False)
            if not circuit.multicast and any(
                hosts[receiver.name].segment == segment and _takes(traffic, about)
                for receiver, traffic in arrivals
                if receiver.name in hosts
            ):
                yield record, "east"

    def _returning(self, about: Traffic, segment: object) -> Iterator[tuple[Record, Side]]:
        """The requests that bring such a packet, as a reply, to their source on a segment."""
        hosts, answered = self._topology.wiring.hosts, about.replies()
        for record in self._view.may_carry(answered):
            at_source = hosts[record.demand.source.name].segment == segment
            if at_source and record.circuit.replies and _takes(record.circuit.traffic, answered):
                yield record, "west"

    def _from_instance(self, port: Port, packet: Packet) -> None:
        """An instance has passed an error on, or made one, and its request has no way back."""
        serial, visit = numbering.read_token(packet.eth_dst) or (None, 0)
        record = self._view.records.get(self._view.id_of(serial) or "")
        if not (record and record.installed and visit < len(record.installed.route.instances)):
            return
        instance = record.installed.route.instances[visit]
        if self._port_of(instance) != port or side_of(packet.eth_src) != (instance.number, "west"):
            return
        if record.circuit.multicast or not self._allows(record):
            return
        if visit:
            self._to_instance(record, visit - 1, "east", packet)
        else:
            self._to_host(self._topology.wiring.hosts[record.demand.source.name], packet)

    def _allows(self, record: Record) -> bool:
        """Count one step of an error. One that passes a chain takes a step for each function."""
        now, serial = self._switches.loop.now, record.circuit.serial
        whole_at = max(now, self._whole_at.get(serial, now))
        if whole_at - now >= BURST / ERRORS_PER_S:
            return False
        steps = 1 if record.circuit.replies else 1 + len(record.demand.chain)
        self._whole_at[serial] = whole_at + 1 / ERRORS_PER_S / steps
        return True

    async def _forget(self) -> None:
        now = self._switches.loop.now
        self._whole_at = {serial: at for serial, at in self._whole_at.items() if at > now}

    def _port_of(self, instance: Instance) -> Port:
        return instance.switch, self._topology.wiring.servers[instance.server]

    def _to_instance(self, record: Record, visit: int, side: Side, packet: Packet) -> None:
        instance = _route_of(record).instances[visit]
        token, mac = numbering.token(record.circuit.serial, visit), side_mac(instance.number, side)
        self._emit(self._port_of(instance), packet._replace(eth_dst=mac, eth_src=token, vlan=None))

    def _to_host(self, host: Attachment, packet: Packet) -> None:
        packet = packet._replace(eth_dst=host.mac, eth_src=numbering.VIRTUAL_MAC, vlan=host.vlan)
        self._emit((host.switch, host.port), packet)

    def _emit(self, port: Port, packet: Packet) -> None:
        if channel := self._switches.channels.get(port[0]):
            channel.emit(frame_of(packet), [port[1]])


def _route_of(record: Record) -> Route:
    assert record.installed
    return record.installed.route


def _takes(traffic: Traffic, packet: Traffic) -> bool:
    """A router may have changed the packet's DSCP, so that does not count."""
    return traffic._replace(dscp=None).covers(packet)
