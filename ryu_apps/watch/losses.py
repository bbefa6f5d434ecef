"""The `loss` fault: a request's own counters show loss, or it crosses a link that is lossy."""

import random
from collections.abc import Iterable
from dataclasses import dataclass, field

from netmodel.placement import Arc, Route, link_between, spell_part
from ryu_apps.core.core import Core
from ryu_apps.core.records import Record
from ryu_apps.watch import deficits
from ryu_apps.watch.deficits import Count
from ryu_apps.watch.lossy_links import LossyLinks
from ryu_apps.watch.rotation import Rotation
from ryu_apps.watch.tally import Reading, Stretch, Tally, follows
from ryu_apps.watch.users import Users, arcs_of

#: The mean time between rounds. It varies, so as to keep in step with no switch's counters.
_ROUND_S = 0.3
#: A round puts about so many questions to switches for requests in turn, and for suspects.
_QUESTIONS, _SUSPECTS_QUESTIONS = 12, 24
_LAP_S, _SUSPECTS_LAP_S = 0.75, 0.1
#: A hint makes a request a suspect for this long. Any other keeps only readings as recent as that.
_SUSPECT_S, _LEAST_READINGS = 10.0, 3
#: Loss has ended once so many readings in a row say so.
_CLEAN_READINGS = 3
#: A link that loses more than this is not lossy: it is down, or a rule drops what it brings.
_MOST_SHARE = 0.9
#: What a fault from before a restart is taken to lose, and how long it waits for evidence.
_RECALLED_SHARE, _RECALLED_S = 0.1, 6.0


@dataclass
class _Evidence:
    """What the counters of one route have shown."""

    route: Route
    readings: list[Reading] = field(default_factory=list)
    #: The share that is being lost, and that in words.
    share: float | None = None
    message: str | None = None
    clean: int = 0

    def is_recovering(self, wholes: Iterable[list[Count]]) -> bool:
        """Whether a loss seems to have stopped. Once it has seemed so for long enough, it ends."""
        share = self.share
        if not (share and all(deficits.has_stopped(counts, share) for counts in wholes if counts)):
            self.clean = 0
            return False
        self.clean += 1
        if self.clean >= _CLEAN_READINGS:
            self.share = self.message = None
            del self.readings[:-1]
        return True


@dataclass
class _Budget:
    """The questions that may be put for some requests. A long route overdraws what is `left`."""

    requests: Rotation[str]
    per_round: int
    left: int = 0


