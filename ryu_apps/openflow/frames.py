"""The LLDP and ARP frames that the controller sends and reads."""

import secrets
from functools import lru_cache
from typing import Any, NamedTuple

from flowrules import numbering
from flowrules.numbering import CONTROLLER_MAC
from flowrules.rules import ARP, IPV4, LLDP, VLAN
from flowrules.wiring import Attachment
from netmodel.queues import Queue
from ryu_apps.core.channel import TOKEN_BYTES, Probe
from ryu_apps.framework import arp, ethernet, icmp, ipv4, lldp, packet
from ryu_apps.openflow.packets import LEAST_FRAME

_BROADCAST = "ff:ff:ff:ff:ff:ff"
NO_ADDRESS = "0.0.0.0"
#: A sender that no host may have (RFC 3927). One with no route to it may not answer.
LINK_LOCAL = "169.254.0.3"
_ETHERNET_HEADER, _TAG = 14, 4
_OWN = bytes.fromhex(CONTROLLER_MAC.replace(":", ""))
#: The source of probes. It is reserved, so best effort passes none on, and it shows no class.
_PROBER_MAC = numbering.token(numbering.SYSTEM, 0)
_PROBER = bytes.fromhex(_PROBER_MAC.replace(":", ""))
#: A probe's token follows the ARP message, or is the port's id in LLDP.
_TOKEN_AT = 42


class Arp(NamedTuple):
    """An ARP request or reply."""

    is_request: bool
    mac: str
    ip: str
    wanted: str
    vlan: int | None = None


def _frame(
    destination: str, source: str, ethertype: int, *payload: Any, vlan: int | None = None
) -> bytes:
    frame = packet.Packet()
    for protocol in (ethernet.ethernet(destination, source, ethertype), *payload):
        frame.add_protocol(protocol)
    frame.serialize()
    tag = VLAN.to_bytes(2) + vlan.to_bytes(2) if vlan else b""
    return bytes(frame.data[:12] + tag + frame.data[12:])


def _arp_request(mac: str, sender: str, wanted: str) -> Any:
    return arp.arp_ip(arp.ARP_REQUEST, mac, sender, "00:00:00:00:00:00", wanted)


def is_own(frame: bytes) -> bool:
    """Whether the controller sent a frame, or is being answered."""
    return _OWN in (frame[:6], frame[6:12]) or frame[6:12] == _PROBER


@lru_cache(maxsize=4096)
def arp_probe(
    address: str, mac: str = _BROADCAST, vlan: int | None = None, sender: str = NO_ADDRESS
) -> bytes:
    """Ask who has an address.

    Every host answers the default sender. But to one that is checking whether the address is
    free, that looks like a rival's check (RFC 5227).
    """
    request = _arp_request(CONTROLLER_MAC, sender, address)
    return _frame(mac, CONTROLLER_MAC, ARP, request, vlan=vlan)


def unforwarded_arp(source: str) -> bytes:
    """An ARP request to an address that no bridge passes on."""
    request = _arp_request(source, NO_ADDRESS, NO_ADDRESS)
    return _frame(lldp.LLDP_MAC_NEAREST_BRIDGE, source, ARP, request)


def probe_frame(probe: Probe) -> bytes:
    """A frame that every switch sends to the controller by one of its system entries."""
    blank = _blank_probe(probe.queue)
    frame = blank[:_TOKEN_AT] + probe.token + blank[_TOKEN_AT + TOKEN_BYTES :]
    return frame.ljust(max(LEAST_FRAME, _ETHERNET_HEADER + probe.size), b"\0")


@lru_cache
def _blank_probe(queue: Queue) -> bytes:
    if queue == Queue.BEST_EFFORT:  # LLDP would go ahead of requests
        request = _arp_request(CONTROLLER_MAC, NO_ADDRESS, NO_ADDRESS)
        return _frame(lldp.LLDP_MAC_NEAREST_BRIDGE, _PROBER_MAC, ARP, request)
    local = lldp.ChassisID.SUB_LOCALLY_ASSIGNED
    fields = [
        lldp.ChassisID(subtype=local, chassis_id=b"sluice probe".ljust(22)),
        lldp.PortID(subtype=local, port_id=bytes(TOKEN_BYTES)),
        lldp.TTL(ttl=0),
        lldp.End(),
    ]
    label = numbering.class_mac(queue)
    return _frame(label, _PROBER_MAC, LLDP, lldp.lldp(fields))


def probe_token(frame: bytes) -> bytes | None:
    """The token in a frame, if it looks like a probe."""
    return frame[_TOKEN_AT : _TOKEN_AT + TOKEN_BYTES] if frame[6:12] == _PROBER else None


def ping(host: Attachment, source: str) -> bytes:
    """An echo request to a host."""
    header = ipv4.ipv4(proto=1, src=source, dst=host.ip)
    echo = icmp.icmp(icmp.ICMP_ECHO_REQUEST, data=icmp.echo())
    return _frame(host.mac, CONTROLLER_MAC, IPV4, header, echo, vlan=host.vlan)


def arp_reply(request: Arp, mac: str) -> bytes:
    """Answer a request on behalf of the owner of `mac`."""
    reply = arp.arp_ip(arp.ARP_REPLY, mac, request.wanted, request.mac, request.ip)
    return _frame(request.mac, mac, ARP, reply, vlan=request.vlan)


def read_arp(frame: bytes) -> Arp | None:
    """The ARP message in a frame, if it holds one from a host."""
    vlan = None
    if frame[12:_ETHERNET_HEADER] == VLAN.to_bytes(2):
        vlan, frame = int.from_bytes(frame[14:16]) & 0xFFF or None, frame[_TAG:]
    if frame[12:_ETHERNET_HEADER] != ARP.to_bytes(2):
        return None
    try:
        message = arp.arp.parser(frame[_ETHERNET_HEADER:])[0]
    except Exception:  # a host can send anything, and the parser raises many kinds of error
        return None
    if message.src_mac == CONTROLLER_MAC:
        return None
    if int(message.src_mac[:2], 16) & 1:  # a group address is no host's own
        return None
    return Arp(
        message.opcode == arp.ARP_REQUEST, message.src_mac, message.src_ip, message.dst_ip, vlan
    )


class Beacons:
    """An LLDP frame for each port, with a secret in it so that no host can make one up."""

    def __init__(self) -> None:
        self._frames: dict[tuple[int, int], bytes] = {}
        self._origins: dict[bytes, tuple[int, int]] = {}
        self._length = 0

    def frame(self, dpid: int, port: int) -> bytes:
        """The frame for one port."""
        if (dpid, port) not in self._frames:
            chassis = f"dpid:{dpid:016x}".encode()
            secret = port.to_bytes(4) + secrets.token_bytes(16)
            fields = [
                lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=chassis),
                lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=secret),
                lldp.TTL(ttl=120),
                lldp.End(),
            ]
            frame = _frame(lldp.LLDP_MAC_NEAREST_BRIDGE, CONTROLLER_MAC, LLDP, lldp.lldp(fields))
            self._frames[dpid, port], self._origins[frame] = frame, (dpid, port)
            self._length = len(frame)
        return self._frames[dpid, port]

    def origin(self, frame: bytes) -> tuple[int, int] | None:
        """The (datapath id, port) that a frame left by, if it is one of these."""
        return self._origins.get(frame[: self._length])
