"""The ICMP errors and the IGMP messages that the controller reads and sends."""

import socket
import struct
from typing import NamedTuple

from flowrules.numbering import CONTROLLER_MAC, multicast_mac
from flowrules.rules import ICMP, IGMP, IPV4, VLAN
from flowrules.system import ICMP_ERRORS
from flowrules.traffic import PROTOCOLS, Traffic

_PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
_HEADER = struct.Struct("!BBHHHBBH4s4s")
_FRAGMENT_BITS, _OFFSET_BITS = 0x3FFF, 0x1FFF
#: Ethernet pads a shorter frame to so many bytes.
LEAST_FRAME = 60
#: How much an error may quote beyond the IP header. TCP needs 8 bytes, and tracepath 32.
_MOST_QUOTED = 32

_ALL_HOSTS = "224.0.0.1"
_ROUTER_ALERT = bytes.fromhex("94040000")
_NETWORK_CONTROL = 0xC0
_QUERY, _V1_REPORT, _V2_REPORT, _V2_LEAVE, _V3_REPORT = 0x11, 0x12, 0x16, 0x17, 0x22
#: The types of a group record (RFC 3376, 4.2.12).
_IS_INCLUDE, _IS_EXCLUDE, _TO_INCLUDE, _TO_EXCLUDE, _ALLOW, _BLOCK = range(1, 7)


class Packet(NamedTuple):
    """An IPv4 packet, and what matters of the frame that it came in."""

    eth_dst: str
    eth_src: str
    vlan: int | None
    protocol: int
    source: str
    destination: str
    ttl: int
    payload: bytes


def read_packet(frame: bytes) -> Packet | None:
    """The packet in a frame, if it is ICMP or IGMP, whole and sound."""
    vlan, at = None, 12
    if int.from_bytes(frame[at : at + 2]) == VLAN:
        vlan, at = int.from_bytes(frame[14:16]) & 0xFFF or None, 16
    data = frame[at + 2 :]
    if int.from_bytes(frame[at : at + 2]) != IPV4 or len(data) < _HEADER.size:
        return None
    first, _, length, _, fragment, ttl, protocol, _, *ends = _HEADER.unpack_from(data)
    start = 4 * (first & 15)
    if protocol not in (ICMP, IGMP) or first >> 4 != 4 or fragment & _FRAGMENT_BITS:
        return None
    is_whole = _HEADER.size <= start and start + 8 <= length <= len(data)
    if not is_whole or _checksum(data[start:length]):
        return None
    source, destination = map(socket.inet_ntoa, ends)
    macs = frame[:6].hex(":"), frame[6:12].hex(":")
    return Packet(*macs, vlan, protocol, source, destination, ttl, data[start:length])


def frame_of(packet: Packet, options: bytes = b"", service: int = 0) -> bytes:
    """A frame that holds a packet."""
    start = _HEADER.size + len(options)
    sizes = 0x40 | start // 4, service, start + len(packet.payload)
    ends = map(socket.inet_aton, (packet.source, packet.destination))
    header = _HEADER.pack(*sizes, 0, 0, packet.ttl, packet.protocol, 0, *ends) + options
    macs = bytes.fromhex((packet.eth_dst + packet.eth_src).replace(":", ""))
    tag = struct.pack("!HH", VLAN, packet.vlan) if packet.vlan else b""
    frame = macs + tag + IPV4.to_bytes(2) + _summed(header, 10) + _summed(packet.payload, 2)
    return frame.ljust(LEAST_FRAME, b"\0")


def _checksum(data: bytes) -> int:
    """Zero for data that holds its own right checksum."""
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def _summed(data: bytes, at: int) -> bytes:
    head, tail = data[:at], data[at + 2 :]
    return head + _checksum(head + tail).to_bytes(2) + tail


# ICMP


def read_error(packet: Packet) -> tuple[Traffic, Packet] | None:
    """The packet that an ICMP error is about; and the error, with no more of it than is needed."""
    quoted = packet.payload[8:]
    if packet.protocol != ICMP or packet.payload[0] not in ICMP_ERRORS:
        return None
    if len(quoted) < _HEADER.size:
        return None
    first, _, _, _, fragment, _, number, _, *ends = _HEADER.unpack_from(quoted)
    start, protocol = 4 * (first & 15), _PROTOCOL_NAMES.get(number, str(number))
    source, destination = map(socket.inet_ntoa, ends)
    if first >> 4 != 4 or start < _HEADER.size or source != packet.destination:
        return None
    ports: tuple[int | None, ...] = None, None
    if protocol in ("tcp", "udp") and not fragment & _OFFSET_BITS and len(quoted) >= start + 4:
        ports = struct.unpack_from("!HH", quoted, start)
    about = Traffic(source, destination, protocol, ports[0] or None, ports[1] or None)
    # The length of what is quoted, which extensions would follow (RFC 4884), no longer holds.
    head = packet.payload[:5] + b"\0" + packet.payload[6:8]
    return about, packet._replace(payload=head + quoted[: start + _MOST_QUOTED])


# IGMP


class Report(NamedTuple):
    """What a host says of one group: that it wants the `sources`, or with `others` all the rest."""

    group: str
    sources: frozenset[str]
    others: bool
    #: Whether it has just stopped wanting the sources that it names, or those that it does not.
    drops_named: bool = False
    drops_rest: bool = False


def read_reports(packet: Packet) -> list[Report]:
    """What an IGMP message of any version says. A query says nothing."""
    message, nobody = packet.payload, frozenset[str]()
    if packet.protocol != IGMP:
        return []
    if message[0] in (_V1_REPORT, _V2_REPORT, _V2_LEAVE):
        leaves = message[0] == _V2_LEAVE
        return [Report(socket.inet_ntoa(message[4:8]), nobody, not leaves, drops_rest=leaves)]
    if message[0] != _V3_REPORT:
        return []
    reports, at = [], 8
    for _ in range(int.from_bytes(message[6:8])):
        if at + 8 > len(message):
            break
        kind, extra_words, count, group = struct.unpack_from("!BBH4s", message, at)
        listed = message[at + 8 : at + 8 + 4 * count]
        if len(listed) < 4 * count:
            break
        at += 8 + len(listed) + 4 * extra_words
        if _IS_INCLUDE <= kind <= _BLOCK:
            sources = (socket.inet_ntoa(listed[n : n + 4]) for n in range(0, len(listed), 4))
            others = kind in (_IS_EXCLUDE, _TO_EXCLUDE)
            drops = kind in (_TO_EXCLUDE, _BLOCK), kind == _TO_INCLUDE
            reports.append(Report(socket.inet_ntoa(group), frozenset(sources), others, *drops))
    return reports


def query(group: str | None, vlan: int | None, answer_s: float, period_s: int) -> bytes:
    """A query for one group or for all. It is IGMPv3's, which IGMPv2 hosts read as their own.

    Its source is 0.0.0.0, as a switch's is (RFC 4541), so it wins no election from a router.
    """
    address, robustness = socket.inet_aton(group or "0.0.0.0"), 2
    message = struct.pack(
        "!BBH4sBBH", _QUERY, int(10 * answer_s), 0, address, robustness, period_s, 0
    )
    target = group or _ALL_HOSTS
    packet = Packet(
        multicast_mac(target), CONTROLLER_MAC, vlan, IGMP, "0.0.0.0", target, 1, message
    )
    return frame_of(packet, _ROUTER_ALERT, _NETWORK_CONTROL)
