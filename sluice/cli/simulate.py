"""`sluice simulate`."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import typer

from algorithms.settings import Settings
from netmodel.conditions import Conditions
from netmodel.demand import Demand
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
    from sluice.cli.scenes import Scene
    from sluice.simulator import Simulation

_UNITS = {
    "bandwidth": "Mbit/s",
    "count": "requests",
    "revenue": "in payments",
    "volume": "Mbit/s × slots",
}
#: With a smaller share than this admitted, a generated workload is probably the wrong size.
_DWARFED = 0.25


class _Extras(NamedTuple):
    """The flags that ask for more than the summaries."""

    out: Path | None
    bound: bool
    failures: bool
    upgrades: bool
    upgrade_runs: int | None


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
    from algorithms.own.finding import check_params, own_policies
    from sluice.simulator.uncalled import settings_in_use

    extras = _Extras(out, bound, failures is not None, upgrades, upgrade_runs)
    _check_flags(workload, requests, conditions, extras)
    if out:
        events = [event.file for event in conditions.events[:1]]
        check_out(out, [requests, *events, *files_behind(network, workload)])
    if conditions.failure_seed is None:
        conditions = conditions.model_copy(update={"failure_seed": workload.seed})
    own_policies(settings)  # refuses one that cannot be loaded

    described = load_network(network)
    workload = sized(described, workload)
    if workload.load:
        print(_describe(workload, bool(described.matrix)), file=sys.stderr)
    scene = _scene(described, requests or workload, settings, jointly, conditions, extras)
    if bound:
        _check_bound(scene.demands)
    in_use = settings_in_use(scene.demands, jointly) or {"policy"}
    variants = variants_of(settings, compare or [], in_use)
    with naming_flags():
        check_params(variants.values())

    summaries, bounds = _run_each(scene, variants, extras)
    if as_json:
        about = {"sluice_version": VERSION, "objective": settings.objective}
        render.print_json({**about, **bounds._asdict(), "runs": summaries})
    else:
        revenue = settings.objective == "revenue" or "replica_policy" in in_use
        print_summaries(summaries, bounds, _UNITS[settings.objective], revenue)
        _print_extras(summaries, extras)
    is_sized = requests or workload.load or settings.horizon
    if not is_sized and all(s["admitted"] < _DWARFED * s["offered"] for s in summaries.values()):
        print("This workload dwarfs the network; --load 1.5 would size one to it.", file=sys.stderr)


def _check_flags(
    workload: Workload, requests: Path | None, conditions: Conditions, extras: _Extras
) -> None:
    check_upgrade_flags(extras.upgrades, extras.upgrade_runs)
    # --seed also draws random failures, so with those it may go with a file.
    seed_alone = Workload(seed=workload.seed if conditions.mttr else 0)
    if requests and workload != seed_alone:
        raise SluiceError("give either --requests or flags for a generated workload, not both")
    if extras.failures and conditions.has_failures:
        raise SluiceError("--failures begins from a sound network; leave out --events and --mttr")


def _check_bound(demands: Sequence[Demand]) -> None:
    if any(demand.chain for demand in demands):
        raise SluiceError(
            "--bound covers unicast and multicast; for chains, an optimal policy gives its own"
        )
    if any(demand.transfer for demand in demands):
        raise SluiceError("--bound covers steady rates, and not transfers")


def _scene(
    network: Network,
    source: Path | Workload,
    settings: Settings,
    jointly: bool,
    conditions: Conditions,
    extras: _Extras,
) -> "Scene":
    """The requests of a workload, a request file or a record."""
    from sluice.cli.scenes import Offered, Recorded
    from sluice.records.files import is_record
    from sluice.simulator import load_requests

    if isinstance(source, Workload):
        return Offered(network, generate(network, source), jointly, conditions)
    if not is_record(source):
        return Offered(network, load_requests(network, source), jointly, conditions)
    if extras.bound or jointly or extras.failures:
        raise SluiceError("--bound, --jointly and --failures cannot be used with a record")
    if conditions != Conditions(failure_seed=0):
        raise SluiceError("a record has its own times and failures, so it takes no flags for a run")
    return Recorded(network, source, settings)


def _run_each(
    scene: "Scene", variants: dict[str, Settings], extras: _Extras
) -> tuple[dict[str, Summary], Bounds]:
    """The summary of a run under each variant, the chosen one first; and the bounds on all."""
    from algorithms.engine import warm_up
    from sluice.cli.failures import summarize_failures

    summaries: dict[str, Summary] = {}
    said: set[str] = set()
    for name, variant in variants.items():
        is_chosen = not summaries
        warm_up(variant, chains=any(demand.chain for demand in scene.demands))
        run, busiest = scene.run(variant, find_busiest=extras.failures)
        for notice in run.notices:
            if notice not in said:
                print(notice if is_chosen else f"With {name}: {notice}", file=sys.stderr)
        said.update(run.notices)
        if extras.out and is_chosen:
            _write_decisions(run, extras.out)
        summary = summaries[name] = summarize(run)
        if busiest:
            summary |= summarize_failures(busiest)
        if extras.upgrades:
            again = partial(scene.run_on, settings=variant)
            summary["upgrades"] = summarize_upgrades(scene.network, again, run, extras.upgrade_runs)
    if not extras.bound:
        return summaries, Bounds()
    # All are held to one bound, so it must allow for whichever needs the fewest entries.
    roomiest = max(variants.values(), key=lambda variant: variant.entries == "shared")
    return summaries, bounds_of(scene.network, run, roomiest)


def _print_extras(summaries: dict[str, Summary], extras: _Extras) -> None:
    from sluice.cli.failures import print_failures

    if extras.failures:
        print_failures(summaries)
    if extras.upgrades:
        print_upgrades(summaries, _UNITS)


def _write_decisions(run: "Simulation", out: Path) -> None:
    with replacing(out) as file:
        for decision in run.decisions():
            file.write(json.dumps({**decision, "sluice_version": VERSION}).encode() + b"\n")


def _describe(workload: Workload, matrix: bool) -> str:
    ends = "by the network's demand matrix" if matrix else "between random switches"
    if workload.matrices:
        ends = "by the matrices"
    rates = f" of {workload.min_mbps:g} to {workload.max_mbps:g} Mbit/s {ends}"
    if workload.max_replicas:  # they have no traffic
        rates = ""
    stay = f"{workload.min_slots:,} to {workload.max_slots or 0:,} slots"
    if workload.mean_slots:
        stay = f"{workload.mean_slots:,} slots on average"
    return (
        f"Load {workload.load:g} is {workload.count:,} requests{rates},"
        f" {workload.per_slot:.4g} a slot, that stay {stay}."
    )
