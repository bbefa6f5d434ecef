"""The OpenFlow 1.3 messages that Sluice sends.

The framework's message objects cost more to build than a decision does to make, so they are
packed here. Tests compare them with the framework's own.
"""

import socket
import struct
from collections.abc import Iterable
from functools import lru_cache

from flowrules.diff import Edit
from flowrules.rules import ANY_PORT, CONTROLLER, Action, Field, Flow, Group, Meter

_VERSION = 4
_FLOW_MOD, _GROUP_MOD, _BARRIER, _METER_MOD = 14, 15, 20, 29
_PACKET_OUT, _PORT_MOD, _MULTIPART, _ROLE = 13, 16, 18, 24
_FLOW_ADD, _FLOW_DELETE_STRICT = 0, 4
_COMMANDS = {"add": 0, "modify": 1, "delete": 2}
_METER_FLAGS = 0b1101  # kbit/s, with a burst, with counters
_NONE = 0xFFFFFFFF
_WHOLE_PACKET = 0xFFFF

ANY_TABLE = 0xFF
GROUP_TYPES = ("all", "select", "indirect", "fast_failover")

#: The OXM number and the width in bytes of each field.
OXM = {
    "in_port": (0, 4),
    "eth_dst": (3, 6),
    "eth_src": (4, 6),
    "eth_type": (5, 2),
    "vlan_vid": (6, 2),
    "ip_dscp": (8, 1),
    "ip_proto": (10, 1),
    "ipv4_src": (11, 4),
    "ipv4_dst": (12, 4),
    "tcp_src": (13, 2),
    "tcp_dst": (14, 2),
    "udp_src": (15, 2),
    "udp_dst": (16, 2),
    "icmpv4_type": (19, 1),
}

#: The type of each action that is no more than a number, and the layout of that.
_PLAIN_ACTIONS = {
    "push_vlan": (17, "H2x"),
    "pop_vlan": (18, "I"),
    "set_queue": (21, "I"),
    "group": (22, "I"),
}

HEADER = struct.Struct("!BBHI")
_FLOW = struct.Struct("!QQBBHHHIIIH2xHH")


def _framed(kind: int, xid: int, body: bytes = b"") -> bytes:
    return HEADER.pack(_VERSION, kind, HEADER.size + len(body), xid) + body


def barrier(xid: int) -> bytes:
    """A barrier request."""
    return _framed(_BARRIER, xid)


def multipart(kind: int, body: bytes, xid: int) -> bytes:
    """A multipart request."""
    return _framed(_MULTIPART, xid, struct.pack("!HH4x", kind, 0) + body)


def flows_with(cookie: int, mask: int, table: int = ANY_TABLE) -> bytes:
    """The body of a request for the flows whose cookies match, by default in any table."""
    return struct.pack("!B3xII4xQQHH4x", table, ANY_PORT, _NONE, cookie, mask, 1, 4)


def role(wanted: int, generation: int, xid: int) -> bytes:
    """A role request."""
    return _framed(_ROLE, xid, struct.pack("!I4xQ", wanted, generation % 2**64))


def packet_out(frame: bytes, ports: Iterable[int], queue: int = 0) -> bytes:
    """Sends a frame out of each of some ports."""
    actions = _action(("set_queue", queue)) if queue else b""
    actions += _actions(("output", port) for port in ports)
    head = struct.pack("!IIH6x", _NONE, CONTROLLER, len(actions))
    return _framed(_PACKET_OUT, 0, head + actions + frame)


def port_mod(port: int, mac: str, config: int, mask: int) -> bytes:
    """Changes some bits of a port's configuration."""
    address = bytes.fromhex(mac.replace(":", ""))
    return _framed(_PORT_MOD, 0, struct.pack("!I4x6s2xIII4x", port, address, config, mask, 0))


def message(edit: Edit, xid: int) -> bytes:
    """The flow-mod, group-mod or meter-mod for an edit."""
    verb, rule = edit
    if isinstance(rule, Flow):
        kind, body = _FLOW_MOD, _flow(rule, verb == "delete")
    elif isinstance(rule, Group):
        kind, body = _GROUP_MOD, _group(rule, verb)
    else:
        kind, body = _METER_MOD, _meter(rule, verb)
    return _framed(kind, xid, body)


def _flow(flow: Flow, delete: bool) -> bytes:
    # An add replaces an entry with the same match in one step, so it serves to modify too.
    command = _FLOW_DELETE_STRICT if delete else _FLOW_ADD
    fields = b"".join(map(_field, flow.match))
    body = _FLOW.pack(
        flow.cookie, 0, flow.table, command, 0, 0, flow.priority, _NONE, ANY_PORT, _NONE, 0,
        1, 4 + len(fields),
    )  # fmt: skip
    body += _padded(fields)
    if flow.meter and not delete:
        body += struct.pack("!HHI", 6, 8, flow.meter)
    if flow.actions and not delete:
        last, table = flow.actions[-1]
        if actions := _actions(flow.actions[: -1 if last == "goto_table" else None]):
            body += struct.pack("!HH4x", 4, 8 + len(actions)) + actions
        if last == "goto_table":
            body += struct.pack("!HHB3x", 1, 8, table)
    return body


def _group(group: Group, verb: str) -> bytes:
    body = struct.pack("!HBxI", _COMMANDS[verb], GROUP_TYPES.index(group.type), group.id)
    for bucket in group.buckets if verb != "delete" else ():
        actions = _actions(bucket.actions)
        body += struct.pack("!HHII4x", 16 + len(actions), 0, bucket.watch_port, _NONE) + actions
    return body


def _meter(meter: Meter, verb: str) -> bytes:
    body = struct.pack("!HHI", _COMMANDS[verb], _METER_FLAGS, meter.id)
    if verb != "delete":
        body += struct.pack("!HHII4x", 1, 16, min(meter.kbps, _NONE), min(meter.burst_kbit, _NONE))
    return body


def _actions(actions: Iterable[Action]) -> bytes:
    return b"".join(map(_action, actions))


@lru_cache(maxsize=4096)
def _action(action: Action) -> bytes:
    name, value = action
    if name == "output":
        return struct.pack("!HHIH6x", 0, 16, value, _WHOLE_PACKET)
    if name in _PLAIN_ACTIONS:
        kind, layout = _PLAIN_ACTIONS[name]
        return struct.pack(f"!HH{layout}", kind, 8, value)
    field = _padded(_field(action))
    return struct.pack("!HH", 25, 4 + len(field)) + field


@lru_cache(maxsize=4096)
def _field(field: Field) -> bytes:
    name, value = field
    number, width = OXM[name]
    if isinstance(value, int):
        raw = value.to_bytes(width, "big")
    else:
        raw = b"".join(_raw(part, width) for part in value.split("/"))
    return struct.pack("!HBB", 0x8000, number << 1 | (len(raw) > width), len(raw)) + raw


def _raw(text: str, width: int) -> bytes:
    """A MAC address, an IPv4 address or a port; or the mask of one."""
    if width == 6:
        return bytes.fromhex(text.replace(":", ""))
    return socket.inet_aton(text) if width == 4 else int(text).to_bytes(width)


def _padded(fields: bytes) -> bytes:
    """Fields follow a four-byte header, and the two together end on an eight-byte boundary."""
    return fields + bytes(-(4 + len(fields)) % 8)
