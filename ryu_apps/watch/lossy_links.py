"""Finds the links that keep their carrier and lose packets, and sees when they have stopped."""

import logging
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from netmodel.placement import Arc, link_between, spell_part
from netmodel.units import to_mbps
from ryu_apps.core.core import Core
from ryu_apps.core.loop import Future
from ryu_apps.watch.links import LinkMeasures
from ryu_apps.watch.load import Load, is_full
from ryu_apps.watch.probes import Prober, Shot, echo, least_us
from ryu_apps.watch.rotation import Rotation

log = logging.getLogger(__name__)

_ROUND_S = 0.1
#: A round tries so many suspects and as many lossy arcs, and compares the counters of so many arcs.
_TRIED_PER_ROUND, _COMPARED_PER_ROUND = 3, 25
#: The probes of a round, if they take no more than this share of the link.
_PROBES, _PATROL_PROBES, _MOST_SHARE, _PROBE_BITS = 10, 8, 0.02, 480
#: An arc is lossy if so many separate gaps, over at least this long, are among its latest probes.
_GAPS, _LEAST_SPAN_S, _KEPT_PROBES = 5, 1.0, 500
#: A suspect is let go once so many probes in a row have arrived.
_CLEAN_PROBES = 150
#: A lossy arc needs more: enough that it would have lost so many, within these bounds.
_WOULD_LOSE, _LEAST_CURE_PROBES, _MOST_CURE_PROBES = 15, 250, 3000
#: Probes that wait this long meet a queue, and are lost because it is full.
_QUEUE_US = 3000
#: A loss that only requests' counters show is taken to last this long after they last did.
_UNSEEN_S = 30.0
#: Each relapse within this time doubles what a cure takes, up to so many times.
_RELAPSE_S, _MOST_DOUBLINGS = 600.0, 5
#: After a cure, counters go on showing the old loss for up to this long.
_STALE_S = 10.0
#: An arc that has been let go is not tried again for a while, and longer for a weak hint.
_REST_S, _LONG_REST_S = 2.0, 30.0
#: The two ends of a link are read at different times, so their rates are only a hint.
_RECEIVED_SHARE, _LEAST_MBPS = 0.95, 0.05


class Lossy(NamedTuple):
    """The share of its packets that an arc loses, and whether probes are lost too."""

    share: float
    seen_by_probes: bool


class _Batch(NamedTuple):
    at: float
    arrived: list[bool]
    #: The least that one of them waited, if any arrived.
    wait_us: int | None


