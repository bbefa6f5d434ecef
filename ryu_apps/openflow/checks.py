"""The checks that a switch's messages pass before anything parses them.

The framework's parsers trust every length, and a wrong one can keep them looping for ever. So
each length must cover its own header and stay within what encloses it, or the message is
`Malformed`. They also lose their way in a few things that are well formed. The checks return
False for those: the switch is not at fault, but the framework must not see them.
"""

import struct
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ryu_apps.framework import ofproto

#: Room for a list of about a million flows.
MOST_UNFINISHED_BYTES = 128 * 2**20
#: In the handshake only ports are listed. This is room for 65,536, each in a part of its own.
MOST_HANDSHAKE_BYTES = 16 * 2**20
#: Keeping a part costs memory, however short it is.
_LEAST_PART_BYTES = 256

_NICIRA = bytes.fromhex("00002320")
_CONNTRACK_ACTION, _CONTROLLER_ACTION = _NICIRA + (35).to_bytes(2), _NICIRA + (37).to_bytes(2)
_NICIRA_PACKET_IN = _NICIRA + (30).to_bytes(4)
_BUNDLE_CONTROL = b"ONF\0" + (2300).to_bytes(4)
_USERDATA = 3

_short = struct.Struct("!H").unpack_from
_type_and_length = struct.Struct("!HH").unpack_from

#: Checks the bytes from a start to an end, and says whether the framework can follow them.
_Check = Callable[[bytes, int, int], bool]


class Malformed(Exception):
    """A switch has broken the protocol. The text says what it sent."""


class Unfinished:
    """Bounds the multipart replies that a switch has begun and not ended."""

    def __init__(self) -> None:
        self.most_bytes = MOST_HANDSHAKE_BYTES
        self._by_xid: dict[int, int] = {}
        self._bytes = 0

    def count(self, xid: int, part: bytes) -> None:
        """Take note of a part that has passed `check`."""
        if not part[11] & ofproto.OFPMPF_REPLY_MORE:
            self._bytes -= self._by_xid.pop(xid, 0)
            return
        size = max(len(part), _LEAST_PART_BYTES)
        self._by_xid[xid] = self._by_xid.get(xid, 0) + size
        self._bytes += size
        if self._bytes > self.most_bytes:
            raise Malformed(
                f"a multipart reply that does not end within {self.most_bytes >> 20} MiB"
            )


def check(message: bytes) -> bool:
    """Raise `Malformed`, or say whether the framework may be given a message."""
    version, kind, size = message[0], message[1], len(message)
    if version != ofproto.OFP_VERSION and kind != ofproto.OFPT_HELLO:
        raise Malformed(f"a message of version {version}, where OpenFlow 1.3 has 4")
    if kind == ofproto.OFPT_BARRIER_REPLY:
        return True
    if kind not in _MESSAGES:
        return False
    name, least, inside = _MESSAGES[kind]
    if size < least:
        raise Malformed(f"{name} of length {size}, where the least is {least}")
    return inside(message, 0, size) if inside else True


def can_follow_action(action: bytes) -> bool:
    """Whether the framework may be given one action of a message that has passed `check`."""
    return _ACTIONS.check(action, 0, len(action))


class _List(NamedTuple):
    """Items that follow each other, and each state their own length."""

    name: str
    least: int
    #: Checks each item further.
    inside: _Check | None = None
    length_at: int = 2
    #: Whether padding that the length leaves out brings each item to a multiple of 8 bytes.
    padded: bool = False
    #: The length of each type that has only one. The framework steps by that, whatever is stated.
    sizes: Mapping[int, int] = {}

    def check(self, data: bytes, at: int, end: int) -> bool:
        name, least, inside, length_at, padded, sizes = self
        can_follow = True
        while at < end:
            if end - at < least:
                raise Malformed(f"{name} that is cut off after {end - at} bytes")
            (length,) = _short(data, at + length_at)
            if not least <= length <= end - at:
                raise Malformed(f"{name} of length {length}, where {least} to {end - at} would fit")
            size = sizes.get(_short(data, at)[0]) if sizes else None
            if size and size != length:
                raise Malformed(f"{name} of length {length}, where its type has {size}")
            if inside and not size:
                can_follow &= inside(data, at, at + length)
            at += _padded(length) if padded else length
        return can_follow

    def after(self, head: int) -> _Check:
        """The check of something that has this list after a head of some bytes."""
        return lambda data, at, end: self.check(data, at + head, end)


def _padded(length: int) -> int:
    return length + -length % 8


