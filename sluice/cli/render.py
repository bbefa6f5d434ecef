"""API answers as tables for a terminal. Cells are plain text, never markup."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from netmodel.api import (
    BatchView,
    DrainView,
    InstanceView,
    MoveView,
    RequestView,
    ScalingView,
    TablesView,
    TopologyView,
    TraceView,
    WalkView,
)

_ETHERTYPES = {0x0800: "ip", 0x0806: "arp", 0x88CC: "lldp"}
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp"}
_PIPE_WIDTH = 240


def print_json(value: Any) -> None:
    """Print an answer as the API gave it."""
    print(json.dumps(value, indent=2, ensure_ascii=False))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows under a title, or nothing if there are none."""
    table = Table(
        title=Text(title, "bold") if title else None, title_justify="left", box=box.SIMPLE_HEAD
    )
    for column in columns:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    if table.row_count:
        console = Console()
        if not console.is_terminal:
            console.width = _PIPE_WIDTH
        with console.capture() as captured:
            console.print(table)
        print(
            *(line.rstrip() for line in captured.get().splitlines() if line.strip()), "", sep="\n"
        )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return "-" if value is None else str(value)


def route_text(links: Sequence[Sequence[str]]) -> str:
    """Links as runs: `s1 > s2 > s4, s2 > s3`."""
    runs: list[list[str]] = []
    for tail, head in links:
        if runs and runs[-1][-1] == tail:
            runs[-1].append(head)
        else:
            runs.append([tail, head])
    return ", ".join(" > ".join(run) for run in runs) or "within one switch"


def _outcome(view: RequestView) -> str:
    if "reason" in view:
        return f"{view['reason']['code']}: {view['reason']['message']}"
    return route_text(view["links"]) if "links" in view else ""


def _chain_text(view: RequestView) -> str:
    if "reliability" in view:
        primary, *standbys = view["servers"]
        spare = f", standing by on {', '.join(standbys)}" if standbys else ""
        return f"{' > '.join(view['request']['chain'])} on {primary}{spare}"
    visits = zip(view["request"].get("chain", ()), view.get("servers", ()), strict=False)
    return " > ".join(f"{function} on {server}" for function, server in visits)


def _move_text(move: MoveView) -> str:
    return f"{move['id']} from {move['server']} to {move['to']}"


def _scaling_details(scaling: ScalingView | None) -> dict[str, str]:
    if scaling is None:
        return {}
    return {
        "launches": ", ".join(f"{i['id']} on {i['server']}" for i in scaling["launches"]),
        "migrations": ", ".join(map(_move_text, scaling["migrations"])),
        "costs": ", ".join(f"{kind} {_cell(cost)}" for kind, cost in scaling["costs"].items()),
    }


def _print_details(details: Mapping[str, str | None]) -> None:
    for label, text in details.items():
        if text:
            print(f"  {label:<12}{text}")


def print_decision(view: RequestView) -> None:
    """Print one decision in full."""
    state = (
        "would be admitted" if view.get("dry_run") and view["state"] == "active" else view["state"]
    )
    print(f"{view['id']}: {state}")
    details = {
        "reason" if "reason" in view else "route": _outcome(view),
        "backup": route_text(view["backup_links"]) if "backup_links" in view else "",
        "back": route_text(view["reverse_links"]) if "reverse_links" in view else "",
        "backup back": (
            route_text(view["reverse_backup_links"]) if "reverse_backup_links" in view else ""
        ),
        "chain": _chain_text(view),
        "reliability": _cell(view["reliability"]) if "reliability" in view else "",
        "group": view.get("group"),
        "delay": f"{view['delay_ms']:g} ms" if "delay_ms" in view else "",
        "entries": ", ".join(f"{switch} {n}" for switch, n in view.get("entries", {}).items()),
    }
    _print_details(details | _scaling_details(view.get("scaling")))


def print_requests(views: Iterable[RequestView]) -> None:
    """Print one line for each request."""
    print_table(
        "",
        ["id", "state", "source", "destinations", "Mbit/s", "route or reason"],
        (
            [
                v["id"],
                v["state"],
                r.get("source"),
                " ".join(r.get("destinations", ())),
                r.get("mbps"),
                _outcome(v),
            ]
            for v in views
            for r in [v["request"]]
        ),
    )


def print_batch(batch: BatchView) -> None:
    """Print a batch's decisions, and what the solver says of them."""
    decisions = batch["decisions"]
    print_requests(decisions)
    print(f"Admitted {sum(d['state'] == 'active' for d in decisions)} of {len(decisions)}.")
    _print_details(_scaling_details(batch.get("scaling")))
    if "bound" in batch:
        proof = ", and its plan is proven optimal" if batch.get("proven") else ""
        print(f"The solver's bound for the chains is {batch['bound']:.6g}{proof}.")


