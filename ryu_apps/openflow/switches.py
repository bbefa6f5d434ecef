"""The application that gives each switch a channel, and requests the master or slave role."""

import logging
import shlex
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from netmodel.errors import SluiceError
from ryu_apps.core.channel import Channel, SwitchError
from ryu_apps.core.installer import Installer
from ryu_apps.core.loop import first
from ryu_apps.framework import CONNECTED, DISCONNECTED, App, events, handles, ofproto
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.features import has_in_band_rules, read_features
from ryu_apps.openflow.frames import Beacons
from ryu_apps.openflow.wire import Wire

log = logging.getLogger(__name__)

_RETRY_S = 2
#: A switch that connects again has this long to show that its earlier connection is alive.
_RIVAL_S = 0.5
#: Longer than a switch waits between its attempts.
_MISFIT_S = 20

#: Given a generation that a switch has seen, a later one for this controller, if it still leads.
Outrank = Callable[[int], Awaitable[int]]


class Switches(App):
    """Hands each switch to the installer. Until `lead` is called, they are only kept connected."""

    def __init__(self, installer: Installer) -> None:
        super().__init__()
        self.installer, self.loop, self.topology = installer, installer.loop, installer.topology
        self.beacons = Beacons()
        self.channels: dict[str, OpenFlowChannel] = {}
        self.on_frame: Callable[[OpenFlowChannel, int, bytes], None] = lambda *_: None
        self._by_datapath: dict[Any, OpenFlowChannel] = {}
        self._leading = False
        self._generation: int | None = None
        self._outrank: Outrank | None = None
        installer.on_up.append(lambda channel: self.loop.spawn(self._check_in_band(channel), True))

    def lead(self, generation: int | None = None, outrank: Outrank | None = None) -> None:
        """Take charge of the switches; with a generation, as their master."""
        self._leading, self._outrank = True, outrank
        self.follow(generation)

    def follow(self, generation: int | None) -> None:
        """Be the switches' slave, while the controller of that generation leads."""
        self._generation = generation
        for channel in self.channels.values():
            self.loop.spawn(self._bring_up(channel, self._leading))

    def channel(self, switch: str) -> OpenFlowChannel:
        """The open channel to a switch."""
        if switch not in self.channels:
            raise SwitchError(f"{switch} is not connected")
        return self.channels[switch]

    def wire(self, connection: socket.socket) -> Wire:
        """What the framework gets in place of a new connection."""
        return Wire(connection, self._name_of, self._on_misfit)

    def _name_of(self, wire: Wire) -> str:
        return self.topology.name_of(wire.dpid) if wire.dpid else f"the switch at {wire.peer}"

    def _on_misfit(self, wire: Wire) -> None:
        name = self._name_of(wire)
        offered = ", ".join(f"1.{version - 1}" for version in sorted(wire.versions or ()))
        message = (
            f"{name} needs OpenFlow 1.3, and offers only {offered}; in Mininet give "
            "`--switch ovs,protocols=OpenFlow13`, or run "
            "`ovs-vsctl set bridge BRIDGE protocols=OpenFlow13`"
        )
        self.topology.symptoms.note("openflow_version", name, message, _MISFIT_S)

    @handles(events.EventOFPStateChange, [CONNECTED, DISCONNECTED])
    def _on_state_change(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == DISCONNECTED:
            if closed := self._by_datapath.pop(datapath, None):
                closed.close()
            return
        name = self.topology.name_of(datapath.id)
        if datapath.socket.auxiliary:
            datapath.socket.share(partial(self._take_auxiliary, name))
            return
        channel = OpenFlowChannel(self.loop, name, datapath, self.beacons)
        self._by_datapath[datapath] = channel
        self.loop.spawn(self._seat(channel))

    def _take_auxiliary(self, name: str, kind: int, xid: int, message: bytes) -> bool:
        """Nothing is sent on such a connection, but a switch may send its packet-ins there."""
        if kind == ofproto.OFPT_PACKET_IN and name in self.channels:
            return self.channels[name].take(kind, xid, message)
        return False

    async def _seat(self, channel: OpenFlowChannel) -> None:
        """Serve a connection, once no other that still answers has its datapath id."""
        name, symptoms = channel.name, self.topology.symptoms
        while (earlier := self.channels.get(name)) and not channel.closed.done:
            asked_at, ping = self.loop.now, earlier.send(())
            await first(ping, self.loop.sleep(_RIVAL_S))
            if ping.error or not (ping.done or earlier.heard_at > asked_at + _RIVAL_S / 2):
                earlier.close()
            elif earlier.ports != channel.ports:  # or it is one switch, twice
                symptoms.note("duplicate_dpid", channel, _duplicate(earlier, channel))
            await first(earlier.closed, channel.closed)
            symptoms.clear("duplicate_dpid", channel)
        if not channel.closed.done:
            self.channels[name] = channel
            channel.closed.then(lambda: self.channels.pop(name))
            channel.closed.then(lambda: self.installer.refusing.pop(name, None))
            channel.closed.then(lambda: symptoms.clear("in_band", name))
            symptoms.clear("openflow_version", name)
            await self._bring_up(channel, self._leading)

    async def check_again(self) -> None:
        """Ask again of each switch that had in-band control, since turning it off sends no word."""
        noted = [c for n, c in self.channels.items() if self.topology.symptoms.about("in_band", n)]
        for check in [self.loop.spawn(self._check_in_band(channel)) for channel in noted]:
            await check

    async def _check_in_band(self, channel: Channel) -> None:
        """Note whether a switch has hidden rules that get round Sluice's."""
        assert isinstance(channel, OpenFlowChannel)
        if await has_in_band_rules(channel):
            bridge = channel.local.name.decode(errors="replace")
            message = (
                f"{channel.name} has in-band control on, whose hidden rules flood ARP, and on a "
                f"loop cause a storm; run `ovs-vsctl set bridge {shlex.quote(bridge)} "
                "other-config:disable-in-band=true`, and reach the controller by another network"
            )
            self.topology.symptoms.note("in_band", channel.name, message)
        else:
            self.topology.symptoms.clear("in_band", channel.name)

    async def _bring_up(self, channel: OpenFlowChannel, leading: bool) -> None:
        with suppress(SwitchError):
            if not leading:
                if self._generation is not None and not self._leading:
                    await channel.request_role(ofproto.OFPCR_ROLE_SLAVE, self._generation)
                return
            while why := await self._become_master(channel):
                self.installer.refuses(channel.name, why)
                await first(channel.closed, self.loop.sleep(_RETRY_S))
            channel.on_port, channel.on_frame = self._on_port, self.on_frame
            channel.features = await read_features(channel)
            await self.installer.serve(channel)

    async def _become_master(self, channel: OpenFlowChannel) -> str | None:
        """A switch refuses a generation older than one it has seen, and demotes the old master."""
        master = ofproto.OFPCR_ROLE_MASTER
        if self._generation is None or await channel.request_role(master, self._generation):
            return None
        seen = await channel.request_role(ofproto.OFPCR_ROLE_NOCHANGE, 0)
        if seen is not None and self._outrank:
            self.installer.refuses(channel.name, "it has seen a later generation")
            try:
                self._generation = await self._outrank(seen)
            except SluiceError as error:
                return f"it has seen a later generation, and {error}"
            if await channel.request_role(master, self._generation):
                return None
        return "it will not have it as its master"

    def _on_port(self, channel: OpenFlowChannel, number: int) -> None:
        self.topology.set_port(channel.name, number, state := channel.ports.get(number))
        if state and state.up:
            channel.announce([number])


def _duplicate(served: OpenFlowChannel, waiting: OpenFlowChannel) -> str:
    def spell(channel: OpenFlowChannel) -> str:
        name = channel.local.name.decode(errors="replace") if channel.local else "a switch"
        return f"{name} (from {channel.address}, port {channel.tcp_port})"

    return (
        f"{spell(served)} and {spell(waiting)} both have the datapath id {served.dpid}, so the "
        "second is left idle; give each its own, in Mininet with addSwitch(NAME, dpid=...)"
    )
