"""Reading a switch's flows, groups and meters back as plain rules."""

import struct
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from flowrules import numbering
from flowrules.rules import FIELD_ORDER, Action, Bucket, Field, Flow, Group, Meter, Rule
from ryu_apps.framework import ofproto, parser
from ryu_apps.openflow.channel import Channel
from ryu_apps.openflow.encode import GROUP_TYPES

_FIELD_RANK = {name: i for i, name in enumerate(FIELD_ORDER)}
_ENTRIES_PER_TURN = 100


class Counters(NamedTuple):
    """What has reached a rule, and for a meter what it has dropped."""

    packets: int = 0
    bytes: int = 0
    dropped_packets: int = 0
    dropped_bytes: int = 0


class _PackedFlow(NamedTuple):
    """A flow-stats entry, still in bytes.

    The framework would parse a whole table as it arrives, holding the hub all the while.
    """

    length: int
    data: bytes

    @classmethod
    def parser(cls, buffer: bytes, offset: int) -> "_PackedFlow":
        (length,) = struct.unpack_from("!H", buffer, offset)
        return cls(length, bytes(buffer[offset : offset + length]))

    @property
    def identity(self) -> bytes:
        """Everything but its age and its counters."""
        return self.data[2:3] + self.data[12:32] + self.data[48:]

    def parsed(self) -> Any:
        return parser.OFPFlowStats.parser(self.data, 0)


parser.OFPFlowStatsReply.cls_stats_body_cls = _PackedFlow


class TableReader:
    """Reads one switch again and again, and parses only the flows that it has not seen before."""

    def __init__(self) -> None:
        self._seen: dict[bytes, Rule | None] = {}

    def read(
        self,
        channel: Channel,
        desired: Mapping[Hashable, Rule],
        rest: Callable[[float], None] = lambda _: None,
    ) -> list[Rule]:
        """Sluice's rules on the switch. `rest` is told the CPU time of each stretch of work."""
        flows, groups, meters = _query(channel)
        rules, seen = [], {}
        start = time.thread_time()
        for count, entry in enumerate(flows, 1):
            if (identity := entry.identity) in self._seen:
                rule = self._seen[identity]
            else:
                flow = _flow(channel.name, entry.parsed())
                rule = flow if is_ours(flow) else None
                if (twin := desired.get(flow.key)) == flow:
                    rule = twin  # one copy in memory, and quick to compare
            seen[identity] = rule
            if rule:
                rules.append(rule)
            if count % _ENTRIES_PER_TURN == 0:
                rest(time.thread_time() - start)
                start = time.thread_time()
        self._seen = seen
        rules += filter(is_ours, _groups_and_meters(channel.name, groups, meters))
        rest(time.thread_time() - start)
        return rules


def read_rules(channel: Channel, serial: int | None = None) -> dict[Rule, Counters]:
    """The rules of a switch, with the counters of its flows.

    With a `serial`, the flows of other requests are left out.
    """
    flows, groups, meters = _query(channel, serial)
    rules: dict[Rule, Counters] = {
        _flow(channel.name, entry): Counters(entry.packet_count, entry.byte_count)
        for entry in map(_PackedFlow.parsed, flows)
    }
    return rules | dict.fromkeys(_groups_and_meters(channel.name, groups, meters), Counters())


def _query(channel: Channel, serial: int | None = None) -> list[list[Any]]:
    datapath = channel.datapath
    only = {} if serial is None else {"cookie": numbering.cookie(serial), "cookie_mask": 2**64 - 1}
    return channel.query(
        parser.OFPFlowStatsRequest(datapath, **only),
        parser.OFPGroupDescStatsRequest(datapath),
        parser.OFPMeterConfigStatsRequest(datapath, 0, ofproto.OFPM_ALL),
    )


def _groups_and_meters(switch: str, groups: list[Any], meters: list[Any]) -> Iterable[Rule]:
    for entry in groups:
        buckets = tuple(Bucket(_actions(b.actions), b.watch_port) for b in entry.buckets)
        yield Group(switch, entry.group_id, GROUP_TYPES[entry.type], buckets)
    for entry in meters:
        band = entry.bands[0] if entry.bands and entry.flags & ofproto.OFPMF_KBPS else None
        rate, burst = (band.rate, band.burst_size) if band else (0, 0)
        yield Meter(switch, entry.meter_id, rate, burst)


def read_meter_counters(channel: Channel) -> dict[int, Counters]:
    """The counters of each meter, by id."""
    (meters,) = channel.query(parser.OFPMeterStatsRequest(channel.datapath, 0, ofproto.OFPM_ALL))
    return {
        meter.meter_id: Counters(
            meter.packet_in_count,
            meter.byte_in_count,
            sum(band.packet_band_count for band in meter.band_stats),
            sum(band.byte_band_count for band in meter.band_stats),
        )
        for meter in meters
    }


def read_group_counters(channel: Channel) -> dict[int, Counters]:
    """The counters of each group, by id."""
    (groups,) = channel.query(parser.OFPGroupStatsRequest(channel.datapath, 0, ofproto.OFPG_ALL))
    return {group.group_id: Counters(group.packet_count, group.byte_count) for group in groups}


def is_ours(rule: Rule) -> bool:
    """Whether Sluice may have installed the rule. It leaves all others alone."""
    if isinstance(rule, Flow) and any(n not in _FIELD_RANK or "/" in str(v) for n, v in rule.match):
        return False
    return numbering.owner(rule) is not None


def _flow(switch: str, entry: Any) -> Flow:
    fields = sorted(entry.match.items(), key=lambda f: _FIELD_RANK.get(f[0], len(_FIELD_RANK)))
    actions: tuple[Action, ...] = ()
    meter = 0
    for instruction in entry.instructions:
        if instruction.type == ofproto.OFPIT_METER:
            meter = instruction.meter_id
        elif instruction.type == ofproto.OFPIT_APPLY_ACTIONS:
            actions += _actions(instruction.actions)
        else:
            actions += (("other", type(instruction).__name__),)
    match = tuple(_field(name, value) for name, value in fields)
    return Flow(switch, entry.priority, match, actions, entry.cookie, meter, entry.table_id)


def _field(name: str, value: Any) -> Field:
    return name, "/".join(map(str, value)) if isinstance(value, tuple) else value


def _actions(actions: Iterable[Any]) -> tuple[Action, ...]:
    return tuple(map(_action, actions))


def _action(action: Any) -> Action:
    if isinstance(action, parser.OFPActionOutput):
        return "output", action.port
    if isinstance(action, parser.OFPActionGroup):
        return "group", action.group_id
    if isinstance(action, parser.OFPActionSetField):
        return _field(action.key, action.value)
    return "other", type(action).__name__
