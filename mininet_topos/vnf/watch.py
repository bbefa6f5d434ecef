"""Notice a process's end at once, and keep the last of what it wrote to stderr."""

import os
import select
import subprocess
import time
from collections.abc import Iterable

_KEPT_BYTES = 1000


class Watch:
    """Drains stderr while it waits, so that a talkative process neither blocks nor fills a disk."""

    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stderr
        self.tail = b""
        self._stderr = process.stderr.fileno()
        self._end = os.pidfd_open(process.pid)
        self._watched = {self._stderr, self._end}

    def follow(self, seconds: float | None = None) -> bool:
        """Wait for the end, or for so many seconds. Return whether the process has ended."""
        deadline = None if seconds is None else time.monotonic() + seconds
        left_s = seconds
        while left_s is None or left_s > 0:
            ready = readable(self._watched, left_s)
            if self._stderr in ready:
                data = os.read(self._stderr, 65_536)
                self.tail = (self.tail + data)[-_KEPT_BYTES:]
                if not data:
                    self._watched.remove(self._stderr)
            if self._end in ready:
                return True
            left_s = None if deadline is None else deadline - time.monotonic()
        return False

    def close(self) -> None:
        """Stop watching."""
        os.close(self._end)


def readable(descriptors: Iterable[int], seconds: float | None) -> set[int]:
    """Wait for input or its end. Unlike `select.select`, this takes descriptors above 1023."""
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    return {ready for ready, _ in poll.poll(None if seconds is None else seconds * 1000)}
