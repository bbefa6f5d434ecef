"""`sluice request ...` and `sluice availability`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from netmodel.api import BatchView, ReleasedView
from netmodel.decision import State
from netmodel.files.requests import read_requests
from netmodel.request import Request
from netmodel.window import spell_time
from sluice.cli import render
from sluice.cli.amend import set_
from sluice.cli.options import JsonOption, flags_of, with_client
from sluice.cli.request_options import (
    REJECTED,
    ApartOption,
    AvoidLinkOption,
    AvoidOption,
    DryRunOption,
    IdArgument,
    LabelOption,
    PathOption,
    SelectorOption,
    SwitchesOption,
    avoided,
    by_line,
    instant,
    labels,
    names,
    ports,
    rate,
    size,
)
from sluice.cli.schedule import Schedule, schedule_flags
from sluice.client import Client

app = typer.Typer(no_args_is_help=True, help="Submit, list, show, change and release requests.")


@with_client
def availability(
    client: Client,
    source: Annotated[str, typer.Argument(help="A host's name or address.")],
    destination: Annotated[str, typer.Argument(help="A host's name or address.")],
    start_at: Annotated[str | None, instant()] = None,
    duration_s: Annotated[
        float | None, typer.Option(help="The window's length (default: no end).")
    ] = None,
    mbps: Annotated[float | None, rate("Find the earliest start for this rate.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show the largest rate that fits in a window, and the earliest start for a given rate."""
    found = client.availability(source, destination, start_at, duration_s, mbps)
    if as_json:
        render.print_json(found)
        return
    print(f"Up to {found['max_mbps']:.10g} Mbit/s fits." if found["max_mbps"] else "Nothing fits.")
    if mbps is not None:
        start = found["earliest_start_at"]
        when = "at no time" if start is None else f"from {spell_time(start)}"
        print(f"{mbps:.10g} Mbit/s fits {when}.")
    for field, reason in found.get("refused", {}).items():
        which = "The largest rate" if field == "max_mbps" else "That start"
        print(f"{which} would be declined: {reason['message']}.")


@app.command()
@with_client
@flags_of("schedule", schedule_flags)
def add(
    client: Client,
    schedule: Schedule,
    source: Annotated[str | None, typer.Argument(help="A host's name or address.")] = None,
    destinations: Annotated[
        list[str] | None,
        typer.Argument(
            help="The receivers, separated by spaces or commas. Several make it multicast."
        ),
    ] = None,
    mbps: Annotated[float | None, rate("The rate to reserve, such as 5, 5M or 200k.")] = None,
    request_id: Annotated[
        str | None, typer.Option("--id", help="The request's id (default: one is allotted).")
    ] = None,
    reverse_mbps: Annotated[float | None, rate("The rate to reserve on the way back.")] = None,
    peak_mbps: Annotated[float | None, rate("Borrow idle room up to this rate.")] = None,
    megabytes: Annotated[
        float | None, size("In place of --mbps: a size, such as 500 or 2GB.")
    ] = None,
    protocol: Annotated[
        str | None, typer.Option(help="Match this protocol: tcp, udp or icmp.")
    ] = None,
    src_port: Annotated[str | None, ports("source")] = None,
    dst_port: Annotated[str | None, ports("destination")] = None,
    dscp: Annotated[int | None, typer.Option(help="Match this DSCP, from 0 to 63.")] = None,
    overrides: Annotated[
        str | None, typer.Option(metavar="ID", help="Take these packets out of a wider request.")
    ] = None,
    source_prefix: Annotated[
        str | None, typer.Option(help="Match this prefix, if the source is a router.")
    ] = None,
    destination_prefix: Annotated[
        str | None, typer.Option(help="Match this prefix, if the destination is a router.")
    ] = None,
    group: Annotated[str | None, typer.Option(help="The multicast address.")] = None,
    igmp: Annotated[
        bool, typer.Option("--igmp", help="Send only to the receivers that have joined the group.")
    ] = False,
    max_delay_ms: Annotated[float | None, typer.Option(help="Bound the one-way delay.")] = None,
    strict_delay: Annotated[
        bool, typer.Option("--strict-delay", help="Have that bound include the wait in queues.")
    ] = False,
    burst_ms: Annotated[
        float | None,
        typer.Option(help="How many milliseconds' worth of the rate may be sent at once."),
    ] = None,
    protect: Annotated[bool, typer.Option("--protect", help="Book a backup path too.")] = False,
    protect_switches: SwitchesOption = False,
    duration_s: Annotated[
        float | None, typer.Option(help="Release this long after its start.")
    ] = None,
    priority: Annotated[
        int | None, typer.Option(help="It may take the room of lower priorities. 7 is the highest.")
    ] = None,
    avoid: AvoidOption = None,
    avoid_link: AvoidLinkOption = None,
    path: PathOption = None,
    apart_from: ApartOption = None,
    chain: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,...", help="Functions to pass through, in order."),
    ] = None,
    sharing: Annotated[
        str | None, typer.Option(help="Whether the chain's instances are dedicated, or shared.")
    ] = None,
    reliability: Annotated[
        float | None, typer.Option(help="Replicate the chain until it is this reliable.")
    ] = None,
    replicas: Annotated[
        int | None, typer.Option(help="Run the chain on this many servers.")
    ] = None,
    payment: Annotated[float | None, typer.Option(help="What the request is worth.")] = None,
    label: LabelOption = None,
    file: Annotated[
        Path | None,
        typer.Option("--file", metavar="FILE", help="Submit a file's requests as one batch."),
    ] = None,
    jointly: Annotated[
        bool, typer.Option("--jointly", help="Decide them in whatever order admits the most.")
    ] = False,
    atomic: Annotated[bool, typer.Option("--atomic", help="Admit all of them, or none.")] = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Submit a request, or a file of them. Exits with status 3 if any is rejected."""
    match = {"protocol": protocol, "src_port": src_port, "dst_port": dst_port, "dscp": dscp}
    match |= {"source_prefix": source_prefix, "destination_prefix": destination_prefix}
    fields: dict[str, Any] = {
        "id": request_id,
        "source": source,
        "destinations": _hosts(client, destinations or []) or None,
        "mbps": mbps,
        "reverse_mbps": reverse_mbps,
        "match": {name: value for name, value in match.items() if value is not None} or None,
        "peak_mbps": peak_mbps,
        "megabytes": megabytes,
        "overrides": overrides,
        "group": group,
        "igmp": igmp or None,
        "max_delay_ms": max_delay_ms,
        "strict_delay": strict_delay or None,
        "burst_ms": burst_ms,
        "protect": "switches" if protect_switches else protect or None,
        "duration_s": duration_s,
        "priority": priority,
        "avoid": avoided(avoid, avoid_link),
        "path": names(path) or None,
        "apart_from": names(apart_from) or None,
        "chain": names(chain) or None,
        "sharing": sharing,
        "reliability": reliability,
        "replicas": replicas,
        "payment": payment,
        "labels": labels(label) or None,
    }
    given = {name: value for name, value in fields.items() if value is not None}
    if file:
        if given or any(schedule):
            raise typer.BadParameter("takes no other request", param_hint="--file")
        batch = _submit_file(client, file, dry_run=dry_run, jointly=jointly, atomic=atomic)
        (render.print_json if as_json else render.print_batch)(batch)
        decisions = batch["decisions"]
    elif jointly or atomic:
        raise typer.BadParameter("needs --file", param_hint="--atomic" if atomic else "--jointly")
    elif source is None or not destinations or (mbps is None and megabytes is None):
        raise typer.BadParameter(
            "give SOURCE, DESTINATIONS and --mbps or --megabytes, or else --file"
        )
    elif schedule.repeat:
        batch = client.submit_batch(schedule.requests(given), dry_run, atomic=True)
        (render.print_json if as_json else render.print_batch)(batch)
        decisions = batch["decisions"]
    else:
        decisions = [client.submit(schedule.requests(given)[0], dry_run)]
        (render.print_json if as_json else render.print_decision)(decisions[0])
    if any(decision["state"] == "rejected" for decision in decisions):
        raise typer.Exit(REJECTED)


def _hosts(client: Client, words: list[str]) -> list[str]:
    """Split each word at commas, unless the whole word is a host's name."""
    known = {h["name"] for h in client.topology()["hosts"]} if "," in "".join(words) else ()
    return [
        name for word in words for name in ([word] if word in known else word.split(",")) if name
    ]


