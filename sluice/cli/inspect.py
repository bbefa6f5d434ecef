"""`sluice topology`, `instances`, `flows` and `trace`."""

from typing import Annotated

import typer

from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
from sluice.cli.requests import IdArgument
from sluice.client import Client


@with_client
def topology(client: Client, as_json: JsonOption = False) -> None:
    """Show the network as discovered, with use and capacity."""
    (render.print_json if as_json else render.print_topology)(client.topology())


@with_client
def instances(client: Client, as_json: JsonOption = False) -> None:
    """Show the instances of functions, with their requests and counters."""
    views = client.instances()
    if as_json:
        render.print_json({"instances": views})
    elif views:
        render.print_instances(views)
    else:
        print("No instances.")


@with_client
def flows(
    client: Client,
    switch: Annotated[str | None, typer.Argument(help="Default: every connected switch.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show flows, groups and meters, read from the switches."""
    names = [switch] if switch else [s["name"] for s in client.topology()["switches"] if s["up"]]
    tables = [client.flows(name) for name in names]
    if as_json:
        render.print_json(tables[0] if switch else {"switches": tables})
        return
    for one in tables:
        render.print_tables(one)
    if not tables:
        print("No switch is connected.")


@with_client
def trace(client: Client, request_id: IdArgument, as_json: JsonOption = False) -> None:
    """Walk a request's packet through the switches' tables. Exits with status 1 if it strays."""
    walked = client.trace(request_id)
    (render.print_json if as_json else render.print_trace)(walked)
    if not (walked["ok"] and walked.get("reverse", walked)["ok"]):
        raise typer.Exit(1)
