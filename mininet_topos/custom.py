"""Networks from Mininet's `--custom` scripts, and from its built-in shapes."""

import json
import subprocess
import sys
from pathlib import Path

from mininet_topos.from_topo import to_network
from netmodel.errors import shorten
from netmodel.files.measures import Hints
from netmodel.files.text import notice, reading
from netmodel.network import Network

SHAPES = ("linear", "minimal", "reversed", "single", "torus", "tree")

_RUNNER = Path(__file__).with_name("script_runner.py")
_TIMEOUT_S = 60


def read_script(path: Path, choice: str = "") -> Network:
    """Run a script, and read the topology that `choice` names as `mn --topo` would."""
    with reading(path):
        if path.exists() and not path.is_file():
            raise ValueError("not a regular file")
        path.open().close()  # so that a missing script is reported as any missing file is
        return _read(str(path), choice)


def read_shape(choice: str) -> Network:
    """One of `SHAPES` with its arguments, such as `tree,depth=2`."""
    with reading(Path(shorten(choice))):
        return _read("", choice)


def _read(script: str, choice: str) -> Network:
    # In a process of its own, a script can print, exit or change any global and do no harm.
    try:
        done = subprocess.run(
            [sys.executable, "-B", "-P", _RUNNER, script, choice],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            timeout=_TIMEOUT_S,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise ValueError(f"gave no topology within {_TIMEOUT_S} s") from None
    if not done.stdout:
        raise ValueError(f"Python ended with status {done.returncode}, and gave no topology")
    answer = json.loads(done.stdout)
    if "error" in answer:
        raise ValueError(answer["error"])
    if line := answer.get("stopped_at"):
        notice(f"line {line}: the script is stopped at Mininet(...), and the rest is not read")
    return Hints().applied_to(to_network(answer["switches"], answer["hosts"], answer["links"]))
