"""`sluice request set`."""

from typing import Annotated, Any

import typer

from netmodel.amendment import REMOVABLE, Amendment
from netmodel.errors import SluiceError, unknown
from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
from sluice.cli.request_options import (
    REJECTED,
    ApartOption,
    AvoidLinkOption,
    AvoidOption,
    DryRunOption,
    IdArgument,
    PathOption,
    SwitchesOption,
    avoided,
    instant,
    labels,
    names,
    rate,
    size,
)
from sluice.client import Client


@with_client
def set_(
    client: Client,
    request_id: IdArgument,
    mbps: Annotated[float | None, rate("The new rate.")] = None,
    reverse_mbps: Annotated[
        float | None, rate("The new rate of the way back; 0 gives it up.")
    ] = None,
    peak_mbps: Annotated[float | None, rate("The new rate up to which it may borrow.")] = None,
    duration_s: Annotated[
        float | None, typer.Option(help="Release this long from now, or from its start.")
    ] = None,
    no_expiry: Annotated[bool, typer.Option("--no-expiry", help="Keep it until released.")] = False,
    start_at: Annotated[str | None, instant("When a reservation starts")] = None,
    megabytes: Annotated[float | None, size("The new size of a transfer.")] = None,
    deadline: Annotated[str | None, instant("When a transfer must be over")] = None,
    priority: Annotated[int | None, typer.Option(help="The new priority.")] = None,
    destinations: Annotated[
        list[str] | None, typer.Option(metavar="HOST,...", help="All the receivers from now on.")
    ] = None,
    add: Annotated[
        list[str] | None, typer.Option(metavar="HOST,...", help="Receivers to add.")
    ] = None,
    remove: Annotated[
        list[str] | None, typer.Option(metavar="HOST,...", help="Receivers to remove.")
    ] = None,
    max_delay_ms: Annotated[float | None, typer.Option(help="The new delay bound.")] = None,
    strict_delay: Annotated[
        bool | None, typer.Option(help="Whether that bound includes the wait in queues.")
    ] = None,
    burst_ms: Annotated[float | None, typer.Option(help="The new burst.")] = None,
    protect: Annotated[bool | None, typer.Option(help="Whether it has a backup path.")] = None,
    protect_switches: SwitchesOption = False,
    path: PathOption = None,
    avoid: AvoidOption = None,
    avoid_link: AvoidLinkOption = None,
    apart_from: ApartOption = None,
    label: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A label to set. Repeatable.")
    ] = None,
    unset: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD,...", help=f"Fields to take away: {', '.join(REMOVABLE)}."),
    ] = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Change a request while it carries traffic. Exits with 3 if that is refused."""
    if destinations and (add or remove):
        raise typer.BadParameter("takes no --add or --remove", param_hint="--destinations")
    if no_expiry and duration_s is not None:
        raise typer.BadParameter("takes no --duration-s", param_hint="--no-expiry")
    fields: dict[str, Any] = {
        "mbps": mbps,
        "reverse_mbps": reverse_mbps,
        "peak_mbps": peak_mbps,
        "duration_s": duration_s,
        "start_at": start_at,
        "megabytes": megabytes,
        "deadline": deadline,
        "priority": priority,
        "destinations": names(destinations) or None,
        "max_delay_ms": max_delay_ms,
        "strict_delay": strict_delay,
        "burst_ms": burst_ms,
        "protect": "switches" if protect_switches else protect,
        "path": names(path) or None,
        "avoid": avoided(avoid, avoid_link),
        "apart_from": names(apart_from) or None,
    }
    changes = {name: value for name, value in fields.items() if value is not None}
    if label:
        present = client.request(request_id)["request"].get("labels", {})
        changes["labels"] = present | labels(label)
    unwanted = names(unset)
    if no_expiry:
        unwanted.append("duration_s")
    changes |= _removals(unwanted, changes)
    if add or remove:
        changes["destinations"] = _receivers(client, request_id, names(add), names(remove))
    view = client.amend(request_id, Amendment.parse(changes).changes, dry_run)
    refused = "refused" in view
    if refused and not as_json:
        print(f"{request_id}: not changed: {view['reason']['message']}")
    else:
        (render.print_json if as_json else render.print_decision)(view)
    if refused:
        raise typer.Exit(REJECTED)


def _removals(given: list[str], changes: dict[str, Any]) -> dict[str, None]:
    removals = dict.fromkeys(name.replace("-", "_") for name in given)
    for name in removals:
        if name not in REMOVABLE:
            raise SluiceError(f"--unset: {unknown('field', name, REMOVABLE)}")
        if name in changes:
            raise SluiceError(f"--unset: {name} is given a value too")
    return removals


def _receivers(client: Client, request_id: str, add: list[str], remove: list[str]) -> list[str]:
    present = client.request(request_id)["request"]["destinations"]
    for name in remove:
        if name not in present:
            raise SluiceError(f"--remove: {unknown('receiver', name, present)}")
    return [name for name in dict.fromkeys([*present, *add]) if name not in remove]
