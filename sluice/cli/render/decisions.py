"""Requests, and what was decided about them."""

from collections.abc import Iterable, Mapping
from typing import Any

from netmodel.api import (
    BatchView,
    DrainView,
    LinkDrainView,
    MoveView,
    OptimizeView,
    RequestView,
    ScalingView,
    SwitchDrainView,
)
from netmodel.decision import route_text
from netmodel.labels import spell_labels
from netmodel.window import spell_time
from sluice.cli.render.plain import cell_text, print_table


def _outcome(view: RequestView) -> str:
    if "reason" in view:
        return f"{view['reason']['code']}: {view['reason']['message']}"
    return route_text(view["links"]) if "links" in view else ""


def _request_text(request: Mapping[str, Any]) -> str:
    terms = {**request, **request.get("match", {})}
    avoid = terms.get("avoid", {})
    if parts := [*avoid.get("switches", ()), *map(" - ".join, avoid.get("links", ()))]:
        terms["avoid"] = ", ".join(parts)
    if "apart_from" in terms:
        terms["apart_from"] = ", ".join(terms["apart_from"])
    for shown in ("id", "labels", "match", "start_at", "deadline"):
        terms.pop(shown, None)
    ends = f"{terms.pop('source')} to {', '.join(terms.pop('destinations'))}"
    if "megabytes" in terms:
        words = [f"{ends}, {terms.pop('megabytes'):.10g} MB"]
    else:
        words = [f"{ends} at {terms.pop('mbps'):g} Mbit/s"]
    for name, value in terms.items():
        text = " > ".join(value) if isinstance(value, list) else cell_text(value)
        words.append(name if value is True else f"{name} {text}")
    return "; ".join(words)


def _progress_text(view: RequestView) -> str:
    if "sent_megabytes" not in view:
        return ""
    sent, end = view["sent_megabytes"], view["expected_end_at"]
    words = f"{sent:,.1f} MB ({sent / view['request']['megabytes']:.0%})"
    if view["finished"]:
        return f"{words}, finished"
    when = f"at {spell_time(round(end))}" if end else "late"
    return f"{words}, expected to end {when}"


def _joined_text(view: RequestView) -> str:
    if "joined" not in view:
        return ""
    return ", ".join(view["joined"]) or "nobody"


def _preemption_details(view: RequestView) -> dict[str, str]:
    if "preempts" not in view:
        return {}
    preempts = view["preempts"]
    return {
        "moves": ", ".join(preempts["moved"]),
        "pre-empts": ", ".join(preempts["degraded"]),
        "displaces": f"{preempts['others']} of other tenants" if "others" in preempts else "",
    }


def _phases_text(view: RequestView) -> str:
    phases = view.get("phases", ())
    return ", ".join(f"{p['mbps']:g} Mbit/s until {spell_time(p['until'])}" for p in phases)


def _chain_text(view: RequestView) -> str:
    if "reliability" in view:
        primary, *spares = view["servers"]
        waiting = f", standing by on {', '.join(spares)}" if spares else ""
        return f"{' > '.join(view['request']['chain'])} on {primary}{waiting}"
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
        "costs": ", ".join(f"{kind} {cell_text(cost)}" for kind, cost in scaling["costs"].items()),
    }


def _print_details(details: Mapping[str, str | None]) -> None:
    for label, text in details.items():
        if text:
            print(f"  {label:<11} {text}")


def print_decision(view: RequestView) -> None:
    """Print one decision in full."""
    would = {"active": "would be admitted", "scheduled": "would be scheduled"}
    state: str = view["state"]
    if view.get("dry_run"):
        state = would.get(state, state)
    print(f"{view['id']}: {state}")
    details = {
        "reason" if "reason" in view else "route": _outcome(view),
        "backup": route_text(view["backup_links"]) if "backup_links" in view else "",
        "back": route_text(view["reverse_links"]) if "reverse_links" in view else "",
        "backup back": (
            route_text(view["reverse_backup_links"]) if "reverse_backup_links" in view else ""
        ),
        "chain": _chain_text(view),
        "reliability": cell_text(view["reliability"]) if "reliability" in view else "",
        "group": view.get("group"),
        "joined": _joined_text(view),
        "delay": f"{view['delay_ms']:g} ms" if "delay_ms" in view else "",
        "worst delay": f"{view['worst_delay_ms']:g} ms" if "worst_delay_ms" in view else "",
        "booked": _phases_text(view),
        "allowed": f"{view['allowed_mbps']:g} Mbit/s" if "allowed_mbps" in view else "",
        "sent": _progress_text(view),
        "entries": ", ".join(f"{switch} {n}" for switch, n in view.get("entries", {}).items()),
        "shared entries": ", ".join(view.get("shared_entries", ())),
        "starts": spell_time(view["starts_at"]) if "starts_at" in view else "",
        "ends": spell_time(view["expires_at"]) if "expires_at" in view else "",
        **_preemption_details(view),
        "tenant": view.get("tenant"),
        "labels": spell_labels(view["request"].get("labels", {})),
        "asked for": _request_text(view["request"]),
    }
    _print_details(details | _scaling_details(view.get("scaling")))
    for fault in view.get("faults", ()):
        _print_details({"fault": f"{fault['code']}: {fault['message']}"})
    for warning in view.get("warnings", ()):
        _print_details({"warning": warning})


