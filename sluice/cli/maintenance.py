"""`sluice drain`, `sluice optimize` and `sluice reload`."""

from typing import Annotated

import typer

from netmodel.api import DrainView, LinkDrainView, SwitchDrainView
from netmodel.errors import SluiceError, unknown
from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
from sluice.cli.request_options import REJECTED
from sluice.client import Client


@with_client
def drain(
    client: Client,
    name: Annotated[str, typer.Argument(metavar="SERVER|SWITCH", help="What to drain.")],
    other: Annotated[
        str | None, typer.Argument(metavar="[SWITCH]", help="Drain only the link to this one.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Open it again.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would move.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Close a server, a switch or a link, and move its traffic. Exits with 3 if any has to stay."""
    if undo and dry_run:
        raise typer.BadParameter("takes no --dry-run", param_hint="--undo")
    is_server = other is None and _is_server(client, name)
    if undo:
        if other:
            client.reopen_link(name, other)
        else:
            (client.reopen if is_server else client.reopen_switch)(name)
        if as_json:
            render.print_json({"reopened": [name, other] if other else name})
        else:
            what = f"link {name} - {other}" if other else name
            print(f"{what} takes {'instances' if is_server else 'routes'} again.")
        return
    drained: DrainView | LinkDrainView | SwitchDrainView
    if other:
        drained = client.drain_link(name, other, dry_run)
    else:
        drained = client.drain(name, dry_run) if is_server else client.drain_switch(name, dry_run)
    (render.print_json if as_json else render.print_drain)(drained)
    if render.stuck_in(drained):
        raise typer.Exit(REJECTED)


@with_client
def optimize(
    client: Client,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would move.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Move every request that has a shorter route, without loss."""
    (render.print_json if as_json else render.print_optimized)(client.optimize(dry_run))


@with_client
def reload(
    client: Client,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would happen.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Read the network file, tenants, tokens and certificates again.

    Exits with 3 if a request is degraded by that, or cannot follow.
    """
    view = client.reload(dry_run)
    (render.print_json if as_json else render.print_reloaded)(view)
    if view["degraded"] or view["stuck"]:
        raise typer.Exit(REJECTED)


def _is_server(client: Client, name: str) -> bool:
    topology = client.topology()
    servers, switches = (
        [part["name"] for part in parts] for parts in (topology["servers"], topology["switches"])
    )
    if name not in servers + switches:
        raise SluiceError(unknown("server or switch", name, servers + switches))
    return name in servers
