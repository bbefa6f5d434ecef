"""`sluice events`."""

import json
from contextlib import suppress
from typing import Annotated

import typer

from netmodel.api import EventView
from netmodel.window import spell_time
from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
from sluice.cli.render.plain import cell_text
from sluice.client import Client


@with_client
def events(
    client: Client,
    request_id: Annotated[
        str | None,
        typer.Argument(metavar="[ID]", help="Show only this request's events, and its traffic."),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on printing them, until interrupted.")
    ] = False,
    limit: Annotated[
        int, typer.Option(min=1, max=10_000, help="How many of the latest events to show.")
    ] = 100,
    as_json: JsonOption = False,
) -> None:
    """Show what has happened to requests and to the network, oldest first."""
    page = client.events(request_id, limit=limit)
    if as_json and not follow:
        render.print_json(page)
        return
    for event in page["events"]:
        _print(event, as_json)
    if follow:
        with suppress(KeyboardInterrupt):
            for event in client.follow(request_id, after=page["last"]):
                _print(event, as_json)
    elif "carried_bytes" in page:
        carried, dropped = page["carried_bytes"], page["dropped_bytes"]
        print(f"It has carried {carried:,} bytes, and had {dropped:,} dropped.")
    elif not page["events"]:
        print("No events.")


def _print(event: EventView, as_json: bool) -> None:
    line = f"{spell_time(int(event['time']))}  {event['kind']:<12}  {cell_text(event['message'])}"
    print(json.dumps(event) if as_json else line, flush=True)
