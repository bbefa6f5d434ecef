"""Hours, days, weeks and months by the clock of a time zone."""

import math
from bisect import bisect_left, bisect_right, insort
from datetime import datetime, tzinfo
from operator import attrgetter
from typing import Literal, NamedTuple

Length = Literal["hour", "day", "week", "month"]

_DAY_S = 86_400
#: No period is as long as this, whatever its clock does.
_BEYOND_S = {"hour": 7200, "day": 3 * _DAY_S, "week": 9 * _DAY_S, "month": 33 * _DAY_S}
_FORMATS = {"day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m"}

_start = attrgetter("start")


class Period(NamedTuple):
    """The Unix times [start, end), and their name in ISO 8601."""

    start: float
    end: float
    name: str


ALL_TIME = Period(-math.inf, math.inf, "")


class Periods:
    """A period is all the time that has one name, so a day may have 23 or 25 hours.

    An hour's name has its offset, so one that the clock shows twice is two periods.
    """

    def __init__(self, length: Length, zone: tzinfo) -> None:
        self._length, self._zone = length, zone
        self._known: list[Period] = []

    def at(self, time: float) -> Period:
        """The period that a time is in."""
        place = bisect_right(self._known, time, key=_start)
        if place and time < self._known[place - 1].end:
            return self._known[place - 1]
        second, span = math.floor(time), _BEYOND_S[self._length]
        name = self._name(second)
        # Search for the first second that has this name, and for the first later one that does not.
        before, after = range(second - span, second), range(second, second + span)
        start = before.start + bisect_left(before, True, key=lambda s: self._name(s) == name)
        end = after.start + bisect_left(after, True, key=lambda s: self._name(s) != name)
        period = Period(start, end, name)
        insort(self._known, period)
        return period

    def _name(self, second: int) -> str:
        when = datetime.fromtimestamp(second, self._zone)
        if self._length != "hour":
            return when.strftime(_FORMATS[self._length])
        shown = when.isoformat(timespec="minutes")
        day_and_hour, offset = shown[:13], shown[16:]
        return f"{day_and_hour}:00{offset}"