class _Trial:
    """The probes of one arc since it came under suspicion."""

    def __init__(self) -> None:
        self.under_way: deque[Future[_Batch | None]] = deque()
        #: When each was sent, and whether it arrived.
        self.probes: deque[tuple[float, bool]] = deque(maxlen=_KEPT_PROBES)
        self.waits_us: deque[int] = deque(maxlen=_KEPT_PROBES // _PROBES)
        #: How many rounds it has had, and how many of the latest probes have all arrived.
        self.rounds = self.clean = 0
        #: The share that a request's counters last showed it to lose, and when.
        self.accused: tuple[float, float] | None = None

    def gather(self) -> None:
        """Take in the batches in order, since those that lose a probe end later than the rest."""
        while self.under_way and self.under_way[0].done:
            if batch := self.under_way.popleft().result():
                for arrived in batch.arrived:
                    self.probes.append((batch.at, arrived))
                    self.clean = self.clean + 1 if arrived else 0
                if batch.wait_us is not None:
                    self.waits_us.append(batch.wait_us)

    def lost_share(self) -> float | None:
        """None unless the losses go on. A link that is out for a moment has only one gap."""
        gaps = [at for (at, one), (_, later) in pairwise(self.probes) if later and not one]
        if len(gaps) < _GAPS or gaps[-1] - gaps[0] < _LEAST_SPAN_S:
            return None
        return sum(not arrived for _, arrived in self.probes) / len(self.probes)

    def meets_a_queue(self) -> bool:
        """Whether three quarters of the batches have had to wait."""
        return not self.waits_us or sorted(self.waits_us)[len(self.waits_us) // 4] > _QUEUE_US


class LossyLinks:
    """Any hint makes an arc a suspect. It is then tried with probes, which decide.

    Probes go ahead of requests, so a full arc gets them only on firmer evidence than a hint.
    """

    def __init__(self, core: Core, prober: Prober, measures: LinkMeasures, load: Load) -> None:
        self._loop, self._topology, self._ledger = core.loop, core.topology, core.ledger
        self._prober, self._measures, self._load = prober, measures, load
        self.lossy: dict[Arc, Lossy] = {}
        #: Told of an arc that has joined or left those, before any traffic moves.
        self.listeners: list[Callable[[Arc], object]] = []
        self._trials: dict[Arc, _Trial] = {}
        #: The arcs that wait for a verdict, in the order in which they get one.
        self._suspects: dict[Arc, None] = {}
        self._let_go_at: dict[Arc, float] = {}
        #: When each arc was last cured, and how often it had relapsed by then.
        self._cures: dict[Arc, tuple[float, int]] = {}
        self._named = Rotation(lambda: self.lossy)
        self._patrolled = Rotation(lambda: self._topology.wiring.ports, lap_s=1)
        self._compared = Rotation(lambda: self._topology.wiring.ports, lap_s=1)
        self._loop.every(_ROUND_S, self._round, bulk=True)

    def suspect(self, arc: Arc) -> None:
        """A frame of the controller's has been lost on an arc."""
        self._open(arc, _REST_S)

    def hint(self, arc: Arc) -> None:
        """A request's packets may have been lost on an arc, or may only be late."""
        if self._has_room(arc):
            self.suspect(arc)

    def accuse(self, arc: Arc, share: float) -> None:
        """A request's counters show that an arc keeps losing its packets."""
        if not self._has_room(arc):  # so its queue may be what loses them
            self._open(arc, _LONG_REST_S)
        elif arc not in self._cures or self._loop.now - self._cures[arc][0] > _STALE_S:
            self.suspect(arc)
            if arc in self._trials:
                self._trials[arc].accused = share, self._loop.now

    def _has_room(self, arc: Arc) -> bool:
        """Whether the probes' share of an arc is not booked, or is known not to be used."""
        booked_mbps = to_mbps(self._ledger.usage("link", *arc)[0])
        if booked_mbps <= (1 - _MOST_SHARE) * self._topology.link(*arc).mbps:
            return True
        is_measured = self._load.rates(arc) != (None, None)
        return is_measured and not is_full(self._load, self._topology, arc)

    def _open(self, arc: Arc, rest_s: float) -> None:
        rested = self._loop.now - self._let_go_at.get(arc, float("-inf")) >= rest_s
        if rested and arc not in self._trials:
            self._trials[arc], self._suspects[arc] = _Trial(), None

    async def _round(self) -> None:
        now = self._loop.now
        for arc in self._compared.take(_COMPARED_PER_ROUND, now):
            sent, received = self._load.rates(arc)
            if sent and received is not None and received + _LEAST_MBPS < _RECEIVED_SHARE * sent:
                self._open(arc, _LONG_REST_S)
        for arc in self._patrolled.take(1, now):
            if arc not in self._trials and self._prober.reaches(arc) and self._has_room(arc):
                self._loop.spawn(self._patrol(arc))
        suspects = list(self._suspects)[:_TRIED_PER_ROUND]
        for arc in suspects + self._named.take(_TRIED_PER_ROUND, now):
            if arc in self._trials:
                self._try(arc, self._trials[arc])

    async def _patrol(self, arc: Arc) -> None:
        if not all(await self._prober.send(self._shots(arc, _PATROL_PROBES))):
            self.suspect(arc)

    def _shots(self, arc: Arc, most: int) -> list[Shot]:
        room = _MOST_SHARE * self._topology.link(*arc).mbps * 1e6 * _ROUND_S / _PROBE_BITS
        return [Shot(arc)] * max(1, min(most, int(room)))

    async def _send(self, arc: Arc) -> _Batch | None:
        """None if an echo is lost too, since the fault may then be the control channel's."""
        at, shots = self._loop.now, self._shots(arc, _PROBES)
        *trips, near, far = await self._prober.send([*shots, *map(echo, arc)])
        if not (near and far):
            return None
        own_us = self._measures.delay_us(link_between(*arc))
        waits_us = [least_us(trip, near, far) - own_us for trip in trips if trip]
        return _Batch(at, list(map(bool, trips)), min(waits_us, default=None))

    def _try(self, arc: Arc, trial: _Trial) -> None:
        reached = self._prober.reaches(arc)
        if not self._topology.cable_is_up(arc) or not (reached or arc in self.lossy):
            self._let_go(arc)
            return
        trial.gather()
        trial.rounds += 1
        if arc not in self.lossy:
            self._judge(arc, trial)
        elif self._is_cured(arc, trial):
            self._cures[arc] = self._loop.now, self._relapses(arc)
            self._let_go(arc)
        if reached and arc in self._trials:
            trial.under_way.append(self._loop.spawn(self._send(arc)))

    def _judge(self, arc: Arc, trial: _Trial) -> None:
        share, clean = trial.lost_share(), trial.clean >= _CLEAN_PROBES
        if share and not trial.meets_a_queue():
            self._name(arc, Lossy(share, seen_by_probes=True))
        elif clean and trial.accused and not trial.meets_a_queue():
            self._name(arc, Lossy(trial.accused[0], seen_by_probes=False))
        elif share or clean or trial.rounds > _KEPT_PROBES // _PROBES:
            self._let_go(arc)

    def _relapses(self, arc: Arc) -> int:
        cured_at, relapses = self._cures.get(arc, (float("-inf"), 0))
        return min(relapses + 1, _MOST_DOUBLINGS) if self._loop.now - cured_at < _RELAPSE_S else 0

    def _is_cured(self, arc: Arc, trial: _Trial) -> bool:
        lossy, times = self.lossy[arc], 2 ** self._relapses(arc)
        accused_s = self._loop.now - trial.accused[1] if trial.accused else float("inf")
        if not lossy.seen_by_probes and accused_s < times * _UNSEEN_S:
            return False
        needed = min(max(_WOULD_LOSE / lossy.share, _LEAST_CURE_PROBES), _MOST_CURE_PROBES)
        return bool(trial.clean >= times * needed)

    def _name(self, arc: Arc, lossy: Lossy) -> None:
        del self._suspects[arc]
        self.lossy[arc] = lossy
        self._publish(arc)
        self.suspect((arc[1], arc[0]))

    def _let_go(self, arc: Arc) -> None:
        del self._trials[arc]
        self._suspects.pop(arc, None)
        self._let_go_at[arc] = self._loop.now
        if self.lossy.pop(arc, None):
            self._publish(arc)

    def _publish(self, arc: Arc) -> None:
        for listener in self.listeners:
            listener(arc)
        topology, link = self._topology, link_between(*arc)
        ways = [way for way in (link, link[::-1]) if way in self.lossy]
        if not ways:
            log.info("%s no longer loses packets", spell_part(link))
            topology.symptoms.clear("lossy_link", link)
        elif link not in topology.lossy:
            message = f"{self.describe(ways[0])}; check its cable and its ports"
            topology.symptoms.note("lossy_link", link, message)
        topology.set_lossy(*link, bool(ways))

    def describe(self, arc: Arc) -> str:
        """Says what a lossy arc does."""
        name = spell_part(link_between(*arc))
        return f"{name} loses about {self.lossy[arc].share:.0%} of packets"
