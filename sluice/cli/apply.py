"""`sluice apply`."""

from pathlib import Path
from typing import Annotated

import typer

from netmodel.files.requests import read_requests
from netmodel.request import Request
from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
from sluice.cli.request_options import REJECTED, DryRunOption, by_line
from sluice.client import Client


@with_client
def apply(
    client: Client,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Requests, each with an id.")],
    prune: Annotated[
        bool,
        typer.Option("--prune", help="Release what an earlier apply of it made, and it lacks."),
    ] = False,
    name: Annotated[
        str | None, typer.Option(help="What the file goes by (default: its full path).")
    ] = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Make the controller match a file of requests. Exits with 3, and changes nothing, if not."""
    numbered = read_requests(file, Request)
    if name is None and not file.is_file():
        raise typer.BadParameter("is needed for a pipe, which has no path", param_hint="--name")
    with by_line(file, numbered):
        requests = (request for _, request in numbered)
        applied = client.apply(requests, name or str(file.resolve()), prune, dry_run)
    (render.print_json if as_json else render.print_applied)(applied)
    if "reason" in applied:
        raise typer.Exit(REJECTED)
