"""Whether packets are being lost between two counters, either of which may lag."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

#: Less than this share is no fault, and neither are fewer packets than this.
_LEAST_SHARE, _LEAST_PACKETS = 0.01, 2
#: How far a counter may lag in the best of many counts, and in any one.
_LAG_S, _LONGEST_LAG_S = 0.7, 2.0
#: The numbers of latest counts in which loss is sought. A small loss shows only in many.
_SPANS = 3, 9, 15, 21, 30, 45, 60, 90
_MANY_COUNTS, _ENOUGH_S = 9, 4.0
#: Counters are in step if they have moved together in so many counts, which are this close.
_IN_STEP_COUNTS, _CLOSE_S = 15, 0.45
MOST_COUNTS = _SPANS[-1]


class Count(NamedTuple):
    """The packets that had passed an earlier and a later point, as read at one time."""

    at: float
    sent: int
    received: int

    @property
    def deficit(self) -> int:
        """Those that are lost, on their way, or not counted yet."""
        return self.sent - self.received


def sets_a_record(counts: Sequence[Count]) -> bool:
    """Whether the last deficit is clearly the largest so far. That is a hint, and no proof."""
    if len(counts) < 2:
        return False
    rise = counts[-1].deficit - max(count.deficit for count in counts[:-1])
    return rise >= max(_LEAST_PACKETS, _LEAST_SHARE * (counts[-1].sent - counts[-2].sent))


def lost_share(counts: Sequence[Count], queued_s: float) -> float | None:
    """The share that is lost, if the deficit keeps growing by more than queues and lag explain."""
    if len(counts) < _SPANS[0]:
        return None
    lag_s = 0 if _are_in_step(counts[-_IN_STEP_COUNTS:]) else _LAG_S
    # What is lost never turns up, so any fall of the deficit shows how far the counters are out.
    jitter = max(0, *(one.deficit - later.deficit for one, later in pairwise(counts)))
    for span in _SPANS:
        if span > len(counts):
            break
        if share := _lost_in(counts[-span:], queued_s, lag_s, jitter):
            return share
    return None


def _are_in_step(counts: Sequence[Count]) -> bool:
    """Whether both are brought up to date at once, as the bridges of one Open vSwitch are."""
    if len(counts) < _IN_STEP_COUNTS or counts[-1].at - counts[0].at > _CLOSE_S * len(counts):
        return False
    return all((a.sent == b.sent) == (a.received == b.received) for a, b in pairwise(counts))


def _lost_in(counts: Sequence[Count], queued_s: float, lag_s: float, jitter: int) -> float | None:
    thirds = _thirds(counts)
    floors = list(map(_floor, thirds))
    for one, later in pairwise(floors):
        rise = later.deficit - one.deficit
        if rise < max(_LEAST_PACKETS, _LEAST_SHARE * (later.sent - one.sent)):
            return None
    marks = [counts[0], *(third[-1] for third in thirds)]
    rate = max((b.sent - a.sent) / (b.at - a.at) for a, b in pairwise(marks) if b.at > a.at)
    if len(counts) < _MANY_COUNTS or counts[-1].at - counts[0].at < _ENOUGH_S:
        lag_s = _LONGEST_LAG_S
    lost, sent = floors[-1].deficit - floors[0].deficit, floors[-1].sent - floors[0].sent
    if lost <= rate * queued_s + max(rate * lag_s, jitter) + _LEAST_PACKETS:
        return None
    return lost / max(lost, sent)


def has_stopped(counts: Sequence[Count], share: float) -> bool:
    """Whether the latest counts show much less loss than a share that was found before."""
    if len(counts) < _SPANS[0] or counts[-1].at - counts[0].at < _ENOUGH_S:
        return False
    span_s = _ENOUGH_S if _are_in_step(counts[-_IN_STEP_COUNTS:]) else 2 * _ENOUGH_S
    recent = sum(count.at > counts[-1].at - span_s for count in counts)
    earliest, _, latest = map(_floor, _thirds(counts[-max(recent, _SPANS[0]) :]))
    return latest.deficit - earliest.deficit <= share / 4 * (latest.sent - earliest.sent)


def _thirds(counts: Sequence[Count]) -> list[Sequence[Count]]:
    return [counts[len(counts) * n // 3 : len(counts) * (n + 1) // 3] for n in range(3)]


def _floor(counts: Sequence[Count]) -> Count:
    """The count at which least was on its way."""
    return min(counts, key=lambda count: count.deficit)
