"""Tells other tables of names and numbers from an edge list that has no header."""

import re

from netmodel.errors import quote
from netmodel.files.table import Row

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COUNT = re.compile(r"[0-9]{1,11}")
_MOST_COLUMNS = 10


def check_only_edges(rows: list[Row]) -> None:
    """Raise `ValueError`, naming a line, unless every row can only be an edge."""
    if len(rows) < 2:
        return
    for test in _matrix, _counts, _ragged, _fractions, _nodes:
        if found := test(rows):
            line, what = found
            raise ValueError(
                f"line {line}: {what}, so this is not read as an edge list; keep only the links,"
                " one on each line, under a header such as source,target"
            )


def _matrix(rows: list[Row]) -> tuple[int, str] | None:
    line, first = rows[0]
    if len(first) > _MOST_COLUMNS:
        return line, f"it has {len(first):,} columns, as a matrix has"
    square = len(rows) > 2 and all(len(cells) == len(rows) for _, cells in rows)
    if square and all(_NUMBER.fullmatch(cell) for _, cells in rows for cell in cells):
        diagonal = {float(cells[i]) for i, (_, cells) in enumerate(rows)}
        if len(rows) > 5 or diagonal == {0}:
            return line, "it begins a square matrix"
    return None


def _counts(rows: list[Row]) -> tuple[int, str] | None:
    """Many formats begin with the numbers of their nodes and of their links."""
    line, first = rows[0]
    if len(first) > 3 or not all(map(_COUNT.fullmatch, first)):
        return None
    rest = [cells for _, cells in rows[1:]]
    nodes, links = int(first[0]), int(first[-1])
    names = {name for cells in rest for name in cells[:2]}
    found = line, f"{quote(' '.join(first))} looks like the numbers of nodes and links"
    if len(rest) > 1 and all(len(cells) != len(first) for cells in rest):
        return found
    # The rows may be the links, their two directions, or the nodes and then the links.
    if len(rest) not in (links, 2 * links, nodes + links):
        return None
    if len(first) != len(rest[0]):
        return found
    if len(rest) > 5:
        return found if nodes >= len(names) else None
    # A short list may add up by chance, so it needs more evidence.
    return found if nodes == len(names) > 2 and first[0] not in names else None


def _ragged(rows: list[Row]) -> tuple[int, str] | None:
    widths: set[int] = set()
    for line, cells in rows:
        widths.add(len(cells))
        if len(widths) > 2:
            return line, "the lines differ in length, as lists of neighbours do"
    return None


def _fractions(rows: list[Row]) -> tuple[int, str] | None:
    """Names such as 1.1 and 1.2 recur. Coordinates and amounts hardly do."""
    names = [(line, name) for line, cells in rows for name in cells[:2]]
    odd = [(line, name) for line, name in names if _NUMBER.fullmatch(name) and float(name) % 1]
    if odd and len({name for _, name in odd}) > 0.9 * len(odd):
        return odd[0][0], f"{quote(odd[0][1])} is an amount rather than a name"
    return None


def _nodes(rows: list[Row]) -> tuple[int, str] | None:
    """A table of nodes gives each name once, with numbers. Links among those names may follow."""
    listed: dict[str, str] = {}
    for _, cells in rows:
        if len(cells) < 3 or cells[0] in listed or not _NUMBER.fullmatch(cells[1]):
            break
        listed[cells[0]] = cells[1]
    # If most of the second column are among those names, the rows are edges after all.
    naming_others = sum(second in listed for second in listed.values())
    if len(listed) < 2 or 2 * naming_others > len(listed):
        return None
    links = [cells for _, cells in rows[len(listed) :]]
    named_in_words = not any(map(_NUMBER.fullmatch, listed))
    links_follow = len(links) > 1 and all(name in listed for cells in links for name in cells[:2])
    if named_in_words or links_follow:
        return rows[0][0], "it begins a table of nodes"
    return None
