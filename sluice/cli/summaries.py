"""What `sluice simulate` reports of each run."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from algorithms.settings import Settings
from netmodel.demand import Demand
from netmodel.network import Network
from sluice.cli import render

if TYPE_CHECKING:
    from sluice.simulator import Simulation

Summary = dict[str, Any]


class Bounds(NamedTuple):
    """What no policy can beat: in the objective's sum, and in `mean_mbps`."""

    bound: float | None = None
    fluid_bound: float | None = None


def bounds_of(network: Network, run: "Simulation", settings: Settings) -> Bounds:
    """The bounds for the requests of a run, and for the time that it measures."""
    from algorithms.routing.bound import fluid_bound, upper_bound

    fluid = fluid_bound(network, run.demands, *run.span.measured, settings)
    if run.had_failures:  # a request that loses its route still counts, and frees its room
        return Bounds(None, fluid)
    return Bounds(upper_bound(network, [demand for demand, _ in run.counted], settings), fluid)


def summarize(run: "Simulation") -> Summary:
    """A run's figures, as `--json` gives them."""
    from sluice.records.replay import Replay

    (start, end), origin = run.span.measured, run.span.origin
    summary = {
        "offered": run.offered,
        "admitted": run.admitted,
        "payments": run.revenue,
        "carried_mbps": run.carried_mbps,
        "mean_mbps": run.mean_mbps,
        "measured_slots": [round(start - origin, 6), round(end - origin, 6)],
        "utilisation": run.utilisation,
        "mean_hops": run.mean_hops,
        "fairness": run.fairness,
        "value": run.value,
        "rejections": run.rejections(),
        "preempted": len(run.preempted),
        "moves": run.moves,
        **({"sent_megabytes": run.sent_megabytes, "late": len(run.late())} if run.sent else {}),
        "by_size": [size._asdict() for size in run.acceptance_by_size()],
        "busiest": dict(run.busiest()),
        "seconds": run.seconds,
        "total_cost": run.total_cost,
        "slots": [
            {
                "slot": slot,
                "slots": slots,
                "launches": len(costs.launches),
                "migrations": len(costs.migrations),
                "service_cost": costs.service,
                "setup_cost": costs.setup,
                "migration_cost": costs.migration,
                "link_cost": costs.links,
                "hops": costs.hops,
            }
            for slot, slots, costs in run.costs
        ],
        "solves": [{"bound": bound, "proven": proven} for bound, proven in run.bounds],
        "notices": list(run.notices),
    }
    if run.had_failures:
        summary |= _availability(run)
    if isinstance(run, Replay):
        summary |= {key: getattr(run, key) for key in ("decided", "differing", "other_routes")}
    return summary


def _availability(run: "Simulation") -> Summary:
    shares = [share for share in map(run.availability_of, run.carried()) if share is not None]
    asking: dict[float, list[Demand]] = defaultdict(list)
    for demand in run.carried():
        if demand.reliability:
            asking[demand.reliability].append(demand)
    return {
        "availability": run.availability(),
        "least_availability": min(shares, default=1.0),
        "interrupted": sum(share < 1 for share in shares),
        "by_reliability": [
            {"reliability": asked, "admitted": len(same), "availability": run.availability(same)}
            for asked, same in sorted(asking.items())
        ],
    }


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def _solves(solves: list[Summary]) -> str:
    total, proven = sum(s["bound"] for s in solves), sum(s["proven"] for s in solves)
    return f"{total:.6g}, proven in {proven} of {len(solves)} slots" if solves else "-"


def print_summaries(
    summaries: dict[str, Summary], bounds: Bounds, unit: str, revenue: bool
) -> None:
    """A column for each run."""
    runs = list(summaries.values())
    rows = [*_outcome_rows(runs, bounds, revenue), *_event_rows(runs), *_cost_rows(runs)]
    if any(run["solves"] for run in runs):
        rows.append(["solver's bound", *(_solves(run["solves"]) for run in runs)])
    rows.append(["CPU seconds", *(f"{run['seconds']:.2f}" for run in runs)])
    render.print_table("", ["", *summaries], rows)
    start, end = runs[0]["measured_slots"]
    print(
        "Carried is the sum of the admitted rates. Mean is the traffic in the network, from slot"
        f" {start:,.10g} to {end:,.10g}."
    )
    if any(run.get("by_reliability") for run in runs):
        _print_reliabilities(summaries)
    _print_sizes(summaries)
    _print_busiest(summaries)
    if bounds.bound is not None:
        print(f"Upper bound on the offline optimum: {bounds.bound:.1f} {unit}")
    if bounds.fluid_bound is not None:
        print(f"Fluid bound on the mean: {bounds.fluid_bound:.1f} Mbit/s")


