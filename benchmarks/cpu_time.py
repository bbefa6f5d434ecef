"""The CPU time of another process."""

import ctypes
import os
import time


def cpu_s(pid: int) -> float:
    """The user and system time of all its threads, also of those that have ended.

    It reads the process's own clock, since the ticks in /proc are too coarse for a short round.
    """
    clock = ctypes.c_int()
    error = ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock))
    if error:
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)
