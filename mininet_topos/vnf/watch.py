"""Notice a process's end at once, and read its output meanwhile so that it never blocks."""

import os
import select
import signal
import subprocess
import time
from collections.abc import Callable, Iterable
from typing import IO

from mininet_topos import pidfd

_KEPT_BYTES = 1000
_TICK_S = 0.25


class Timer:
    """Counts only the time in which the agent ran, so a stalled machine times nothing out."""

    def __init__(self, seconds: float) -> None:
        self._left_s, self._read_at = seconds, time.monotonic()

    def left_s(self) -> float:
        """What is left. A gap of over two ticks between two calls is taken for a stall."""
        now = time.monotonic()
        self._left_s -= min(now - self._read_at, 2 * _TICK_S)
        self._read_at = now
        return max(0, self._left_s)


class Watch:
    """A process and the pipe that it writes to. `copy` is given all that it writes."""

    def __init__(
        self,
        process: "subprocess.Popen[bytes]",
        pipe: IO[bytes] | None,
        copy: Callable[[bytes], None] = lambda data: None,
    ) -> None:
        assert pipe
        self.ended = False
        self._process, self._pipe, self._copy = process, pipe.fileno(), copy
        self._tail = b""
        self._end = pidfd.open_process(process.pid)
        self.descriptors = {self._pipe, self._end}

    @property
    def tail(self) -> str:
        """The last of what it wrote."""
        return self._tail.decode(errors="replace").strip()

    def fate(self) -> str:
        """How it ended, such as "exited with status 3"."""
        status = self._process.wait()
        if status >= 0:
            return f"exited with status {status}"
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"

    def take(self, ready: set[int]) -> None:
        """Deal with those of its `descriptors` that are ready."""
        if self._pipe in ready:
            data = os.read(self._pipe, 65_536)
            self._tail = (self._tail + data)[-_KEPT_BYTES:]
            self._copy(data)
            if not data:
                self.descriptors.remove(self._pipe)
        self.ended = self._end in ready

    def close(self) -> None:
        """Stop watching."""
        os.close(self._end)


def follow(watches: list[Watch], *timers: Timer) -> None:
    """Wait until one of the processes has ended, or one of the timers has run out."""
    while not any(watch.ended for watch in watches):
        wait_s = min(_TICK_S, *(timer.left_s() for timer in timers)) if timers else None
        ready = readable([d for watch in watches for d in watch.descriptors], wait_s)
        for watch in watches:
            watch.take(ready)
        if wait_s == 0:
            return


def readable(descriptors: Iterable[int], seconds: float | None) -> set[int]:
    """Wait for input or its end. Unlike `select.select`, this takes descriptors above 1023."""
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    return {ready for ready, _ in poll.poll(None if seconds is None else seconds * 1000)}
