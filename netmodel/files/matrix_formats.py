"""The traffic matrices in one file, with the names that the file has for their nodes."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import chain, pairwise, product
from typing import Any

from netmodel.errors import quote, some_of
from netmodel.files import totem
from netmodel.files.columns import Column, column_for
from netmodel.files.graph import Traffic
from netmodel.files.graphml import parse_xml
from netmodel.files.repetita import DEMANDS, parse_demands
from netmodel.files.sndlib import parse_native, parse_sndlib_xml
from netmodel.files.table import csv_rows, separator_of
from netmodel.files.text import notice
from netmodel.files.values import normalise, scale_of
from netmodel.request import Request

#: A source, a destination and Mbit/s.
Entry = tuple[str, str, float]

SNDLIB_XML, SNDLIB, TOTEM, REPETITA = "SNDlib's XML", "SNDlib's native format", "TOTEM", "REPETITA"
TABLE, NUMBERS = "a table of pairs", "lines of numbers"

_SIGNS = {
    TOTEM: re.compile(r"\A\s*<.*<IntraTM\b", re.DOTALL),
    SNDLIB_XML: re.compile(r"\A\s*<.*<(networkStructure|demands)\b", re.DOTALL),
    SNDLIB: re.compile(r"\A\s*(\?SNDlib|(META|NODES|DEMANDS) *\()"),
    REPETITA: DEMANDS,
}
_GAP = re.compile(r"\s*[,;]\s*|\s+")
_TIME = re.compile(r"t|(date_?)?time(_?stamp|_?step|_s)?|date|slot|step|epoch|interval", re.I)
_AMOUNT = re.compile(r"(demand|traffic|value|volume)(?![a-z])", re.I)
_SNDLIB_UNIT = re.compile(r"\bunit\s*[=>]\s*(\w+)")
#: Zhang's Abilene files follow each measurement with four estimates of it.
_ZHANG_COLUMNS = 5
#: How many cells of a line show that it is numbers.
_TELLING_CELLS = 10
_MOST_MBPS = 1e18


def matrix_format(start: str) -> str | None:
    """The format of a file of matrices, by its first lines. None if it is no such file."""
    for name, sign in _SIGNS.items():
        if sign.match(start):
            return name
    lines = start.strip().split("\n", 2)[:2]
    if {"source", "destinations"} <= _header(start).keys():
        return TABLE
    # A header may come first, and a date and a time before the numbers.
    cells = _GAP.split(lines[-1].strip(" ,;"), _TELLING_CELLS)[:_TELLING_CELLS]
    numbers = cells[2:] if len(cells) > 4 else cells
    return NUMBERS if len(numbers) > 1 and all(map(_is_number, numbers)) else None


def has_times(text: str) -> bool:
    """Whether a table has a column of times, other than the `slot` that requests have too."""
    header = _header(text)
    if "time" not in header:
        return False
    _, title = header["time"]
    return title.lower() != "slot"


def parse_matrices(text: str, kind: str, switches: Sequence[str]) -> Iterable[Iterable[Entry]]:
    """Each matrix of a file. Bare numbers stand for `switches`, in that order."""
    if kind == TABLE:
        return _table(text)
    if kind == NUMBERS:
        return _numbers(text, switches)
    if kind == REPETITA:
        demands: list[Any] = [demand for _, demand in parse_demands(text)]
        return [[(d["source"], d["destinations"][0], d["mbps"]) for d in demands]]
    if kind == TOTEM:
        root = parse_xml(text)
        unit = totem.unit_in(root, "bandwidth") or _assumed("kbit/s")
        return [_scaled(totem.parse_traffic(root), unit)]
    graph = parse_native(text) if kind == SNDLIB else parse_sndlib_xml(parse_xml(text))
    stated = _SNDLIB_UNIT.search(text)
    unit = stated[1].replace("BITPERSEC", "bit/s") if stated else _assumed("Mbit/s")
    return [_scaled(graph.demands, unit)]


def _assumed(unit: str) -> str:
    notice(f"no unit is stated, so numbers are read as {unit}; --matrix-scale multiplies them")
    return unit


def _mbps_in(unit: str) -> float:
    if (scale := scale_of("mbps", unit)) is None:
        raise ValueError(f"the unit {quote(unit)} is not a rate, such as kbps or Mbit/s")
    return float(scale)


def _scaled(demands: Iterable[Traffic], unit: str) -> Iterator[Entry]:
    scale = _mbps_in(unit)
    for source, target, text in demands:
        try:
            yield source, target, _amount(text) * scale
        except ValueError as error:
            raise ValueError(f"demand from {quote(source)} to {quote(target)}: {error}") from None


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _amount(text: Any) -> float:
    try:
        amount = float(text)
    except ValueError:
        amount = math.nan
    if not 0 <= amount <= _MOST_MBPS:
        raise ValueError(f"traffic must be a number, 0 or more, not {quote(text)}")
    return amount


def _column(name: str) -> Column | None:
    return column_for(_AMOUNT.sub("rate", name, count=1), Request, tell=False)


def _header(text: str) -> dict[str, tuple[int, str]]:
    """The place and the title of each column that a table's first row names."""
    found: dict[str, tuple[int, str]] = {}
    with suppress(ValueError, StopIteration):
        _, titles = next(csv_rows(text[:4096], separator_of(text[:4096], Request)))
        for place, title in enumerate(map(str.strip, titles)):
            if _TIME.fullmatch(title):
                found.setdefault("time", (place, title))
            elif column := _column(title):
                found.setdefault(column.field, (place, title))
    return found


