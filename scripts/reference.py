"""Writes the generated regions of the command and API references. `make docs` runs it.

Commands are read from their signatures rather than from the parser that typer builds of them,
whose classes change between versions. Whatever lies outside a region's markers is left alone.
"""

import inspect
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args
from unittest.mock import Mock

import typer
from pydantic import TypeAdapter
from typer.models import ArgumentInfo

from algorithms.settings import Settings
from netmodel.amendment import Amendment
from netmodel.conditions import Conditions
from netmodel.fields import Model
from netmodel.request import Match, Request
from netmodel.workloads import Workload
from ryu_apps.access import Access
from ryu_apps.config import Operation
from ryu_apps.rest.api import Api
from ryu_apps.rest.openapi import document
from sluice.cli import app
from sluice.cli.options import NETWORK_HELP

Json = dict[str, Any]

DOCS = Path(__file__).resolve().parents[1] / "docs"
#: The models that check a command's flags, and so know limits that typer does not.
_CHECKED_BY: dict[str, tuple[type[Model], ...]] = {
    "sluice up": (Settings, Operation, Access),
    "sluice controller": (Settings, Operation, Access),
    "sluice simulate": (Settings, Workload, Conditions),
    "sluice generate": (Workload,),
    "sluice request add": (Request, Match),
    "sluice request set": (Amendment,),
    "sluice availability": (Request,),
    "sluice trace": (Match,),
}
#: A flag that this many commands take is listed once, under `_COMMON`.
_MANY = 3
_COMMON = "Common"
_ANY_NETWORK = "A network, in [any form](files.md#ways-to-name-a-network)."


class Row(NamedTuple):
    """A flag, an argument, a parameter or a field."""

    name: str
    values: str
    default: str
    meaning: str


class Flag(NamedTuple):
    """A flag or an argument. `usage` is empty unless the synopsis shows it."""

    row: Row
    usage: str
    panel: str | None


class Command(NamedTuple):
    """A command, under the `panel` that `sluice --help` lists it in."""

    name: str
    panel: str
    summary: str
    flags: list[Flag]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table without its empty columns, or nothing if it has no rows."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    lines = zip(*((title, "---", *cells) for title, *cells in columns), strict=True)
    return "\n".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |" for line in lines
    )


def _link(text: str, heading: str | None = None) -> str:
    anchor = re.sub(r"[^\w -]", "", (heading or text).lower()).replace(" ", "-")
    return f"[{text}](#{anchor})"


def _prose(text: str | None) -> str:
    """A description on one line, with the flags that it names as code."""
    return re.sub(r"(?<![`\w])--[a-z][a-z-]*", r"`\g<0>`", " ".join((text or "").split()))


def _number(value: float) -> str:
    return f"{value:g}".replace("e+0", "e").replace("e+", "e") if value >= 1e9 else f"{value:,.10g}"


def _default(value: Any) -> str:
    if isinstance(value, str | Path):
        return f"`{value}`"
    if isinstance(value, bool):
        return "`true`" if value else ""
    return _number(value) if isinstance(value, int | float) else ""


def _range(schema: Json) -> str:
    words = {
        "minimum": "at least",
        "exclusiveMinimum": "over",
        "maximum": "up to",
        "exclusiveMaximum": "under",
    }
    if "minimum" in schema and "maximum" in schema:
        return f"{_number(schema['minimum'])} to {_number(schema['maximum'])}"
    return ", ".join(f"{word} {_number(schema[k])}" for k, word in words.items() if k in schema)


def _values(schema: Json) -> str:
    """What a JSON schema allows, in words."""
    if "$ref" in schema:
        return _link(schema["$ref"].rpartition("/")[2])
    if "anyOf" in schema:
        # Where null is the default, it only stands for leaving the field out.
        options = [s for s in schema["anyOf"] if s.get("type") != "null" or "default" not in schema]
        if any(option.get("format") == "date-time" for option in options):
            return "time"
        return " or ".join(map(_values, options))
    if choices := schema.get("enum", [schema["const"]] if "const" in schema else None):
        return ", ".join(f"`{choice}`" for choice in choices)
    kind = schema.get("type", "anything")
    if kind == "array":
        least, most = schema.get("minItems"), schema.get("maxItems")
        size = f"{least} to {most:,} " if least and most else f"up to {most:,} " if most else ""
        return f"list of {f'{most} ' if most and least == most else size}" + _plural(
            _values(schema.get("items", {}))
        )
    if isinstance(each := schema.get("additionalProperties"), dict):
        return f"map to {_values(each)}"
    if kind == "string" and "pattern" in schema:
        return "name"
    return ", ".join(filter(None, (kind, _range(schema))))


