"""Submits and releases the requests of a script at their times."""

import heapq
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

from mininet_topos.stations import Stations
from netmodel.api import RequestView
from netmodel.errors import SluiceError
from sluice.client import ApiError, Client, Unreachable
from sluice.play.script import LABEL, Cue, Script
from sluice.play.traffic import Stream, Streams

#: `refused` is an error of the call, and `missed` had left before the play could submit it.
Decision = Literal["admitted", "rejected", "refused", "unanswered", "missed"]

#: How long frames have to arrive after their request's end, and how often a stop is looked for.
_LINGER_S, _LOOK_S = 0.3, 0.1
#: How long a reservation may take to start, and how often it is asked about meanwhile.
_START_S, _ASK_S = 5, 0.02
#: How long the last release waits for a controller that is away.
_RETURN_S = 10
_MOST_IN_BATCH, _MOST_CALLS = 1000, 16


class _Step(IntEnum):
    RELEASE = 0
    SUBMIT = 1
    START = 2
    COUNT = 3


@dataclass
class Take:
    """What became of a cue."""

    cue: Cue
    decision: Decision = "unanswered"
    view: RequestView | None = None
    error: str | None = None
    #: How long after its time it was decided.
    late_s: float = 0
    streams: list[Stream] = field(default_factory=list)


class Player:
    """Whatever is due at one time is done together: first releases, and then one batch."""

    def __init__(self, script: Script, client: Client, stations: Stations) -> None:
        self.script, self._client, self._stations = script, client, stations
        self._traffic = Streams(script, stations)
        self._agenda = [(cue.arrives_s, _Step.SUBMIT, i) for i, cue in enumerate(script.cues)]
        self._in_force: set[str] = set()
        self._uncounted: set[int] = set()
        self._origin = self._unix_origin = 0.0
        #: The requests that have been offered, by their places in the script.
        self.takes: dict[int, Take] = {}
        #: Set it, also from a signal handler, to end the play early.
        self.stopping = False
        #: For how long it has played.
        self.seconds = 0.0
        #: Why some requests may still be in force.
        self.release_error: str | None = None

    @property
    def _now(self) -> float:
        return time.monotonic() - self._origin

    def play(self) -> None:
        """Play to the end, or until stopped. Whatever happens, release every request."""
        self._origin, self._unix_origin = time.monotonic(), time.time()
        try:
            while self._agenda and not (self.stopping or self._stations.lost):
                if (wait_s := self._agenda[0][0] - self._now) > 0:
                    time.sleep(min(wait_s, _LOOK_S))
                else:
                    self._do_what_is_due()
            self.seconds = self.script.seconds
            if self._agenda:
                self._cut_short()
        finally:
            self._release_all()

    def _do_what_is_due(self) -> None:
        due: dict[_Step, list[int]] = defaultdict(list)
        now = self._now
        while self._agenda and self._agenda[0][0] <= now:
            _, step, index = heapq.heappop(self._agenda)
            due[step].append(index)
        self._release([self.script.cues[index].name for index in due[_Step.RELEASE]])
        arrivals = due[_Step.SUBMIT]
        for at in range(0, len(arrivals), _MOST_IN_BATCH):
            self._submit(arrivals[at : at + _MOST_IN_BATCH])
        self._start([index for index in due[_Step.START] if self._has_started(index)])
        self._count(due[_Step.COUNT])

    def _submit(self, indices: Sequence[int]) -> None:
        takes = {index: Take(self.script.cues[index]) for index in indices}
        self.takes |= takes
        for take in takes.values():
            if take.cue.leaves_s <= self._now:
                take.decision = "missed"
        self._decide([take for take in takes.values() if take.decision != "missed"])
        active = []
        for index, take in takes.items():
            if take.decision in ("admitted", "unanswered"):  # an answer may have been lost
                heapq.heappush(self._agenda, (take.cue.leaves_s, _Step.RELEASE, index))
            if take.decision == "admitted" and take.view and take.view["state"] == "scheduled":
                heapq.heappush(self._agenda, (take.cue.starts_s, _Step.START, index))
            elif take.decision == "admitted":
                active.append(index)
        self._start(active)

    def _decide(self, takes: Sequence[Take]) -> None:
        if not takes:
            return
        others = self._in_force | {take.cue.name for take in takes}
        try:
            bodies = [take.cue.body(self._unix_origin, others) for take in takes]
            views = self._client.submit_batch(bodies)["decisions"]
        except SluiceError as error:
            refused = isinstance(error, ApiError) and error.status < 500
            if refused and len(takes) > 1:  # one bad request refuses its whole batch
                self._decide(takes[: len(takes) // 2])
                self._decide(takes[len(takes) // 2 :])
                return
            for take in takes:
                take.decision, take.error = "refused" if refused else "unanswered", str(error)
            return
        for take, view in zip(takes, views, strict=True):
            take.view, take.late_s = view, self._now - take.cue.arrives_s
            take.decision = "rejected" if view["state"] == "rejected" else "admitted"
            if take.decision == "admitted":
                self._in_force.add(take.cue.name)

    def _has_started(self, index: int) -> bool:
        """Whether a reservation's sender should begin. If not, it is asked about again soon."""
        cue = self.script.cues[index]
        if self._now < min(cue.starts_s + _START_S, cue.leaves_s):
            with suppress(SluiceError):
                if self._client.request(cue.name)["state"] == "scheduled":
                    heapq.heappush(self._agenda, (self._now + _ASK_S, _Step.START, index))
                    return False
        return True

    def _start(self, indices: Sequence[int]) -> None:
        takes = [self.takes[index] for index in indices]
        admitted = [(take.cue, take.view) for take in takes if take.view]
        started = self._traffic.start(admitted, self._origin)
        for index, take, streams in zip(indices, takes, started, strict=True):
            take.streams = streams
            self._uncounted.add(index)
            heapq.heappush(self._agenda, (take.cue.leaves_s + _LINGER_S, _Step.COUNT, index))

    def _count(self, indices: Sequence[int]) -> None:
        self._traffic.count([stream for index in indices for stream in self.takes[index].streams])
        self._uncounted.difference_update(indices)

    def _release(self, names: Sequence[str]) -> None:
        """Release some requests at once. One that the controller does not hear of expires."""
        self._in_force.difference_update(names)
        silent = False

        def release(name: str) -> None:
            nonlocal silent
            try:
                if not silent:
                    self._client.release(name)
            except SluiceError as error:
                silent = silent or isinstance(error, Unreachable)

        with ThreadPoolExecutor(_MOST_CALLS) as calls:
            list(calls.map(release, names))

    def _cut_short(self) -> None:
        self.seconds = min(self.seconds, self._now)
        running = sorted(self._uncounted)
        self._traffic.stop([stream for index in running for stream in self.takes[index].streams])
        time.sleep(_LINGER_S)
        self._count(running)

    def _release_all(self) -> None:
        deadline = time.monotonic() + _RETURN_S
        while True:
            try:
                self._client.release_labelled(f"{LABEL}={self.script.name}")
            except SluiceError as error:
                if time.monotonic() < deadline:
                    time.sleep(_LOOK_S)
                    continue
                self.release_error = str(error)
            return
