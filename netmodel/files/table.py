"""Tables whose columns are a model's fields, and CSV as such a table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import islice
from typing import Any

from netmodel.errors import InputError, quote, unknown
from netmodel.fields import Model
from netmodel.files.columns import Column, column_for, columns_of
from netmodel.files.text import notice
from netmodel.files.values import field_name

MOST_TITLE_LINES = 20
_MOST_COLUMNS = 1000
_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*(\n|$)', re.IGNORECASE)
_GUARDED = re.compile(r"' *[=+@-]")
NO_HEADER = (
    "expected a header such as source,destinations,mbps; "
    "requests are read from CSV, .xlsx, JSON, JSON Lines and YAML"
)

#: A row's first line, and its cells.
Row = tuple[int, list[Any]]


def separator_of(text: str, model: type[Model]) -> str:
    """The separator that a `sep=` line names, or else the one that reveals the most columns."""
    if stated := _SEPARATOR.match(text):
        return stated[1]
    top = text[:65_536].strip().split("\n")[:MOST_TITLE_LINES]
    return max(",;\t|", key=lambda s: max(recognised(row.split(s), model) for row in top))


def recognised(cells: list[Any], model: type[Model]) -> int:
    """How many cells name a field."""
    return sum(bool(column_for(str(cell).strip('" '), model, tell=False)) for cell in cells)


def unguarded(cell: str) -> str:
    """A name without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return cell[1:] if _GUARDED.match(cell) else cell


def csv_rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty."""
    if stated := _SEPARATOR.match(text):
        text = "\n" + text[stated.end() :]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: not valid CSV: {error}") from None


def records(table: Iterable[Row], model: type[Model]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each row below the header, in the shape of `model`. Numbers may still be text."""
    rows = iter(table)
    if (found := _find_header(rows, model)) is None:
        return
    header, columns, unused = found[1], _columns(*found, model), Counter[str]()
    for line, cells in rows:
        if cells == header:  # files joined end to end
            continue
        data: dict[str, Any] = {}
        for number, cell in enumerate(cells):
            if (cell := cell.strip() if isinstance(cell, str) else cell) in ("", None):
                continue
            if number >= len(columns):
                raise ValueError(
                    f"line {line}: {len(cells)} cells for {len(columns)} columns;"
                    " separate the items of a list with spaces, and quote a decimal comma"
                )
            if column := columns[number]:
                if column.field == "source" and isinstance(cell, str):
                    cell = unguarded(cell)
                try:
                    column.put(data, cell)
                except InputError as error:
                    raise ValueError(f"line {line}: {error}") from None
            elif header[number].strip() or number == 0:
                unused[header[number].strip()] += 1
            else:
                raise ValueError(f"line {line}: {quote(cell)} is in a column that has no name")
        yield line, data
    for name, count in unused.items():
        which = f"the column {quote(name)}" if name else "the first column has no name, and"
        notice(f"{which} is not used ({count:,} {'cell' if count == 1 else 'cells'})")


def _find_header(rows: Iterator[Row], model: type[Model]) -> Row | None:
    titles: list[Row] = []
    for line, cells in islice(rows, MOST_TITLE_LINES):
        # A title fills a cell or two. A wider row could be a request, so is never skipped.
        if recognised(cells, model) > 1 or sum(bool(str(c).strip()) for c in cells) > 2:
            for title, _ in titles:
                notice(f"line {title} is skipped as a title")
            return line, cells
        titles.append((line, cells))
    if titles:
        _columns(*titles[0], model)
        raise ValueError(f"line {titles[0][0]}: {NO_HEADER}")
    return None


def _columns(line: int, names: list[str], model: type[Model]) -> list[Column | None]:
    """Each header's field, or None if it names none. A near miss is refused as a typo."""
    # A column such as `label` is often the user's own, rather than a typo for `labels`.
    known = [name for name in columns_of(model) if name != "labels"]
    columns: list[Column | None] = []
    fields: set[tuple[str, ...]] = set()
    named = sum(bool(name.strip()) for name in names)
    if named > _MOST_COLUMNS:
        raise ValueError(f"line {line}: {named:,} columns, and the limit is {_MOST_COLUMNS:,}")
    for name in names:
        column, spelled = column_for(name, model), field_name(name)
        if column is None and spelled and get_close_matches(spelled, known, n=1, cutoff=0.75):
            raise ValueError(f"line {line}: {unknown('column', spelled, known)}")
        if column:
            field = (*column.parents, column.field)
            if field in fields:
                raise ValueError(f"line {line}: two columns give {column.field}")
            fields.add(field)
        columns.append(column)
    if not any(columns):
        raise ValueError(f"line {line}: {NO_HEADER}")
    return columns
