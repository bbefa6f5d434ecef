"""Divide a server's CPU among its instances by their MHz, with either version of cgroups."""

import os
import time
from contextlib import suppress
from pathlib import Path

_PREFIX = "sluice-agent-"
_MOST_WEIGHT = 10_000
_EMPTYING_S = 1


class CpuShares:
    """One agent's control group. Where none can be made, `folder` is None and nothing is shared."""

    def __init__(self, server_mhz: int, mounts: Path = Path("/proc/mounts")) -> None:
        self._server_mhz = max(server_mhz, 1)
        self.folder: Path | None = None
        self._weight_file = ""
        for line in mounts.read_text().splitlines():
            _, root, kind, options, *_ = line.split()
            with suppress(OSError):
                if kind == "cgroup" and "cpu" in options.split(","):
                    self._open(Path(root), "cpu.shares")
                elif kind == "cgroup2" and _delegates_cpu(Path(root)):
                    self._open(Path(root), "cpu.weight")
            if self.folder:
                break

    def _open(self, root: Path, weight_file: str) -> None:
        for other in root.glob(f"{_PREFIX}*"):  # a killed agent leaves its groups behind
            if not Path("/proc", other.name.removeprefix(_PREFIX)).exists():
                remove(other)
        folder = root / f"{_PREFIX}{os.getpid()}"
        folder.mkdir(exist_ok=True)
        if weight_file == "cpu.weight":
            (folder / "cgroup.subtree_control").write_text("+cpu")
        self.folder, self._weight_file = folder, weight_file

    def add(self, number: int, mhz: int) -> Path | None:
        """Make a group for an instance, if cgroups allow."""
        if self.folder is None:
            return None
        group = self.folder / str(number)
        weight = min(max(round(_MOST_WEIGHT * mhz / self._server_mhz), 2), _MOST_WEIGHT)
        try:
            group.mkdir(exist_ok=True)
            (group / self._weight_file).write_text(str(weight))
        except OSError:
            return None
        return group


def remove(group: Path | None) -> None:
    """Remove a group and those in it, giving killed processes a moment to leave."""
    if group is None:
        return
    for inner in group.glob("*/"):
        remove(inner)
    deadline = time.monotonic() + _EMPTYING_S
    while group.exists() and time.monotonic() < deadline:
        try:
            group.rmdir()
        except OSError:
            time.sleep(0.005)


def _delegates_cpu(root: Path) -> bool:
    return "cpu" in (root / "cgroup.subtree_control").read_text().split()
