"""Measures each link's delay and MTU: as soon as it comes up, and then in turn."""

import logging
import random
from collections import deque
from itertools import islice

from netmodel.placement import Arc, spell_part
from netmodel.units import to_ms
from ryu_apps.core.installer import Installer
from ryu_apps.core.known_network import Measures
from ryu_apps.core.loop import Future, Semaphore, first
from ryu_apps.watch.delays import Estimate, Look, believed, estimate, look_at
from ryu_apps.watch.load import Load, is_full
from ryu_apps.watch.mtu import MtuSearch
from ryu_apps.watch.probes import Prober

log = logging.getLogger(__name__)

_ROUND_S = 0.1
#: A link has its turn this often, if there is room for it in the rounds.
_TURN_S = 2.0
#: A round has so many turns, and more for links that have never had one.
_TURNS, _FIRST_TURNS, _MOST_AT_ONCE = 1, 5, 32
#: A frame that is too large is logged by its switch, so only one turn in so many sends one.
_GROWTH_TURNS = 4
#: A link is new for this long. It may still be being set up, so a change is taken in at once.
_NEW_S = 10.0
#: A request waits at most this long for new links, unless they were measured just now.
_PATIENCE_S, _JUST_NOW_S = 2.0, 0.1
#: A change must show in so many looks. They are spread over seconds, unless the link is new.
_LOOKS, _LEAST_LOOKS = 10, 3
_PAUSE_S, _NEW_PAUSE_S = 0.2, 0.003
#: All who follow the topology go over every link when it changes, so news waits for its turn.
_TOLD_LINKS_PER_S = 200


class _Gauge:
    """What is known of a link that is up."""

    def __init__(self, link: Arc, searches: list[MtuSearch], new_until: float) -> None:
        self.link, self.searches, self.new_until = link, searches, new_until
        self.looks: deque[Look] = deque(maxlen=_LOOKS)
        self.least_us = 0
        self.turn: Future[None] | None = None
        self.turns = 0
        self.measured_at = float("-inf")


