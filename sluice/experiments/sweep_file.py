"""The file that describes a sweep. All that it names is loaded and checked before a trial runs."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from algorithms.engine import BATCH_POLICIES, deciding_setting
from algorithms.settings import Settings
from netmodel.demand import Demand
from netmodel.errors import InputError, Location, SluiceError, quote, unknown
from netmodel.fields import Model
from netmodel.files.document import load_yaml, located
from netmodel.files.matrices import read_matrices
from netmodel.files.requests import read_requests
from netmodel.files.text import collecting_notices, plain_spaces, read_text, reading
from netmodel.files.values import field_name, normalise
from netmodel.network import Network
from netmodel.request import Arrival
from netmodel.workloads import Workload, generate, sized
from sluice.experiments.own_policy import add_policy
from sluice.experiments.supplies import Supplies
from sluice.experiments.sweep import METRICS, SEED, Choice, Flags, Place, Study, Sweep
from sluice.networks import SCRIPT, file_in, load_network
from sluice.simulator import load_requests

M = TypeVar("M", bound=Model)

_DEFAULTS: dict[str, Any] = {
    "networks": None,
    "workloads": {},
    "policies": "priced",
    "settings": {},
    "seeds": 5,
    "metrics": ["admitted", "acceptance", "carried_mbps"],
}
_MOST_TRIALS = 1_000_000


class _Entry(NamedTuple):
    at: Location
    choice: Choice


def read_sweep(path: Path) -> Sweep:
    """The sweep in a YAML or JSON file. Files and policies are found in that file's folder."""
    with reading(path):
        text = plain_spaces(read_text(path))
        data, lines = load_yaml(text.replace("\t", " ") if path.suffix == ".json" else text)
    sys.path.insert(0, str(folder := path.parent.absolute()))  # local workers inherit it
    try:
        with chdir(folder):
            return _sweep(_sections(data))
    except InputError as error:
        raise SluiceError(f"{path}: {located(error, lines)}") from None


@contextmanager
def _at(location: Location) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.within(*location) from None
    except SluiceError as error:
        raise InputError.at(location, str(error)) from None


def _named(data: Any, at: Location, known: Sequence[str]) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise InputError.at(at, f"must have named fields, such as {known[0]}")
    named = {field_name(key.lstrip("-")): value for key, value in data.items()}
    if len(named) < len(data):
        raise InputError.at(at, "has a field twice, in two spellings")
    for name, value in named.items():
        if name not in known:
            raise InputError.at((*at, name), unknown("field", name, known))
        if value is None or value == []:
            raise InputError.at((*at, name), "is empty")
    return named


def _sections(data: Any) -> dict[str, Any]:
    if (sections := _DEFAULTS | _named(data, (), list(_DEFAULTS)))["networks"] is None:
        raise InputError.at("networks", "is required")
    return sections


def _items(sections: dict[str, Any], name: str) -> list[tuple[Location, Any]]:
    """The items of a section, which may be one item without a list."""
    value = sections[name]
    if not isinstance(value, list):
        return [((name,), value)]
    for i, item in enumerate(value):
        if item in value[:i]:
            raise InputError.at((name, i), "is given twice")
    return [((name, i), item) for i, item in enumerate(value)]


def _text(at: Location, value: Any) -> str:
    if not (isinstance(value, str) and value):
        raise InputError.at(at, f"must be a name, not {quote(value)}")
    return value


def _seeds(sections: dict[str, Any]) -> Sequence[int]:
    seeds = [(at, normalise(seed, int, at)) for at, seed in _items(sections, "seeds")]
    listed = isinstance(sections["seeds"], list)
    for at, seed in seeds:
        if type(seed) is not int or not (
            0 <= seed < 2**63 if listed else 1 <= seed <= _MOST_TRIALS
        ):
            raise InputError.at(at, f"must be a count or a list of seeds, not {quote(seed)}")
    return list(dict.fromkeys(seed for _, seed in seeds)) if listed else range(seeds[0][1])


def _metrics(sections: dict[str, Any]) -> Iterator[str]:
    for at, name in _items(sections, "metrics"):
        if _text(at, name) not in METRICS:
            raise InputError.at(at, unknown("metric", name, list(METRICS)))
        yield name


