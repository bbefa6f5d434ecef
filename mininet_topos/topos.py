"""Any NETWORK in your own Mininet: `mn --custom mininet_topos/topos.py --topo sluice,geant`.

`mn` runs this file on the system's Python, which may be old and has none of Sluice's dependencies.
`mn` then copies this file's globals over its own, so no name here may clash with one of `mn`'s.
"""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mininet.node import Host
from mininet.topo import Topo


class _ChecksummingHost(Host):
    """A host that fills in its own checksums, because the userspace datapath does not."""

    def config(self, **options: Any) -> Any:
        result = super().config(**options)
        self.cmd(f"ethtool -K {self.defaultIntf()} tx off")
        return result


def _sluice_topo(*args: object, **options: object) -> Any:
    """The Topo of a NETWORK, given whole or as the arguments that `mn` splits it into."""
    spec = ",".join([*map(str, args), *(f"{name}={value}" for name, value in options.items())])
    layout = _layout(spec)
    if not shutil.which("ethtool"):
        layout["notices"].append("without ethtool, the userspace datapath loses TCP and UDP")
    for message in layout["notices"]:
        print(f"sluice: {message}", file=sys.stderr)
    topo = Topo()
    for switch in layout["switches"]:
        topo.addSwitch(**switch)
    for host in layout["hosts"]:
        topo.addHost(cls=_ChecksummingHost, **host)
    for link in layout["links"]:
        topo.addLink(**link)
    return topo


def _layout(spec: str) -> Any:
    if __name__ == "mininet_topos.topos" and _is_sluices_python():
        from mininet_topos.topo_calls import layout

        return layout(spec)
    # From here on a failure is an exit, since `mn` answers an exception by killing processes
    # and deleting every bridge on the machine.
    if not spec:
        sys.exit("sluice: name a network, as in --topo sluice,geant")
    python = _find_python()
    path = os.pathsep.join(filter(None, [str(_SLUICE_ROOT), os.environ.get("PYTHONPATH")]))
    try:
        done = subprocess.run(
            [python, "-P", "-m", "mininet_topos.topo_calls", spec],
            env={**os.environ, "PYTHONPATH": path},
            stdout=subprocess.PIPE,
            check=False,
        )
    except OSError as error:
        sys.exit(f"sluice: cannot run {python}: {error.strerror}")
    if done.returncode:
        sys.exit(1)  # it has said why
    return json.loads(done.stdout)


def _is_sluices_python() -> bool:
    return find_spec("topohub") is not None  # a dependency that no distribution packages


def _find_python() -> str:
    checkout = _SLUICE_ROOT / ".venv/bin/python"
    # A wheel is in PREFIX/lib/python3.N/site-packages.
    installed = _SLUICE_ROOT.parent.parent.parent / "bin" / _SLUICE_ROOT.parent.name
    if checkout.exists():
        return str(checkout)
    if installed.name.startswith("python") and installed.exists():
        return str(installed)
    if _is_sluices_python():
        return sys.executable
    sys.exit(
        f"sluice: found no Python with Sluice for {_SLUICE_ROOT}; run `make setup` in the checkout,"
        " or give --custom the mininet_topos/topos.py of an installed Sluice"
    )


# `mn` sets no __file__, but it compiles this file under its name.
_SLUICE_ROOT = Path(_layout.__code__.co_filename).resolve().parent.parent

topos = {"sluice": _sluice_topo}