class LinkMeasures:
    """Tells the topology what it finds."""

    def __init__(self, installer: Installer, prober: Prober, load: Load) -> None:
        self._loop, self._topology = installer.loop, installer.topology
        self._prober, self._load = prober, load
        #: The link whose turn is next comes first.
        self._gauges: dict[Arc, _Gauge] = {}
        #: The links that were up before a restart, and so may be carrying traffic.
        self._old = set(filter(self._topology.cable_is_up, self._topology.wiring.ports))
        self._revision, self._new_until = -1, float("-inf")
        self._places = Semaphore(_MOST_AT_ONCE)
        self._news: dict[Arc, Measures] = {}
        self._quiet_until = 0.0
        self._chance = random.Random(0)
        self._topology.measure_new_links = self._measure_new_links
        self._loop.every(_ROUND_S, self._round, bulk=True)

    def delay_us(self, link: Arc) -> int:
        """The least that a link's delay can be, by the latest looks."""
        return self._gauges[link].least_us if link in self._gauges else 0

    async def _round(self) -> None:
        self._follow_topology()
        now = self._loop.now
        next_in_line = list(islice(self._gauges.values(), _FIRST_TURNS))
        for place, gauge in enumerate(next_in_line):
            has_place = place < _TURNS or gauge.turn is None
            if has_place and now - gauge.measured_at >= _TURN_S:
                self._begin_turn(gauge)
        if now >= self._quiet_until:
            self._tell()

    def _follow_topology(self) -> None:
        topology = self._topology
        if self._revision == topology.revision:
            return
        self._revision = topology.revision
        up = [(a, b) for a, b in topology.wiring.ports if a < b and topology.cable_is_up((a, b))]
        self._old.intersection_update(up)
        added = {link: self._gauge(link) for link in up if link not in self._gauges}
        staying = set(up)
        self._gauges = added | {k: gauge for k, gauge in self._gauges.items() if k in staying}

    def _gauge(self, link: Arc) -> _Gauge:
        wanted = self._topology.wanted_mtu(*link)
        searches = [MtuSearch(self._prober, arc, wanted) for arc in (link, link[::-1])]
        if link in self._old:
            return _Gauge(link, searches, float("-inf"))
        self._new_until = self._loop.now + _NEW_S
        return _Gauge(link, searches, self._new_until)

    async def _measure_new_links(self) -> None:
        self._follow_topology()
        now = self._loop.now
        if now >= self._new_until:
            return
        new = [gauge for gauge in self._gauges.values() if now < gauge.new_until]
        for gauge in new:
            if now - gauge.measured_at > _JUST_NOW_S:
                self._begin_turn(gauge)
        patience = self._loop.sleep(_PATIENCE_S)
        for gauge in new:
            if gauge.turn:
                await first(gauge.turn, patience)
        self._tell()

    def _begin_turn(self, gauge: _Gauge) -> None:
        gauge.measured_at = self._loop.now
        self._gauges[gauge.link] = self._gauges.pop(gauge.link)
        if (gauge.turn is None or gauge.turn.done) and self._prober.reaches(gauge.link):
            gauge.turn = self._loop.spawn(self._take_turn(gauge), bulk=True)

    async def _take_turn(self, gauge: _Gauge) -> None:
        async with self._places:
            await self._measure_delay(gauge)
            await self._measure_mtu(gauge)

    async def _measure_delay(self, gauge: _Gauge) -> None:
        """One look will do, unless it is the first or casts doubt on what is believed."""
        link, is_new = gauge.link, self._loop.now < gauge.new_until
        stated_us, held_us = self._topology.stated_us(*link), self._known(link).longer_us
        looks: list[Look] = []
        lost = 0
        while len(looks) < _LOOKS:
            look = await look_at(self._prober, link)
            if look is None:
                lost += 1
                if lost > 1 + len(looks) // 2:  # the link is down, or a queue is full
                    return
                continue
            looks.append(look)
            found = estimate(looks)
            doubted = believed(found._replace(noise_us=0), stated_us, held_us) != held_us
            if not doubted and len(gauge.looks) + len(looks) >= _LEAST_LOOKS:
                self._note(gauge, looks, held_us)
                return
            pause_s = _PAUSE_S if doubted and not is_new else _NEW_PAUSE_S
            await self._loop.sleep(pause_s * self._chance.uniform(0.5, 1.5))
        may_queue = bool(gauge.looks) or not is_new
        if may_queue and found.delay_us > (held_us or stated_us):
            found = self._without_queues(link, found)
        longer_us = believed(found, stated_us, held_us)
        if longer_us != held_us:
            gauge.looks.clear()
        if not gauge.looks:
            self._note(gauge, looks, longer_us)

    def _without_queues(self, link: Arc, found: Estimate) -> Estimate:
        """An estimate whose noise takes in whatever may be the wait at a queue."""
        if any(is_full(self._load, self._topology, arc) for arc in (link, link[::-1])):
            return found._replace(noise_us=found.delay_us)
        return found._replace(noise_us=found.noise_us + found.skew_us)

    def _note(self, gauge: _Gauge, looks: list[Look], longer_us: int | None) -> None:
        gauge.looks += looks
        found, known = estimate(gauge.looks), self._known(gauge.link)
        gauge.least_us = max(0, found.delay_us - found.noise_us)
        self._report(gauge.link, known._replace(delay_us=found.delay_us, longer_us=longer_us))

    async def _measure_mtu(self, gauge: _Gauge) -> None:
        link = gauge.link
        may_have_grown = gauge.turns % _GROWTH_TURNS == 0 or self._topology.has_small_mtu(*link)
        gauge.turns += 1
        for search in gauge.searches:
            await search.update(may_have_grown)
        there, back = (search.mtu for search in gauge.searches)
        if there and back:
            self._report(link, self._known(link)._replace(mtu=min(there, back)))

    def _known(self, link: Arc) -> Measures:
        return self._news.get(link) or self._topology.measures_of(*link)

    def _report(self, link: Arc, measures: Measures) -> None:
        topology = self._topology
        if link in self._news or topology.would_change(link, measures):
            self._news[link] = measures
        else:
            topology.set_measures({link: measures})

    def _tell(self) -> None:
        if not self._news:
            return
        topology, news, self._news = self._topology, self._news, {}
        before = {link: topology.delay_us[link] for link in news}
        topology.set_measures(news)
        self._quiet_until = self._loop.now + len(self._gauges) / _TOLD_LINKS_PER_S
        for link, delay_us in before.items():
            if topology.delay_us[link] != delay_us:
                text = "the network file gives no delay for %s, which as measured counts as %g ms"
                log.warning(text, spell_part(link), round(to_ms(topology.delay_us[link]), 1))