def _submit_file(client: Client, path: Path, **ways: bool) -> BatchView:
    numbered = read_requests(path, Request)
    with by_line(path, numbered):
        return client.submit_batch((request for _, request in numbered), **ways)


app.command("set")(set_)


@app.command("list")
@with_client
def list_(
    client: Client,
    state: Annotated[State | None, typer.Option(help="Only requests in this state.")] = None,
    switch: Annotated[
        str | None, typer.Option(help="Only those with entries on this switch.")
    ] = None,
    tenant: Annotated[str | None, typer.Option(help="Only this tenant's.")] = None,
    label: SelectorOption = None,
    as_json: JsonOption = False,
) -> None:
    """List requests, oldest first."""
    views = list(client.requests(state, switch=switch, tenant=tenant, label=label))
    if as_json:
        render.print_json({"requests": views})
    elif views:
        render.print_requests(views)
    else:
        print("No requests.")


@app.command()
@with_client
def show(client: Client, request_id: IdArgument, as_json: JsonOption = False) -> None:
    """Show one request."""
    (render.print_json if as_json else render.print_decision)(client.request(request_id))


@app.command()
@with_client
def rm(
    client: Client,
    request_ids: Annotated[
        list[str] | None, typer.Argument(metavar="ID...", help="The requests' ids.")
    ] = None,
    label: SelectorOption = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say which.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Release requests, by their ids or by their labels."""
    if bool(request_ids) == bool(label):
        raise typer.BadParameter("give ids or --label, and not both")
    if label:
        view = client.release_labelled(*label, dry_run=dry_run)
    else:
        view = _release_each(client, request_ids or [], dry_run)
    if as_json:
        render.print_json(view)
        return
    for request_id in view["released"]:
        print(f"{request_id}: {'would be released' if dry_run else 'released'}")
    if not view["released"]:
        print("No request in force has those labels.")
    if switches := view["pending_switches"]:
        print(f"{', '.join(switches)} will lose its rules on reconnecting")


def _release_each(client: Client, request_ids: list[str], dry_run: bool) -> ReleasedView:
    for request_id in request_ids:
        client.request(request_id)  # a mistyped id stops the command before anything is released
    if dry_run:
        return {"released": request_ids, "pending_switches": [], "dry_run": True}
    pending = {switch for request_id in request_ids for switch in client.release(request_id)}
    return {"released": request_ids, "pending_switches": sorted(pending)}
