"""Graphs with an edge on each line: plain lists, Rocketfuel's weights, and REPETITA's files.

Each line is taken as an arc, so that a link which is listed both ways is one link.
"""

import ast
import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from netmodel.errors import quote
from netmodel.files.graph import Attributes, Edge, Graph, Node

_FIRST = {"source", "src", "from", "a", "u", "node1"}
_SECOND = {"target", "dst", "dest", "destination", "to", "b", "v", "node2"}
#: Where cells are apart by semicolons, 1.000 may be a thousand.
_THOUSAND = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_NUMBER = re.compile(r"[+-]?\.?\d")


def is_edge_list(text: str) -> bool:
    """Whether the text begins with a header or an edge. Two words alone could be anything."""
    rows = [] if text.lstrip().startswith(("[", "{")) else list(islice(_rows(text[:4096]), 2))
    if not rows or _ends_in(rows[0][1]):
        return bool(rows)
    sound = all(_attributes(cells, None) is not None for _, cells in rows)
    return sound and (len(rows) > 1 or any(map(_NUMBER.search, rows[0][1])))


def parse_edge_list(text: str) -> Graph:
    """Two names a line, then numbers or a dictionary. A header names the columns."""
    header, order, edges = None, list[int](), list[Edge]()
    for line, cells in _rows(text):
        if not edges and header is None and (ends := _ends_in(cells)):
            order = [*ends, *(i for i in range(len(cells)) if i not in ends)]
            header = [cells[i] for i in order[2:]]
            continue
        row = [cells[i] if i < len(cells) else "" for i in order] + cells[len(order) :]
        if (given := _attributes(row, header)) is None:
            form = "numbers" if header is None else f"{len(order)} columns in all"
            raise ValueError(
                f"line {line}: expected two names and {form}: {quote(' '.join(cells))}"
            )
        edges.append(Edge(row[0], row[1], given, directed=True))
    names = dict.fromkeys(end for edge in edges for end in (edge.source, edge.target))
    return Graph([Node(name, {}) for name in names], edges)


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    separator = None
    for number, whole in enumerate(text.split("\n"), 1):
        if not (line := whole.strip(" ")).strip() or line[0] in "#%":
            continue
        if separator is None and re.fullmatch("sep=.", line):
            separator = line[-1]
            continue
        line, brace, rest = line.partition("{")
        if separator is None:  # Rocketfuel's names have commas, as in `Paris,+France12`
            marks = (mark for mark in "\t;," if mark in line and f"{mark}+" not in line)
            separator = next(marks, " ")
        if separator == " ":
            cells = line.partition(" #")[0].split()
        else:
            line = line.rstrip(f"{separator} ") if brace else line
            try:
                cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
            except csv.Error as error:
                raise ValueError(f"line {number}: {error}") from None
        if separator == ";" and (cell := next(filter(_THOUSAND.fullmatch, cells), None)):
            advice = f"write {cell.replace('.', '')} or {cell}0"
            raise ValueError(f"line {number}: {quote(cell)} is ambiguous; {advice}")
        if any(cells):
            yield number, cells + [brace + rest] * bool(brace)


def _ends_in(cells: list[str]) -> tuple[int, int] | None:
    """The columns of an edge's ends, if this is a header. `a b` is more likely an edge."""
    words = [cell.lower() for cell in cells]
    if len("".join(words)) == 2 or not all(w[0].isalpha() for w in words if w):
        return None
    first, second = ([i for i, w in enumerate(words) if w in end] for end in (_FIRST, _SECOND))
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


def parse_repetita(text: str) -> Graph:
    """The tables NODES and EDGES, each under a header. Edges give their ends by number."""
    tables: dict[str, list[Attributes]] = {"NODES": [], "EDGES": []}
    section, header, promised = "NODES", list[str](), {}
    for line, cells in enumerate(map(str.split, text.split("\n")), 1):
        if not cells or cells[0].startswith("#"):
            continue
        if cells[0] in tables and len(cells) <= 2:
            section, header = cells[0], []
            promised[section] = line, cells[1:]
        elif not header:
            header = cells
            if section == "EDGES" and not {"src", "dest"} <= set(header):
                raise ValueError(f"line {line}: expected label src dest weight bw delay")
        elif len(cells) != len(header):
            raise ValueError(f"line {line}: expected {' '.join(header)}")
        else:
            tables[section].append(dict(zip(header, cells, strict=True)))
    for section, (line, count) in promised.items():
        if count not in ([], [found := str(len(tables[section]))]):
            raise ValueError(f"line {line}: {section} says {quote(count[0])}, and has {found}")
    nodes = [Node(str(i), given) for i, given in enumerate(tables["NODES"])]
    edges = [Edge(given["src"], given["dest"], given, directed=True) for given in tables["EDGES"]]
    return Graph(nodes, edges, units={"bw": "kbit/s", "delay": "us"})
