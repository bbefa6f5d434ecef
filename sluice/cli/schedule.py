"""The flags of `sluice request add` that say when: a start, a deadline, and how they repeat."""

import secrets
from datetime import UTC, date, datetime, tzinfo
from typing import Annotated, Any, NamedTuple

import typer

from netmodel.errors import quote
from netmodel.request import Request
from sluice.cli.request_options import instant
from sluice.series import Repeat, on_the_clock, series, zone_named


class Schedule(NamedTuple):
    """The flags as they were given."""

    start_at: str | None
    deadline: str | None
    time_zone: str | None
    repeat: Repeat | None
    times: int | None
    until: date | None

    def requests(self, fields: dict[str, Any]) -> list[Request]:
        """The request that has these fields and this schedule, or each turn of its series."""
        zone = zone_named(self.time_zone) if self.time_zone else UTC
        now = datetime.now(UTC)
        start = self._local_time("--start-at", self.start_at, zone, after=now)
        end = self._local_time("--deadline", self.deadline, zone, after=start or now)
        fields = dict(fields)
        if self.start_at:
            fields["start_at"] = start.timestamp() if start else self.start_at
        if self.deadline:
            fields["deadline"] = end.timestamp() if end else self.deadline
        if not self.repeat:
            return [Request.parse(fields)]

        request = Request.parse({"id": f"s-{secrets.token_hex(4)}"} | fields)
        if request.start_at is None or not (request.duration_s or request.deadline):
            why = "needs --start-at, and --duration-s or --deadline"
            raise typer.BadParameter(why, param_hint="--repeat")
        if not start:
            start = datetime.fromtimestamp(request.start_at, zone)
        if request.deadline and not end:
            end = datetime.fromtimestamp(request.deadline, zone)
        return series(request, start, end, self.repeat, self.times, self.until)

    def _local_time(
        self, flag: str, text: str | None, zone: tzinfo, after: datetime
    ) -> datetime | None:
        """A flag's time, if it was given without a zone. `Request` reads all other forms."""
        if not text:
            return None
        when = on_the_clock(text, zone, after)
        if when and not self.time_zone:
            why = f"{quote(text)} needs its zone, as in 2030-01-31T09:00:00Z, or --time-zone"
            raise typer.BadParameter(why, param_hint=flag)
        return when


def schedule_flags(
    *,
    start_at: Annotated[str | None, instant()] = None,
    deadline: Annotated[str | None, instant("When a transfer must be over")] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE",
            help="The zone, such as Europe/Berlin, of times such as 02:00 or 2030-01-31T02:00.",
        ),
    ] = None,
    repeat: Annotated[
        Repeat | None, typer.Option(help="Book a series by that zone's clock: all of it, or none.")
    ] = None,
    times: Annotated[int | None, typer.Option(min=1, help="How many turns the series has.")] = None,
    until: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="The series' last day.")
    ] = None,
) -> Schedule:
    """Check that the flags go together."""
    if repeat and not (times or until):
        raise typer.BadParameter("needs --times or --until", param_hint="--repeat")
    if (times or until) and not repeat:
        raise typer.BadParameter("needs --repeat", param_hint="--times" if times else "--until")
    return Schedule(start_at, deadline, time_zone, repeat, times, until.date() if until else None)
