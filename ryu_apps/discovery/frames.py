"""The LLDP and ARP frames that the controller sends and reads."""

import hmac
import secrets
import struct
from typing import Any, NamedTuple

from flowrules.rules import ARP, LLDP
from ryu_apps.framework import arp, ethernet, lldp, packet

CONTROLLER_MAC = "0e:ff:00:00:00:00"
#: Given for an address that only a NAT has. The ingress switch overwrites it.
VIRTUAL_MAC = "0e:ff:00:00:00:01"
_BROADCAST = "ff:ff:ff:ff:ff:ff"
_ETHERNET_HEADER = 14
_ORIGIN = struct.Struct("!QI")


class Arp(NamedTuple):
    """An ARP request or reply."""

    is_request: bool
    mac: str
    ip: str
    wanted: str


def _frame(destination: str, source: str, ethertype: int, payload: Any) -> bytes:
    frame = packet.Packet()
    frame.add_protocol(ethernet.ethernet(destination, source, ethertype))
    frame.add_protocol(payload)
    frame.serialize()
    return bytes(frame.data)


def _parse(frame: bytes, ethertype: int, protocol: Any) -> Any:
    if frame[12:_ETHERNET_HEADER] != ethertype.to_bytes(2, "big"):
        return None
    try:
        return protocol.parser(frame[_ETHERNET_HEADER:])[0]
    except Exception:  # a host can send anything, and the parsers raise many kinds of error
        return None


def arp_probe(address: str) -> bytes:
    """Ask who has an address. The sender is 0.0.0.0, so that no host caches it (RFC 5227)."""
    request = arp.arp_ip(arp.ARP_REQUEST, CONTROLLER_MAC, "0.0.0.0", "00:00:00:00:00:00", address)
    return _frame(_BROADCAST, CONTROLLER_MAC, ARP, request)


def arp_reply(request: Arp, mac: str) -> bytes:
    """Answer a request on behalf of the owner of `mac`."""
    reply = arp.arp_ip(arp.ARP_REPLY, mac, request.wanted, request.mac, request.ip)
    return _frame(request.mac, mac, ARP, reply)


def read_arp(frame: bytes) -> Arp | None:
    """The ARP message in a frame, if it holds one from a host."""
    message = _parse(frame, ARP, arp.arp)
    if message is None or message.src_mac == CONTROLLER_MAC:
        return None
    if int(message.src_mac[:2], 16) & 1:  # a group address is no host's own
        return None
    return Arp(message.opcode == arp.ARP_REQUEST, message.src_mac, message.src_ip, message.dst_ip)


class Beacons:
    """LLDP frames that name the port they leave by, signed so that no host can make one up."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)
        self._frames: dict[tuple[int, int], bytes] = {}

    def _sign(self, origin: bytes) -> bytes:
        return origin + hmac.digest(self._key, origin, "sha256")[:16]

    def frame(self, dpid: int, port: int) -> bytes:
        """The frame for one port."""
        if (dpid, port) not in self._frames:
            chassis = f"dpid:{dpid:016x}".encode()
            signed = self._sign(_ORIGIN.pack(dpid, port))
            fields = [
                lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=chassis),
                lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=signed),
                lldp.TTL(ttl=120),
                lldp.End(),
            ]
            self._frames[dpid, port] = _frame(
                lldp.LLDP_MAC_NEAREST_BRIDGE, CONTROLLER_MAC, LLDP, lldp.lldp(fields)
            )
        return self._frames[dpid, port]

    def origin(self, frame: bytes) -> tuple[int, int] | None:
        """The (datapath id, port) that a frame left by, if it is one of these."""
        message = _parse(frame, LLDP, lldp.lldp)
        if message is None:
            return None
        signed = bytes(message.tlvs[1].port_id)
        if not hmac.compare_digest(signed, self._sign(signed[: _ORIGIN.size])):
            return None
        dpid, port = _ORIGIN.unpack_from(signed)
        return dpid, port
