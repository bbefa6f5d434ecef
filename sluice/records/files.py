"""Reads the files that `--record` writes, a line at a time."""

import codecs
import gzip
import heapq
import sys
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from io import BufferedReader
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import IO, Annotated, Any, NamedTuple, TypeVar, cast

from pydantic import BaseModel, Field, ValidationError
from pydantic_core import from_json

from netmodel.errors import InputError, SluiceError
from netmodel.files.text import notice

STDIN = Path("-")
#: The start of the year 9999, so that every period has an end.
LATEST = 253_370_764_800
Time = Annotated[float, Field(ge=0, le=LATEST)]

_MOST_LINE_BYTES = 256_000_000
_GZIP = b"\x1f"
#: How the controller's lines begin.
_STARTS = b'{"time":', b'{"number":'

M = TypeVar("M", bound=BaseModel)


class Line(NamedTuple):
    """One line of a record, and where it is."""

    time: float
    kind: str
    fields: dict[str, Any]
    text: bytes
    file: str
    number: int

    @property
    def place(self) -> str:
        """Its file and number, for a message."""
        return f"{self.file}: line {self.number}"

    def read(self, model: type[M]) -> M:
        """The fields that a reader needs. Raises `SluiceError` if they are wrong."""
        try:
            return model.model_validate(self.fields)
        except ValidationError as error:
            raise SluiceError(f"{self.place}: {InputError.from_validation(error)}") from None


def is_record(path: Path) -> bool:
    """Whether a file begins as a record does. A pipe is left unread, and is not taken for one."""
    try:
        return path != STDIN and path.is_file() and _first_line(path) is not None
    except SluiceError:
        return False


def read_record(path: Path) -> Generator[Line, None, None]:
    """A file's lines, whether or not it is compressed. `-` is the standard input.

    Lines that are cut short or lost each give one `notice`, at the end of the file.
    """
    name = "standard input" if path == STDIN else str(path)
    cut = first_cut = lost = first_lost = 0
    with _opened(path, name) as file:
        for number, text in enumerate(iter(partial(file.readline, _MOST_LINE_BYTES), b""), 1):
            if line := _parse(text.removeprefix(codecs.BOM_UTF8), name, number):
                if line.kind == "lost":
                    lost, first_lost = lost + line.read(_Lost).lines, first_lost or number
                yield line
            elif text.removeprefix(codecs.BOM_UTF8).strip():
                cut, first_cut = cut + 1, first_cut or number
    if cut:
        more = f", as are {cut - 1:,} more" if cut > 1 else ""
        notice(f"{name}: line {first_cut} is cut short and is passed over{more}")
    if lost:
        notice(
            f"{name}: line {first_lost}: the controller could not write {lost:,} of its lines,"
            " so some requests may be missing"
        )


def read_records(paths: Sequence[Path]) -> Iterator[Line]:
    """The lines of several files in order of time. One that is in two of them is given once."""
    if len(paths) == 1:
        yield from read_record(paths[0])
        return
    begun = filter(None, map(_begin, dict.fromkeys(paths)))
    files = sorted(begun, key=lambda file: file[0].time)
    time, seen = -1.0, set[bytes]()
    for line in heapq.merge(*(lines for _, lines in files), key=attrgetter("time")):
        if line.time != time:
            time, seen = line.time, set()
        if line.text not in seen:
            seen.add(line.text)
            yield line


class _Lost(BaseModel):
    lines: int


def _begin(path: Path) -> tuple[Line, Iterator[Line]] | None:
    """A file's first line, and all its lines. The file is not held open while it waits."""
    lines = read_record(path)
    if path != STDIN and path.is_file() and (first := _first_line(path)):
        number = first.number
        return first, chain([first], (line for line in lines if line.number > number))
    first = next(lines, None)
    return None if first is None else (first, chain([first], lines))


def _first_line(path: Path) -> Line | None:
    with closing(read_record(path)) as lines:
        return next(lines, None)


@contextmanager
def _opened(path: Path, name: str) -> Iterator[IO[bytes] | gzip.GzipFile]:
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if path == STDIN else stack.enter_context(path.open("rb"))
            compressed = cast("BufferedReader", file).peek(1).startswith(_GZIP)
            yield stack.enter_context(gzip.open(file)) if compressed else file
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise SluiceError(f"{name}: its gzip data is damaged or cut short") from None
    except OSError as error:
        raise SluiceError(f"{name}: {error.strerror}") from None


def _parse(text: bytes, file: str, number: int) -> Line | None:
    """None for a line that is blank or cut short."""
    try:
        fields = from_json(text, cache_strings="keys")
    except ValueError:
        start = text.strip(b"\0 \t\r\n")  # a loss of power may leave zeros
        if start.startswith(_STARTS) or any(whole.startswith(start) for whole in _STARTS):
            return None
        fields = None
    if isinstance(fields, dict):
        time, kind = fields.get("time"), fields.get("kind")
        if isinstance(kind, str) and isinstance(time, float | int) and 0 <= time <= LATEST:
            return Line(time, kind, fields, text, file, number)
    raise SluiceError(
        f"{file}: line {number}: expected a record of `--record`, in which each line is a JSON"
        " object with a `time` and a `kind`"
    )
