"""`sluice simulate`."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from algorithms.settings import Settings
from netmodel.errors import SluiceError
from netmodel.workloads import Workload, generate, sized
from sluice.cli import render
from sluice.cli.options import NETWORK_HELP, JsonOption, flags_from
from sluice.cli.upgrades import (
    RunsOption,
    UpgradesOption,
    check_upgrade_flags,
    print_upgrades,
    summarize_upgrades,
)
from sluice.networks import SCRIPT, file_in, load_network

if TYPE_CHECKING:
    from sluice.simulator import Simulation
    from sluice.upgrades import Runner

Summary = dict[str, Any]

_UNITS = {
    "bandwidth": "Mbit/s",
    "count": "requests",
    "revenue": "in payments",
    "volume": "Mbit/s × slots",
}
#: With a smaller share than this admitted, a generated workload is probably the wrong size.
_DWARFED = 0.25


@flags_from("workload", Workload, "Workload")
@flags_from("settings", Settings, "Policy")
def simulate(
    settings: Settings,
    workload: Workload,
    network: Annotated[str, typer.Option("--network", metavar="NETWORK", help=NETWORK_HELP)],
    requests: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A request file (JSON Lines, JSON, YAML, CSV or .xlsx), or a controller's record."
            " Without one, the workload flags generate the requests.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each decision, as JSON Lines.")
    ] = None,
    compare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="POLICY,...",
            help="Policies to run beside the chosen one. FLAG=VALUE varies any other policy flag.",
        ),
    ] = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Also bound what any policy could carry.")
    ] = False,
    jointly: Annotated[
        bool, typer.Option("--jointly", help="Decide each slot in whatever order admits the most.")
    ] = False,
    failures: Annotated[
        Literal["single"] | None,
        typer.Option(help="Also fail each link and switch in turn, and repair what it carried."),
    ] = None,
    upgrades: UpgradesOption = False,
    upgrade_runs: RunsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run requests through the controller's engine. Needs neither root nor switches."""
    from algorithms.engine import deciding_setting, find_policy, warm_up
    from algorithms.routing.bound import upper_bound
    from sluice import simulator
    from sluice.record_files import is_record
    from sluice.replay import Replay, replay

    if failures:  # these bring in the controller's core
        from sluice.cli.failures import print_failures, summarize_failures
        from sluice.failures import at_its_busiest

    check_upgrade_flags(upgrades, upgrade_runs)
    if requests and workload != Workload():
        raise SluiceError("give either --requests or flags for a generated workload, not both")
    if out and (out.is_dir() or not out.parent.is_dir()):
        raise SluiceError(f"--out: cannot write a file at {out}")
    script = SCRIPT.fullmatch(network)
    inputs = requests, file_in(network), script and script[1]
    if out and out.exists() and any(p and Path(p).exists() and out.samefile(p) for p in inputs):
        raise SluiceError(f"--out: {out} is one of the inputs")
    find_policy(settings.policy)
    described = load_network(network)
    workload = sized(described, workload)
    if workload.load:
        print(_describe(workload, bool(described.matrix)), file=sys.stderr)
    record = requests if requests and is_record(requests) else None
    if record and (bound or jointly or failures):
        raise SluiceError("--bound, --jointly and --failures cannot be used with a record")
    if record:
        replayed = replay(described, record, settings)
        demands = list(replayed.demands)
        for message in replayed.notices:
            print(message, file=sys.stderr)
    elif requests:
        demands = simulator.load_requests(described, requests)
    else:
        demands = generate(described, workload)
    if bound and any(demand.chain for demand in demands):
        raise SluiceError(
            "--bound covers unicast and multicast; for chains, an optimal policy gives its own"
        )
    if bound and any(demand.transfer for demand in demands):
        raise SluiceError("--bound covers steady rates, and not transfers")
    in_use = set(map(deciding_setting, demands)) or {"policy"}
    variants = _variants(settings, compare or [], sorted(in_use))
    for variant in variants.values():
        find_policy(variant.policy)
    summaries: dict[str, Summary] = {}
    for name, variant in variants.items():
        warm_up(variant, chains=bool(in_use - {"policy"}))
        run: Simulation
        again: Runner
        if record:
            again, busiest = partial(replay, path=record, settings=variant), None
            run = replayed if variant is settings else again(described)
        else:
            again = partial(simulator.simulate, requests=demands, settings=variant, jointly=jointly)
            under_way = simulator.Run(described, demands, variant, jointly)
            busiest = at_its_busiest(under_way) if failures else None
            run = under_way.finish()
        if out and not summaries:
            with out.open("w", encoding="utf-8") as file:
                file.writelines(json.dumps(decision) + "\n" for decision in run.decisions())
        summaries[name] = _summarize(run)
        if busiest:
            summaries[name] |= summarize_failures(busiest)
        if isinstance(run, Replay):
            counts = "decided", "differing", "other_routes"
            summaries[name] |= {key: getattr(run, key) for key in counts}
        if upgrades:
            summaries[name]["upgrades"] = summarize_upgrades(described, again, run, upgrade_runs)
    roomiest = max(variants.values(), key=lambda variant: variant.entries == "shared")
    ceiling = upper_bound(described, demands, roomiest) if bound else None
    if as_json:
        render.print_json({"objective": settings.objective, "bound": ceiling, "runs": summaries})
    else:
        revenue = settings.objective == "revenue" or "replica_policy" in in_use
        _print(summaries, ceiling, _UNITS[settings.objective], revenue)
        if failures:
            print_failures(summaries)
        if upgrades:
            print_upgrades(summaries, _UNITS)
    most = max(summary["admitted"] for summary in summaries.values())
    if most < _DWARFED * len(demands) and not (requests or workload.load or settings.horizon):
        print("This workload dwarfs the network; --load 1.5 would size one to it.", file=sys.stderr)


