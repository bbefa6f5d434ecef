"""One listed flow, group or meter as a plain rule. Its lengths have passed `checks`.

The framework gets one match or action at a time. So what it cannot parse in another application's
rule does not hide the rest, such as the meter and the groups that the rule uses.
"""

import socket
import struct
from contextlib import suppress
from typing import Any

from flowrules.rules import FIELD_ORDER, POP_VLAN, Action, Bucket, Field, Flow, Group, Match, Meter
from ryu_apps.framework import ofproto, parser
from ryu_apps.openflow.checks import can_follow_action
from ryu_apps.openflow.decode import entries
from ryu_apps.openflow.encode import GROUP_TYPES, OXM

_FIELD_RANK = {name: i for i, name in enumerate(FIELD_ORDER)}
#: The name and the width of each field that Sluice uses, by its header without a mask.
_PLAIN_FIELDS = {
    struct.pack("!HBB", 0x8000, number << 1, width): (name, width)
    for name, (number, width) in OXM.items()
}
#: Of a flow: its table, priority and cookie, and the length of its match.
_FLOW = struct.Struct("!2xB9xH10xQ18xH")
_MATCH_AT = 48
_OTHER_INSTRUCTIONS = {
    ofproto.OFPIT_WRITE_METADATA: "OFPInstructionWriteMetadata",
    ofproto.OFPIT_WRITE_ACTIONS: "OFPInstructionActions",
    ofproto.OFPIT_CLEAR_ACTIONS: "OFPInstructionActions",
}


def parse_flow(switch: str, raw: bytes) -> Flow:
    """One entry of a flow-stats reply."""
    table, priority, cookie, match_length = _FLOW.unpack_from(raw)
    match_end = _MATCH_AT + match_length
    actions: tuple[Action, ...] = ()
    meter = 0
    for instruction in entries([raw[match_end + -match_end % 8 :]], length_at=2):
        kind = int.from_bytes(instruction[:2])
        if kind == ofproto.OFPIT_METER:
            meter = int.from_bytes(instruction[4:8])
        elif kind == ofproto.OFPIT_APPLY_ACTIONS:
            actions += _actions(instruction[8:])
        elif kind == ofproto.OFPIT_GOTO_TABLE:
            actions += (("goto_table", instruction[4]),)
        else:
            actions += (("other", _OTHER_INSTRUCTIONS.get(kind, f"instruction {kind}")),)
        if kind == ofproto.OFPIT_WRITE_ACTIONS:
            actions += tuple(
                ("write_group", n) for a, n in _actions(instruction[8:]) if a == "group"
            )
    return Flow(switch, priority, _match(raw[_MATCH_AT:match_end]), actions, cookie, meter, table)


def flow_priority(raw: bytes) -> int:
    """The priority of such an entry, for those who need not parse the rest."""
    return int.from_bytes(raw[12:14])


def flow_cookie(raw: bytes) -> int:
    """The cookie of such an entry."""
    return int.from_bytes(raw[24:32])


def flow_packets(raw: bytes) -> tuple[Match, int]:
    """The match of such an entry, and the packets that it has counted."""
    match_length = _FLOW.unpack_from(raw)[-1]
    return _match(raw[_MATCH_AT : _MATCH_AT + match_length]), int.from_bytes(raw[32:40])


def parse_group(switch: str, raw: bytes) -> Group:
    """One entry of a group-description reply."""
    kind, number = struct.unpack_from("!2xBxI", raw)
    name = GROUP_TYPES[kind] if kind < len(GROUP_TYPES) else f"type {kind}"
    buckets = (Bucket(_actions(b[16:]), int.from_bytes(b[4:8])) for b in entries([raw[8:]]))
    return Group(switch, number, name, tuple(buckets))


def parse_meter(switch: str, raw: bytes) -> Meter:
    """One entry of a meter-config reply."""
    flags, number = struct.unpack_from("!2xHI", raw)
    first_band = raw[8:24]
    if not (first_band and flags & ofproto.OFPMF_KBPS):
        return Meter(switch, number, 0, 0)
    return Meter(switch, number, *struct.unpack_from("!4xII", first_band))


def _match(raw: bytes) -> Match:
    try:
        fields = _plain_fields(raw) or parser.OFPMatch.parser(raw, 0).items()
    except Exception:  # the parser raises many kinds of error
        return (("other", raw[4:].hex()),)
    fields = sorted(fields, key=lambda field: _FIELD_RANK.get(field[0], len(_FIELD_RANK)))
    return tuple(_field(name, value) for name, value in fields)


def _plain_fields(raw: bytes) -> list[Field] | None:
    """The fields of a match, if all are `_PLAIN_FIELDS`. The framework is twenty times slower."""
    fields: list[Field] = []
    at = 4
    while at < len(raw):
        name, width = _PLAIN_FIELDS.get(raw[at : at + 4], ("", 0))
        value, at = raw[at + 4 : at + 4 + width], at + 4 + width
        if not name or at > len(raw):
            return None
        if name.startswith("ipv4"):
            fields.append((name, socket.inet_ntoa(value)))
        else:
            fields.append((name, value.hex(":") if width == 6 else int.from_bytes(value)))
    return fields


def _field(name: str, value: Any) -> Field:
    return name, "/".join(map(str, value)) if isinstance(value, tuple) else value


def _actions(raw: bytes) -> tuple[Action, ...]:
    return tuple(map(_action, entries([raw], length_at=2)))


def _action(raw: bytes) -> Action:
    if can_follow_action(raw):
        with suppress(Exception):  # the parser raises many kinds of error
            return _plain(parser.OFPAction.parser(raw, 0))
    return "other", f"action {int.from_bytes(raw[:2])}"


def _plain(action: Any) -> Action:
    if isinstance(action, parser.OFPActionOutput):
        return "output", action.port
    if isinstance(action, parser.OFPActionGroup):
        return "group", action.group_id
    if isinstance(action, parser.OFPActionSetQueue):
        return "set_queue", action.queue_id
    if isinstance(action, parser.OFPActionPushVlan):
        return "push_vlan", action.ethertype
    if isinstance(action, parser.OFPActionPopVlan):
        return POP_VLAN
    if isinstance(action, parser.OFPActionSetField):
        return _field(action.key, action.value)
    return "other", type(action).__name__