def _records(name: str, size: int, head: int = 0) -> _Check:
    """The check of records that all have one size."""

    def whole(_: bytes, at: int, end: int) -> bool:
        if rest := (end - at - head) % size:
            raise Malformed(f"{name} that is cut off after {rest} of its {size} bytes")
        return True

    return whole


def _field(data: bytes, at: int, end: int) -> int:
    """Check a match field, and return where it ends."""
    if end - at < 4:
        raise Malformed(f"a match field that is cut off after {end - at} bytes")
    length = data[at + 3]
    if not 0 < length <= end - at - 4:
        raise Malformed(f"a match field of length {length}, with room for {end - at - 4}")
    return at + 4 + length


def _match(data: bytes, at: int, end: int) -> int:
    """Check a match, and return where its padding ends."""
    (length,) = _short(data, at + 2)
    if length < 4 or _padded(length) > end - at:
        raise Malformed(f"a match of length {length}, with room for {end - at}")
    field, last = at + 4, at + length
    while field < last:
        field = _field(data, field, last)
    return at + _padded(length)


def _action(data: bytes, at: int, end: int, nested: bool = False) -> bool:
    kind, length = _type_and_length(data, at)
    if length % 8:
        raise Malformed(f"an action of length {length}, which is no multiple of 8")
    if kind == ofproto.OFPAT_SET_FIELD:
        _field(data, at + 4, end)
    elif kind == ofproto.OFPAT_EXPERIMENTER:
        if data.startswith(_CONTROLLER_ACTION, at + 4, end):
            return _CONTROLLER_PROPERTIES.check(data, at + 16, end)
        if data.startswith(_CONNTRACK_ACTION, at + 4, end):
            # No switch puts one inside another, and following them could exhaust the stack.
            return not nested and _NESTED_ACTIONS.check(data, at + 24, end)
    return True


def _nested_action(data: bytes, at: int, end: int) -> bool:
    return _action(data, at, end, nested=True)


def _controller_property(data: bytes, at: int, _: int) -> bool:
    """The framework steps wrongly over empty user data, and over any other long property."""
    kind, length = _type_and_length(data, at)
    return bool(length > 4 if kind == _USERDATA else length <= 8)


def _instruction(data: bytes, at: int, end: int) -> bool:
    if ofproto.OFPIT_WRITE_ACTIONS <= _short(data, at)[0] <= ofproto.OFPIT_CLEAR_ACTIONS:
        return _ACTIONS.check(data, at + 8, end)
    return True


def _flow(data: bytes, at: int, end: int) -> bool:
    return _INSTRUCTIONS.check(data, _match(data, at + 48, end), end)


def _table_property(data: bytes, at: int, end: int) -> bool:
    if _short(data, at)[0] in _LISTS_OF_IDS:
        return _IDS.check(data, at + 4, end)
    return True


def _queue_property(data: bytes, at: int, _: int) -> bool:
    """os-ken never steps past one of a type that it does not know."""
    known = ofproto.OFPQT_MIN_RATE, ofproto.OFPQT_MAX_RATE, ofproto.OFPQT_EXPERIMENTER
    return _short(data, at)[0] in known


def _hello(data: bytes, _: int, end: int) -> bool:
    """Before OpenFlow 1.3, the body has no meaning. The framework overlooks elements' padding."""
    if data[0] >= ofproto.OFP_VERSION:
        _HELLO_ELEMENTS.check(data, 8, end)
    return data[0] == ofproto.OFP_VERSION and end == 8


def _error(data: bytes, *_: int) -> bool:
    """The framework decodes the text of a failed hello as ASCII."""
    return _short(data, 8)[0] != ofproto.OFPET_HELLO_FAILED or data[12:].isascii()


def _experimenter(data: bytes, _: int, end: int) -> bool:
    if data.startswith(_NICIRA_PACKET_IN, 8):
        return _PROPERTIES.check(data, 16, end)
    if data.startswith(_BUNDLE_CONTROL, 8):
        return _PROPERTIES.check(data, 24, end)
    return True


def _packet_in(data: bytes, _: int, end: int) -> bool:
    _match(data, 24, end - 2)  # two bytes of padding come before the frame
    return True


def _flow_removed(data: bytes, _: int, end: int) -> bool:
    _match(data, 48, end)
    return True


def _multipart(data: bytes, _: int, end: int) -> bool:
    body = _MULTIPART_BODIES.get(_short(data, 8)[0])
    return body(data, 16, end) if body else True


