"""Run commands in, and cut the links of, a lab that another process runs."""

import os
from collections.abc import Sequence
from pathlib import Path

from mininet_topos import openvswitch
from mininet_topos.folder import LabFolder, Node
from mininet_topos.prerequisites import require_programs
from mininet_topos.process_marker import MARKER, is_marked
from mininet_topos.rootless import full_path, joining
from mininet_topos.tools import inside, run
from mininet_topos.vnf.plumbing import in_instance
from netmodel.errors import SluiceError, unknown


class RunningLab:
    """The lab that runs on a state folder. Nodes go by their names in the network file."""

    def __init__(self, state: Path) -> None:
        require_programs()
        folder = LabFolder(state)
        manifest = folder.read()
        if manifest is None or not folder.is_claimed():
            raise SluiceError(
                f"no lab is running in {state}; start one with `sluice up` or `sluice lab`,"
                " or give its --state"
            )
        if not manifest.nodes:
            raise SluiceError(f"the lab in {state} is still starting")
        if not _may_enter(manifest.vswitchd_pid):
            raise SluiceError(f"the lab in {state} is another user's: run this command with sudo")
        self._token = manifest.token
        self._nodes = manifest.nodes
        environment = {MARKER: manifest.token, **openvswitch.environment(folder.path)}
        environment["PATH"] = full_path()
        self._variables = [f"{name}={value}" for name, value in environment.items()]
        self.vswitchd_pid = manifest.vswitchd_pid
        #: The names of its hosts, switches and servers, and the sockets of the servers' agents.
        self.names, self.agents = list(manifest.nodes), manifest.agents
        self.why_no_chains = manifest.why_no_chains

    def command(self, node: str, argv: Sequence[str]) -> list[str]:
        """A command line that runs `argv` in a node's namespaces, and is killed with the lab."""
        pid = self._node(node).pid
        if not is_marked(pid, self._token):  # the pid may have been reused by another process
            raise SluiceError(f"{node} is no longer running")
        return [*joining(pid), *inside(pid, ["env", *self._variables, *argv])]

    def instance_command(self, pid: int, argv: Sequence[str]) -> list[str]:
        """A command line that runs `argv` in the instance of process `pid`, in this folder."""
        if not is_marked(pid, self._token):
            raise SluiceError("the instance is no longer running")
        here = ["env", f"--chdir={Path.cwd()}", *self._variables, *argv]
        return [*joining(pid), *in_instance(pid, here)]

    def bridge(self, switch: str) -> str:
        """A switch's name in Open vSwitch."""
        switches = [name for name, node in self._nodes.items() if node.is_switch]
        if switch not in switches:
            raise SluiceError(unknown("switch", switch, switches))
        return self._nodes[switch].alias

    def interface(self, node: str, peer: str) -> str:
        """The first interface of `node` that leads to its neighbour `peer`."""
        return self.interfaces(node, peer)[0]

    def interfaces(self, node: str, peer: str) -> list[str]:
        """The interface of `node` on each cable to its neighbour `peer`, in the file's order."""
        near = self._node(node)
        self._node(peer)
        if peer not in near.interfaces:
            raise SluiceError(f"there is no link between {node} and {peer}")
        return [near.interfaces[peer], *near.parallel.get(peer, ())]

    def set_link(self, a: str, b: str, up: bool) -> None:
        """Cut or restore every cable between two neighbours."""
        for node, peer in ((a, b), (b, a)):
            interfaces = self.interfaces(node, peer)
            # A host only loses carrier: taking its interface down would delete its route.
            if self._nodes[node].is_switch:
                batch = (f"link set dev {name} {'up' if up else 'down'}\n" for name in interfaces)
                run(self.command(node, ["ip", "-batch", "-"]), "".join(batch))

    def _node(self, name: str) -> Node:
        if name not in self._nodes:
            raise SluiceError(unknown("host or switch", name, list(self._nodes)))
        return self._nodes[name]


def _may_enter(pid: int) -> bool:
    try:
        return os.geteuid() in (0, Path(f"/proc/{pid}").stat().st_uid)
    except OSError:  # the process has ended, and `command` will say so
        return True
