"""Mininet's part of the lab: hosts, cables and the prompt."""

import os
import sys
from collections.abc import Sequence
from ipaddress import IPv4Address

from mininet.cli import CLI
from mininet.link import Intf
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch

from mininet_topos.cabling import Cable, Cabling, End
from mininet_topos.tagging import joints
from mininet_topos.tools import run
from netmodel.errors import SluiceError
from netmodel.network import DEFAULT_MTU, Network

#: Interfaces that are made after this send no router solicitations or listener reports.
IPV6_OFF = "f=/proc/sys/net/ipv6/conf/default/disable_ipv6; [ ! -e $f ] || echo 1 > $f"


#: How many unicast ARP probes, one a second, a host sends before it gives up on a neighbour.
_ARP_PROBES = 3600


class _Switch(OVSSwitch):
    """A switch as the prompt sees it. `OpenVSwitch` makes its bridge."""

    @classmethod
    def setup(cls) -> None:
        """Skip Mininet's check, which exits if the database takes a second to answer."""


class Nodes:
    """The hosts, servers and switches of a network, cabled together."""

    def __init__(self, network: Network, cabling: Cabling) -> None:
        setLogLevel("output")
        Mininet.inited = True  # Mininet.init would change sysctls for the whole machine
        self._net = Mininet(controller=None, switch=_Switch, build=False)
        self._aliases = cabling.aliases
        self._macs = {h.name: h.mac or _mac(network.addresses[h.name]) for h in network.hosts}
        for name, dpid in network.dpids.items():
            self._net.addSwitch(self._aliases[name], dpid=f"{dpid:016x}")
        servers = [server.name for server in network.servers]
        for name in (*self._macs, *servers):
            self._net.addHost(self._aliases[name])
            self._run(name, [IPV6_OFF])
        halved = joints(cabling.cables)
        for cable in cabling.cables:
            if cable in halved:
                self._connect_halves(cable, *halved[cable])
            else:
                self._connect(cable)
            if cable.mtu != DEFAULT_MTU:
                for end in (cable.a, cable.b):
                    self._run(end.node, [f"ip link set {end.interface} mtu {cable.mtu}"])
                for joint in halved.get(cable, ()):
                    run(["ip", "link", "set", joint.interface, "mtu", str(cable.mtu)])
        for name, address in network.addresses.items():
            self._configure(name, address)
        for name in servers:
            self._configure(name, None)
        for cable in cabling.cables:
            if cable.mbps and cable.b.node in self._macs:
                # Or TCP would queue many frames as one, and the link would pass them in a burst.
                self._run(cable.b.node, [f"ip link set {cable.b.interface} gso_max_segs 1"])
        self.pids: dict[str, int] = {
            name: self._net[alias].pid for name, alias in self._aliases.items()
        }

    def _connect(self, cable: Cable) -> None:
        a, b = cable.a, cable.b
        try:
            self._net.addLink(
                *(self._aliases[a.node], self._aliases[b.node], a.port, b.port),
                intfName1=a.interface,
                intfName2=b.interface,
                addr2=self._macs.get(b.node) or self._net.randMac(),
            )
        except Exception as error:  # Mininet raises nothing narrower
            raise SluiceError(f"cannot link {a.node} to {b.node}: {str(error).strip()}") from None

    def _connect_halves(self, cable: Cable, outer: End, inner: End) -> None:
        for end, joint in ((cable.a, outer), (cable.b, inner)):
            node = self._net[self._aliases[end.node]]
            mac = self._macs.get(end.node) or self._net.randMac()
            peer = ["peer", "name", end.interface, "address", mac, "netns", str(node.pid)]
            run(["ip", "link", "add", "name", joint.interface, "up", "type", "veth", *peer])
            Intf(end.interface, node=node, port=end.port, mac=mac, moveIntfFn=lambda *_: None)

    def _configure(self, host: str, address: str | None) -> None:
        interface = self._net[self._aliases[host]].defaultIntf()
        commands = [
            "ip link set lo up",
            f"ethtool -K {interface} tx off",  # the userspace datapath fills in no checksums
        ]
        if address:
            commands += [
                f"ip address add {address}/32 dev {interface}",
                f"ip route add default dev {interface}",  # every address and group is on the link
                # The controller answers ARP, so keep using a neighbour's address while it is down.
                f"echo {_ARP_PROBES} > /proc/sys/net/ipv4/neigh/{interface}/ucast_solicit",
            ]
            interface.ip, interface.prefixLen = address, 32
        self._run(host, commands)

    def _run(self, node: str, commands: Sequence[str]) -> None:
        output = self._net[self._aliases[node]].cmd(" && ".join(commands) + "; echo $?").strip()
        *said, status = output.splitlines()
        if status != "0":
            raise SluiceError(f"cannot set up {node}: {' '.join(said)}")

    def is_running_command(self) -> bool:
        """Whether the prompt is waiting for a command in some node."""
        return any(node.waiting for node in self._net.values())

    def prompt(self) -> None:
        """Run Mininet's prompt until `exit` or the end of input."""
        if sys.stdin.isatty():
            CLI(self._net, stdin=sys.stdin)
            return
        # Mininet passes waiting input to the running command, which would eat a script's next
        # lines. It reads its own commands from sys.stdin regardless, so give it a silent pipe.
        reader, writer = os.pipe()
        with os.fdopen(reader) as silent, os.fdopen(writer, "w"):
            CLI(self._net, stdin=silent)


def _mac(address: str) -> str:
    return "00:00:" + IPv4Address(address).packed.hex(":")
