"""`sluice play`: a request file on a live lab, with real traffic."""

import csv
import io
import json
import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from mininet_topos.folder import DESCRIPTION, LabFolder, read_description
from mininet_topos.running import RunningLab
from mininet_topos.stations import Stations
from netmodel.errors import SluiceError
from ryu_apps.config import DEFAULT_STATE
from sluice.cli import render
from sluice.cli.options import JsonOption, StateOption, with_client
from sluice.cli.outputs import check_out, replacing
from sluice.client import ApiError, Client
from sluice.play.machine import Effort
from sluice.play.player import Player
from sluice.play.report import Machine, Row, report
from sluice.play.script import Script, read_script
from sluice.writers.spreadsheets import csv_field

#: How long a call may take, and how much longer than the play its stations may live.
_CALL_S, _OVERTIME_S = 30, 600
_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_INTERRUPTED = 130


@with_client
def play(
    client: Client,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A request file, such as `generate` writes.")
    ],
    slot_s: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="How long a slot lasts. Rates stay as they are."),
    ] = 1,
    slots: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            help="End after this many slots (default: when the last request leaves, and 10 slots"
            " after the start of any that has no end).",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the report as JSON, or its requests as .csv."),
    ] = None,
    state: StateOption = DEFAULT_STATE,
    as_json: JsonOption = False,
) -> None:
    """Offer a file's requests to a running lab, send their traffic, and report what arrived."""
    for flag, value in ("--slot-s", slot_s), ("--slots", slots):
        if value is not None and not 0.001 <= value < math.inf:
            raise SluiceError(f"{flag}: must be a number, 0.001 or more, not {value:g}")
    if out:
        check_out(out, [file])
    lab = RunningLab(state)
    network = read_description(LabFolder(state).path / DESCRIPTION)
    client.timeout_s = _CALL_S
    found = {(host["name"], host["ip"]) for host in client.topology()["hosts"]}
    usable = {name for name, address in network.addresses.items() if (name, address) in found}
    script = read_script(file, network, usable & set(lab.names), slot_s, slots)
    _check_rights(client, script, file)
    with Stations(lab, script.hosts, script.seconds + _OVERTIME_S) as stations:
        typer.echo(f"Playing {len(script.cues):,} requests for {script.seconds:g} s.", err=True)
        player, effort = Player(script, client, stations), Effort(lab.vswitchd_pid)
        with _stopping_on_signals(player):
            player.play()
        overflows = sum(stations.tell_all("overflows"))
        result = report(player, Machine(effort.busy(), overflows, stations.lost))
    try:
        if out:
            _write(result, out)
    finally:
        if as_json:
            render.print_json(result)
        else:
            _print(result)
    for warning in result["warnings"]:
        typer.echo(warning, err=True)
    if not result["complete"]:
        raise typer.Exit(_INTERRUPTED if player.stopping else 1)


def _check_rights(client: Client, script: Script, file: Path) -> None:
    """Try the request of the highest priority, which a token is the least likely to allow."""
    cue = max(script.cues, key=lambda cue: cue.request.priority)
    body = cue.body(0, ())
    body.pop("start_at", None)
    try:
        client.submit(body, dry_run=True)
    except ApiError as error:
        raise SluiceError(f"{file}: line {cue.line}: {error}") from None


@contextmanager
def _stopping_on_signals(player: Player) -> Iterator[None]:
    """The first signal lets a call finish, so that nothing is admitted after the last release."""

    def stop(*_: object) -> None:
        if player.stopping:
            raise KeyboardInterrupt
        player.stopping = True

    heeded = [number for number in _SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    earlier = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _write(result: Row, out: Path) -> None:
    text = _as_csv(result) if out.suffix.lower() == ".csv" else json.dumps(result, indent=2) + "\n"
    with replacing(out) as file:
        file.write(text.encode())


def _as_csv(result: Row) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(result["requests"]):
        flat = row | {"destinations": " ".join(row["destinations"])}
        flat = {name: value for name, value in flat.items() if not isinstance(value, list | dict)}
        flat["sluice_version"] = result["sluice_version"]
        if number == 0:
            writer.writerow(flat)
        writer.writerow(map(csv_field, flat.values()))
    return text.getvalue()


def _print(result: Row) -> None:
    render.print_table(
        "Requests, in Mbit/s while each was sending",
        ["id", "from", "to", "decision", "offered", "sent", "arrived", "loss", "delay ms"],
        (
            [
                row["id"],
                row["source"],
                " ".join(row["destinations"]),
                row["decision"] + (f": {row['code']}" if row["code"] else ""),
                *_figures(row, "offered_mbps", "sent_mbps", "arrived_mbps"),
            ]
            for row in result["requests"]
        ),
    )
    total = result["total"]
    rates = "offered", "admitted", "due", "sent", "arrived"
    render.print_table(
        f"{total['admitted']:,} of {total['requests']:,} admitted."
        f" Mean Mbit/s over {result['seconds']:g} s",
        [*rates, "loss", "delay ms"],
        [_figures(total, *(f"{rate}_mbps" for rate in rates))],
    )


def _figures(row: Row, *rates: str) -> list[str | None]:
    """Some rates of a row, its loss and its delay."""
    formats = dict.fromkeys(rates, ".3f") | {"loss": ".2%", "delay_ms": ".2f"}
    return [
        None if row[name] is None else format(row[name], form) for name, form in formats.items()
    ]
