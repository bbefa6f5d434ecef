"""A series of traffic matrices from a file, a folder or a pattern, between a network's switches."""

import glob
import gzip
import io
import os
import re
import stat
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import lru_cache
from pathlib import Path

from netmodel.demand import endpoints_of
from netmodel.errors import some_of, unknown
from netmodel.files.matrix_formats import Entry, matrix_format, parse_matrices
from netmodel.files.text import (
    MOST_BYTES,
    about,
    check_size,
    decode,
    notice,
    plain_spaces,
    read_bytes,
    reading,
    start_of,
)
from netmodel.matrices import Matrix, Pair, Series
from netmodel.network import Network

_UNKNOWN = (
    "no traffic matrices that Sluice reads: SNDlib (native or XML), TOTEM's XML, REPETITA's"
    " demands, a table headed time,source,destination,mbps, or a matrix on each line;"
    " unpack an archive first"
)
_GZIP = b"\x1f\x8b"
_NUMBER = re.compile(r"[0-9]{1,9}")


def matrix_files(spec: str) -> list[Path]:
    """The file that `spec` names, or those in its folder or of its pattern, in order of name."""
    if os.path.isdir(spec):  # noqa: PTH112 - Path's test raises on a name that is too long
        found = [path for path in Path(spec).iterdir() if not path.name.startswith(".")]
    elif os.path.exists(spec) or not glob.has_magic(spec):  # noqa: PTH110
        return [Path(spec)]
    else:
        found = list(map(Path, glob.glob(spec)))  # noqa: PTH207 - the pattern may be absolute
    return sorted(filter(Path.is_file, found), key=_natural)


def read_matrices(spec: str, network: Network) -> Series:
    """The series that `spec` names. It is parsed again only if its files have changed."""
    endpoints, aliases = endpoints_of(network.with_hosts())
    places = tuple((name, end.switch) for name, end in (aliases | endpoints).items())
    switches = [switch.name for switch in network.switches]
    if all(map(_NUMBER.fullmatch, switches)):  # an edge list gives them as its links come
        switches.sort(key=int)
    with reading(Path(spec)):
        files = tuple((path, _version(path)) for path in matrix_files(spec))
        return _read(files, tuple(switches), places)


def _natural(path: Path) -> list[str | int]:
    """A key by which tm2 comes before tm10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _version(path: Path) -> tuple[int, ...]:
    seen = path.stat()
    if not stat.S_ISREG(seen.st_mode):  # a pipe can be read only once
        return seen.st_dev, seen.st_ino
    return seen.st_dev, seen.st_ino, seen.st_size, seen.st_ctime_ns


@lru_cache(maxsize=2)
def _read(
    files: Sequence[tuple[Path, object]], switches: Sequence[str], places: Sequence[tuple[str, str]]
) -> Series:
    """Each file comes with its version, which only keeps the cache from giving an old series."""
    paths = [path for path, _ in files]
    numbers: dict[Pair, int] = {}
    matrices = [_packed(entries, numbers) for entries in _matrices_in(paths, switches)]
    switch_of = _switches_of({name for pair in numbers for name in pair}, switches, dict(places))
    pairs = [(switch_of[source], switch_of[target]) for source, target in numbers]
    if local := {number for number, (source, target) in enumerate(pairs) if source == target}:
        notice("traffic from a switch to itself is left out")
        matrices = [_without(local, matrix) for matrix in matrices]
    empty = sum(not matrix.pairs for matrix in matrices)
    if empty == len(matrices):
        raise ValueError("there is no traffic between two switches in it")
    if empty:
        notice(f"matrices with no traffic, in whose time nothing arrives: {empty:,}")
    return Series(pairs, matrices)


def _matrices_in(paths: Sequence[Path], switches: Sequence[str]) -> Iterator[list[Entry]]:
    """Every matrix of some files, which must have one format."""
    first_of: dict[str, str] = {}
    read: list[str] = []
    skipped: list[str] = []
    for path in paths:
        with about(path.name) if len(paths) > 1 else nullcontext():
            data = _unzipped(read_bytes(path))
            if (kind := matrix_format(start_of(data))) is None:
                skipped.append(path.name)
                continue
            first_of.setdefault(kind, path.name)
            for other, name in first_of.items():
                if other != kind:
                    raise ValueError(
                        f"it is {kind}, but {name} is {other}; choose files by a pattern,"
                        " such as 'folder/*.xml'"
                    )
            read.append(path.name)
            text = plain_spaces(decode(data, "cp1252"))
            for entries in parse_matrices(text, kind, switches):
                yield list(entries)  # read here, so that an error names this file
    if not read:
        raise ValueError(_UNKNOWN if paths else "there are no files")
    if skipped:
        notice(f"files that hold no matrix are skipped: {some_of(skipped)}")
    if len(read) > 1:
        notice(f"{len(read):,} files follow each other by name, from {read[0]} to {read[-1]}")


def _unzipped(data: bytes) -> bytes:
    if data.startswith(_GZIP):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ValueError("its gzip data is damaged or cut short") from None
        check_size(len(data), "unpacked, it")
    return b"" if data[257:262] == b"ustar" else data  # a tar file would pass for its first member


def _packed(entries: Iterable[Entry], numbers: dict[Pair, int]) -> Matrix:
    """A matrix of the entries with traffic. `numbers` gains the pairs that are new."""
    rates: dict[int, float] = defaultdict(float)
    for source, target, mbps in entries:
        if mbps:
            number = numbers.setdefault((source, target), len(numbers))
            if number in rates:
                notice("a pair that is in a matrix twice has the sum of its rates")
            rates[number] += mbps
    return Matrix(array("I", rates), array("d", rates.values()))


def _without(pairs: set[int], matrix: Matrix) -> Matrix:
    kept = {pair: mbps for pair, mbps in zip(*matrix, strict=True) if pair not in pairs}
    return Matrix(array("I", kept), array("d", kept.values()))


def _switches_of(
    names: set[str], switches: Sequence[str], places: dict[str, str]
) -> dict[str, str]:
    """The switch of each node: by its name, that of a host on it, or else its number."""
    strangers = sorted(names - places.keys())
    if not strangers:
        return places
    if not all(map(_NUMBER.fullmatch, names)):
        raise ValueError(unknown("switch or host", strangers[0], list(places)))
    lowest, highest = min(map(int, names)), max(map(int, names))
    first = min(lowest, 1)
    if highest - first >= len(switches):
        raise ValueError(
            f"its nodes are numbered up to {highest}, and the network has {len(switches)} switches"
        )
    notice(f"the nodes {first}, {first + 1}, ... are read as the switches {some_of(switches)}")
    return {name: switches[int(name) - first] for name in names}
