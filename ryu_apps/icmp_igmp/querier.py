"""The IGMP querier. It keeps the topology's record of who has joined what, and rules follow."""

from collections import defaultdict
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

from flowrules.wiring import Stream
from netmodel.decision import Reason
from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.core.known_network import Port
from ryu_apps.core.records import Record
from ryu_apps.openflow.packets import Packet, Report, query, read_reports
from ryu_apps.openflow.switches import Switches

#: Every port with a host that may join is asked this often, and has a second to answer.
PERIOD_S, _ANSWER_S = 10, 1.0
#: A member that has missed three such queries has left.
_SILENT_S = 3 * PERIOD_S + 2 * _ANSWER_S
#: After a leave, or when nothing is known, a port is asked so many times and so far apart.
_CHECKS, _CHECK_S = 3, 0.4
_TICK_S = 0.1

#: A switch, its port and a VLAN. Hosts there hear each other, and one may answer for all.
Segment = tuple[str, int, int | None]


@dataclass
class _Interest:
    """A segment's interest in a stream, which some host there is booked for."""

    joined: bool
    #: While it is being checked: the queries still to send, and one more for the last wait.
    checks_left: int = _CHECKS + 1
    #: When the next of those is due, or else when its silence has lasted too long.
    due_at: float = 0


class Querier:
    """Sends queries only on the ports of hosts that an active request with `igmp` names."""

    def __init__(self, core: Core, switches: Switches) -> None:
        self._core, self._switches = core, switches
        self._loop, self._topology = core.loop, core.topology
        self._requests = {r.id: r for r in core.view.records.values() if _is_queried(r)}
        self._interests: dict[Segment, dict[Stream, _Interest]] = {}
        #: The streams that each host may join, and its segment, as of the last survey.
        self._invited: dict[str, tuple[Segment, set[Stream]]] = {}
        self._surveyed: int | None = None
        self._ask_all_at = 0.0
        core.listeners.append(self._on_landed)
        self._loop.every(_TICK_S, self._tick)

    def _on_landed(self, change: Change, _: Reason | None) -> None:
        for part in change.parts:
            if part.new.request.igmp:
                self._requests.pop(part.new.id, None)
                record = self._core.view.records.get(part.new.id)
                if record and _is_queried(record):
                    self._requests[record.id] = record
                self._surveyed = None

    def hear(self, port: Port, packet: Packet) -> None:
        """An IGMP message has come in."""
        self._survey()
        segment, now = (*port, packet.vlan), self._loop.now
        interests, changed = self._interests.get(segment, {}), False
        if not interests:
            return
        for report in read_reports(packet):
            for (source, group), interest in interests.items():
                if group != report.group:
                    continue
                if _wants(report, source):
                    changed |= not interest.joined
                    interest.joined, interest.checks_left = True, 0
                    interest.due_at = now + _SILENT_S
                elif interest.joined and not interest.checks_left and _drops(report, source):
                    interest.checks_left, interest.due_at = _CHECKS + 1, now
        if changed:
            self._publish()

    def _survey(self) -> None:
        """Follow the requests and the hosts. A host that is down has joined nothing."""
        topology = self._topology
        if self._surveyed == topology.revision:
            return
        invited: dict[str, set[Stream]] = defaultdict(set)
        for record in self._requests.values():
            traffic = record.circuit.traffic
            for host in record.demand.audience:
                invited[host.name].add((traffic.source, traffic.destination))
        self._invited = {
            name: (topology.wiring.hosts[name].segment, streams)
            for name, streams in invited.items()
            if topology.host_is_up(name)
        }
        known, self._interests = self._interests, {}
        for name, (segment, streams) in self._invited.items():
            for stream in streams:
                # What was joined before a restart or a move stands until it has been checked.
                stood = _Interest(stream in topology.wiring.joined.get(name, ()))
                interest = known.get(segment, {}).get(stream, stood)
                self._interests.setdefault(segment, {}).setdefault(stream, interest)
        self._publish()

    def _publish(self) -> None:
        joined = {
            name: frozenset(s for s in streams if self._interests[segment][s].joined)
            for name, (segment, streams) in self._invited.items()
        }
        self._topology.set_joined({name: streams for name, streams in joined.items() if streams})
        self._surveyed = self._topology.revision

    async def _tick(self) -> None:
        self._survey()
        now, changed = self._loop.now, False
        ask_all = now >= self._ask_all_at
        if ask_all:
            self._ask_all_at = now + PERIOD_S
        for segment, interests in self._interests.items():
            if not self._topology.switch_is_up(segment[0]):  # its hosts are checked once it is back
                for interest in interests.values():
                    interest.checks_left, interest.due_at = _CHECKS + 1, now
                continue
            if ask_all:
                self._ask(segment, None, _ANSWER_S)
            for (_, group), interest in interests.items():
                if interest.due_at <= now and (interest.joined or interest.checks_left):
                    changed |= self._check(segment, group, interest)
        if changed:
            self._publish()

    def _check(self, segment: Segment, group: str, interest: _Interest) -> bool:
        """Take the next step for an interest that is due. Says whether a member has gone."""
        if interest.checks_left > 1:
            interest.checks_left -= 1
            interest.due_at = self._loop.now + _CHECK_S
            self._ask(segment, group, _CHECK_S / 2)
            return False
        had_joined, interest.joined, interest.checks_left = interest.joined, False, 0
        return had_joined

    def _ask(self, segment: Segment, group: str | None, answer_s: float) -> None:
        switch, port, vlan = segment
        if channel := self._switches.channels.get(switch):
            channel.emit(query(group, vlan, answer_s, PERIOD_S), [port])


def _is_queried(record: Record) -> bool:
    return record.circuit.igmp and not record.scheduled


def _names(report: Report, source: str) -> bool:
    return any(IPv4Address(named) in IPv4Network(source) for named in report.sources)


def _wants(report: Report, source: str) -> bool:
    """Whether a report asks for a source, or for some address of it if that is a prefix."""
    if report.others:
        return "/" in source or source not in report.sources
    return _names(report, source) and not report.drops_named


def _drops(report: Report, source: str) -> bool:
    return report.drops_rest or (report.drops_named and _names(report, source))