class Losses:
    """Requests are read in turn, and suspects more often, each within a budget."""

    def __init__(self, core: Core, users: Users, links: LossyLinks) -> None:
        self._core, self._loop, self._topology = core, core.loop, core.topology
        self._users, self._links = users, links
        self._evidence: dict[str, _Evidence] = {}
        #: Until when each request is a suspect.
        self._suspects: dict[str, float] = {}
        self._being_read: set[str] = set()
        self._budgets = (
            _Budget(Rotation(lambda: self._suspects, _SUSPECTS_LAP_S), _SUSPECTS_QUESTIONS),
            _Budget(Rotation(lambda: users.active, _LAP_S), _QUESTIONS),
        )
        self._chance = random.Random(0)
        #: The faults from before a restart, which stand until there has been time to look.
        self._recalled = set(core.faults.having("loss"))
        users.listeners.append(self._on_changed)
        links.listeners.append(self._on_link)
        self._loop.spawn(self._look_at_recalled(), bulk=True)
        self._loop.every(0, self._round, bulk=True)

    def lost_share(self, record: Record) -> float | None:
        """The share of its packets that a request is found to lose. None if none were counted."""
        evidence, lossy = self._evidence.get(record.id), self._links.lossy
        if evidence and evidence.share:
            return evidence.share
        on_route = [lossy[arc] for arc in arcs_of(record) if arc in lossy]
        if shares := [link.share for link in on_route if link.seen_by_probes]:
            return max(shares)
        readings = evidence.readings if evidence and self._is_steady(record) else []
        if len(readings) >= _LEAST_READINGS and readings[0].packets != readings[-1].packets:
            return 0
        return None

    async def _look_at_recalled(self) -> None:
        await self._core.settled
        for record in filter(None, map(self._core.view.records.get, self._recalled)):
            for arc in arcs_of(record):
                self._links.suspect(arc)
            if record.installed and Tally(self._core.installer, record).wholes:
                message = self._core.faults.of(record.id).get("loss")
                evidence = _Evidence(record.installed.route, [], _RECALLED_SHARE, message)
                self._evidence[record.id] = evidence
                self._suspects[record.id] = self._loop.now + _SUSPECT_S
        await self._loop.sleep(_RECALLED_S)
        recalled, self._recalled = self._recalled, set()
        async for request_id in self._loop.paced(recalled):
            self._update(request_id)

    def _on_changed(self, request_id: str) -> None:
        record, evidence = self._users.active.get(request_id), self._evidence.get(request_id)
        route = record.installed.route if record and record.installed else None
        if evidence and route and _way(route) == _way(evidence.route):
            evidence.route, evidence.readings = route, []
        elif evidence:
            del self._evidence[request_id]
        self._update(request_id)

    def _on_link(self, arc: Arc) -> None:
        for request_id in self._users.of_arc.get(arc, ()):
            self._update(request_id)

    def _update(self, request_id: str) -> None:
        if (record := self._users.active.get(request_id)) is None:
            return
        evidence, lossy = self._evidence.get(request_id), self._links.lossy
        message = evidence.message if evidence else None
        if lossy:
            for arc in arcs_of(record):
                if arc in lossy and lossy[arc].seen_by_probes:
                    message = f"{self._links.describe(arc)}, and is on its route"
        if message or request_id not in self._recalled:
            self._core.faults.set(record, "loss", message)

    async def _round(self) -> None:
        await self._loop.sleep(_ROUND_S * self._chance.uniform(0.5, 1.5))
        now = self._loop.now
        for budget in self._budgets:
            budget.left = min(budget.left, 0) + budget.per_round
            while budget.left > 0 and (taken := budget.requests.take(1, now)):
                budget.left -= 1 + self._begin_reading(*taken)
                await self._loop.pace()

    def _begin_reading(self, request_id: str) -> int:
        """Returns the number of switches that are asked."""
        record, evidence = self._users.active.get(request_id), self._evidence.get(request_id)
        losing = evidence is not None and evidence.share is not None
        if not losing and self._loop.now >= self._suspects.get(request_id, 0):
            self._suspects.pop(request_id, None)
        if evidence and request_id in self._core.view.loans.by_request:
            del self._evidence[request_id]
            self._update(request_id)
        if record is None or request_id in self._being_read or not self._is_steady(record):
            return 0
        tally = Tally(self._core.installer, record)
        if tally.wholes:
            self._being_read.add(request_id)
            self._loop.spawn(self._read(record, tally))
        return len(tally.switches)

    def _is_steady(self, record: Record) -> bool:
        """While a request changes or a link of its is down, its packets may take other entries.

        While it has a loan they may be lost by right, since what it borrows is not promised.
        """
        view, whole = self._core.view, all(map(self._topology.cable_is_up, arcs_of(record)))
        return whole and view.stands(record) and record.id not in view.loans.by_request

    async def _read(self, record: Record, tally: Tally) -> None:
        try:
            reading = await tally.read()
            if reading and self._is_steady(record):
                await self._take_in(record, tally, reading)
        finally:
            self._being_read.remove(record.id)

    async def _take_in(self, record: Record, tally: Tally, reading: Reading) -> None:
        assert record.installed
        evidence = self._evidence.setdefault(record.id, _Evidence(record.installed.route))
        readings = evidence.readings
        if readings and not follows(readings[-1], reading):
            readings.clear()
        readings.append(reading)
        wholes = await self._counts(tally, tally.wholes, readings)
        if any(map(deficits.sets_a_record, wholes.values())):
            self._suspects[record.id] = self._loop.now + _SUSPECT_S
            for hop, counts in (await self._counts(tally, tally.hops, readings)).items():
                if deficits.sets_a_record(counts):
                    self._links.hint(hop.ends)
        if record.id not in self._suspects:
            recent = sum(earlier.at > reading.at - _SUSPECT_S for earlier in readings)
            del readings[: -max(recent, _LEAST_READINGS)]
            return
        queued_s = max(self._topology.link(*hop.ends).buffer_ms for hop in tally.hops) / 1000
        recovering = evidence.is_recovering(wholes.values())
        if not recovering and (lost := await self._first_loss(wholes, queued_s)):
            (start, end), share = lost
            hops = await self._counts(tally, tally.hops, readings)
            on_hop = await self._first_loss(hops, queued_s)
            where = self._blame(*on_hop) if on_hop else f"between {start} and {end}"
            evidence.share = share
            evidence.message = f"about {share:.0%} of its packets are lost {where}"
        del readings[: 1 - deficits.MOST_COUNTS]
        self._update(record.id)

    async def _counts(
        self, tally: Tally, stretches: list[Stretch], readings: list[Reading]
    ) -> dict[Stretch, list[Count]]:
        return {each: tally.counts(each, readings) async for each in self._loop.paced(stretches)}

    async def _first_loss(
        self, counts: dict[Stretch, list[Count]], queued_s: float
    ) -> tuple[Arc, float] | None:
        """The ends of the first stretch that loses packets, and the share that it loses."""
        async for stretch in self._loop.paced(counts):
            if share := deficits.lost_share(counts[stretch], queued_s):
                return stretch.ends, share
        return None

    def _blame(self, arc: Arc, share: float) -> str:
        """Says where packets are lost. If nothing else explains that, the link is accused."""
        topology, name = self._topology, spell_part(link_between(*arc))
        if topology.shadowed(arc[1]):
            return f"at {arc[1]}, where another application's rule takes packets"
        if topology.is_narrow(*arc):
            return f"on {name}, which has an MTU of {topology.measures_of(*arc).mtu}"
        if share < _MOST_SHARE:
            self._links.accuse(arc, share)
        return f"on {name}"


def _way(route: Route) -> list[object]:
    """Equal for routes that take the same links, on the same kind of entries."""
    return [(leg.links, leg.trie) for leg in route.legs]