def _outcome_rows(runs: list[Summary], bounds: Bounds, revenue: bool) -> Iterator[list[object]]:
    yield ["requests", *(run["offered"] for run in runs)]
    yield ["admitted", *(run["admitted"] for run in runs)]
    yield ["acceptance", *(_share(run["admitted"], run["offered"]) for run in runs)]
    yield ["carried Mbit/s", *(run["carried_mbps"] for run in runs)]
    yield ["mean Mbit/s", *(round(run["mean_mbps"], 3) for run in runs)]
    if "availability" in runs[0]:
        yield ["availability", *(f"{run['availability']:.6f}" for run in runs)]
        yield ["least availability", *(f"{run['least_availability']:.6f}" for run in runs)]
        yield ["interrupted", *(run["interrupted"] for run in runs)]
    if "decided" in runs[0]:
        yield ["decisions that differ", *(f"{r['differing']} of {r['decided']}" for r in runs)]
        yield ["on other routes", *(run["other_routes"] for run in runs)]
    if revenue:
        yield ["revenue", *(run["payments"] for run in runs)]
    bound, fluid_bound = bounds
    if bound is not None:
        yield ["share of the bound", *(_share(run["value"], bound) for run in runs)]
    if fluid_bound is not None:
        yield ["share of the fluid bound", *(_share(r["mean_mbps"], fluid_bound) for r in runs)]


def _event_rows(runs: list[Summary]) -> Iterator[list[object]]:
    """A row for each thing that has happened in some run."""
    for code in dict.fromkeys(code for run in runs for code in run["rejections"]):
        yield [f"rejected: {code}", *(run["rejections"].get(code, 0) for run in runs)]
    for key, label in (
        ("preempted", "pre-empted at some time"),
        ("moves", "moves"),
        ("sent_megabytes", "sent MB"),
        ("late", "late transfers"),
    ):
        if any(run.get(key) for run in runs):
            yield [label, *(run.get(key, 0) for run in runs)]


def _cost_rows(runs: list[Summary]) -> Iterator[list[object]]:
    """The costs of shared instances, if there are any."""
    if not runs[0]["slots"]:
        return
    for once in ("launches", "migrations", "setup_cost", "migration_cost"):
        yield [once.replace("_", " "), *(sum(s[once] for s in run["slots"]) for run in runs)]
    for recurring in ("service_cost", "link_cost"):
        sums = (sum(s[recurring] * s["slots"] for s in run["slots"]) for run in runs)
        yield [recurring.replace("_", " "), *sums]
    yield ["total cost", *(run["total_cost"] for run in runs)]


def _print_sizes(summaries: dict[str, Summary]) -> None:
    rows = []
    for same in zip(*(run["by_size"] for run in summaries.values()), strict=True):
        rates = f"{same[0]['min_mbps']:g} to {same[0]['max_mbps']:g}"
        rows.append([rates, *(_share(size["admitted"], size["offered"]) for size in same)])
    render.print_table("Acceptance by size", ["Mbit/s", *summaries], rows)


def _print_busiest(summaries: dict[str, Summary]) -> None:
    render.print_table(
        "Busiest resources",
        ["policy", "resource", "peak use"],
        (
            [name, resource, f"{share:.1%}"]
            for name, run in summaries.items()
            for resource, share in run["busiest"].items()
        ),
    )


def _print_reliabilities(summaries: dict[str, Summary]) -> None:
    render.print_table(
        "Reliability",
        ["policy", "asked for", "admitted", "availability"],
        (
            [name, str(row["reliability"]), row["admitted"], f"{row['availability']:.6f}"]
            for name, run in summaries.items()
            for row in run["by_reliability"]
        ),
    )
