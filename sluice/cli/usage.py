"""`sluice usage`."""

import csv
import sys
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Annotated

import typer
from pydantic import TypeAdapter, ValidationError

from netmodel.errors import SluiceError, printable, quote
from netmodel.files.text import collecting_notices
from netmodel.window import ALWAYS, Instant, Window
from sluice.cli import render
from sluice.cli.options import JsonOption
from sluice.cli.request_options import SelectorOption
from sluice.records.periods import Length, Periods
from sluice.series import on_the_clock, zone_named
from sluice.writers.spreadsheets import csv_field

_TIMES = "2030-01-31, 2030-01-31T09:00, the same with a zone, or a Unix time"


def usage(
    records: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORD...",
            help="Files of --record, in any order. They may be gzipped, and - is standard input.",
        ),
    ],
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="tenant|request|label:NAME",
            help="What has a row of its own (default: tenant). Repeatable.",
        ),
    ] = None,
    period: Annotated[
        Length | None, typer.Option(help="Give each period its rows. Weeks begin on Monday.")
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help=f"Count from {_TIMES}.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Count only what came before this time.")
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE", help="The zone of periods and times, as Europe/Berlin (default: UTC)."
        ),
    ] = None,
    tenant: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this tenant's requests. Repeatable."),
    ] = None,
    label: SelectorOption = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV instead of a table.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Sum the requests and bytes of a record, by tenant, label and period."""
    from sluice.records import usage as summing
    from sluice.records.files import read_records

    if as_csv and as_json:
        raise SluiceError("give either --csv or --json, not both")
    for name in by or ():
        is_label = name.startswith(summing.LABEL) and name != summing.LABEL
        if not (is_label or name in summing.GROUPINGS):
            raise SluiceError(f"--by: expected tenant, request or label:NAME, not {quote(name)}")
    zone = zone_named(time_zone) if time_zone else UTC
    window = Window(
        ALWAYS.start if start is None else _time(start, zone, "--from"),
        ALWAYS.end if until is None else _time(until, zone, "--until"),
    )
    if window.end <= window.start:
        raise SluiceError("--until must be later than --from")
    groupings = list(dict.fromkeys(by or ["tenant"]))
    periods = Periods(period, zone) if period else None
    question = summing.Question(groupings, periods, window, tenant or (), label or ())
    with collecting_notices() as notices:
        rows = summing.usage(read_records(records), question)
    for message in notices:
        print(printable(message), file=sys.stderr)
    if as_json:
        render.print_json(rows)
    elif as_csv:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(question.columns)
        writer.writerows(map(csv_field, row.values()) for row in rows)
    elif rows:
        titles = [
            name if name in groupings else name.replace("_", " ") for name in question.columns
        ]
        render.print_table("", titles, (list(map(_cell, row.values())) for row in rows))
    else:
        print("No usage.")


def _time(text: str, zone: tzinfo, flag: str) -> float:
    """A time of day alone is today's."""
    midnight = datetime.now(zone).replace(hour=0, minute=0, second=0, microsecond=0)
    end_of_yesterday = midnight - timedelta(microseconds=1)
    if when := on_the_clock(text, zone, after=end_of_yesterday):
        return when.timestamp()
    try:
        return float(TypeAdapter(Instant).validate_python(text))
    except ValidationError:
        raise SluiceError(f"{flag}: expected {_TIMES}, not {quote(text)}") from None


def _cell(value: str | int | None) -> str | None:
    if isinstance(value, int):
        return f"{value:,}"
    return value and printable(value)
