"""Networks from Mininet scripts, and from its built-in shapes."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from mininet_topos.from_topo import to_network
from netmodel.errors import shorten
from netmodel.files.measures import Hints
from netmodel.files.text import notice, reading
from netmodel.network import Network

SHAPES = ("linear", "minimal", "reversed", "single", "torus", "tree")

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
    answer = _run(script, choice, "__custom__")
    if answer.get("no_topo") and script and not choice:
        as_main = _run(script, choice, "__main__")
        if "error" not in as_main:
            notice("its main part is run too, with no program started and no file changed")
        if not as_main.get("no_topo"):  # otherwise the first error says more
            answer = as_main
    if "error" in answer:
        raise ValueError(answer["error"])
    if line := answer.get("stopped_at"):
        notice(f"line {line}: the script is stopped at Mininet(...), and the rest is not read")
    if failure := answer.get("failed"):
        notice(f"the rest is not read, since it needs a running network ({failure})")
    return Hints().applied_to(to_network(answer["switches"], answer["hosts"], answer["links"]))


def _run(script: str, choice: str, name: str) -> Any:
    # In a process of its own, a script can print, exit or change any global and do no harm.
    try:
        done = subprocess.run(
            [sys.executable, "-B", "-Pm", "mininet_topos.script_runner", script, choice, name],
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
    return json.loads(done.stdout)
