"""CSV whose columns are a model's fields. What each column holds is read from the model."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple, get_origin

from netmodel.errors import quote, unknown
from netmodel.fields import Model
from netmodel.files.text import notice
from netmodel.files.values import field_name, field_types

_ITEM = re.compile(r"""(["'])(.+?)\1(?![^\s,;])|([^\s,;]+)""")
_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*(\n|$)', re.IGNORECASE)
_MOST_TITLE_LINES = 20


class _Column(NamedTuple):
    parents: tuple[str, ...]
    field: str
    is_list: bool


def separator_of(text: str, model: type[Model]) -> str:
    """The separator that a `sep=` line names, or else the one that reveals the most columns."""
    if stated := _SEPARATOR.match(text):
        return stated[1]
    top = text[:65_536].strip().split("\n")[:_MOST_TITLE_LINES]
    return max(",;\t|", key=lambda s: max(_recognised(row.split(s), model) for row in top))


def _recognised(cells: list[str], model: type[Model]) -> int:
    known = _known(model)
    return sum(field_name(cell.strip('" ')) in known for cell in cells)


def rows(text: str, model: type[Model], separator: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each row's first line, and its cells in the shape of `model`. Numbers are still text."""
    if stated := _SEPARATOR.match(text):
        text = "\n" + text[stated.end() :]
    records = _records(text, separator)
    titles: list[tuple[int, list[str]]] = []
    for line, header in islice(records, _MOST_TITLE_LINES):
        # A title fills a cell or two. A wider row could be a request, so is never skipped.
        if _recognised(header, model) > 1 or sum(bool(cell.strip()) for cell in header) > 2:
            break
        titles.append((line, header))
    else:
        if titles:
            _header(*titles[0], model)
            raise ValueError(f"line {titles[0][0]}: expected a header: source,destinations,mbps")
        return
    for title, _ in titles:
        notice(f"line {title} is skipped as a title")
    columns = _header(line, header, model)
    for line, cells in records:
        if cells == header:  # files joined end to end
            continue
        data: dict[str, Any] = {}
        for column, cell in zip(columns, cells, strict=False):
            if not (cell := cell.strip()):
                continue
            if column is None:
                raise ValueError(f"line {line}: {quote(cell)} is in a column that has no name")
            parents, field, is_list = column
            target = data
            for parent in parents:
                target = target.setdefault(parent, {})
            target[field] = _items(cell) if is_list else cell
            if field == "links":  # names in twos
                target[field] = [target[field][i : i + 2] for i in range(0, len(target[field]), 2)]
        if len(cells) > len(columns) and "".join(cells[len(columns) :]).strip():
            raise ValueError(
                f"line {line}: {len(cells)} cells for {len(columns)} columns;"
                " separate the items of a list with spaces, and quote a decimal comma"
            )
        yield line, data


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: not valid CSV: {error}") from None


def _items(cell: str) -> list[str]:
    return [quoted or bare for _, quoted, bare in _ITEM.findall(cell)]


def _known(model: type[Model]) -> dict[str, _Column]:
    known = {".".join((*c.parents, c.field)): c for c in _columns(model)}
    short = {
        "_".join((*c.parents, c.field)) if "avoid" in c.parents else c.field: c
        for c in known.values()
    }
    return short | known


def _header(line: int, names: list[str], model: type[Model]) -> list[_Column | None]:
    known = _known(model)
    columns: list[_Column | None] = []
    for name in map(field_name, names):
        if name and name not in known:
            raise ValueError(f"line {line}: {unknown('column', name, list(known))}")
        if name and known[name] in columns:
            raise ValueError(f"line {line}: two columns give {known[name].field}")
        columns.append(known.get(name))
    return columns


def _columns(model: type[Model], parents: tuple[str, ...] = ()) -> Iterator[_Column]:
    for name, kind in field_types(model).items():
        if isinstance(kind, type) and issubclass(kind, Model):
            yield from _columns(kind, (*parents, name))
        else:
            yield _Column(parents, name, get_origin(kind) is tuple)
