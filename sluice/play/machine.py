"""How hard the machine works, since a lab that lacks processor time drops frames by itself."""

import os
import time
from pathlib import Path


class Effort:
    """Measures from the moment that it is made."""

    def __init__(self, vswitchd_pid: int) -> None:
        self._pid, self._since = vswitchd_pid, time.monotonic()
        self._working, self._all = _machine_ticks()
        self._switching_s = _process_seconds(vswitchd_pid)

    def busy(self) -> float:
        """The share of all processors in use, or if it is more, Open vSwitch's share of one.

        Its userspace datapath forwards in a single thread.
        """
        working, ticks = _machine_ticks()
        machine = (working - self._working) / max(1, ticks - self._all)
        switching_s = _process_seconds(self._pid) - self._switching_s
        return min(1, max(machine, switching_s / (time.monotonic() - self._since)))


def _machine_ticks() -> tuple[int, int]:
    """The time for which the processors have worked, and their time in all."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split(maxsplit=9)[1:9]]
    idle = ticks[3] + ticks[4]
    return sum(ticks) - idle, sum(ticks)


def _process_seconds(pid: int) -> float:
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:  # the lab has stopped
        return 0
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
