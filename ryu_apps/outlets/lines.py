"""A file that lines are added to, off the loop, and that may be rotated or run out of room."""

import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from netmodel.errors import SluiceError
from ryu_apps.core.loop import Future, Loop, Semaphore

log = logging.getLogger(__name__)

#: How long lines gather before a write, and how long a failed write waits to be tried again.
_GATHER_S, _RETRY_S = 0.05, 1.0
#: With this much waiting to be written, further lines are lost.
MOST_WAITING_BYTES = 32_000_000

InThread = Callable[..., Awaitable[Any]]


def check_writable(path: Path, flag: str) -> None:
    """Raise `SluiceError` unless the file can be opened. It is made if it is missing."""
    try:
        os.close(_open(path))
    except OSError as error:
        raise SluiceError(f"{flag}: cannot write to {path}: {error.strerror}") from None


def _open(path: Path) -> int:
    return os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o640)


def _append(path: Path, text: bytes) -> bool:
    """Add all of the text or none, and say whether it begins the file.

    A line that a crash has cut short is ended first.
    """
    file = _open(path)
    try:
        size = os.fstat(file).st_size
        if size and os.pread(file, 1, size - 1) != b"\n":
            text = b"\n" + text
        try:
            while text:
                text = text[os.write(file, text) :]
        except OSError:
            with suppress(OSError):
                os.ftruncate(file, size)
            raise
    finally:
        os.close(file)
    return not size


class Lines:
    """The file is opened by its name for each write, so rotating it needs no signal."""

    def __init__(
        self, path: Path, loop: Loop, in_thread: InThread, time: Callable[[], float]
    ) -> None:
        self._path, self._loop, self._in_thread, self._time = path, loop, in_thread, time
        self._waiting = bytearray()
        self._grown: Future[None] = Future()
        self._writing = Semaphore(1)
        self._failing = self._has_written = False
        #: Called when writing has gone on in a new file.
        self.on_rotated: Callable[[], object] = lambda: None
        #: How many lines have been lost, and how many of those the file has yet to be told of.
        self.lost = self._untold = 0
        loop.every(0, self._keep_up)

    def add(self, line: Mapping[str, Any]) -> None:
        """Have a line of JSON written soon."""
        if len(self._waiting) >= MOST_WAITING_BYTES:
            self.lost += 1
            self._untold += 1
            return
        self._waiting += to_json(line) + b"\n"
        self._grown.set(None)

    async def _keep_up(self) -> None:
        if not self._waiting:
            self._grown = Future()
            await self._grown
        await self._loop.sleep(_RETRY_S if self._failing else _GATHER_S)
        await self.flush()

    async def flush(self) -> None:
        """Write what is waiting, or keep it if that fails."""
        async with self._writing:
            text = bytes(self._waiting)
            if not text:
                return
            try:
                is_new = await self._in_thread(_append, self._path, text)
            except OSError as error:
                if not self._failing:
                    log.warning("cannot write to the record %s: %s", self._path, error.strerror)
                self._failing = True
                return
            del self._waiting[: len(text)]
            if is_new and self._has_written:
                self.on_rotated()
            self._failing, self._has_written = False, True
            if untold := self._untold:
                self._untold = 0
                self.add({"time": round(self._time(), 3), "kind": "lost", "lines": untold})
