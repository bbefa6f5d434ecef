"""Reads how many of a request's packets have reached each switch of its route."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flowrules import numbering
from flowrules.rules import Flow, Group, Match, Rule
from netmodel.placement import Leg
from ryu_apps.core.channel import Counters
from ryu_apps.core.installer import Installer
from ryu_apps.core.records import Record
from ryu_apps.watch.deficits import Count


class Stretch(NamedTuple):
    """A part of a leg: its two switches, and the place of each one's counter in a `Reading`."""

    ends: tuple[str, str]
    places: tuple[int, int]


class Reading(NamedTuple):
    """The packets that have matched each entry. `meters` is by the place of an entry with one."""

    at: float
    packets: list[int]
    meters: dict[int, Counters]


class Tally:
    """The entries of a request that count its packets. Shared entries count others' too.

    Each leg is judged alone, so what a function drops between two is no loss.
    """

    def __init__(self, installer: Installer, record: Record) -> None:
        assert record.installed
        self._installer, self._serial = installer, record.circuit.serial
        #: Each counter's switch, and the entries that add up to it.
        self._entries: list[tuple[str, list[Match]]] = []
        #: The meter of each entry that has one, by its place.
        self._meters: dict[int, int] = {}
        #: From the start of each leg to each of its ends; and over each link.
        self.wholes: list[Stretch] = []
        self.hops: list[Stretch] = []
        circuit, route = record.circuit, record.installed.route
        rules = installer.rules_of(circuit.serial)
        for n, leg in enumerate(route.legs):
            label = numbering.label(circuit.serial, route.version, n, leg.queue)
            if not leg.links or leg.trie:
                continue
            if starts := list(_writers(rules, label)):
                self._add(leg, label, [flow for flow in starts if flow.switch == starts[0].switch])
        metered = [(rule.switch, rule.meter) for rule in rules if isinstance(rule, Flow)]
        #: The places whose meter other entries use too.
        self._crowded = {
            place
            for place, meter in self._meters.items()
            if metered.count((self._entries[place][0], meter)) > len(self._entries[place][1])
        }
        self.switches = list(dict.fromkeys(switch for switch, _ in self._entries))

    def _add(self, leg: Leg, label: str, starts: list[Flow]) -> None:
        start = starts[0]
        origin, ports = start.switch, self._installer.topology.wiring.ports
        places = {origin: len(self._entries)}
        self._entries.append((origin, [flow.match for flow in starts]))
        if start.meter:
            self._meters[places[origin]] = start.meter
        for tail, head in leg.links:
            places[head] = len(self._entries)
            self._entries.append((head, [(("in_port", ports[head, tail]), ("eth_dst", label))]))
            self.hops.append(Stretch((tail, head), (places[tail], places[head])))
        for end in dict.fromkeys(target.switch for target in leg.targets):
            if end != origin:
                self.wholes.append(Stretch((origin, end), (places[origin], places[end])))

    async def read(self) -> Reading | None:
        """None if a switch does not answer, or lacks an entry or a meter."""
        loop = self._installer.loop
        channels = {}
        for switch in self.switches:
            channel = self._installer.channel(switch)
            if channel is None:
                return None
            channels[switch] = channel
        flows = {s: channel.count_flows(self._serial) for s, channel in channels.items()}
        metered = {p: channels[self._entries[p][0]].count([n]) for p, n in self._meters.items()}
        at = loop.steady()
        try:
            counted = {switch: await answer for switch, answer in flows.items()}
            packets = [sum(counted[s][match] for match in some) for s, some in self._entries]
            meters = {p: (await answer)[self._meters[p]] for p, answer in metered.items()}
        except KeyError:
            return None
        return Reading(at, packets, meters)

    def counts(self, stretch: Stretch, readings: Sequence[Reading]) -> list[Count]:
        """What has gone into a stretch and what has come out, leaving out what the meter drops."""
        start, end = stretch.places
        before, after = (reading.meters.get(start) for reading in (readings[0], readings[-1]))
        if not (before and after) or before.dropped_packets == after.dropped_packets:
            # Entries are the better match, since the counters of both lag and a meter's do not.
            return [Count(r.at, r.packets[start], r.packets[end]) for r in readings]
        if start in self._crowded:
            return []
        passed = ((r, r.meters[start].packets - r.meters[start].dropped_packets) for r in readings)
        return [Count(r.at, packets, r.packets[end]) for r, packets in passed]


def follows(earlier: Reading, later: Reading) -> bool:
    """Whether no counter has begun again between two readings."""
    if len(earlier.packets) != len(later.packets) or earlier.meters.keys() != later.meters.keys():
        return False
    pairs = list(zip(earlier.packets, later.packets, strict=True))
    for place, meter in earlier.meters.items():
        pairs += zip(meter, later.meters[place], strict=True)
    return all(old <= new for old, new in pairs)


def _writers(rules: Sequence[Rule], label: str) -> Iterator[Flow]:
    """The entries that put a label on packets, themselves or by a group."""
    writes = "eth_dst", label
    groups = {
        (rule.switch, ("group", rule.id))
        for rule in rules
        if isinstance(rule, Group) and any(writes in bucket.actions for bucket in rule.buckets)
    }
    for rule in rules:
        if isinstance(rule, Flow) and any(
            action == writes or (rule.switch, action) in groups for action in rule.actions
        ):
            yield rule