def _entries(sections: dict[str, Any], name: str, model: type[Model], main: str) -> list[_Entry]:
    """Each combination of an item's lists. An item that is only text is the field `main`."""
    entries: dict[str, _Entry] = {}
    known = [main, "name", *(field for field in model.model_fields if field not in (main, "seed"))]
    for at, item in _items(sections, name):
        given = _named({main: item} if isinstance(item, str) else item, at, known)
        title = _text((*at, "name"), given.pop("name")) if "name" in given else None
        lists = {field: value for field, value in given.items() if isinstance(value, list)}
        if math.prod(map(len, lists.values())) + len(entries) > _MOST_TRIALS:
            raise InputError.at(at, f"has more than {_MOST_TRIALS:,} combinations")
        for values in product(*lists.values()):
            flags = given | dict(zip(lists, values, strict=True))
            own = {main: _text((*at, main), flags.pop(main))} if main in flags else {}
            with _at(at):
                parsed = _parse(model, flags)
            flags = own | {field: getattr(parsed, field) for field in flags}
            axis = next((f for f in lists if type(flags[f]) in (int, float)), None)
            shown = [f for f in flags if f in lists or not title]
            family = _label(title, flags, [f for f in shown if f != axis], main)
            label = _label(title, flags, shown, main) or "default"
            if label in entries:
                raise InputError.at(at, f"{quote(label)} is given twice")
            entries[label] = _Entry(at, Choice(label, flags, family, axis))
    return list(entries.values())


def _parse(model: type[M], flags: dict[str, Any]) -> M:
    return model.parse(normalise(flags, model), strict=False)


def _label(title: str | None, flags: dict[str, Any], shown: list[str], main: str) -> str:
    values = {f: f"{flags[f]:.10g}" if isinstance(flags[f], float) else flags[f] for f in shown}
    words = (value if field == main else f"{field}={value}" for field, value in values.items())
    return " ".join(filter(None, (title, *words)))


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


def _settings(flags: dict[str, Any], demands: list[Demand]) -> dict[str, Any]:
    """Move a chain policy's name from `policy` to the setting that decides these demands."""
    for setting in sorted(set(map(deciding_setting, demands)) - flags.keys()):
        if flags.get("policy") in BATCH_POLICIES.get(setting, ()):
            return {setting if name == "policy" else name: value for name, value in flags.items()}
    return flags


def _sweep(sections: dict[str, Any]) -> Sweep:
    seeds, metrics, supplies = _seeds(sections), list(_metrics(sections)), Supplies()
    networks = [(at, _text(at, spec)) for at, spec in _items(sections, "networks")]
    workloads = _entries(sections, "workloads", Workload, "requests")
    policies = _entries(sections, "policies", Settings, "policy")
    given = _named(sections["settings"], ("settings",), list(Settings.model_fields))
    with _at(("settings",)):
        common = _parse(Settings, given).model_dump(exclude_unset=True)
    if (count := len(networks) * len(workloads) * len(policies) * len(seeds)) > _MOST_TRIALS:
        raise InputError.at((), f"it has {count:,} trials, and the limit is {_MOST_TRIALS:,}")
    grid, codes = [], dict[Flags, str]()
    for at, spec in networks:
        with _at(at):
            network, key = _network(spec, seeds[0], supplies)
        for at, workload in workloads:
            with _at(at), _on(spec):
                demands, requests = _requests(network, dict(workload.flags), supplies)
            cells = {}
            for at, policy in policies:
                flags = tuple(sorted((common | _settings(dict(policy.flags), demands)).items()))
                if flags not in codes:
                    with _at(at):
                        codes[flags] = add_policy(supplies, Settings.parse(dict(flags)))
                label = f"{policy.label} on {spec} under {workload.label}"
                cells[policy.label] = Study(key, requests, flags, codes[flags], label)
            grid.append((Place(spec, workload), cells))
    return Sweep(grid, seeds, metrics, supplies)


@contextmanager
def _on(network: str) -> Iterator[None]:
    try:
        yield
    except SluiceError as error:
        raise SluiceError(f"on {network}: {error}") from None
