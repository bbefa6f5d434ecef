"""The network as it stands: topology, instances, tables and traces."""

from collections.abc import Iterable, Mapping
from typing import cast

from flowrules.text import buckets_text, flow_text
from netmodel.api import (
    InstanceView,
    PacketTraceView,
    TablesView,
    TopologyView,
    TraceView,
    WalkView,
)
from sluice.cli.render.plain import print_table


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

    def state(part: Mapping[str, object]) -> str:
        status = "up" if part["up"] else str(part.get("status", "down")).upper()
        return f"{status}, closed" if part.get("closed") else status

    print_table(
        "Switches",
        ["name", "dpid", "state", "entries", "tcam"],
        ([s["name"], s["dpid"], state(s), s["entries"], s["tcam"]] for s in topology["switches"]),
    )
    print_table(
        "Links",
        ["a", "b", "state", "Mbit/s", "booked a>b", "booked b>a", "delay ms", "measured", "MTU"],
        (
            [
                k["a"],
                k["b"],
                state(k),
                k["mbps"],
                k["booked_ab_mbps"],
                k["booked_ba_mbps"],
                k["delay_ms"],
                k.get("measured_delay_ms"),
                k.get("mtu"),
            ]
            for k in topology["links"]
        ),
    )
    print_table(
        "Hosts",
        ["name", "address", "MAC", "switch", "port", "state"],
        (
            [h["name"], h["ip"], h["mac"], h["switch"], h["port"], state(h)]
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
                state(s),
                s["mhz"],
                s["booked_mhz"],
                s["instances"],
            ]
            for s in topology["servers"]
        ),
    )
    if not topology["switches"]:
        print("No switch has connected yet.")


def print_tables(tables: TablesView) -> None:
    """Print what one switch holds."""
    switch = tables["switch"]
    print_table(
        f"Flows of {switch}",
        ["request", "priority", "match", "actions", "packets"],
        ([*flow_text(flow).values(), flow["packets"]] for flow in tables["flows"]),
    )
    print_table(
        f"Groups of {switch}",
        ["request", "id", "type", "buckets", "packets"],
        (
            [g["request"], g["id"], g["type"], buckets_text(g), g["packets"]]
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


def print_trace(trace: TraceView | PacketTraceView) -> None:
    """Print each hop of a traced packet, and where it ends."""
    _print_walk(f"Trace of {trace.get('id') or trace.get('packet')}", trace, "id" in trace)
    if "reverse" in trace:
        print()
        _print_walk("The way back", trace["reverse"], "id" in trace)
    for note in trace.get("notes", ()):
        print(f"Note: {note}.")
    for fault in cast(TraceView, trace).get("faults", ()):
        print(f"Fault ({fault['code']}): {fault['message']}.")


def _print_walk(title: str, walk: WalkView, requested: bool) -> None:
    print_table(
        title,
        ["switch", "in port", "actions", "to"],
        (
            [h["switch"], h["in_port"], ", ".join(h["actions"]), ", ".join(h["to"])]
            for h in walk["hops"]
        ),
    )
    verdict = ", as requested" if walk["ok"] else ", which is NOT what was requested"
    through = f" through {' > '.join(walk['functions'])}" if walk["functions"] else ""
    print(
        f"Delivered to {', '.join(walk['delivered']) or 'no host'}{through}{verdict * requested}."
    )
    if dropped := walk.get("dropped"):
        print(f"Dropped at {dropped['switch']}: {dropped['reason']}.")
