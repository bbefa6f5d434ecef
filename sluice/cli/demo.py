"""`sluice demo`."""

from typing import Annotated

import typer

from ryu_apps.config import DEFAULT_STATE
from sluice.cli.options import StateOption


def demo(
    keep: Annotated[
        bool,
        typer.Option(
            "--keep",
            help="Leave it running afterwards, until interrupted. Its lab is then in --state,"
            " but its requests are not stored there.",
        ),
    ] = False,
    state: StateOption = DEFAULT_STATE,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where to serve REST (default: a free port, or 8080 with --keep).",
        ),
    ] = None,
) -> None:
    """Start a lab, reserve, lend and reroute real traffic, and clean up."""
    from sluice.cli.demo_steps import run_demo

    run_demo(state if keep else None, listen or f"127.0.0.1:{8080 if keep else 0}")
