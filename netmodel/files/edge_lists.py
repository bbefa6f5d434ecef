"""Graphs with an edge on each line: plain lists, and Rocketfuel's weights.

Each line is taken as an arc, so that a link which is listed both ways is one link.
"""

import ast
import csv
import re
from contextlib import suppress
from typing import NamedTuple

from netmodel.errors import quote
from netmodel.files.graph import Attributes, Edge, Graph, Node
from netmodel.files.lookalikes import check_only_edges
from netmodel.files.table import MOST_TITLE_LINES, Row
from netmodel.files.text import notice
from netmodel.files.values import either_way

_OF_NODE = r"[ _-]?(node|switch|router)?[ _-]?(id|name)?"
_FIRST = re.compile(rf"(source|src|from){_OF_NODE}|a|u|node[ _-]?[1a]", re.IGNORECASE)
_SECOND = re.compile(
    rf"(target|dst|dest|destination|to){_OF_NODE}|b|v|node[ _-]?[2b]", re.IGNORECASE
)
#: In a semicolon-separated file, 1.000 may mean a thousand.
_THOUSAND = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_NUMBER = re.compile(r"[+-]?\.?\d")
_START = 4096


class _Table(NamedTuple):
    separator: str
    #: The lines above the header.
    titles: list[int]
    header: list[str]
    rows: list[Row]


def is_edge_list(text: str) -> bool:
    """Whether the text begins with a header or an edge. Two words alone could be anything."""
    if text.lstrip().startswith(("[", "{")):
        return False
    _, _, header, rows = _table(text[:_START])
    if header or not rows:
        return bool(header)
    sound = all(_attributes(cells, None) is not None for _, cells in rows[:2])
    return sound and (len(rows) > 1 or any(map(_NUMBER.search, rows[0][1])))


def header_of(text: str) -> list[str]:
    """The names of an edge list's columns, if it has a header."""
    return _table(text[:_START]).header


def parse_edge_list(text: str) -> Graph:
    """Two names a line, then numbers or a dictionary. A header names the columns."""
    separator, titles, header, rows = _table(text)
    for line in titles:
        notice(f"line {line} is skipped as a title")
    if len(rows) > 1 and [cells[0] for _, cells in rows] in (header[1:], header):
        raise ValueError("this is an adjacency matrix; list a link on each line, as source,target")
    if not header:
        check_only_edges(rows)
    ends = _ends_in(header)
    order = [*ends, *(i for i in range(len(header)) if i not in ends)] if ends else []
    columns = [header[i] for i in order[2:]] if ends else None
    if header and not ends:
        notice(f"{quote(' '.join(header))} is skipped as a header, since the nodes are numbers")
    edges = []
    for line, cells in rows:
        if separator == ";" and (cell := next(filter(_THOUSAND.fullmatch, cells), None)):
            raise ValueError(f"line {line}: {quote(cell)} is ambiguous; {either_way(cell, True)}")
        filled = order[: len(cells) + 2]  # a short row has nothing in any later column
        row = [cells[i] if i < len(cells) else "" for i in filled] + cells[len(order) :]
        if (given := _attributes(row, columns)) is None:
            form = "numbers" if columns is None else f"{len(order)} columns in all"
            raise ValueError(
                f"line {line}: expected two names and {form}: {quote(' '.join(cells))}"
            )
        edges.append(Edge(row[0], row[1], given, directed=True))
    names = dict.fromkeys(end for edge in edges for end in (edge.source, edge.target))
    return Graph([Node(name, {}) for name in names], edges)


def _table(text: str) -> _Table:
    lines = [
        (number, line)
        for number, whole in enumerate(text.split("\n"), 1)
        if (line := whole.strip(" ")).strip(",;").strip() and line[0] not in "#%"
    ]
    stated = lines.pop(0)[1][-1] if lines and re.fullmatch("sep=.", lines[0][1]) else None
    for i, (number, line) in enumerate(lines[:MOST_TITLE_LINES]):
        separator = stated or _separator(line)
        ends = _ends_in(header := _cells(number, line, separator))
        # Further down, `from` and `to` that are not side by side are more likely prose.
        if ends and (i == 0 or abs(ends[0] - ends[1]) == 1):
            rows = [row for row in _rows(lines, separator) if row[1] != header]
            # Two cells like `node1 node2` are an edge, not a header, if another row names either.
            if len(header) > 2 or not any(end in header for _, cells in rows for end in cells):
                titles = [title for title, _ in lines[:i]]
                return _Table(separator, titles, header, [r for r in rows if r[0] > number])
    separator = stated or _separator(lines[0][1] if lines else "")
    rows = _rows(lines, separator)
    worded = len(rows) > 2 and len(rows[0][1]) == 2 and not any(map(_NUMBER.match, rows[0][1]))
    if worded and all(end.isdigit() for _, cells in rows[1:] for end in cells[:2]):
        return _Table(separator, [], rows[0][1], rows[1:])
    return _Table(separator, [], [], rows)


def _separator(line: str) -> str:
    """Guess the separator. A comma may be part of a name, as in Rocketfuel's `Paris,+France12`."""
    line = line.partition("{")[0]
    marks = (mark for mark in "\t;," if mark in line and f"{mark}+" not in line)
    return next(marks, "|" if "|" in line and " " not in line.replace(" | ", "") else " ")


def _rows(lines: list[tuple[int, str]], separator: str) -> list[Row]:
    return [(n, cells) for n, line in lines if any(cells := _cells(n, line, separator))]


def _cells(number: int, line: str, separator: str) -> list[str]:
    line, brace, rest = line.partition("{")
    if separator == " ":
        cells = line.partition(" #")[0].split()
    else:
        line = line.rstrip(f"{separator} ") if brace else line
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
        except csv.Error as error:
            raise ValueError(f"line {number}: {error}") from None
    return cells + [brace + rest] * bool(brace)


def _ends_in(cells: list[str]) -> tuple[int, int] | None:
    """The columns of an edge's ends, if this is a header. `a b` is more likely an edge."""
    if len("".join(cells)) == 2 or not all(cell[0].isalpha() for cell in cells if cell):
        return None
    first, second = ([i for i, c in enumerate(cells) if e.fullmatch(c)] for e in (_FIRST, _SECOND))
    return (first[0], second[0]) if first and second else None


def _attributes(cells: list[str], header: list[str] | None) -> Attributes | None:
    if len(cells) < 2 or not all(cells[:2]):
        return None
    rest = cells[2:]
    if header is not None:
        return None if any(rest[len(header) :]) else dict(zip(header, rest, strict=False))
    if len(rest) == 1 and rest[0].startswith("{"):  # as networkx writes them
        with suppress(ValueError, SyntaxError, TypeError, AttributeError, MemoryError):
            return {str(name): str(value) for name, value in ast.literal_eval(rest[0]).items()}
    if not all(_NUMBER.match(cell) for cell in rest if cell):
        return None
    return {"weight" if i == 3 else f"column{i}": cell for i, cell in enumerate(rest, 3)}
