"""The `delay` fault: each class of each link is probed, and the times are added up along routes."""

import random
from collections import deque
from collections.abc import Iterable
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from netmodel.placement import Leg, link_between, spell_part
from netmodel.queues import Queue
from netmodel.units import to_ms
from ryu_apps.core.core import Core
from ryu_apps.core.records import Record
from ryu_apps.watch.links import LinkMeasures
from ryu_apps.watch.probes import Prober, Shot, echo, least_us
from ryu_apps.watch.rotation import Rotation
from ryu_apps.watch.users import Line, Users, arcs_of, lines_of, queue_of

#: The mean time between rounds. It varies, so that probes keep in step with no sender's bursts.
_ROUND_S = 0.25
#: A round probes so many lines in turn, and as many again of those that are under suspicion.
_LINES_PER_ROUND = 20
_LAP_S = 0.8
_JUDGED_PER_ROUND = 200
#: Of so many samples, a fault begins when some are late, and ends when hardly any is.
#: A stall of the control channel makes one look late now and then, which must not keep it going.
_SAMPLES, _LATE_TO_BEGIN, _LATE_TO_END = 24, 6, 2
#: A line is slow if it takes this much more than is routed by.
_SLOW_US = 500
#: A sample is late if it is over the bound by this much, and by this share.
_LATE_US, _LATE_SHARE = 1000, 0.05

_Times = NDArray[np.int64]


class _Samples:
    """The latest times of one line, in microseconds."""

    def __init__(self, first_us: int) -> None:
        self._times = deque([first_us] * _SAMPLES, maxlen=_SAMPLES)
        self.times: _Times = np.array(self._times)
        self.count = 0

    def add(self, time_us: int) -> None:
        self._times.append(time_us)
        self.times = np.array(self._times)
        self.count += 1


