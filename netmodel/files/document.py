"""YAML and JSON as plain data, with the line of every field."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import yaml

from netmodel.errors import InputError, Location, quote
from netmodel.fields import Model
from netmodel.files.text import check_size, plain_spaces, read_text
from netmodel.files.values import field_name, normalise

M = TypeVar("M", bound=Model)
Lines = dict[Location, int]

_MOST_ALIASED = 200_000
#: Unquoted, 16 such digits are a decimal number. In quotes, they may be a dpid in hex.
_LONG_NUMBER = re.compile(r"[1-9][0-9]{15}")
#: The YAML parser needs memory of some hundred times the text's size.
MOST_YAML_BYTES = 50 * 10**6


def read_document(path: Path, model: type[M]) -> M:
    """A YAML or JSON file as a model. Call it while `reading` the file.

    A field that is left blank is the empty text, so that the model can tell it from a `null`.
    """
    text = plain_spaces(read_text(path))
    if path.suffix.lower() == ".json":
        return from_json(load_json(text), text, model)
    return from_yaml(text, model, blank="")


def from_yaml(text: str, model: type[M], blank: str | None = None) -> M:
    """A YAML text as a model."""
    data, lines = load_yaml(text, blank)
    return _checked(data, model, lambda: lines)


def from_json(data: Any, text: str, model: type[M]) -> M:
    """The value of a JSON text as a model. The text is read again only to locate a fault."""
    return _checked(data, model, lambda: json_lines(text))


def _checked(data: Any, model: type[M], lines: Callable[[], Lines]) -> M:
    try:
        return model.parse(normalise(data, model))
    except InputError as error:
        raise located(error, lines()) from None


def load_yaml(text: str, blank: str | None = None) -> tuple[Any, Lines]:
    """The data, and each field's line. `blank` stands in wherever no value is written.

    Scalars stay text, because only the model knows whether `NO` or `010` is a name.
    """
    check_size(len(text), most=MOST_YAML_BYTES, of="YAML; JSON may be larger")
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = str(error.problem)
        if "'\\t'" in cause:
            cause = "a tab; use spaces"
        elif error.context_mark:
            cause += f" ({error.context} on line {error.context_mark.line + 1})"
        raise ValueError(f"line {line}: not valid YAML: {cause}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(f"line {line}: not valid YAML: a control character") from None
    lines: Lines = {}
    budget = len(text) + _MOST_ALIASED

    def plain(node: yaml.Node, at: Location) -> Any:
        nonlocal budget
        line = lines.setdefault(at, node.start_mark.line + 1)
        if (budget := budget - 1) < 0 or len(at) > 32:
            raise ValueError(f"line {line}: nested too deeply, or its aliases expand too far")
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, (*at, i)) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode):
            if node.style is None and _LONG_NUMBER.fullmatch(node.value):
                return int(node.value)
            if not node.tag.endswith(":null"):
                return node.value
            return None if node.value else blank
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise ValueError(f"line {line}: a key must be a name")
            if key.value in own:
                raise ValueError(f"line {line}: {quote(key.value)} is given twice")
            lines[(*at, field_name(key.value))] = line
            own[key.value] = plain(value, (*at, field_name(key.value)))
        bases = own.pop("<<", [])
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise ValueError(f"line {lines[(*at, '<<')]}: << must refer to named fields")
            merged = base | merged
        return merged | own

    return (plain(root, ()) if root else None), lines


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object, unless a repeated key would hide a value."""
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            raise InputError.at((), f"{quote(key)} is given twice")
        data[key] = value
    return data


def load_json(text: str) -> Any:
    """The value that `text` holds."""
    try:
        return json.loads(text, object_pairs_hook=unique_keys)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        load_yaml(text.replace("\t", " "))  # finds the repeat too, and knows its line
        raise


def json_lines(text: str) -> Lines:
    """The line of each field of a JSON text. The YAML parser finds them, once tabs are replaced."""
    with suppress(ValueError):
        return load_yaml(text.replace("\t", " "))[1]
    return {}


def located(error: InputError, lines: Lines) -> ValueError:
    """An error that gives each problem's line, or else that of the nearest enclosing field."""

    def line(location: Location) -> int:
        at = tuple(field_name(p) if isinstance(p, str) else p for p in location)
        return next((lines[at[:n]] for n in range(len(at), -1, -1) if at[:n] in lines), 1)

    return ValueError("; ".join(f"line {line(p.location)}: {p}" for p in error.problems))
