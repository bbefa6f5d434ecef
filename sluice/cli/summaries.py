"""What `sluice simulate` reports of each run."""

from collections import defaultdict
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
    runs, (ceiling, fluid) = list(summaries.values()), bounds
    rows = [
        ["requests", *(run["offered"] for run in runs)],
        ["admitted", *(run["admitted"] for run in runs)],
        ["acceptance", *(_share(run["admitted"], run["offered"]) for run in runs)],
        ["carried Mbit/s", *(run["carried_mbps"] for run in runs)],
        ["mean Mbit/s", *(round(run["mean_mbps"], 3) for run in runs)],
    ]
    if "availability" in runs[0]:
        rows.append(["availability", *(f"{run['availability']:.6f}" for run in runs)])
        rows.append(["least availability", *(f"{run['least_availability']:.6f}" for run in runs)])
        rows.append(["interrupted", *(run["interrupted"] for run in runs)])
    if "decided" in runs[0]:
        rows.append(
            ["decisions that differ", *(f"{r['differing']} of {r['decided']}" for r in runs)]
        )
        rows.append(["on other routes", *(run["other_routes"] for run in runs)])
    if revenue:
        rows.append(["revenue", *(run["payments"] for run in runs)])
    if ceiling is not None:
        rows.append(["share of the bound", *(_share(run["value"], ceiling) for run in runs)])
    if fluid is not None:
        rows.append(["share of the fluid bound", *(_share(r["mean_mbps"], fluid) for r in runs)])
    for code in dict.fromkeys(code for run in runs for code in run["rejections"]):
        rows.append([f"rejected: {code}", *(run["rejections"].get(code, 0) for run in runs)])
    if any(run["preempted"] for run in runs):
        rows.append(["pre-empted at some time", *(run["preempted"] for run in runs)])
    for key, label in ("moves", "moves"), ("sent_megabytes", "sent MB"), ("late", "late transfers"):
        if any(run.get(key) for run in runs):
            rows.append([label, *(run.get(key, 0) for run in runs)])
    if runs[0]["slots"]:
        for name in ("launches", "migrations", "setup_cost", "migration_cost"):
            rows.append(
                [name.replace("_", " "), *(sum(s[name] for s in run["slots"]) for run in runs)]
            )
        for name in ("service_cost", "link_cost"):
            sums = (sum(s[name] * s["slots"] for s in run["slots"]) for run in runs)
            rows.append([name.replace("_", " "), *sums])
        rows.append(["total cost", *(run["total_cost"] for run in runs)])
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
    render.print_table(
        "Acceptance by size",
        ["Mbit/s", *summaries],
        (
            [
                f"{same[0]['min_mbps']:g} to {same[0]['max_mbps']:g}",
                *(_share(size["admitted"], size["offered"]) for size in same),
            ]
            for same in zip(*(run["by_size"] for run in runs), strict=True)
        ),
    )
    render.print_table(
        "Busiest resources",
        ["policy", "resource", "peak use"],
        (
            [name, resource, f"{share:.1%}"]
            for name, run in summaries.items()
            for resource, share in run["busiest"].items()
        ),
    )
    if ceiling is not None:
        print(f"Upper bound on the offline optimum: {ceiling:.1f} {unit}")
    if fluid is not None:
        print(f"Fluid bound on the mean: {fluid:.1f} Mbit/s")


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