def _plural(values: str) -> str:
    return re.sub(r"^(list|string|name|number|integer)\b", r"\1s", values)


def _flag(parameter: inspect.Parameter, fields: Json) -> Flag:
    hint, *_, info = get_args(parameter.annotation)
    meaning = _ANY_NETWORK if info.help == NETWORK_HELP else _prose(info.help)
    required = parameter.default is parameter.empty
    field = fields.get(parameter.name, {})
    schema = field or {"default": None, **TypeAdapter(hint).json_schema()}
    limits = {"minimum": info.min, "maximum": info.max}
    values = _values(schema)
    if given := _range({key: limit for key, limit in limits.items() if limit is not None}):
        values += f", {given}"
    if not values.startswith(("`", "integer", "number")):
        values = ""
    if isinstance(info, ArgumentInfo):
        many = "..." if "list" in str(hint) else ""
        name = (info.metavar or parameter.name.upper() + many).strip("[]")
        usage = name if required else f"[{name}]"
        row = Row(f"`{name}`", "", "", meaning)
        return Flag(row, usage, None)
    # Inside Annotated, typer.Option keeps its first flag name in `default`.
    names = [n for n in (info.default, *(info.param_decls or ())) if isinstance(n, str)]
    names = names or [f"--{parameter.name.replace('_', '-')}"]
    if hint == bool | None:
        names.append(f"--no-{names[0][2:]}")
    elif not values and hint is not bool:
        values = info.metavar or ("FILE" if "Path" in str(hint) else "text")
    if required:
        default = "required"
    elif isinstance(info.show_default, str):
        default = info.show_default
    else:
        default = _default(field.get("default") if parameter.default is None else parameter.default)
    if info.envvar:
        meaning += f" Also read from `{info.envvar}`."
    row = Row(", ".join(f"`{name}`" for name in names), values, default, meaning)
    return Flag(row, f"{names[0]} {values}" if required else "", info.rich_help_panel)


def _commands(group: typer.Typer, prefix: str, panel: Any = None) -> Iterator[Command]:
    for inner in group.registered_groups:
        assert inner.typer_instance
        yield from _commands(inner.typer_instance, f"{prefix} {inner.name}", inner.rich_help_panel)
    for command in group.registered_commands:
        assert command.callback
        name = f"{prefix} {command.name or command.callback.__name__.replace('_', '-')}"
        fields = {
            field: schema
            for model in _CHECKED_BY.get(name, ())
            for field, schema in model.model_json_schema()["properties"].items()
        }
        flags = [_flag(p, fields) for p in inspect.signature(command.callback).parameters.values()]
        flags.sort(key=lambda flag: flag.row.name.startswith("`-"))
        summary = _prose(inspect.getdoc(command.callback))
        yield Command(name, str(panel or command.rich_help_panel), summary, flags)


def _also(homes: dict[Flag, str]) -> str:
    """A sentence that points to where a command's shared flags are listed."""
    parts = [
        f"the {_link(f'{h.lower()} flags')}" for h in dict.fromkeys(homes.values()) if h != _COMMON
    ]
    if common := [flag.row.name for flag, home in homes.items() if home == _COMMON]:
        parts.append(f"these {_link(f'{_COMMON.lower()} flags')}: {', '.join(common)}")
    if len(parts) > 1:
        parts[-2:] = [" and ".join(parts[-2:])]
    return f"It also takes {', '.join(parts)}." if parts else ""


def _command_blocks() -> Iterator[str]:
    order = [command.rich_help_panel for command in app.registered_commands]
    commands = sorted(_commands(app, "sluice"), key=lambda command: order.index(command.panel))
    panels = {c.panel: [d for d in commands if d.panel == c.panel] for c in commands}
    uses = Counter(flag for command in commands for flag in command.flags)
    homes = {
        flag: flag.panel or _COMMON
        for flag, count in uses.items()
        if flag.panel or (count >= _MANY and flag.row.name.startswith("`-"))
    }
    header = ("Argument", "Values", "Default", "Meaning")
    yield _table(
        ("Group", "Commands"),
        [
            (panel, ", ".join(_link(f"`{c.name.partition(' ')[2]}`", c.name) for c in listed))
            for panel, listed in panels.items()
        ],
    )
    for panel, listed in panels.items():
        yield f"## {panel}"
        for name, _, summary, flags in listed:
            yield f"### {name}"
            yield f"`{' '.join([name, *(flag.usage for flag in flags if flag.usage)])}`"
            yield summary
            yield _table(header, [flag.row for flag in flags if flag not in homes])
            yield _also({flag: homes[flag] for flag in flags if flag in homes})
    yield "## Shared flags"
    for home in dict.fromkeys(homes.values()):
        yield f"### {home} flags"
        yield _table(("Flag", *header[1:]), [flag.row for flag in homes if homes[flag] == home])