_ACTION_SIZES = {ofproto.OFPAT_OUTPUT: 16} | dict.fromkeys((11, 12, *range(15, 25), 26, 27), 8)
_ACTIONS = _List("an action", 8, _action, sizes=_ACTION_SIZES)
_NESTED_ACTIONS = _ACTIONS._replace(inside=_nested_action)
_CONTROLLER_PROPERTIES = _List("an action's property", 4, _controller_property, padded=True)
_INSTRUCTION_SIZES = {
    ofproto.OFPIT_GOTO_TABLE: 8,
    ofproto.OFPIT_WRITE_METADATA: 24,
    ofproto.OFPIT_METER: 8,
}
_INSTRUCTIONS = _List("an instruction", 8, _instruction, sizes=_INSTRUCTION_SIZES)
_BUCKETS = _List("a bucket", 16, _ACTIONS.after(16), length_at=0)
_BANDS = _List("a meter band", 16, sizes={ofproto.OFPMBT_DROP: 16, ofproto.OFPMBT_DSCP_REMARK: 16})
_BUCKET_COUNTERS = _records("a bucket's counters", 16, head=40)
_BAND_COUNTERS = _records("a band's counters", 16, head=40)
#: The table properties that list instructions or actions.
_LISTS_OF_IDS = 0, 1, 4, 5, 6, 7
_IDS = _List("a table's instruction or action", 4)
_TABLE_PROPERTIES = _List("a table's property", 4, _table_property, padded=True)
_QUEUE_PROPERTIES = _List("a queue's property", 8, _queue_property)
_QUEUES = _List("a queue", 16, _QUEUE_PROPERTIES.after(16), length_at=8)
_HELLO_ELEMENTS = _List("a hello element", 4, padded=True)
_PROPERTIES = _List("a message's property", 4, padded=True)

#: Port counters are missing on purpose. They are only drawn, so an odd tail is passed over.
_MULTIPART_BODIES: dict[int, _Check] = {
    ofproto.OFPMP_DESC: _records("a description", 1056),
    ofproto.OFPMP_FLOW: _List("a flow", 56, _flow, length_at=0).check,
    ofproto.OFPMP_AGGREGATE: _records("a sum of counters", 24),
    ofproto.OFPMP_TABLE: _records("a table's counters", 24),
    ofproto.OFPMP_QUEUE: _records("a queue's counters", 40),
    ofproto.OFPMP_GROUP: _List("a group's counters", 40, _BUCKET_COUNTERS, length_at=0).check,
    ofproto.OFPMP_GROUP_DESC: _List("a group", 8, _BUCKETS.after(8), length_at=0).check,
    ofproto.OFPMP_GROUP_FEATURES: _records("a list of group features", 40),
    ofproto.OFPMP_METER: _List("a meter's counters", 40, _BAND_COUNTERS, length_at=4).check,
    ofproto.OFPMP_METER_CONFIG: _List("a meter", 8, _BANDS.after(8), length_at=0).check,
    ofproto.OFPMP_METER_FEATURES: _records("a list of meter features", 16),
    ofproto.OFPMP_TABLE_FEATURES: _List("a table", 64, _TABLE_PROPERTIES.after(64), 0).check,
    ofproto.OFPMP_PORT_DESC: _records("a port", 64),
}

#: What a switch may send, apart from a barrier reply: its name, least length and further check.
_MESSAGES: dict[int, tuple[str, int, _Check | None]] = {
    ofproto.OFPT_HELLO: ("a hello", 8, _hello),
    ofproto.OFPT_ERROR: ("an error", 12, _error),
    ofproto.OFPT_ECHO_REQUEST: ("an echo request", 8, None),
    ofproto.OFPT_ECHO_REPLY: ("an echo reply", 8, None),
    ofproto.OFPT_EXPERIMENTER: ("an experimenter message", 16, _experimenter),
    ofproto.OFPT_FEATURES_REPLY: ("a features reply", 32, None),
    ofproto.OFPT_GET_CONFIG_REPLY: ("a configuration reply", 12, None),
    ofproto.OFPT_PACKET_IN: ("a packet-in", 34, _packet_in),
    ofproto.OFPT_FLOW_REMOVED: ("a flow-removed message", 56, _flow_removed),
    ofproto.OFPT_PORT_STATUS: ("a port status", 80, None),
    ofproto.OFPT_MULTIPART_REPLY: ("a multipart reply", 16, _multipart),
    ofproto.OFPT_QUEUE_GET_CONFIG_REPLY: ("a list of queues", 16, _QUEUES.after(16)),
    ofproto.OFPT_ROLE_REPLY: ("a role reply", 24, None),
    ofproto.OFPT_GET_ASYNC_REPLY: ("an asynchronous configuration", 32, None),
}