class Lateness:
    """Only lines that carry a request with a delay bound are probed.

    A route keeps its bound by the delays that are routed by. So only the users of a line that has
    been slower than that are judged.
    """

    def __init__(self, core: Core, users: Users, prober: Prober, measures: LinkMeasures) -> None:
        self._core, self._loop, self._topology = core, core.loop, core.topology
        self._users, self._prober, self._measures = users, prober, measures
        self._samples: dict[Line, _Samples] = {}
        #: How many more samples each line needs, to clear it of suspicion.
        self._suspects: dict[Line, int] = {}
        #: A line has one probe at a time, which is all that a strict bound allows for.
        self._in_flight: set[Line] = set()
        self._all = Rotation(self._lines_in_use, _LAP_S)
        self._suspected = Rotation(lambda: sorted(self._suspects))
        self._judged = Rotation(self._may_be_late)
        self._chance = random.Random(0)
        self._loop.every(0, self._round, bulk=True)

    def probed_us(self, record: Record) -> list[int]:
        """The latest times along a request's route. Empty until each of its lines is probed."""
        lines = lines_of(record)
        if not lines or not all(map(self._count, lines)):
            return []
        times = np.maximum(self._times(record, reverse=False), self._times(record, reverse=True))
        return [int(time_us) for time_us in times[-min(map(self._count, lines)) :]]

    def _lines_in_use(self) -> list[Line]:
        in_use = self._users.of_line
        self._samples = {line: kept for line, kept in self._samples.items() if line in in_use}
        self._suspects = {line: left for line, left in self._suspects.items() if line in in_use}
        return sorted(in_use)  # neighbours share their echoes

    def _may_be_late(self) -> Iterable[str]:
        users = (self._users.of_line.get(line, ()) for line in self._suspects)
        return dict.fromkeys(chain(self._core.faults.having("delay"), *users))

    async def _round(self) -> None:
        await self._loop.sleep(_ROUND_S * self._chance.uniform(0.5, 1.5))
        now = self._loop.now
        for rotation in self._suspected, self._all:
            await self._loop.pace()
            lines = list(filter(self._may_probe, rotation.take(_LINES_PER_ROUND, now)))
            if lines:
                self._in_flight.update(lines)
                self._loop.spawn(self._probe(lines))
        async for request_id in self._loop.paced(self._judged.take(_JUDGED_PER_ROUND, now)):
            record = self._users.active.get(request_id)
            if record and self._core.view.stands(record):
                self._judge(record)

    def _may_probe(self, line: Line) -> bool:
        return line not in self._in_flight and self._prober.reaches(line.arc)

    async def _probe(self, lines: list[Line]) -> None:
        switches = list(dict.fromkeys(switch for line in lines for switch in line.arc))
        try:
            trips = await self._prober.send([*(Shot(*k) for k in lines), *map(echo, switches)])
        finally:
            self._in_flight.difference_update(lines)
        echoes = dict(zip(switches, trips[len(lines) :], strict=True))
        for line, trip in zip(lines, trips, strict=False):
            near, far = (echoes[switch] for switch in line.arc)
            if trip and near and far:
                self._add(line, least_us(trip, near, far), round(trip.took_s * 1e6))

    def _add(self, line: Line, at_least_us: int, at_most_us: int) -> None:
        # Behind a slow control channel, the link's own delay says more than one probe does.
        own_us = min(self._measures.delay_us(link_between(*line.arc)), at_most_us)
        time_us = max(at_least_us, own_us)
        if line not in self._samples:
            self._samples[line] = _Samples(own_us)
        self._samples[line].add(time_us)
        if time_us > self._topology.delay_us[line.arc] + _SLOW_US:
            self._suspects[line] = _SAMPLES
        else:
            left = self._suspects.pop(line, 0)
            if left > 1:
                self._suspects[line] = left - 1

    def _judge(self, record: Record) -> None:
        faults, bound_us = self._core.faults, record.demand.max_delay_us
        if bound_us is None:
            faults.set(record, "delay", None)
            return
        times = np.maximum(self._times(record, reverse=False), self._times(record, reverse=True))
        late = int(np.count_nonzero(times > bound_us * (1 + _LATE_SHARE) + _LATE_US))
        if late >= _LATE_TO_BEGIN:
            faults.set(record, "delay", self._explain(record, int(times.max()), bound_us))
        elif "delay" in faults.of(record.id):
            # After a restart or a reroute, too little may be known yet to end it.
            unknown = [line for line in lines_of(record) if self._count(line) < _SAMPLES // 2]
            self._suspects.update(dict.fromkeys(unknown, _SAMPLES))
            if late <= _LATE_TO_END and not unknown:
                faults.set(record, "delay", None)

    def _count(self, line: Line) -> int:
        return self._samples[line].count if line in self._samples else 0

    def _times(self, record: Record, reverse: bool) -> _Times:
        """For each sample, the time to the furthest receiver, with the functions' stated delays."""
        assert record.installed
        by_stage: dict[int, _Times] = {}
        for leg in record.installed.route.legs:
            if leg.reverse == reverse:
                times = self._along(leg, queue_of(record))
                by_stage[leg.stage] = np.maximum(times, by_stage.get(leg.stage, times))
        return sum(by_stage.values(), np.full(_SAMPLES, record.demand.processing_us))

    def _along(self, leg: Leg, queue: Queue) -> _Times:
        reached = {leg.origin.switch: np.zeros(_SAMPLES, np.int64)}
        for tail, head in leg.links:
            samples = self._samples.get(Line((tail, head), queue))
            reached[head] = reached[tail] + samples.times if samples else reached[tail]
        times: _Times = np.max([reached[target.switch] for target in leg.targets], axis=0)
        return times

    def _explain(self, record: Record, worst_us: int, bound_us: int) -> str:
        def total_us(arc: tuple[str, str]) -> int:
            samples = self._samples.get(Line(arc, queue_of(record)))
            return int(samples.times.sum()) if samples else 0

        message = f"its packets take up to {to_ms(worst_us):.1f} ms, and its bound is "
        message += f"{to_ms(bound_us):g} ms"
        if arcs := arcs_of(record):
            message += (
                f"; they take longest on {spell_part(link_between(*max(arcs, key=total_us)))}"
            )
        return message
