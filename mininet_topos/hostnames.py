"""Let the lab's hosts find each other by name."""

import re
from collections.abc import Mapping
from pathlib import Path

from mininet_topos.ownership import create
from mininet_topos.tools import inside, run

_HOSTS = Path("/etc/hosts")
_HOSTNAME = re.compile(r"\w[\w.-]*", re.ASCII)


def publish_names(
    addresses: Mapping[str, str], aliases: Mapping[str, str], pids: Mapping[str, int], folder: Path
) -> None:
    """Bind-mount an /etc/hosts with the lab's names in each host. The machine's is unchanged."""
    listing = folder / "hosts"
    with create(listing) as file:
        for host, address in addresses.items():
            names = filter(_HOSTNAME.fullmatch, dict.fromkeys((host, aliases[host])))
            file.write(f"{address} {' '.join(names)}\n".encode())
        file.write(_HOSTS.read_bytes())
    for host in addresses:
        run(inside(pids[host], ["mount", "--no-mtab", "--bind", str(listing), str(_HOSTS)]))
