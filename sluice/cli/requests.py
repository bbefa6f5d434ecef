"""`sluice request ...` and `sluice availability`."""

import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from netmodel.amendment import Amendment
from netmodel.api import BatchView
from netmodel.decision import State
from netmodel.errors import SluiceError, quote, unknown
from netmodel.files.requests import read_requests
from netmodel.files.values import normalise
from netmodel.request import Request
from netmodel.window import spell_time
from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
from sluice.client import ApiError, Client

app = typer.Typer(no_args_is_help=True, help="Submit, list, show, change and release requests.")

IdArgument = Annotated[str, typer.Argument(metavar="ID", help="The request's id.")]

#: The exit status of a rejection, distinct from errors (1) and misuse (2).
REJECTED = 3


def _rate(meaning: str) -> Any:
    def mbps(text: str) -> float:
        with suppress(ValueError):
            return float(text)
        with suppress(ValueError):
            return float(normalise(text, float, ("mbps",)))
        raise typer.BadParameter(f"expected Mbit/s, or a rate such as 200k, not {quote(text)}")

    return typer.Option(help=meaning, parser=mbps, metavar="RATE")


def _start() -> Any:
    def start_at(text: str) -> str:
        if text.startswith("+"):
            with suppress(ValueError):
                return str(round(time.time() + float(normalise(text, float, ("start_s",))), 3))
            raise typer.BadParameter(f"expected a wait such as +90 or +2h, not {quote(text)}")
        return text

    meaning = "When to start: a Unix time, 2030-01-31T09:00:00Z, or from now, as +90 or +2h."
    return typer.Option(help=meaning, parser=start_at, metavar="TIME")


