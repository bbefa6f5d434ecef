"""The application that keeps a channel to each switch, and tells the topology of its ports."""

import logging
from collections.abc import Callable
from typing import Any

from ryu_apps.discovery.topology import PortState, Topology
from ryu_apps.framework import (
    CONNECTED,
    DISCONNECTED,
    App,
    events,
    handles,
    ofproto,
    parser,
    spawn,
)
from ryu_apps.openflow.channel import Channel, Refusal, SwitchError

log = logging.getLogger(__name__)

_MULTIPART_REPLIES = [
    events.EventOFPFlowStatsReply,
    events.EventOFPGroupDescStatsReply,
    events.EventOFPGroupStatsReply,
    events.EventOFPMeterConfigStatsReply,
    events.EventOFPMeterStatsReply,
    events.EventOFPTableFeaturesStatsReply,
]


class Switches(App):
    """A switch counts as up once every `on_connect` hook has run for it; `on_up` hooks follow.

    Until `lead` is called, switches are only kept connected.
    """

    def __init__(self, topology: Topology) -> None:
        super().__init__()
        self.topology = topology
        self._leading = False
        self._generation: int | None = None
        self.channels: dict[str, Channel] = {}
        self.on_connect: list[Callable[[Channel], object]] = []
        self.on_up: list[Callable[[Channel], object]] = []
        self._by_datapath: dict[Any, Channel] = {}

    def lead(self, generation: int | None = None) -> None:
        """Take charge of the switches; with a generation, as their master."""
        self._leading, self._generation = True, generation
        self._bring_all_up()

    def follow(self, generation: int) -> None:
        """Be the switches' slave, while the controller of that generation leads."""
        self._generation = generation
        self._bring_all_up()

    def _bring_all_up(self) -> None:
        for channel in self.channels.values():
            spawn(self._bring_up, channel, self._leading)

    def channel(self, switch: str) -> Channel:
        """The open channel to a switch."""
        channel = self.channels.get(switch)
        if channel is None or not channel.open:
            raise SwitchError(f"{switch} is not connected")
        return channel

    def channel_of(self, message: Any) -> Channel | None:
        """The channel that a message came in on, unless it has been closed since."""
        return self._by_datapath.get(message.datapath)

    @handles(events.EventOFPStateChange, [CONNECTED, DISCONNECTED])
    def _on_state_change(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == CONNECTED:
            channel = Channel(datapath, self.topology.name_of(datapath.id))
            earlier = self.channels.get(channel.name)
            self.channels[channel.name] = self._by_datapath[datapath] = channel
            if earlier:
                spawn(earlier.close)  # closing posts an event to the queue that this handler drains
            spawn(self._bring_up, channel, self._leading)
        elif closed := self._by_datapath.pop(datapath, None):
            closed.close()
            if self.channels.get(closed.name) is closed:
                del self.channels[closed.name]
                self.topology.switch_down(closed.name)

    def _take_role(self, channel: Channel, leading: bool) -> None:
        """A switch refuses a generation older than one it has seen, and demotes the old master."""
        if self._generation is not None:
            role = ofproto.OFPCR_ROLE_MASTER if leading else ofproto.OFPCR_ROLE_SLAVE
            (granted,) = channel.query(
                parser.OFPRoleRequest(channel.datapath, role, self._generation)
            )
            if leading and not granted:
                raise SwitchError(f"{channel.name} refuses this controller as its master")

    def _bring_up(self, channel: Channel, leading: bool) -> None:
        datapath = channel.datapath
        try:
            if leading != self._leading:  # promoted meanwhile, and brought up again
                return
            self._take_role(channel, leading)
            if not leading:
                return
            (tables,) = channel.query(parser.OFPTableFeaturesStatsRequest(datapath))
            for hook in self.on_connect:
                hook(channel)
        except SwitchError as error:
            log.warning("%s", error)
            channel.close()
        if not channel.open:
            return
        size = next((table.max_entries for table in tables if table.table_id == 0), None)
        ports = {n: _port_state(port) for n, port in datapath.ports.items() if n < ofproto.OFPP_MAX}
        self.topology.switch_up(channel.name, datapath.id, size, ports)
        for hook in self.on_up:
            hook(channel)

    @handles(events.EventOFPPortStatus)
    def _on_port_status(self, event: Any) -> None:
        message, port = event.msg, event.msg.desc
        if (channel := self.channel_of(message)) and port.port_no < ofproto.OFPP_MAX:
            gone = message.reason == ofproto.OFPPR_DELETE
            self.topology.set_port(channel.name, port.port_no, None if gone else _port_state(port))

    @handles(events.EventOFPBarrierReply)
    def _on_barrier(self, event: Any) -> None:
        if channel := self.channel_of(event.msg):
            channel.on_reply(event.msg.xid)

    @handles(_MULTIPART_REPLIES)
    def _on_multipart(self, event: Any) -> None:
        message = event.msg
        if channel := self.channel_of(message):
            more = bool(message.flags & ofproto.OFPMPF_REPLY_MORE)
            channel.on_reply(message.xid, message.body, more)

    @handles(events.EventOFPDescStatsReply)
    def _on_description(self, event: Any) -> None:
        if channel := self.channel_of(event.msg):
            channel.on_reply(event.msg.xid, [event.msg.body])

    @handles(events.EventOFPRoleReply)
    def _on_role(self, event: Any) -> None:
        if channel := self.channel_of(event.msg):
            channel.on_reply(event.msg.xid, [event.msg.role])

    @handles(events.EventOFPErrorMsg)
    def _on_error(self, event: Any) -> None:
        message = event.msg
        refusal = Refusal(message.type, message.code or 0)
        if (channel := self.channel_of(message)) and not channel.on_error(message.xid, refusal):
            log.warning("%s reports %s", channel.name, refusal)


def _port_state(port: Any) -> PortState:
    down = port.config & ofproto.OFPPC_PORT_DOWN or port.state & ofproto.OFPPS_LINK_DOWN
    return PortState(not down, port.hw_addr)
