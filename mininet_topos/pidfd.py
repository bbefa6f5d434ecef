"""Handles on processes, by their system calls, since many builds of Python do not wrap those.

A handle stays with its process, so a reused pid is never taken for it.
"""

import ctypes
import os

#: The same on every architecture but Alpha.
_SEND_SIGNAL, _OPEN, _GETFD = 424, 434, 438


def open_process(pid: int) -> int:
    """A descriptor that becomes readable when the process ends (Linux 5.3)."""
    return _call(_OPEN, pid, 0)


def send_signal(process: int, number: int) -> None:
    """Signal the process that a handle is open on."""
    _call(_SEND_SIGNAL, process, number, 0, 0)


def copy_descriptor(process: int, descriptor: int) -> int:
    """A copy of one of its descriptors (Linux 5.6)."""
    return _call(_GETFD, process, descriptor, 0)


def _call(*arguments: int) -> int:
    result: int = ctypes.CDLL(None, use_errno=True).syscall(*map(ctypes.c_long, arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