@with_client
def availability(
    client: Client,
    source: Annotated[str, typer.Argument(help="A host's name or address.")],
    destination: Annotated[str, typer.Argument(help="A host's name or address.")],
    start_at: Annotated[str | None, _start()] = None,
    duration_s: Annotated[
        float | None, typer.Option(help="The window's length (default: no end).")
    ] = None,
    mbps: Annotated[float | None, _rate("Find the earliest start for this rate.")] = None,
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
def add(
    client: Client,
    source: Annotated[str | None, typer.Argument(help="A host's name or address.")] = None,
    destinations: Annotated[
        list[str] | None,
        typer.Argument(
            help="The receivers, separated by spaces or commas. Several make it multicast."
        ),
    ] = None,
    mbps: Annotated[float | None, _rate("The rate to reserve, such as 5, 5M or 200k.")] = None,
    request_id: Annotated[
        str | None, typer.Option("--id", help="The request's id (default: one is allotted).")
    ] = None,
    reverse_mbps: Annotated[float | None, _rate("The rate to reserve on the way back.")] = None,
    protocol: Annotated[
        str | None, typer.Option(help="Match this protocol: tcp, udp or icmp.")
    ] = None,
    src_port: Annotated[int | None, typer.Option(help="Match this source port.")] = None,
    dst_port: Annotated[int | None, typer.Option(help="Match this destination port.")] = None,
    source_prefix: Annotated[
        str | None, typer.Option(help="Match this prefix, if the source is a router.")
    ] = None,
    destination_prefix: Annotated[
        str | None, typer.Option(help="Match this prefix, if the destination is a router.")
    ] = None,
    group: Annotated[str | None, typer.Option(help="The multicast address.")] = None,
    max_delay_ms: Annotated[float | None, typer.Option(help="Bound the one-way delay.")] = None,
    strict_delay: Annotated[
        bool, typer.Option("--strict-delay", help="Have that bound include the wait in queues.")
    ] = False,
    burst_ms: Annotated[
        float | None,
        typer.Option(help="How many milliseconds' worth of the rate may be sent at once."),
    ] = None,
    protect: Annotated[bool, typer.Option("--protect", help="Book a backup path too.")] = False,
    start_at: Annotated[str | None, _start()] = None,
    duration_s: Annotated[
        float | None, typer.Option(help="Release this long after its start.")
    ] = None,
    priority: Annotated[
        int | None, typer.Option(help="It may take the room of lower priorities. 7 is the highest.")
    ] = None,
    avoid: Annotated[
        list[str] | None, typer.Option(metavar="SWITCH,...", help="Switches to stay off.")
    ] = None,
    avoid_link: Annotated[
        list[str] | None,
        typer.Option(metavar="SWITCH,SWITCH", help="A link to stay off. Repeatable."),
    ] = None,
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
    file: Annotated[
        Path | None,
        typer.Option("--file", metavar="FILE", help="Submit a file's requests as one batch."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Decide, but change nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Submit a request, or a file of them. Exits with status 3 if any is rejected."""
    match = {"protocol": protocol, "src_port": src_port, "dst_port": dst_port}
    match |= {"source_prefix": source_prefix, "destination_prefix": destination_prefix}
    avoided = {"switches": _names(avoid), "links": [_names([k]) for k in avoid_link or ()]}
    fields: dict[str, Any] = {
        "id": request_id,
        "source": source,
        "destinations": _hosts(client, destinations or []) or None,
        "mbps": mbps,
        "reverse_mbps": reverse_mbps,
        "match": {name: value for name, value in match.items() if value is not None} or None,
        "group": group,
        "max_delay_ms": max_delay_ms,
        "strict_delay": strict_delay or None,
        "burst_ms": burst_ms,
        "protect": protect or None,
        "start_at": start_at,
        "duration_s": duration_s,
        "priority": priority,
        "avoid": {name: value for name, value in avoided.items() if value} or None,
        "chain": _names(chain) or None,
        "sharing": sharing,
        "reliability": reliability,
        "replicas": replicas,
        "payment": payment,
    }
    given = {name: value for name, value in fields.items() if value is not None}
    if file:
        if given or dry_run:
            raise typer.BadParameter(
                "takes no other request, and no --dry-run", param_hint="--file"
            )
        batch = _submit_file(client, file)
        (render.print_json if as_json else render.print_batch)(batch)
        decisions = batch["decisions"]
    elif source is None or not destinations or mbps is None:
        raise typer.BadParameter("give SOURCE, DESTINATIONS and --mbps, or else --file")
    else:
        decisions = [client.submit(Request.parse(given), dry_run)]
        (render.print_json if as_json else render.print_decision)(decisions[0])
    if any(decision["state"] == "rejected" for decision in decisions):
        raise typer.Exit(REJECTED)


def _hosts(client: Client, words: list[str]) -> list[str]:
    """Split each word at commas, unless the whole word is a host's name."""
    known = {h["name"] for h in client.topology()["hosts"]} if "," in "".join(words) else ()
    return [
        name for word in words for name in ([word] if word in known else word.split(",")) if name
    ]


def _submit_file(client: Client, path: Path) -> BatchView:
    numbered = read_requests(path, Request)
    try:
        return client.submit_batch(request for _, request in numbered)
    except ApiError as error:
        if fault := re.match(r"requests\[(\d+)\]\.(.*)", str(error), re.DOTALL):
            raise SluiceError(f"{path}: line {numbered[int(fault[1])][0]}: {fault[2]}") from None
        raise


@app.command("set")
@with_client
def set_(
    client: Client,
    request_id: IdArgument,
    mbps: Annotated[float | None, _rate("The new rate.")] = None,
    reverse_mbps: Annotated[
        float | None, _rate("The new rate of the way back; 0 gives it up.")
    ] = None,
    duration_s: Annotated[
        float | None, typer.Option(help="Release this long from now, or from its start.")
    ] = None,
    priority: Annotated[int | None, typer.Option(help="The new priority.")] = None,
    no_expiry: Annotated[bool, typer.Option("--no-expiry", help="Keep it until released.")] = False,
    destinations: Annotated[
        list[str] | None, typer.Option(metavar="HOST,...", help="All the receivers from now on.")
    ] = None,
    add: Annotated[
        list[str] | None, typer.Option(metavar="HOST,...", help="Receivers to add.")
    ] = None,
    remove: Annotated[
        list[str] | None, typer.Option(metavar="HOST,...", help="Receivers to remove.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Decide, but change nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Change a request's rate, duration, priority or receivers. Exits with 3 if that is refused."""
    if destinations and (add or remove):
        raise typer.BadParameter("takes no --add or --remove", param_hint="--destinations")
    if no_expiry and duration_s is not None:
        raise typer.BadParameter("takes no --duration-s", param_hint="--no-expiry")
    fields: dict[str, Any] = {"mbps": mbps, "reverse_mbps": reverse_mbps, "duration_s": duration_s}
    fields["priority"] = priority
    changes = {name: value for name, value in fields.items() if value is not None}
    if no_expiry:
        changes["duration_s"] = None
    if destinations:
        changes["destinations"] = _names(destinations)
    elif add or remove:
        changes["destinations"] = _receivers(client, request_id, _names(add), _names(remove))
    view = client.amend(request_id, Amendment.parse(changes).changes, dry_run)
    stands = (
        client.request(request_id) if view["state"] == "degraded" or "at_risk" in view else view
    )
    # A degraded or at-risk request already has a reason, so only a different one means a refusal.
    refused = "reason" in view and (stands is view or view["reason"] != stands.get("reason"))
    if refused and not as_json:
        print(f"{request_id}: not changed: {view['reason']['message']}")
    else:
        (render.print_json if as_json else render.print_decision)(view)
    if refused:
        raise typer.Exit(REJECTED)


def _names(options: list[str] | None) -> list[str]:
    return [name.strip() for names in options or () for name in names.split(",")]


def _receivers(client: Client, request_id: str, add: list[str], remove: list[str]) -> list[str]:
    present = client.request(request_id)["request"]["destinations"]
    for name in remove:
        if name not in present:
            raise SluiceError(f"--remove: {unknown('receiver', name, present)}")
    return [name for name in dict.fromkeys([*present, *add]) if name not in remove]


@app.command("list")
@with_client
def list_(
    client: Client,
    state: Annotated[State | None, typer.Option(help="Only requests in this state.")] = None,
    switch: Annotated[
        str | None, typer.Option(help="Only those with entries on this switch.")
    ] = None,
    tenant: Annotated[str | None, typer.Option(help="Only this tenant's.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List requests, oldest first."""
    views = list(client.requests(state, switch=switch, tenant=tenant))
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
    request_ids: Annotated[list[str], typer.Argument(metavar="ID...", help="The requests' ids.")],
    as_json: JsonOption = False,
) -> None:
    """Release requests."""
    for request_id in request_ids:
        client.request(request_id)  # a mistyped id stops the command before anything is released
    pending = {request_id: client.release(request_id) for request_id in request_ids}
    if as_json:
        render.print_json(
            {"released": request_ids, "pending_switches": sorted(set().union(*pending.values()))}
        )
        return
    for request_id, switches in pending.items():
        note = f"; {', '.join(switches)} will lose its rules on reconnecting" if switches else ""
        print(f"{request_id}: released{note}")
