"""The agents of a lab's servers. Run as a program, this is one of them."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from mininet_topos.cabling import Cabling
from mininet_topos.folder import DESCRIPTION, read_description
from mininet_topos.ownership import create
from mininet_topos.vnf.agent import Agent
from mininet_topos.vnf.plumbing import in_network_of
from mininet_topos.vnf.service import Service
from netmodel.agents import lab_socket
from netmodel.errors import SluiceError
from netmodel.network import Network

_START_S = 100


@contextmanager
def socket_folder() -> Iterator[Path]:
    """A private folder. It is not in the state folder, whose path may be too long for a socket."""
    folder = Path(tempfile.mkdtemp(prefix="sluice-", dir="/tmp"))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def start_agents(
    network: Network, cabling: Cabling, pids: Mapping[str, int], folder: Path, sockets: Path
) -> list[Path]:
    """Start each server's agent, which ends with the lab. Gives the sockets once all listen."""
    described, log_path = folder / DESCRIPTION, folder / "agents.log"
    cables = {cable.b.node: cable for cable in cabling.cables}
    agents = []
    with create(log_path) as log:
        for index, server in enumerate(network.servers):
            cable = cables[server.name]
            orders = map(str, (described, index, cable.b.interface, cable.a.port, sockets))
            # Enter only the server's network namespace: its mount namespace hides /sys/fs/cgroup.
            argv = in_network_of(pids[server.name], [sys.executable, "-Pm", __name__, *orders])
            agents.append(
                subprocess.Popen(
                    argv, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
                )
            )
    deadline = time.monotonic() + _START_S
    for index, (server, agent) in enumerate(zip(network.servers, agents, strict=True)):
        while not lab_socket(sockets, index).exists():
            if agent.poll() is not None or time.monotonic() > deadline:
                raise SluiceError(f"the agent of {server.name} did not start; see {log_path}")
            time.sleep(0.01)
    return [lab_socket(sockets, index) for index in range(len(agents))]


def _main(described: str, index: str, uplink: str, port: str, sockets: str) -> None:
    read = partial(read_description, Path(described))
    network = read()
    path = lab_socket(Path(sockets), int(index))
    try:
        Service(path).run(Agent(network, network.servers[int(index)], uplink, int(port), read))
    finally:
        path.unlink(missing_ok=True)
        with suppress(OSError):  # the last agent to exit removes the folder, if the lab was killed
            path.parent.rmdir()


if __name__ == "__main__":
    _main(*sys.argv[1:])
