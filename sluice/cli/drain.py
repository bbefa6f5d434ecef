"""`sluice drain`."""

from typing import Annotated

import typer

from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
from sluice.cli.requests import REJECTED
from sluice.client import Client


@with_client
def drain(
    client: Client,
    server: Annotated[str, typer.Argument(help="The server's name.")],
    undo: Annotated[bool, typer.Option("--undo", help="Let it take instances again.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Close a server and move its instances elsewhere. Exits with status 3 if any has to stay."""
    if undo:
        client.reopen(server)
        if as_json:
            render.print_json({"reopened": server})
        else:
            print(f"{server} takes instances again.")
        return
    drained = client.drain(server)
    (render.print_json if as_json else render.print_drain)(drained)
    if drained["stuck"]:
        raise typer.Exit(REJECTED)
