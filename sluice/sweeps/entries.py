"""The sections of a sweep file, with each list spread into its values. Nothing is loaded here."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

from algorithms.settings import BUILT_IN, Settings, parameter_value
from netmodel.errors import FieldProblem, InputError, Location, SluiceError, quote, unknown
from netmodel.fields import Model
from netmodel.files.values import field_name, normalise
from netmodel.workloads import Workload
from sluice.sweeps.cells import RunFlags
from sluice.sweeps.grid import PARAM, Choice

MOST_TRIALS = 1_000_000
#: Failures follow the trial's seed, as requests do.
RUN_FIELDS = [field for field in RunFlags.model_fields if field != "failure_seed"]
_WORKLOAD_FIELDS = [field for field in Workload.model_fields if field != "seed"]
_POLICY_FIELDS = [*Settings.model_fields, "param"]
_DEFAULTS: dict[str, Any] = {
    "networks": None,
    "workloads": {},
    "policies": "priced",
    "settings": {},
    "seeds": 5,
    "metrics": ["admitted", "acceptance", "carried_mbps", "mean_mbps"],
}

Sections = dict[str, Any]


class Written(NamedTuple):
    """A field's value or list of values, and where it stands."""

    at: Location
    value: Any


Fields = dict[str, Written]


class Entry(NamedTuple):
    """A workload or a policy, with where it stands, and where each of its fields does."""

    at: Location
    choice: Choice
    fields: Fields


@contextmanager
def within(at: Location, fields: Fields | None = None) -> Iterator[None]:
    """Locate any error in an item. One in its `fields` goes to where that is written."""

    def moved(problem: FieldProblem) -> FieldProblem:
        if fields and problem.location and (field := fields.get(str(problem.location[0]))):
            return FieldProblem(field.at + problem.location[1:], problem.message)
        return FieldProblem(at + problem.location, problem.message)

    try:
        yield
    except InputError as error:
        raise InputError(*map(moved, error.problems)) from None
    except SluiceError as error:
        raise InputError.at(at, str(error)) from None


def sections_of(data: Any) -> Sections:
    """The file's sections, with the defaults of those that it leaves out."""
    sections = _DEFAULTS | _named(data, (), list(_DEFAULTS))
    if sections["networks"] is None:
        raise InputError.at("networks", "is required")
    return sections


def seeds_of(sections: Sections) -> Sequence[int]:
    """The seeds, whether they are listed or counted."""
    seeds = [(at, normalise(seed, int, at)) for at, seed in _items(sections, "seeds")]
    listed = isinstance(sections["seeds"], list)
    allowed = range(2**63) if listed else range(1, MOST_TRIALS + 1)
    for at, seed in seeds:
        if type(seed) is not int or seed not in allowed:
            raise InputError.at(at, f"must be a count or a list of seeds, not {quote(seed)}")
    return list(dict.fromkeys(seed for _, seed in seeds)) if listed else range(seeds[0][1])


def names_in(sections: Sections, section: str, main: str) -> list[tuple[Location, str, str | None]]:
    """Each network or metric, with its `name` if it is written as `{main: ..., name: ...}`."""
    found: list[tuple[Location, str, str | None]] = []
    for at, item in _items(sections, section):
        if isinstance(item, dict) and main in item:
            given = _named(item, at, [main, "name"])
            texts = {field: _text((*at, field), value) for field, value in given.items()}
            found.append((at, texts[main], texts.get("name")))
        else:
            found.append((at, _text(at, item), None))
    return found


def common_fields(sections: Sections) -> Fields:
    """What `settings` has for all policies and all workloads."""
    return _fields(sections["settings"], ("settings",), [*_POLICY_FIELDS, *RUN_FIELDS])


def workloads_of(sections: Sections, common: Fields) -> list[Entry]:
    """Each workload, with the conditions of its run among its flags."""
    known = ["requests", "name", *_WORKLOAD_FIELDS, *RUN_FIELDS]
    shared = {field: written for field, written in common.items() if field in RUN_FIELDS}
    entries: dict[str, Entry] = {}
    for at, item in _items(sections, "workloads"):
        own = _fields({"requests": item} if isinstance(item, str) else item, at, known)
        _spread(entries, at, own, shared, "requests", _workload_flags)
    return list(entries.values())


def policies_of(sections: Sections, common: Fields) -> list[Entry]:
    """Each policy. The parameters in `settings` are only for those with code of the user's."""
    known = ["policy", "name", *(field for field in _POLICY_FIELDS if field != "policy")]
    shared = {field: written for field, written in common.items() if field not in RUN_FIELDS}
    flags_alone = {field: w for field, w in shared.items() if not field.startswith(PARAM)}
    entries: dict[str, Entry] = {}
    for at, item in _items(sections, "policies"):
        own = _fields({"policy": item} if isinstance(item, str) else item, at, known)
        names = [written.value for field, written in (shared | own).items() if field in BUILT_IN]
        is_users = any(":" in str(name) for name in names)
        _spread(entries, at, own, shared if is_users else flags_alone, "policy", _policy_flags)
    return list(entries.values())


