"""`sluice simulate`."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from algorithms.settings import Settings
from netmodel.conditions import Conditions
from netmodel.errors import SluiceError
from netmodel.network import Network
from netmodel.workloads import Workload, generate, sized
from sluice.cli import render
from sluice.cli.options import NETWORK_HELP, JsonOption, flags_from, naming_flags
from sluice.cli.outputs import check_out, files_behind, replacing
from sluice.cli.summaries import Bounds, Summary, bounds_of, print_summaries, summarize
from sluice.cli.upgrades import (
    RunsOption,
    UpgradesOption,
    check_upgrade_flags,
    print_upgrades,
    summarize_upgrades,
)
from sluice.cli.variants import variants_of
from sluice.networks import load_network
from sluice.version import VERSION

if TYPE_CHECKING:
    from sluice.simulator import Simulation

_UNITS = {
    "bandwidth": "Mbit/s",
    "count": "requests",
    "revenue": "in payments",
    "volume": "Mbit/s × slots",
}
#: With a smaller share than this admitted, a generated workload is probably the wrong size.
_DWARFED = 0.25


@flags_from("conditions", Conditions, "Run")
@flags_from("workload", Workload, "Workload")
@flags_from("settings", Settings, "Policy")
def simulate(
    settings: Settings,
    workload: Workload,
    conditions: Conditions,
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
            help="Policies to run beside the chosen one. FLAG=VALUE varies any other policy flag,"
            " or a --param.",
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
    from algorithms.engine import warm_up
    from algorithms.own.finding import check_params, own_policies
    from sluice import simulator
    from sluice.records.files import is_record
    from sluice.records.replay import replay
    from sluice.simulator.uncalled import settings_in_use

    if failures:  # these bring in the controller's core
        from sluice.cli.failures import print_failures, summarize_failures
        from sluice.simulator.single_failures import at_its_busiest

    check_upgrade_flags(upgrades, upgrade_runs)
    seed_alone = Workload(seed=workload.seed if conditions.mttr else 0)
    if requests and workload != seed_alone:
        raise SluiceError("give either --requests or flags for a generated workload, not both")
    if conditions.failure_seed is None:
        conditions = conditions.model_copy(update={"failure_seed": workload.seed})
    if failures and conditions.has_failures:
        raise SluiceError("--failures begins from a sound network; leave out --events and --mttr")
    if out:
        events = [event.file for event in conditions.events[:1]]
        check_out(out, [requests, *events, *files_behind(network, workload)])
    own_policies(settings)
    described = load_network(network)
    workload = sized(described, workload)
    if workload.load:
        print(_describe(workload, bool(described.matrix)), file=sys.stderr)
    record = requests if requests and is_record(requests) else None
    if record and (bound or jointly or failures):
        raise SluiceError("--bound, --jointly and --failures cannot be used with a record")
    if record and conditions != Conditions(failure_seed=0):
        raise SluiceError("a record has its own times and failures, so it takes no flags for a run")
    if record:
        replayed = replay(described, record, settings)
        demands = list(replayed.demands)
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
    in_use = settings_in_use(demands, jointly) or {"policy"}
    variants = variants_of(settings, compare or [], in_use)
    with naming_flags():
        check_params(variants.values())

    def run_on(network: Network, variant: Settings) -> "Simulation":
        if record:
            return replay(network, record, variant)
        return simulator.Run(network, demands, variant, jointly, conditions).finish()

    summaries: dict[str, Summary] = {}
    said: set[str] = set()
    for name, variant in variants.items():
        warm_up(variant, chains=any(demand.chain for demand in demands))
        run: Simulation
        if record:
            run, busiest = replayed if variant is settings else run_on(described, variant), None
        else:
            with naming_flags(Conditions.model_fields):
                under_way = simulator.Run(described, demands, variant, jointly, conditions)
            busiest = at_its_busiest(under_way) if failures else None
            run = under_way.finish()
        for notice in (notice for notice in run.notices if notice not in said):
            print(f"With {name}: {notice}" if summaries else notice, file=sys.stderr)
        said.update(run.notices)
        if out and not summaries:
            _write_decisions(run, out)
        summaries[name] = summarize(run)
        if busiest:
            summaries[name] |= summarize_failures(busiest)
        if upgrades:
            again = partial(run_on, variant=variant)
            summaries[name]["upgrades"] = summarize_upgrades(described, again, run, upgrade_runs)
    roomiest = max(variants.values(), key=lambda variant: variant.entries == "shared")
    bounds = bounds_of(described, run, roomiest) if bound else Bounds()
    if as_json:
        about = {"sluice_version": VERSION, "objective": settings.objective}
        render.print_json({**about, **bounds._asdict(), "runs": summaries})
    else:
        revenue = settings.objective == "revenue" or "replica_policy" in in_use
        print_summaries(summaries, bounds, _UNITS[settings.objective], revenue)
        if failures:
            print_failures(summaries)
        if upgrades:
            print_upgrades(summaries, _UNITS)
    most = max(summary["admitted"] for summary in summaries.values())
    if most < _DWARFED * run.offered and not (requests or workload.load or settings.horizon):
        print("This workload dwarfs the network; --load 1.5 would size one to it.", file=sys.stderr)


def _write_decisions(run: "Simulation", out: Path) -> None:
    with replacing(out) as file:
        for decision in run.decisions():
            file.write(json.dumps({**decision, "sluice_version": VERSION}).encode() + b"\n")


def _describe(workload: Workload, matrix: bool) -> str:
    ends = "by the network's demand matrix" if matrix else "between random switches"
    if workload.matrices:
        ends = "by the matrices"
    rates = f" of {workload.min_mbps:g} to {workload.max_mbps:g} Mbit/s {ends}"
    stay = f"{workload.min_slots:,} to {workload.max_slots or 0:,} slots"
    if workload.mean_slots:
        stay = f"{workload.mean_slots:,} slots on average"
    return (
        f"Load {workload.load:g} is {workload.count:,} requests"
        f"{'' if workload.max_replicas else rates}, {workload.per_slot:.4g} a slot,"
        f" that stay {stay}."
    )