def _state_text(view: RequestView) -> str:
    codes = ", ".join(fault["code"] for fault in view.get("faults", ()))
    return f"{view['state']} ({codes})" if codes else view["state"]


def print_requests(views: Iterable[RequestView]) -> None:
    """Print one line for each request."""
    print_table(
        "",
        ["id", "state", "source", "destinations", "Mbit/s", "route or reason"],
        (
            [
                v["id"],
                _state_text(v),
                r.get("source"),
                " ".join(r.get("destinations", ())),
                r.get("mbps", v.get("allowed_mbps")),
                f"from {spell_time(v['starts_at'])}: {_outcome(v)}"
                if "starts_at" in v
                else _outcome(v),
            ]
            for v in views
            for r in [v["request"]]
        ),
    )


def print_batch(batch: BatchView) -> None:
    """Print a batch's decisions, and what the solver says of them."""
    decisions = batch["decisions"]
    print_requests(decisions)
    for decision in decisions:
        for warning in decision.get("warnings", ()):
            print(f"{decision['id']}: {warning}")
    admitted = sum(decision["state"] != "rejected" for decision in decisions)
    verb = "Would admit" if batch.get("dry_run") else "Admitted"
    print(f"{verb} {admitted} of {len(decisions)}.")
    _print_details(_scaling_details(batch.get("scaling")))
    if "bound" in batch:
        proof = ", and its plan is proven optimal" if batch.get("proven") else ""
        print(f"The solver's bound for the chains is {batch['bound']:.6g}{proof}.")


def print_optimized(view: OptimizeView) -> None:
    """Print the requests that have moved to shorter routes."""
    dry = view.get("dry_run")
    for move in view["moved"]:
        routes = f"from {route_text(move['before'])} to {route_text(move['links'])}"
        print(f"{'Would move' if dry else 'Moved'} {move['id']} {routes}.")
    if view["moved"]:
        frees = "would free" if dry else "frees"
        print(f"That {frees} {view['freed_mbps']:.10g} Mbit/s over all links.")
    else:
        print("No request has a shorter route with room.")


Drained = DrainView | LinkDrainView | SwitchDrainView


def _entries(drained: Mapping[str, Any], key: str) -> list[Any]:
    """The instances and the requests that have `moved`, or are `stuck`."""
    parts = (drained.get("instances"), drained, drained.get("reservations"))
    return [entry for part in parts if part for entry in part[key]]


def stuck_in(drained: Drained) -> int:
    """How many instances and requests a drain has had to leave."""
    return len(_entries(drained, "stuck"))


def print_drain(drained: Drained) -> None:
    """Print what left a server, a switch or a link, and what could not."""
    view: Mapping[str, Any] = drained
    dry, left = view.get("dry_run"), stuck_in(drained)
    for move in _entries(drained, "moved"):
        words = _move_text(move) if "to" in move else f"{move['id']} to {route_text(move['links'])}"
        print(f"{'Would move' if dry else 'Moved'} {words}.")
        for fault in move.get("faults", ()):
            print(f"{move['id']} {'would have' if dry else 'has'} a fault: {fault['message']}.")
    for stuck in _entries(drained, "stuck"):
        print(f"{stuck['id']} {'would stay' if dry else 'stays'}: {stuck['reason']['message']}")
    name = view.get("server") or view.get("switch") or f"link {' - '.join(view['link'])}"
    new = "instances" if "server" in view else "routes"
    if dry:
        outcome = f"keep {left} that cannot move" if left else "be empty"
        print(f"{name} would {outcome}. Nothing has changed.")
    else:
        outcome = f"keeps {left} that cannot move" if left else "is empty"
        print(f"{name} is closed to new {new}, and {outcome}.")