def _named(data: Any, at: Location, known: Sequence[str]) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise InputError.at(at, f"must have named fields, such as {known[0]}")
    named = {field_name(key.lstrip("-")): value for key, value in data.items()}
    if len(named) < len(data) or {"param", "params"} <= named.keys():
        raise InputError.at(at, "has a field twice, in two spellings")
    for name, value in named.items():
        if name not in known:
            raise InputError.at((*at, name), unknown("field", name, known))
        if value is None or value == []:
            raise InputError.at((*at, name), "is empty")
    return named


def _items(sections: Sections, name: str) -> list[tuple[Location, Any]]:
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


def _fields(item: Any, at: Location, known: Sequence[str]) -> Fields:
    """An item's fields, among which each parameter counts as one."""
    fields: Fields = {}
    for field, value in _named(item, at, known).items():
        if field in ("param", "params"):
            fields |= _parameters((*at, field), value)
        else:
            fields[field] = Written((*at, field), value)
    return fields


def _parameters(at: Location, given: Any) -> Fields:
    if not isinstance(given, dict):
        raise InputError.at(at, f"must have named fields, as in {{k: [1, 2]}}, not {quote(given)}")
    for name, value in given.items():
        if not name.isidentifier():
            raise InputError.at((*at, name), "is not the name of a parameter")
        if value == []:
            raise InputError.at((*at, name), "is empty")
    return {PARAM + name: Written((*at, name), _typed(value)) for name, value in given.items()}


def _typed(value: Any) -> Any:
    """A parameter as `--param` reads it, or as YAML spells a truth value or a number."""
    if isinstance(value, list):
        return list(map(_typed, value))
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if not isinstance(value, str):
        return value
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    if re.fullmatch(r"[+-]?(\.\d+|\d+\.|inf)", value):
        return float(value)
    return parameter_value(value)


def _spread(
    entries: dict[str, Entry],
    at: Location,
    own: Fields,
    shared: Fields,
    main: str,
    parse: Callable[[dict[str, Any]], dict[str, Any]],
) -> None:
    """Add each combination of an item's lists to `entries`. The field `main` leads its label."""
    name = _text(*own.pop("name")) if "name" in own else None
    fields = own | {field: written for field, written in shared.items() if field not in own}
    given = {field: fields[field].value for field in sorted(fields, key=lambda f: f != main)}
    lists = {field: value for field, value in given.items() if isinstance(value, list)}
    if math.prod(map(len, lists.values())) + len(entries) > MOST_TRIALS:
        raise InputError.at(at, f"has more than {MOST_TRIALS:,} combinations")
    with within(at, fields):
        combinations = [
            parse(given | dict(zip(lists, values, strict=True)))
            for values in product(*lists.values())
        ]
    numeric = (f for f in lists if all(type(flags[f]) in (int, float) for flags in combinations))
    axis = next(numeric, None)
    stated = [field for field in given if field in own or field in lists]
    shown = [field for field in stated if field in lists or not name]
    for flags in combinations:
        label = _label(name, flags, shown, main) or "default"
        family = _label(name, flags, [field for field in shown if field != axis], main)
        if label in entries:
            raise InputError.at(at, f"{quote(label)} is given twice")
        entries[label] = Entry(at, Choice(label, family, axis, flags, stated, shown, name), fields)


def _workload_flags(given: dict[str, Any]) -> dict[str, Any]:
    files = {f: _text((f,), given[f]) for f in ("requests", "events") if f in given}
    run = {field: value for field, value in given.items() if field in RUN_FIELDS}
    workload = {field: value for field, value in given.items() if field in _WORKLOAD_FIELDS}
    run.pop("events", None)
    return given | _parsed(Workload, workload) | _parsed(RunFlags, run) | files


def _policy_flags(given: dict[str, Any]) -> dict[str, Any]:
    # Which setting a bare name is for depends on the workload, so it is checked later.
    bare = {"policy": _text(("policy",), given["policy"])} if "policy" in given else {}
    flags = {f: value for f, value in given.items() if f not in bare and not f.startswith(PARAM)}
    return given | _parsed(Settings, flags)


def _parsed(model: type[Model], flags: dict[str, Any]) -> dict[str, Any]:
    parsed = model.parse(normalise(flags, model), strict=False)
    return {field: getattr(parsed, field) for field in flags}


def _label(name: str | None, flags: Mapping[str, Any], shown: list[str], main: str) -> str:
    words = [
        flags[field] if field == main else f"{field.removeprefix(PARAM)}={spelled(flags[field])}"
        for field in shown
    ]
    return " ".join(filter(None, (name, *words)))


def spelled(value: Any) -> str:
    """A flag's value, as a label has it."""
    if isinstance(value, tuple):
        return ",".join(map(spelled, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