def _table(text: str) -> list[list[Entry]]:
    """A row for each time and pair."""
    separator, header = separator_of(text, Request), _header(text)
    rows = csv_rows(text, separator)
    line, titles = next(rows)
    if "mbps" not in header:
        raise ValueError(f"line {line}: expected a header such as time,source,destination,mbps")
    source, target, rate = (header[name][0] for name in ("source", "destinations", "mbps"))
    time = header["time"][0] if "time" in header else None
    if time is None:
        notice("no column is called time, so the table is one matrix")
    if unused := [quote(t) for i, t in enumerate(titles) if i not in (time, source, target, rate)]:
        notice(f"columns that are not used: {some_of(unused)}")
    column = _column(titles[rate].strip())
    unit = column.unit if column else ""
    if not unit and titles[rate].strip().lower() != "mbps":
        unit = _assumed("Mbit/s")
    scale = _mbps_in(unit or "Mbit/s")
    by_time: dict[str, list[Entry]] = defaultdict(list)
    for line, cells in rows:
        if cells == titles:  # files joined end to end
            continue
        try:
            if len(cells) != len(titles):
                raise ValueError(f"{len(cells)} cells for {len(titles)} columns")
            mbps = _rate(cells[rate].strip(), scale, point_groups=separator != ",")
            if time is not None and not cells[time].strip():
                raise ValueError("the time is missing")
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        entry = cells[source].strip(), cells[target].strip(), mbps
        by_time["" if time is None else cells[time].strip()].append(entry)
    return _in_order(by_time)


def _rate(cell: str, scale: float, point_groups: bool) -> float:
    """A cell in Mbit/s. It may have a decimal comma, or a unit of its own."""
    if _is_number(cell):
        return _amount(cell) * scale
    amount = _amount(normalise(cell, float, ("mbps",), point_groups))
    return amount * scale if cell[-1].isdigit() else amount


def _in_order(by_time: dict[str, list[Entry]]) -> list[list[Entry]]:
    by_moment: dict[float, list[Entry]] = defaultdict(list)
    try:
        for time, entries in by_time.items():
            by_moment[_moment(time)] += entries
    except ValueError:
        if len(by_time) > 1:
            notice("the times are neither numbers nor ISO dates, so they keep the file's order")
        return list(by_time.values())
    moments = sorted(by_moment)
    steps = [later - earlier for earlier, later in pairwise(moments)]
    if steps and max(steps) > 1.5 * min(steps):
        notice("the times are not evenly spaced, but each matrix lasts as long as the others")
    return [by_moment[moment] for moment in moments]


def _moment(time: str) -> float:
    if _is_number(time) and math.isfinite(float(time)):
        return float(time)
    moment = datetime.fromisoformat(time)
    return moment.timestamp() if moment.tzinfo else (moment - datetime.min).total_seconds()


def _numbers(text: str, switches: Sequence[str]) -> Iterator[list[Entry]]:
    """A matrix on each line, row after row; or one matrix, with a line for each row."""
    size, pairs = len(switches), list(product(switches, repeat=2))
    lines = [
        (number, line.strip())
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if not _is_number(_cells(lines[0][1])[-1]):
        header_line, _ = lines.pop(0)
        notice(f"line {header_line} is skipped as a header, and its names are not used")
    rows: Iterable[tuple[int, list[str]]] = ((number, _cells(line)) for number, line in lines)
    if len(lines) == size and all(len(_cells(line)) == size for _, line in lines):
        rows = [(lines[0][0], list(chain.from_iterable(cells for _, cells in rows)))]
    notice(f"rows are sources and columns are destinations, in the order {some_of(switches)}")
    _assumed("Mbit/s")
    width = 0
    for number, cells in rows:
        width = width or len(cells)
        try:
            if len(cells) != width:
                raise ValueError(f"it has {len(cells):,} numbers, and the first has {width:,}")
            amounts = list(map(_amount, _measured(cells, size)))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
        yield [(a, b, mbps) for (a, b), mbps in zip(pairs, amounts, strict=True)]


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";,\t" if mark in line), None)
    return line.rstrip(";,").split(separator)


def _measured(cells: list[str], size: int) -> list[str]:
    """The cells of a line that hold its matrix."""
    if len(cells) == size**2:
        return cells
    if len(cells) == size**2 + 1:
        notice("the first column is taken for a time, and the lines keep their order")
        return cells[1:]
    if len(cells) == _ZHANG_COLUMNS * size**2:
        notice("each pair has five numbers, as in Zhang's Abilene files, and the first is used")
        return cells[::_ZHANG_COLUMNS]
    raise ValueError(
        f"it has {len(cells):,} numbers, but a matrix of the network's {size:,} switches has"
        f" {size**2:,}; a table of pairs needs a header such as time,source,destination,mbps"
    )
