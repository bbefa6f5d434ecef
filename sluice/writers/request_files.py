"""Write generated requests as a file that `read_requests` gives back exactly."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import yaml

from netmodel.demand import Demand
from netmodel.errors import SluiceError, quote
from netmodel.files.document import MOST_YAML_BYTES
from netmodel.files.table import unguarded
from netmodel.files.text import MOST_BYTES, plain_spaces
from netmodel.units import to_mbps, to_ms
from sluice.writers.spreadsheets import csv_field

_WORD = re.compile(r"\w[\w.-]*", re.ASCII)


def fields_of(demand: Demand) -> dict[str, Any]:
    """The request that resolves to a generated demand."""
    fields = {
        "id": demand.id,
        "slot": demand.slot,
        "slots": demand.slots,
        "source": demand.source.name or None,
        "destinations": [target.name for target in demand.targets] or None,
        "mbps": to_mbps(demand.kbps) or None,
        "max_delay_ms": to_ms(demand.max_delay_us) if demand.max_delay_us else None,
        "chain": [function.name for function in demand.chain] or None,
        "sharing": "shared" if demand.shared else None,
        "replicas": demand.replicas,
        "payment": demand.payment,
    }
    return {name: value for name, value in fields.items() if value is not None}


def as_json_lines(demands: Sequence[Demand]) -> Iterator[str]:
    """An object on each line."""
    return (json.dumps(fields_of(demand)) + "\n" for demand in demands)


def as_json(demands: Sequence[Demand]) -> Iterator[str]:
    """A list, with an object on each line."""
    yield "["
    for number, demand in enumerate(demands):
        yield (",\n" if number else "\n") + json.dumps(fields_of(demand))
    yield "\n]\n"


def as_yaml(demands: Sequence[Demand]) -> Iterator[str]:
    """A list, with a request on each line."""
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    for fields in map(fields_of, demands):
        yield "- " + yaml.dump(
            fields, Dumper=dumper, default_flow_style=True, sort_keys=False, width=10**6
        )


def as_csv(demands: Sequence[Demand]) -> Iterator[str]:
    """A table with a column for each field that some request has."""
    columns = list(dict.fromkeys(name for demand in demands for name in fields_of(demand)))
    yield ",".join(columns) + "\n"
    for fields in map(fields_of, demands):
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(_cell(fields.get(c, "")) for c in columns)
        yield line.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, list):
        return " ".join(value) if all(map(_WORD.fullmatch, value)) else _list_literal(value)
    if isinstance(value, str) and unguarded(plain_spaces(str(csv_field(value))).strip()) != value:
        raise SluiceError(f"CSV cannot keep the name {quote(value)} as it is; write .jsonl")
    return repr(value) if isinstance(value, float) and value % 1 else csv_field(value)


def _list_literal(names: list[str]) -> str:
    """A list as Python spells it, with escapes if a reader would tidy any of its characters."""
    text = repr(names)
    return text if plain_spaces(text) == text else ascii(names)


class Format(NamedTuple):
    """What writes a kind of file, and the size of the largest that can be read."""

    write: Callable[[Sequence[Demand]], Iterator[str]]
    most_bytes: int = MOST_BYTES


FORMATS = {
    ".jsonl": Format(as_json_lines),
    ".ndjson": Format(as_json_lines),
    ".json": Format(as_json),
    ".yaml": Format(as_yaml, MOST_YAML_BYTES),
    ".yml": Format(as_yaml, MOST_YAML_BYTES),
    ".csv": Format(as_csv),
}
