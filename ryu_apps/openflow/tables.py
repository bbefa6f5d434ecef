"""Reading a switch's flows, groups and meters back as plain rules."""

import struct
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from flowrules import numbering
from flowrules.rules import (
    FIELD_ORDER,
    SYSTEM_PRIORITY,
    Flow,
    Group,
    Rule,
)
from flowrules.system import is_optional, system_rules
from ryu_apps.core.channel import Counters
from ryu_apps.framework import ofproto
from ryu_apps.openflow.decode import entries
from ryu_apps.openflow.encode import GROUP_TYPES
from ryu_apps.openflow.listed import flow_priority, parse_flow, parse_group, parse_meter
from ryu_apps.openflow.queries import (
    WHOLE_COOKIE,
    Queryable,
    count_flows,
    counted,
    flow_queries,
    list_flows,
    parts_for,
)

#: The fields that Sluice's own flows may have as text.
_TEXTS = "eth_dst", "eth_src", "ipv4", "tcp", "udp"
_ALL_GROUPS, _ALL_METERS = (struct.pack("!I4x", n) for n in (ofproto.OFPG_ALL, ofproto.OFPM_ALL))
#: A gentle read pauses this many times as long as each query took: a duty cycle of 5%.
_REST, _LONGEST_REST_S = 19, 0.25
#: Of a port's statistics: its number, and the bytes that it has received and sent.
_PORT_STATS = struct.Struct("!I20xQQ72x")
#: Of a group's statistics: its id, and the packets and bytes that have reached it.
_GROUP_STATS = struct.Struct("!4xI8xQQ")
_NOT_COUNTED = 2**64 - 1
_PORT_STATS_S = 20


class PortBytes(NamedTuple):
    """A port's counters. One that the switch does not keep is None."""

    sent: int | None
    received: int | None


class TableReader:
    """Reads one switch again and again, and parses only the entries that it has not seen before."""

    def __init__(self, channel: Queryable) -> None:
        self._channel = channel
        self._seen: dict[bytes, Rule | None] = {}
        self._system = {rule.key for rule in system_rules(channel.name) if not is_optional(rule)}
        #: The flows of other applications that have the place of a system entry.
        self._stand_ins: list[Flow] = []

    async def read(self, expected: Callable[[], int], gently: bool) -> list[Rule]:
        """Sluice's flows, those that stand in for its system entries, and every meter and group."""
        channel, loop, seen = self._channel, self._channel.loop, {}
        ours = numbering.cookie(numbering.SYSTEM), numbering.COOKIE_TAG_MASK
        least = expected()
        if not gently:  # it may hold far more than it should
            least = max(least, counted(await count_flows(channel, *ours)) or 0)
        flows = flow_queries(*ours, lambda: parts_for(channel, max(least, expected()), gently))
        first: list[tuple[int, bytes, Callable[[str, bytes], Rule]]] = [
            (ofproto.OFPMP_GROUP_DESC, b"", parse_group),
            (ofproto.OFPMP_METER_CONFIG, _ALL_METERS, parse_meter),
        ]
        rest = ((ofproto.OFPMP_FLOW, body, parse_flow) for body in flows)
        for kind, body, parse in chain(first, rest):
            began = loop.now
            async for entry in loop.paced(entries(await channel.query(kind, body))):
                # A flow's age and counters are no part of what it is.
                key = entry[2:3] + entry[12:32] + entry[48:] if parse is parse_flow else entry
                if key not in self._seen:
                    rule = parse(channel.name, entry)
                    self._seen[key] = rule if parse is not parse_flow or is_ours(rule) else None
                seen[key] = self._seen[key]
            if gently:
                await loop.sleep(min(_REST * (loop.now - began), _LONGEST_REST_S))
        self._seen = seen
        rules = list(filter(None, seen.values()))
        system = numbering.cookie(numbering.SYSTEM)
        held = {rule.key for rule in rules if isinstance(rule, Flow) and rule.cookie == system}
        return rules + await self._stand_ins_for(self._system - held)

    async def _stand_ins_for(self, keys: set[Hashable]) -> list[Flow]:
        """Those that were there last time are asked for by their cookies, which is quicker."""
        channel, found = self._channel, list[Flow]()

        async def seek(cookie: int, mask: int) -> None:
            async for entry in list_flows(channel, cookie, mask):
                if flow_priority(entry) in (0, SYSTEM_PRIORITY):
                    flow = parse_flow(channel.name, entry)
                    if flow.key in keys and flow not in found:
                        found.append(flow)

        if keys:
            for cookie in {flow.cookie for flow in self._stand_ins}:
                await seek(cookie, WHOLE_COOKIE)
        if len(found) < len(keys):
            await seek(0, 0)
        self._stand_ins = found
        return found


async def read_rules(channel: Queryable) -> dict[Rule, Counters]:
    """All the rules of a switch, with the counters of its flows."""
    name, paced, rules = channel.name, channel.loop.paced, dict[Rule, Counters]()
    async for entry in list_flows(channel):
        rules[parse_flow(name, entry)] = Counters(*struct.unpack_from("!QQ", entry, 32))
    async for entry in paced(entries(await channel.query(ofproto.OFPMP_GROUP_DESC))):
        rules[parse_group(name, entry)] = Counters()
    async for entry in paced(entries(await channel.query(ofproto.OFPMP_METER_CONFIG, _ALL_METERS))):
        rules[parse_meter(name, entry)] = Counters()
    return rules


async def read_meter_counters(channel: Queryable) -> dict[int, Counters]:
    """The counters of each meter, by the id that the switch has for it."""
    parts = await channel.query(ofproto.OFPMP_METER, _ALL_METERS)
    return {
        number: counters async for number, counters in channel.loop.paced(meter_counters(parts))
    }


def meter_counters(parts: Iterable[bytes]) -> Iterator[tuple[int, Counters]]:
    """The id and the counters of each meter in a reply."""
    for entry in entries(parts, length_at=4):
        bands = list(struct.iter_unpack("!QQ", entry[40:]))
        dropped = (sum(band[column] for band in bands) for column in (0, 1))
        yield int.from_bytes(entry[:4]), Counters(*struct.unpack_from("!QQ", entry, 16), *dropped)


async def read_group_counters(channel: Queryable) -> dict[int, Counters]:
    """The counters of each group, by id."""
    parts = await channel.query(ofproto.OFPMP_GROUP, _ALL_GROUPS)
    groups = channel.loop.paced(map(_GROUP_STATS.unpack_from, entries(parts)))
    return {number: Counters(packets, size) async for number, packets, size in groups}


async def read_port_counters(channel: Queryable) -> dict[int, PortBytes]:
    """The counters of each port, by number; none if the switch refuses or does not answer."""
    every_port = struct.pack("!I4x", ofproto.OFPP_ANY)
    parts = await channel.query_gently(ofproto.OFPMP_PORT_STATS, every_port, _PORT_STATS_S)
    whole = (part[: len(part) - len(part) % _PORT_STATS.size] for part in parts)
    return {
        port: PortBytes(*(None if n == _NOT_COUNTED else n for n in (sent, received)))
        for part in whole
        for port, received, sent in _PORT_STATS.iter_unpack(part)
    }


def is_ours(rule: Rule) -> bool:
    """Whether Sluice may have installed the rule. It leaves all others alone."""
    if isinstance(rule, Flow) and not all(
        name in FIELD_ORDER and (isinstance(value, int) or name.startswith(_TEXTS))
        for name, value in rule.match
    ):
        return False
    if isinstance(rule, Group) and rule.type not in GROUP_TYPES:
        return False
    return numbering.owner(rule) is not None
