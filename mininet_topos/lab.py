"""Run a lab in this process, from start-up to teardown."""

import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from types import FrameType
from typing import get_args

from mininet_topos import openvswitch, tagging
from mininet_topos.agents import socket_folder, start_agents
from mininet_topos.cabling import Cabling, wire
from mininet_topos.folder import LabFolder, Manifest, Node
from mininet_topos.hostnames import publish_names
from mininet_topos.namespace import unshare_network
from mininet_topos.nodes import IPV6_OFF, Nodes
from mininet_topos.open_files import limit_for_lab
from mininet_topos.openvswitch import Datapath, OpenVSwitch
from mininet_topos.prerequisites import require_chains, require_lab
from mininet_topos.process_marker import MARKER, end_marked
from mininet_topos.relay import Address, Relay
from mininet_topos.rootless import full_path, restart_as_root
from mininet_topos.shaping import MOST_OVERHEAD_BYTES, Shaper, kernel_can_delay
from mininet_topos.tools import run, warn
from netmodel.agents import LAB_DESCRIPTION
from netmodel.errors import SluiceError, unknown
from netmodel.network import Network


class _Stopped(BaseException):
    """A signal asked the lab to stop. Unlike KeyboardInterrupt, Mininet lets it through."""


class _Signals:
    """Turns SIGINT, SIGTERM and SIGHUP into `_Stopped`, until the teardown begins."""

    def __init__(self) -> None:
        self.tearing_down = False
        self.command_takes_interrupt: Callable[[], bool] = lambda: False
        signal.signal(signal.SIGINT, self._handle)
        signal.signal(signal.SIGTERM, self._handle)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # respect nohup
            signal.signal(signal.SIGHUP, self._handle)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if self.tearing_down:
            return
        if number == signal.SIGINT and self.command_takes_interrupt():
            raise KeyboardInterrupt
        raise _Stopped


def become_root(state: Path) -> None:
    """Unless this is root, start the program again as the root of a user namespace."""
    os.environ["PATH"] = full_path()
    if os.geteuid() == 0:
        return
    require_lab()
    folder = LabFolder(state)
    if folder.read():
        with folder.claim():  # ends a killed lab's processes, which the new root could not see
            pass
    restart_as_root()


def run_lab(
    network: Network,
    state: Path,
    controllers: Sequence[Address],
    on_ready: Callable[[str], None],
    prompt: bool = False,
    datapath: Datapath = "auto",
    overhead: int = 0,
) -> None:
    """Build the lab, pass `on_ready` a summary, and tear down on a signal or when the prompt ends.

    This takes over the process: its network namespace, environment, limits and signal handlers.
    Call `become_root` first.
    """
    require_lab(with_servers=bool(network.servers))
    if not network.switches:
        raise SluiceError("the network has no switches, so there is no lab to build")
    if datapath not in get_args(Datapath):
        raise SluiceError(unknown("datapath", datapath, get_args(Datapath)))
    if not 0 <= overhead <= MOST_OVERHEAD_BYTES:
        raise SluiceError(f"overhead must be 0 to {MOST_OVERHEAD_BYTES} bytes, not {overhead}")
    network = network.with_hosts()
    cabling = wire(network)
    limit_for_lab(
        len(cabling.aliases), len(cabling.cables), len(network.switches) * len(controllers)
    )
    folder = LabFolder(state)
    signals = _Signals()
    with suppress(_Stopped), ExitStack() as teardown:
        try:
            token = teardown.enter_context(folder.claim())
            os.environ.update({MARKER: token, **openvswitch.environment(folder.path)})
            relay = Relay(list(dict.fromkeys(controllers)))
            sockets = teardown.enter_context(socket_folder()) if network.servers else None
            teardown.callback(openvswitch.remove_run_files, folder.path)
            teardown.callback(_collect_children)
            teardown.callback(relay.stop)
            # The relay goes last, to finish the job if this process is killed meanwhile.
            teardown.callback(end_marked, token, spare=[relay.pid])

            _isolate()
            targets = relay.listen()
            switches = OpenVSwitch(folder.path, datapath)
            nodes = Nodes(network, cabling)
            try:
                publish_names(network.addresses, cabling.aliases, nodes.pids, folder.path)
            except (SluiceError, OSError) as error:
                warn(f"Hosts know each other by address only ({error}).")
            folder.describe(network)
            agents, why_no_chains = [], None
            if sockets:
                try:
                    require_chains()
                except SluiceError as error:
                    why_no_chains = str(error)
                    warn(f"This lab carries plain requests only, because {error}")
                agents = start_agents(network, cabling, nodes.pids, folder.path, sockets)
            description = f"{LAB_DESCRIPTION}{sockets}" if sockets else ""
            tagging.join(switches, cabling.cables)
            switches.add_bridges(network, cabling, targets, description)
            hosts = {host.name: nodes.pids[host.name] for host in network.hosts}
            shaper = _shaper(switches, cabling, overhead)
            shaper.shape(cabling.cables, hosts)
            manifest = Manifest(
                token=token,
                vswitchd_pid=switches.vswitchd_pid,
                nodes=_describe(network, cabling, nodes),
                agents=agents,
                why_no_chains=why_no_chains,
                shaper=shaper,
            )
            folder.write(manifest)
            on_ready(
                f"switches: {len(network.switches)}, links: {len(network.links)},"
                f" hosts: {len(network.hosts)}, datapath: {switches.datapath}"
            )
            if not prompt:
                switches.watch()
            if sys.stdin.isatty():
                signals.command_takes_interrupt = nodes.is_running_command
            nodes.prompt()
        finally:
            signals.tearing_down = True


def _isolate() -> None:
    """Move to a new network namespace, whose only way out is the relay."""
    try:
        unshare_network()
    except OSError as error:
        raise SluiceError(
            f"the lab cannot make a network namespace ({error.strerror});"
            " a container needs --privileged"
        ) from None
    run(["ip", "link", "set", "lo", "up"])
    run(["sh", "-c", IPV6_OFF])


def _shaper(switches: OpenVSwitch, cabling: Cabling, overhead: int) -> Shaper:
    with_delay = kernel_can_delay()
    if not with_delay and any(cable.delay_ms for cable in cabling.cables):
        warn("This kernel has no netem, so the lab's links add no delay.")
    try:
        switches.allow_long_queues(cabling)
    except OSError as error:
        warn(
            f"The buffers of ovs-vswitchd cannot be enlarged ({error.strerror}), so the lab's"
            " links have short queues, and drop bursts."
        )
        return Shaper(overhead, with_delay, short_queues=True)
    return Shaper(overhead, with_delay, short_queues=False)


def _describe(network: Network, cabling: Cabling, nodes: Nodes) -> dict[str, Node]:
    described = {
        name: Node(
            alias=alias, is_switch=name in network.dpids, pid=nodes.pids[name], interfaces={}
        )
        for name, alias in cabling.aliases.items()
    }
    for cable in cabling.cables:
        for near, far in ((cable.a, cable.b), (cable.b, cable.a)):
            node = described[near.node]
            if node.interfaces.setdefault(far.node, near.interface) != near.interface:
                node.parallel.setdefault(far.node, []).append(near.interface)
    return described


def _collect_children() -> None:
    """Leave no zombies: a container's first process may never collect them."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
