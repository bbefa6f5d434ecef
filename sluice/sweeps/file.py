"""The file that describes a sweep. All that it names is loaded and checked before a trial runs."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

from algorithms.routing.bound import check_covered
from netmodel.conditions import Conditions
from netmodel.demand import Demand
from netmodel.errors import InputError, Location, SluiceError, quote, unknown
from netmodel.files.document import load_yaml, located
from netmodel.files.matrices import read_matrices
from netmodel.files.requests import read_requests
from netmodel.files.text import collecting_notices, plain_spaces, read_text, reading
from netmodel.network import Network
from netmodel.request import Arrival
from netmodel.workloads import Workload, generate, sized
from sluice.networks import SCRIPT, SEED, file_in, load_network
from sluice.simulator import load_requests
from sluice.simulator.outages import listed_outages, random_outages
from sluice.simulator.span import span_of
from sluice.simulator.uncalled import settings_in_use
from sluice.sweeps import entries
from sluice.sweeps.cells import Flags, RunFlags
from sluice.sweeps.entries import MOST_TRIALS, RUN_FIELDS, Entry, Sections, within
from sluice.sweeps.grid import Place, Site, Sweep
from sluice.sweeps.metrics import BOUNDS, BY_SIZE, LABELS, Asked
from sluice.sweeps.own_files import add_metric
from sluice.sweeps.policies import Lineup
from sluice.sweeps.tables import is_taken
from sluice.trials.supplies import Supplies


def read_sweep(path: Path) -> Sweep:
    """The sweep in a YAML or JSON file. Files and policies are found in that file's folder."""
    with reading(path):
        text = plain_spaces(read_text(path))
        data, lines = load_yaml(text.replace("\t", " ") if path.suffix == ".json" else text)
    folder = path.parent.absolute()
    sys.path.insert(0, str(folder))  # local workers inherit it
    try:
        with chdir(folder):
            return _sweep(entries.sections_of(data))
    except InputError as error:
        raise SluiceError(f"{path}: {located(error, lines)}") from None


def _sweep(sections: Sections) -> Sweep:
    seeds, supplies = entries.seeds_of(sections), Supplies()
    sites, common = _sites(sections), entries.common_fields(sections)
    workloads = entries.workloads_of(sections, common)
    policies = entries.policies_of(sections, common)
    count = len(sites) * len(workloads) * len(policies) * len(seeds)
    if count > MOST_TRIALS:
        raise InputError.at((), f"it has {count:,} trials, and the limit is {MOST_TRIALS:,}")
    metrics = _metrics(sections, supplies)
    lineup, grid = Lineup(policies, list(metrics.values()), supplies), []
    for at, site in sites.items():
        with within(at):
            network, key = _network(site.spec, seeds[0], supplies)
        for entry in workloads:
            workload = entry.choice
            flags = {f: value for f, value in workload.flags.items() if f not in RUN_FIELDS}
            with within(entry.at), _on(site.spec):
                demands, requests = _requests(network, flags, supplies)
            run, conditions = _conditions(network, entry, demands, supplies)
            where = f"on {site.label} under {workload.label}"
            _check_metrics(metrics, demands, run, where)
            in_use = settings_in_use(demands, run.jointly) or {"policy"}
            contenders = lineup.contenders((key, requests, conditions), in_use, where)
            grid.append(Place(site, workload, contenders))
    lineup.check_parameters(common)
    return Sweep(grid, seeds, list(metrics.values()), supplies)


def _sites(sections: Sections) -> dict[Location, Site]:
    sites: dict[Location, Site] = {}
    for at, spec, name in entries.names_in(sections, "networks", "network"):
        site = Site(spec, name)
        if any(site.label == other.label for other in sites.values()):
            raise InputError.at(at, f"{quote(site.label)} is given twice")
        sites[at] = site
    return sites