def print_drain(drained: DrainView) -> None:
    """Print what left a server, and what could not."""
    for move in drained["moved"]:
        print(f"Moved {_move_text(move)}.")
    for stuck in drained["stuck"]:
        print(f"{stuck['id']} stays: {stuck['reason']['message']}")
    left = f"still runs {len(drained['stuck'])}" if drained["stuck"] else "is empty"
    print(f"{drained['server']} is closed to new instances, and {left}.")


def print_instances(views: Iterable[InstanceView]) -> None:
    """Print one row for each instance."""
    print_table(
        "",
        ["id", "server", "role", "requests", "pid", "MHz", "Mbit/s", "counters"],
        (
            [
                v["id"],
                v["server"],
                v["role"],
                " ".join(v["requests"]),
                v["pid"],
                v["mhz"],
                v["booked_mbps"],
                "\n".join(f"{name} {count}" for name, count in v["counters"].items()),
            ]
            for v in views
        ),
    )


def print_topology(topology: TopologyView) -> None:
    """Print switches, links, hosts and servers with their use."""

    def state(up: bool) -> str:
        return "up" if up else "DOWN"

    print_table(
        "Switches",
        ["name", "dpid", "state", "entries", "tcam"],
        (
            [s["name"], s["dpid"], state(s["up"]), s["entries"], s["tcam"]]
            for s in topology["switches"]
        ),
    )
    print_table(
        "Links",
        ["a", "b", "state", "Mbit/s", "booked a>b", "booked b>a", "delay ms"],
        (
            [
                k["a"],
                k["b"],
                state(k["up"]),
                k["mbps"],
                k["booked_ab_mbps"],
                k["booked_ba_mbps"],
                k["delay_ms"],
            ]
            for k in topology["links"]
        ),
    )
    print_table(
        "Hosts",
        ["name", "address", "MAC", "switch", "port", "state"],
        (
            [h["name"], h["ip"], h["mac"], h["switch"], h["port"], state(h["up"])]
            for h in topology["hosts"]
        ),
    )
    print_table(
        "Servers",
        ["name", "switch", "port", "state", "MHz", "booked", "instances"],
        (
            [
                s["name"],
                s["switch"],
                s["port"],
                state(s["up"]) + ", closed" * s["closed"],
                s["mhz"],
                s["booked_mhz"],
                s["instances"],
            ]
            for s in topology["servers"]
        ),
    )
    if not topology["switches"]:
        print("No switch has connected yet.")


def _match_text(match: dict[str, int | str]) -> str:
    fields = dict(match)
    ethertype, protocol = fields.pop("eth_type", None), fields.pop("ip_proto", None)
    words = [f"{name}={value}" for name, value in fields.items()]
    if isinstance(protocol, int):
        words.insert(0, _PROTOCOLS.get(protocol, f"ip_proto={protocol}"))
    elif isinstance(ethertype, int):
        words.insert(0, _ETHERTYPES.get(ethertype, f"eth_type={ethertype:#06x}"))
    return " ".join(words) or "any"


def print_tables(tables: TablesView) -> None:
    """Print what one switch holds."""
    switch = tables["switch"]
    print_table(
        f"Flows of {switch}",
        ["request", "priority", "match", "actions", "packets"],
        (
            [
                flow["request"] or f"({flow['owner']})",
                flow["priority"],
                _match_text(flow["match"]),
                ", ".join([f"meter:{flow['meter']}"] * bool(flow["meter"]) + flow["actions"])
                or "drop",
                flow["packets"],
            ]
            for flow in tables["flows"]
        ),
    )
    print_table(
        f"Groups of {switch}",
        ["request", "id", "type", "buckets", "packets"],
        (
            [
                g["request"],
                g["id"],
                g["type"],
                "\n".join(map(", ".join, g["buckets"])),
                g["packets"],
            ]
            for g in tables["groups"]
        ),
    )
    print_table(
        f"Meters of {switch}",
        ["request", "id", "Mbit/s", "packets", "dropped"],
        (
            [m["request"], m["id"], m["mbps"], m["packets"], m["dropped_packets"]]
            for m in tables["meters"]
        ),
    )


def print_trace(trace: TraceView) -> None:
    """Print each hop of a traced packet, and where it ends."""
    _print_walk(f"Trace of {trace['id']}", trace)
    if "reverse" in trace:
        print()
        _print_walk("The way back", trace["reverse"])


def _print_walk(title: str, walk: WalkView) -> None:
    print_table(
        title,
        ["switch", "in port", "actions", "to"],
        (
            [h["switch"], h["in_port"], ", ".join(h["actions"]), ", ".join(h["to"])]
            for h in walk["hops"]
        ),
    )
    verdict = "as requested" if walk["ok"] else "which is NOT what was requested"
    through = f" through {' > '.join(walk['functions'])}" if walk["functions"] else ""
    print(f"Delivered to {', '.join(walk['delivered']) or 'no host'}{through}, {verdict}.")
