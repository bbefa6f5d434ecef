"""CSV whose columns are a model's fields. What each column holds is read from the model."""

import csv
import io
import re
from collections.abc import Iterator
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from netmodel.errors import quote, unknown
from netmodel.fields import Model

_ITEM = re.compile(r"""(["'])(.+?)\1(?!\S)|(\S+)""")


class _Column(NamedTuple):
    parents: tuple[str, ...]
    field: str
    is_list: bool


def rows(text: str, model: type[Model]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each row's first line, and its cells in the shape of `model`. Numbers are still text."""
    records = _records(text)
    line, header = next(records, (1, []))
    columns = _header(line, [name.strip() for name in header], model)
    for line, cells in records:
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
        if len(cells) > len(columns) and "".join(cells[len(columns) :]).strip():
            raise ValueError(
                f"line {line}: {len(cells)} cells for {len(columns)} columns;"
                " separate the items of a list with spaces"
            )
        yield line, data


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: not valid CSV: {error}") from None


def _items(cell: str) -> list[str]:
    if '"' in cell or "'" in cell:
        return [quoted or bare for _, quoted, bare in _ITEM.findall(cell)]
    return cell.split()


def _header(line: int, names: list[str], model: type[Model]) -> list[_Column | None]:
    known = {".".join((*c.parents, c.field)): c for c in _columns(model)}
    known = {column.field: column for column in known.values()} | known
    columns: list[_Column | None] = []
    for name in names:
        if name and name not in known:
            raise ValueError(f"line {line}: {unknown('column', name, list(known))}")
        if name and known[name] in columns:
            raise ValueError(f"line {line}: two columns give {known[name].field}")
        columns.append(known.get(name))
    return columns


def _columns(model: type[Model], parents: tuple[str, ...] = ()) -> Iterator[_Column]:
    for name, field in model.model_fields.items():
        kind = _bare(field.annotation)
        if isinstance(kind, type) and issubclass(kind, Model):
            yield from _columns(kind, (*parents, name))
        else:
            yield _Column(parents, name, kind in (tuple, list, set, frozenset))


def _bare(annotation: Any) -> Any:
    """A type without its constraints, its `| None` and the type of its items."""
    origin = get_origin(annotation)
    if origin in (Annotated, Union, UnionType):
        return _bare(next(a for a in get_args(annotation) if a is not type(None)))
    return origin or annotation