def _describe(workload: Workload, matrix: bool) -> str:
    ends = "by the network's demand matrix" if matrix else "between random switches"
    rates = f" of {workload.min_mbps:g} to {workload.max_mbps:g} Mbit/s {ends}"
    stay = f"{workload.min_slots:,} to {workload.max_slots or 0:,} slots"
    if workload.mean_slots:
        stay = f"{workload.mean_slots:,} slots on average"
    return (
        f"Load {workload.load:g} is {workload.count:,} requests"
        f"{'' if workload.max_replicas else rates}, {workload.per_slot:.4g} a slot,"
        f" that stay {stay}."
    )


def _variants(settings: Settings, compare: list[str], in_use: list[str]) -> dict[str, Settings]:
    """The settings of each run by its column's title, the chosen ones first.

    A bare name is a value for the one setting in use, or else for `policy`.
    """
    variants = {" + ".join(getattr(settings, setting) for setting in in_use): settings}
    for item in filter(None, (part.strip() for given in compare for part in given.split(","))):
        flag, _, value = item.rpartition("=")
        field = flag.lstrip("-").replace("-", "_") or (in_use[0] if len(in_use) == 1 else "policy")
        if field == "objective":
            raise SluiceError("--compare: runs with different objectives cannot be compared")
        try:
            variants.setdefault(
                item,
                Settings.parse(
                    {**settings.model_dump(exclude_unset=True), field: value}, strict=False
                ),
            )
        except SluiceError as error:
            raise SluiceError(f"--compare: {error}") from None
    return variants


def _summarize(run: "Simulation") -> Summary:
    return {
        "offered": len(run.demands),
        "admitted": run.admitted,
        "payments": run.revenue,
        "carried_mbps": run.carried_mbps,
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
            }
            for slot, slots, costs in run.costs
        ],
        "solves": [{"bound": bound, "proven": proven} for bound, proven in run.bounds],
    }


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def _solves(solves: list[Summary]) -> str:
    total, proven = sum(s["bound"] for s in solves), sum(s["proven"] for s in solves)
    return f"{total:.6g}, proven in {proven} of {len(solves)} slots" if solves else "-"


def _print(summaries: dict[str, Summary], ceiling: float | None, unit: str, revenue: bool) -> None:
    runs = list(summaries.values())
    rows = [
        ["requests", *(run["offered"] for run in runs)],
        ["admitted", *(run["admitted"] for run in runs)],
        ["acceptance", *(_share(run["admitted"], run["offered"]) for run in runs)],
        ["carried Mbit/s", *(run["carried_mbps"] for run in runs)],
    ]
    if "decided" in runs[0]:
        rows.append(
            ["decisions that differ", *(f"{r['differing']} of {r['decided']}" for r in runs)]
        )
        rows.append(["on other routes", *(run["other_routes"] for run in runs)])
    if revenue:
        rows.append(["revenue", *(run["payments"] for run in runs)])
    if ceiling is not None:
        rows.append(["share of the bound", *(_share(run["value"], ceiling) for run in runs)])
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
        rows.append(
            [
                "service cost",
                *(sum(s["service_cost"] * s["slots"] for s in run["slots"]) for run in runs),
            ]
        )
        rows.append(["total cost", *(run["total_cost"] for run in runs)])
    if any(run["solves"] for run in runs):
        rows.append(["solver's bound", *(_solves(run["solves"]) for run in runs)])
    rows.append(["CPU seconds", *(f"{run['seconds']:.2f}" for run in runs)])
    render.print_table("", ["", *summaries], rows)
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
