"""Request files in CSV, .xlsx, JSON, JSON Lines or YAML, told apart by their content."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from netmodel.errors import InputError
from netmodel.fields import Model
from netmodel.files.columns import nested
from netmodel.files.document import load_yaml, unique_keys
from netmodel.files.frames import frame_in
from netmodel.files.matrix_formats import TABLE, has_times, matrix_format
from netmodel.files.repetita import DEMANDS, parse_demands
from netmodel.files.table import MOST_TITLE_LINES, csv_rows, recognised, records, separator_of
from netmodel.files.text import decode, notice, plain_spaces, read_bytes, reading, start_of
from netmodel.files.values import normalise
from netmodel.files.workbook import XLS_MAGIC, ZIP_MAGIC, sheet_rows

M = TypeVar("M", bound=Model)

_LIST_START = re.compile(r'\s*(\{\s*"requests"\s*:\s*)?\[\s*', re.IGNORECASE)
#: Past any comments, a list or the key `requests`.
_YAML = re.compile(
    r"(?:(?:[^\S\n]*#.*|---.*|%YAML.*|[^\S\n]*)\n)*+ *(?:-\s|requests *:)", re.IGNORECASE
)
_AS_MATRICES = "give it to `sluice simulate` or `sluice generate` as --matrices"
_COMMA = re.compile(r"\s*(,\s*)?")
_DECODER = json.JSONDecoder(object_pairs_hook=unique_keys)


def read_requests(path: Path | str, model: type[M]) -> list[tuple[int, M]]:
    """Every request in a file, with the line on which it starts.

    The first fault raises a `SluiceError` that names the file, the line and the field.
    """
    path = Path(path)
    with reading(path):
        if path.is_dir():
            raise ValueError(f"this is a folder; if it holds traffic matrices, {_AS_MATRICES}")
        return list(_compact(_requests(read_bytes(path), model)))


def holds_requests(start: bytes) -> bool:
    """Whether a file's first bytes are those of a workbook, a YAML list or REPETITA's demands."""
    text = start_of(start)
    return start.startswith((ZIP_MAGIC, XLS_MAGIC)) or bool(
        _YAML.match(text) or DEMANDS.match(text)
    )


def _requests(data: bytes, model: type[M]) -> Iterator[tuple[int, M]]:
    if data.startswith((ZIP_MAGIC, XLS_MAGIC)):
        return _checked(records(sheet_rows(data, model), model), model, shaped=True)
    is_json = re.match(rb"\s*[\[{]", data)  # which is UTF-8 by its specification
    text = plain_spaces(decode(data, None if is_json else "cp1252"))
    if DEMANDS.match(text):
        return _checked(parse_demands(text), model)
    if _YAML.match(text):
        return _checked(_from_yaml(text), model)
    if not re.match(r"\s*[\[{]", text):
        separator = separator_of(text, model)
        _point_to_matrices(start_of(data), separator, model)
        return _checked(records(csv_rows(text, separator), model), model, True, separator != ",")
    if start := _LIST_START.match(text):
        return _checked(_listed(text, start), model)
    if not _spans_lines(text):
        return _lines(text, model)
    line, value = _single(text)
    if frame := frame_in(value):
        table = [(line, cells) for cells in (frame[0], *frame[1])]
        return _checked(records(table, model), model, shaped=True)
    return _checked([(line, value)], model)


def _point_to_matrices(start: str, separator: str, model: type[Model]) -> None:
    """Refuse a file of traffic matrices. A table of them may be requests too, so gets a notice."""
    kind = matrix_format(start)
    if kind == TABLE:
        if has_times(start):
            notice(f"a request's time is its slot; if this is a series of matrices, {_AS_MATRICES}")
    elif kind:
        lines = start.split("\n")[:MOST_TITLE_LINES]
        has_header = any(recognised(line.split(separator), model) > 1 for line in lines)
        if not has_header:
            raise ValueError(f"this is {kind}, not requests; if it holds matrices, {_AS_MATRICES}")


def _from_yaml(text: str) -> Iterator[tuple[int, Any]]:
    items, lines = load_yaml(text)
    at: tuple[str, ...] = ()
    if isinstance(items, dict):
        items, at = next(iter(items.values())) or [] if len(items) == 1 else None, ("requests",)
    if not isinstance(items, list):
        line = lines.get(at, 1)
        raise ValueError(f"line {line}: requests: must be a list, and the only field in the file")
    return ((lines[(*at, i)], item) for i, item in enumerate(items))


def _compact(requests: Iterable[tuple[int, M]]) -> Iterator[tuple[int, M]]:
    """Save memory: requests with the same given fields share one set, safe as they are frozen."""
    shared: dict[frozenset[str], set[str]] = {}
    for line, request in requests:
        given = request.model_fields_set
        given = shared.setdefault(frozenset(given), given)
        object.__setattr__(request, "__pydantic_fields_set__", given)
        yield line, request


def _checked(
    items: Iterable[tuple[int, Any]],
    model: type[M],
    shaped: bool = False,
    point_groups: bool = False,
) -> Iterator[tuple[int, M]]:
    for line, data in items:
        try:
            yield (
                line,
                model.parse(
                    normalise(data if shaped else nested(data, model), model, (), point_groups)
                ),
            )
        except InputError as error:
            raise ValueError(f"line {line}: {error}") from None


def _lines(text: str, model: type[M]) -> Iterator[tuple[int, M]]:
    for line, content in enumerate(text.split("\n"), 1):
        try:
            request = model.model_validate_json(content)
        except ValidationError:
            pass
        else:
            # pydantic lets a key repeat, which leaves more colons than fields.
            spare = content.count(":") - len(request.__pydantic_fields_set__)
            if not spare or spare == _nested_fields(request):
                yield line, request
                continue
        if content.strip():  # the slow path accepts more spellings, and gives better errors
            yield from _checked([_single(content, line)], model)


def _nested_fields(request: Model) -> int:
    values = (getattr(request, name) for name in request.__pydantic_fields_set__)
    return sum(len(getattr(value, "__pydantic_fields_set__", ())) for value in values)


def _spans_lines(text: str) -> bool:
    """Whether `text` is one JSON value, or its first value goes on past its line."""
    first, _, rest = text.strip().partition("\n")
    with suppress(ValueError):
        json.loads(first)
        return bool(first) and not rest
    return bool(first)


def _single(text: str, first_line: int = 1) -> tuple[int, Any]:
    start = len(text) - len(text.lstrip())
    data, end = _value(text, start, first_line)
    if text[end:].strip():
        raise _malformed("unexpected text after the request", text, end, first_line)
    line = first_line + text.count("\n", 0, start)
    if isinstance(data, dict) and "requests" in data:
        raise ValueError(f"line {line}: requests: must be a list, and the only field in the file")
    return line, data


def _listed(text: str, start: re.Match[str]) -> Iterator[tuple[int, Any]]:
    """The items of a JSON list, one by one, since json.loads would lose their lines."""
    line, counted, at = 1, 0, start.end()
    more = not text.startswith("]", at)
    while more:
        line += text.count("\n", counted, at)
        counted = at
        data, at = _value(text, at)
        yield line, data
        gap = _COMMA.match(text, at)
        assert gap  # the pattern matches the empty text too
        at, more = gap.end(), bool(gap[1])
    closing = "]}" if start[1] else "]"
    if "".join(text[at:].split()) != closing:
        raise _malformed(f"expected a comma, or {closing} and the end of the file", text, at)


def _value(text: str, at: int, first_line: int = 1) -> tuple[Any, int]:
    try:
        return _DECODER.raw_decode(text, at)
    except json.JSONDecodeError as error:
        raise _malformed(error.msg, text, error.pos, first_line) from None
    except InputError as error:
        raise _malformed(str(error), text, at, first_line) from None
    except RecursionError:
        raise _malformed("nested too deeply", text, at, first_line) from None
    except ValueError:
        raise _malformed("a number is too long", text, at, first_line) from None


def _malformed(message: str, text: str, at: int, first_line: int = 1) -> ValueError:
    line, column = first_line + text.count("\n", 0, at), at - text.rfind("\n", 0, at)
    return ValueError(f"line {line}: not valid JSON at column {column}: {message}")