def _field(name: str, schema: Json, required: bool, description: str | None) -> Row:
    default = "required" if required else _default(schema.get("default"))
    return Row(f"`{name}`", _values(schema), default, _prose(description))


def _body(message: Json) -> str:
    """A link to the type of a call's or a reply's body, if it has a named one."""
    schemas = [media["schema"] for media in message.get("content", {}).values()]
    return ", ".join(_values(schema) for schema in schemas if "$ref" in schema)


def _statuses(responses: Iterable[tuple[str, Json]]) -> str:
    rows = [(status, _prose(reply["description"]), _body(reply)) for status, reply in responses]
    return _table(("Status", "Meaning", "Body"), rows)


def _route_blocks(spec: Json) -> Iterator[str]:
    operations = {
        f"{method.upper()} {path}": operation
        for path, methods in spec["paths"].items()
        for method, operation in methods.items()
    }

    def replies(operation: Json) -> list[tuple[str, Json]]:
        return list(operation["responses"].items())

    first, *others = (replies(o) for o in operations.values() if "requestBody" in o)
    common = [reply for reply in first if all(reply in other for other in others)]
    yield _table(
        ("Route", "Purpose"),
        [(_link(f"`{route}`"), _prose(o["summary"])) for route, o in operations.items()],
    )
    yield "Besides its own statuses, a route may answer with one of these:"
    yield _statuses(common)
    for route, operation in operations.items():
        yield f"### `{route}`"
        body = _body(operation.get("requestBody", {}))
        sentences = (operation["summary"] + ".", operation.get("description", ""))
        yield _prose(" ".join([*sentences, f"Its body is of type {body}." if body else ""]))
        yield _table(
            ("Parameter", "Values", "Default", "Meaning"),
            [
                _field(p["name"], p["schema"], p.get("required", False), p["description"])
                for p in operation["parameters"]
                if p["in"] == "query"
            ],
        )
        yield "\n".join(
            f"- **{status}**{f' ({_body(reply)})' if _body(reply) else ''}: "
            + _prose(reply["description"])
            for status, reply in replies(operation)
            if (status, reply) not in common
        )


def _type_blocks(spec: Json, sent: bool) -> Iterator[str]:
    """Request body types if `sent`, else reply types. Only the former refuse unknown fields."""
    schemas = list(spec["components"]["schemas"].items())
    if sent:  # the largest matter most
        schemas.sort(key=lambda named: -len(named[1].get("properties", ())))
    for name, schema in schemas:
        if (schema.get("additionalProperties") is False) != sent:
            continue
        required = schema.get("required", ())
        rows = []
        fields = schema.get("properties", {}).items()
        for key, field in sorted(fields, key=lambda named: named[0] not in required):
            row = _field(key, field, sent and key in required, field.get("description"))
            rows.append(row if sent or key in required else row._replace(name=f"{row.name}?"))
        tabled = [row for row in rows if sent or row.meaning]
        rest = ", ".join(f"{row.name} ({row.values})" for row in rows if row not in tabled)
        yield f"### {name}"
        yield _prose(schema.get("description"))
        yield _table(("Field", "Values", "Default", "Meaning"), tabled)
        if rest:
            yield f"{'Other fields' if tabled else 'Fields'}: {rest}."


def pages() -> dict[Path, str]:
    """Each reference page, with its regions as the code now gives them."""
    spec = document(Api(*(Mock() for _ in inspect.signature(Api).parameters)).routes())
    regions = {
        "commands.md": {"commands": _command_blocks()},
        "api.md": {
            "routes": _route_blocks(spec),
            "bodies": _type_blocks(spec, sent=True),
            "replies": _type_blocks(spec, sent=False),
        },
    }
    written = {}
    for page, named in regions.items():
        text = (DOCS / page).read_text(encoding="utf-8")
        for name, blocks in named.items():
            start, end = f"<!-- {name}: written by `make docs` -->", f"<!-- end of {name} -->"
            before, after = text[: text.index(start)], text[text.index(end) :]
            text = before + "\n\n".join([start, *filter(None, blocks), after])
        written[DOCS / page] = text
    return written


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
