"""`sluice topology`, `instances`, `logs`, `flows`, `trace` and `doctor`."""

from typing import Annotated

import typer

from netmodel.api import PacketTraceView, TraceView
from sluice.cli import render
from sluice.cli.options import JsonOption, with_client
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
def logs(
    client: Client,
    instance: Annotated[
        str, typer.Argument(metavar="INSTANCE", help="An instance's id, such as firewall-1.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Show the end of an instance's output, and when it started and why it died."""
    lines = client.logs(instance)
    if as_json:
        render.print_json({"lines": lines})
    else:
        print("\n".join(lines))


@with_client
def flows(
    client: Client,
    switch: Annotated[
        str | None, typer.Argument(help="The switch to read (default: every connected one).")
    ] = None,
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
def trace(
    client: Client,
    request_id: Annotated[
        str, typer.Argument(metavar="ID|SOURCE", help="A request's id, or the host that sends.")
    ],
    destination: Annotated[str | None, typer.Argument(help="A host, or a multicast group.")] = None,
    protocol: Annotated[
        str | None, typer.Option(help="The packet's protocol: tcp, udp or icmp (the default).")
    ] = None,
    src_port: Annotated[int | None, typer.Option(help="The packet's source port.")] = None,
    dst_port: Annotated[int | None, typer.Option(help="The packet's destination port.")] = None,
    dscp: Annotated[int | None, typer.Option(help="The packet's DSCP (default: 0).")] = None,
    as_json: JsonOption = False,
) -> None:
    """Follow a request's packet, or any packet, and its reply. Exits with status 1 if it strays."""
    walked: TraceView | PacketTraceView
    if destination is not None:
        walked = client.trace_packet(
            request_id,
            destination,
            protocol=protocol,
            src_port=src_port,
            dst_port=dst_port,
            dscp=dscp,
        )
    elif (protocol, src_port, dst_port, dscp) == (None, None, None, None):
        walked = client.trace(request_id)
    else:
        raise typer.BadParameter("a protocol, ports and a DSCP go with SOURCE and DESTINATION")
    (render.print_json if as_json else render.print_trace)(walked)
    answered = (destination and protocol == "udp") or walked.get("reverse", walked)["ok"]
    if not (walked["ok"] and answered):
        raise typer.Exit(1)


@with_client
def doctor(client: Client, as_json: JsonOption = False) -> None:
    """Name what is wrong with the network or its file. Exits with status 1 if anything is."""
    findings = client.diagnosis()
    if as_json:
        render.print_json({"findings": findings})
    elif findings:
        print("\n".join(f"{finding['code']}: {finding['message']}" for finding in findings))
    else:
        print(
            "Nothing is wrong with the network. `sluice trace SOURCE DESTINATION` follows a packet."
        )
    if findings:
        raise typer.Exit(1)