def _network(spec: str, seed: int, supplies: Supplies) -> tuple[Network, str]:
    if SEED in spec and (file_in(spec) or SCRIPT.fullmatch(spec)):
        raise SluiceError(f"{SEED} is for generated networks, such as waxman:50,seed={SEED}")
    if "=" in spec.partition(",")[0] and not file_in(spec):
        raise SluiceError(f"a comma cuts off {quote(spec)}; put the whole network in quotes")
    network = load_network(spec.replace(SEED, str(seed)))
    return network, spec if SEED in spec else supplies.add(network, repr(network).encode())


def _requests(
    network: Network, flags: dict[str, Any], supplies: Supplies
) -> tuple[list[Demand], str | Flags]:
    """Sample demands, and the supplies key or flags from which a worker gets the full workload."""
    if "matrices" in flags and "requests" not in flags:
        series = read_matrices(flags["matrices"], network)
        first = sized(network, Workload.parse(flags), series).model_copy(update={"count": 1})
        flags = flags | {"matrices": supplies.add(series, series.content())}
        with collecting_notices():  # they would tell of this sample's count
            return generate(network, first, series), tuple(sorted(flags.items()))
    if "requests" not in flags:
        sample = Workload.parse(flags).model_copy(update={"count": 1, "load": None, "day": None})
        return generate(network, sample), tuple(sorted(flags.items()))
    if len(flags) > 1:
        raise SluiceError("give either requests or the fields of a generated workload, not both")
    path = Path(flags["requests"])
    demands, arrivals = load_requests(network, path), [a for _, a in read_requests(path, Arrival)]
    return demands, supplies.add(arrivals, repr(arrivals).encode())


def _conditions(
    network: Network, workload: Entry, demands: Sequence[Demand], supplies: Supplies
) -> tuple[RunFlags, Flags]:
    """A workload's conditions, and the flags from which a worker gets them."""
    given = workload.choice.flags
    flags = {field: value for field, value in given.items() if field in RUN_FIELDS}
    with within(workload.fields["events"].at if "events" in flags else workload.at):
        run = RunFlags.parse(flags)
        listed_outages(network, run.events)
    with within(workload.at, workload.fields):
        has_chains = any(demand.chain for demand in demands)
        random_outages(network, run, network.catalogue if has_chains else (), until=0)
        # Where generated requests arrive over time, the sample says nothing of when.
        if not given.keys() & {"load", "per_slot", "matrices"}:
            span_of(demands, run)
    if "events" in flags:
        flags["events"] = supplies.add(run.events, repr(run.events).encode())
    return run, tuple(sorted(flags.items()))


def _metrics(sections: Sections, supplies: Supplies) -> dict[Location, Asked]:
    metrics: dict[Location, Asked] = {}
    for at, metric, name in entries.names_in(sections, "metrics", "metric"):
        if ":" in metric:
            with within(at, {"metric": entries.Written(at, metric)}):
                asked = Asked(metric, name, add_metric(supplies, metric))
            if is_taken(asked.column):
                raise InputError.at(at, f"{quote(name)} is the name of another column")
        elif metric in LABELS:
            asked = Asked(metric, name)
        else:
            raise InputError.at(at, unknown("metric", metric, list(LABELS)))
        if any(asked.column == other.column for other in metrics.values()):
            raise InputError.at(at, f"{quote(asked.column)} is given twice")
        metrics[at] = asked
    return metrics


def _check_metrics(
    metrics: dict[Location, Asked], demands: Sequence[Demand], conditions: Conditions, where: str
) -> None:
    for at, asked in metrics.items():
        if why := _why_not(asked.metric, demands, conditions):
            raise InputError.at(at, f"there is no {asked.metric} {where}: {why}")


def _why_not(metric: str, demands: Sequence[Demand], conditions: Conditions) -> str | None:
    if metric == BY_SIZE and not any(demand.kbps for demand in demands):
        return "no request has a rate"
    if metric == "bound" and conditions.has_failures:
        return "a request that is cut off gives up its room; fluid_bound allows for that"
    if metric in BOUNDS:
        try:
            check_covered(demands)
        except InputError as error:
            return error.problems[0].message
    return None


@contextmanager
def _on(network: str) -> Iterator[None]:
    try:
        yield
    except SluiceError as error:
        raise SluiceError(f"on {network}: {error}") from None
