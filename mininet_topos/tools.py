"""Runs the system programs that the lab depends on."""

import subprocess
import sys
from collections.abc import Sequence

from netmodel.errors import SluiceError


def run(argv: Sequence[str], stdin: str = "") -> None:
    """Run a program to its end, and raise `SluiceError` with its output if it fails."""
    result = subprocess.run(argv, input=stdin, capture_output=True, text=True, errors="replace")
    if result.returncode != 0:
        raise SluiceError(f"{argv[0]} failed: {(result.stderr or result.stdout).strip()}")


def warn(message: str) -> None:
    """Say how the lab differs from what was asked for."""
    print(message, file=sys.stderr)


def succeeds(argv: Sequence[str]) -> bool:
    """Whether a program exists and runs without error."""
    try:
        run(argv)
    except (SluiceError, FileNotFoundError):
        return False
    return True


def inside(pid: int, argv: Sequence[str]) -> list[str]:
    """A command line that runs `argv` in the namespaces of process `pid`."""
    return ["mnexec", "-a", str(pid), *argv]
