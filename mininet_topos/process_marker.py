"""Find and end a lab's processes by the token that each of them inherits."""

import os
import select
import signal
import time
from collections.abc import Collection
from contextlib import ExitStack, suppress
from pathlib import Path

from mininet_topos import pidfd

MARKER = "SLUICE_LAB"

_GRACE_S = 2
_KILL_S = 10
_MOST_ROUNDS = 10


def is_marked(pid: int, token: str) -> bool:
    """Whether a live process belongs to the lab with this token."""
    try:
        environment = Path(f"/proc/{pid}/environ").read_bytes()
    except OSError:
        return False
    return f"{MARKER}={token}".encode() in environment.split(b"\0")


def marked(token: str) -> set[int]:
    """Every live process of the lab with this token."""
    pids = (int(entry.name) for entry in Path("/proc").iterdir() if entry.name.isdigit())
    return {pid for pid in pids if is_marked(pid, token)}


def end_marked(token: str, spare: Collection[int] = ()) -> None:
    """End the lab's processes, other than this one and those to `spare`."""
    # Mininet's shells are interactive, so they ignore SIGTERM.
    _end(token, spare, (signal.SIGTERM, signal.SIGHUP, signal.SIGCONT), _GRACE_S)
    for _ in range(_MOST_ROUNDS):  # a process may fork between the search and the signal
        if not _end(token, spare, (signal.SIGKILL,), _KILL_S):
            return


def _end(token: str, spare: Collection[int], signals: Collection[int], wait_s: float) -> bool:
    """Signal the marked processes and wait for them to exit. Return whether there were any."""
    with ExitStack() as stack:
        handles = []
        for pid in marked(token) - {os.getpid(), *spare}:
            with suppress(ProcessLookupError):
                handle = pidfd.open_process(pid)
                stack.callback(os.close, handle)
                if is_marked(pid, token):
                    handles.append(handle)
                    for number in signals:
                        pidfd.send_signal(handle, number)
        deadline = time.monotonic() + wait_s
        for handle in handles:
            exited = select.poll()
            exited.register(handle, select.POLLIN)
            exited.poll(max(0, deadline - time.monotonic()) * 1000)
        return bool(handles)
