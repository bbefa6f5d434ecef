"""Times on the clock of a named zone, and requests that repeat by that clock."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import count, islice, takewhile
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from netmodel.api import MAX_BATCH
from netmodel.errors import SluiceError, unknown
from netmodel.labels import SERIES
from netmodel.request import Request

Repeat = Literal["hourly", "daily", "weekdays", "weekly"]

_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?")
_SATURDAY = 5


def zone_named(name: str) -> ZoneInfo:
    """A zone such as Europe/Berlin."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = sorted(available_timezones())
        raise SluiceError(f"--time-zone: {unknown('time zone', name, known)}") from None


def on_the_clock(text: str, zone: tzinfo, after: datetime) -> datetime | None:
    """Read a time that names no zone as a time in `zone`. Any other text gives None.

    A time of day without a date means the first such time that is later than `after`.
    """
    with suppress(ValueError):
        if found := _TIME_OF_DAY.fullmatch(text.strip()):
            hour, minute, second = (int(part or 0) for part in found.groups())
            when = datetime.combine(after.astimezone(zone).date(), time(hour, minute, second), zone)
            return when if when.timestamp() > after.timestamp() else when + timedelta(days=1)
        when = datetime.fromisoformat(text.strip())
        if when.tzinfo is None and "-" in text:  # digits alone are a Unix time
            return when.replace(tzinfo=zone)
    return None


def series(
    request: Request,
    start: datetime,
    deadline: datetime | None,
    repeat: Repeat,
    times: int | None,
    until: date | None,
) -> list[Request]:
    """A request for each turn, named after the given one and its day, and labelled with its id.

    Days follow the clock of the zone of `start`. As in RFC 5545, a time that the clock skips is
    read by the offset before the change, and one that it shows twice is the first of them.
    """
    turns = _turns(start, deadline, repeat)
    if until:
        turns = takewhile(lambda turn: turn[0].date() <= until, turns)
    too_many = MAX_BATCH + 1
    fields = request.model_dump(mode="json", exclude_defaults=True)
    fields["labels"] = {SERIES: request.id, **request.labels}
    requests = []
    for begins, ends in islice(turns, min(times or too_many, too_many)):
        day = f"{begins.astimezone(UTC):%Y-%m-%dT%H%MZ}" if repeat == "hourly" else begins.date()
        fields |= {"id": f"{request.id}-{day}", "start_at": begins.timestamp()}
        if ends:
            fields["deadline"] = ends.timestamp()
        requests.append(Request.parse(fields))
    if not requests:
        raise SluiceError(f"--until: {until} is before the first turn")
    if len(requests) > MAX_BATCH:
        raise SluiceError(f"--repeat: a series may have at most {MAX_BATCH:,} turns")
    return requests


def _turns(
    start: datetime, deadline: datetime | None, repeat: Repeat
) -> Iterator[tuple[datetime, datetime | None]]:
    def later(when: datetime, steps: int) -> datetime:
        if repeat == "hourly":
            return (when.astimezone(UTC) + timedelta(hours=steps)).astimezone(when.tzinfo)
        if steps == 0:  # even adding 0 would turn a repeated time's second showing into its first
            return when
        days = 7 * steps if repeat == "weekly" else steps
        return when + timedelta(days=days)

    for steps in count():
        try:
            turn = later(start, steps), deadline and later(deadline, steps)
        except OverflowError:
            raise SluiceError("--repeat: the series would go past the year 9999") from None
        if repeat != "weekdays" or turn[0].weekday() < _SATURDAY:
            yield turn
