"""A private Open vSwitch, with all its files in one folder."""

import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from mininet_topos.buffers import enlarge_buffers
from mininet_topos.cabling import Cabling, End
from mininet_topos.ownership import create
from mininet_topos.prerequisites import has_kernel_datapath, require_userspace_datapath
from mininet_topos.tools import run, succeeds, warn
from netmodel.agents import LAB_SERIAL
from netmodel.errors import SluiceError
from netmodel.network import SYSTEM_ENTRIES, Network

Datapath = Literal["auto", "kernel", "userspace"]

# Relative to OVS_RUNDIR, since a comma in a full path would be read as a list of servers.
_DATABASE = "unix:db.sock"
_VSCTL = ("ovs-vsctl", f"--db={_DATABASE}", "--retry", "--timeout=100")
_OFCTL = ("ovs-ofctl", "-OOpenFlow13", "--timeout=100")
_RUN_FILES = ("conf.db", ".conf.db.*", "db.sock", "*.ctl", "*.mgmt", "*.pid", "*.snoop")
_START_S = 30
_BRIDGES_PER_CALL = 50  # keeps the command line within the kernel's limit
#: Cannot clash with a switch's bridge, since no alias has a hyphen.
_TRIAL_BRIDGE = "kernel-trial"
#: A frame that hosts ignore: an unused MAC address, and the EtherType for local experiments.
_IDLE_FRAME = "020000000000" * 2 + "88b5"


def environment(folder: Path) -> dict[str, str]:
    """The variables that point Open vSwitch's programs at the instance in `folder`."""
    return {f"OVS_{kind}DIR": str(folder) for kind in ("RUN", "DB", "LOG", "SYSCONF")}


def remove_run_files(folder: Path) -> None:
    """Delete the database and sockets of an instance that has ended. Its logs stay."""
    for pattern in _RUN_FILES:
        for stale in folder.glob(pattern):
            stale.unlink(missing_ok=True)


class OpenVSwitch:
    """The two daemons, started on an empty database. `environment(folder)` must be in force."""

    def __init__(self, folder: Path, datapath: Datapath = "auto") -> None:
        self._folder = folder
        in_kernel = datapath != "userspace" and has_kernel_datapath()
        self.datapath = "kernel" if in_kernel else "userspace"
        if datapath == "kernel" and self.datapath != "kernel":
            raise _no_kernel_datapath("this kernel has no openvswitch module")
        remove_run_files(folder)
        run(["ovsdb-tool", "create"])
        self._server = self._start("ovsdb-server", f"--remote=p{_DATABASE}")
        deadline = time.monotonic() + _START_S
        while not (folder / "db.sock").exists():
            if self._server.poll() is not None or time.monotonic() > deadline:
                raise SluiceError(f"ovsdb-server did not start; see {folder}/ovsdb-server.log")
            time.sleep(0.01)
        run([*_VSCTL, "--no-wait", "init"])
        self._vswitchd = self._start("ovs-vswitchd", _DATABASE)
        self.vswitchd_pid = self._vswitchd.pid
        if self.datapath == "kernel" and (fault := self._try_kernel()):
            if datapath == "kernel":
                raise _no_kernel_datapath(fault)
            warn(f"The lab uses the userspace datapath, because {fault}.")
            self.datapath = "userspace"
        if self.datapath == "userspace":
            require_userspace_datapath()

    def _start(self, daemon: str, argument: str) -> "subprocess.Popen[bytes]":
        with create(self._folder / f"{daemon}.log") as log:
            return subprocess.Popen(
                [daemon, argument, "--pidfile", "-vsyslog:off", "-vconsole:info"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C at the prompt is not meant for it
            )

    def _try_kernel(self) -> str | None:
        """What is wrong with the kernel datapath, if anything. A module that loads may not work."""
        with suppress(SluiceError):  # from 3.6, ovs-vsctl fails if the bridge does not come up
            _configure(self._plain_bridge(_TRIAL_BRIDGE))
        fault = None
        if not self._is_up(_TRIAL_BRIDGE):
            fault = "cannot make a bridge"
        elif not succeeds(
            [*_OFCTL, "add-meter", _TRIAL_BRIDGE, "meter=1,kbps,band=type=drop,rate=1000"]
        ):
            fault = "has no meters"
        _configure([f"--if-exists del-br {_TRIAL_BRIDGE}"])
        return fault and f"the kernel datapath {fault} (see {self._folder}/ovs-vswitchd.log)"

    def add_bridges(
        self, network: Network, cabling: Cabling, targets: Sequence[str], description: str = ""
    ) -> None:
        """Make a bridge for each switch, with its ports, its table limit and its controllers."""
        bridges = {
            s.name: self._bridge(
                cabling.aliases[s.name], network.dpids[s.name], s.tcam, targets, description
            )
            for s in network.switches
        }
        for cable in cabling.cables:
            for end in (cable.a, cable.b):
                if end.node in bridges:
                    bridges[end.node] += _port(cabling.aliases[end.node], end, "qos=@qos")
        groups = list(bridges.values())
        for i in range(0, len(groups), _BRIDGES_PER_CALL):
            # Without linux-noop, Open vSwitch removes the qdiscs that shape the links.
            commands = ["--id=@qos create QoS type=linux-noop"]
            commands += [command for g in groups[i : i + _BRIDGES_PER_CALL] for command in g]
            _configure(commands)
        for switch in network.switches:
            if not self._is_up(cabling.aliases[switch.name]):
                raise self._failure(f"could not start switch {switch.name}")

    def add_fixed_bridge(self, name: str, ends: Sequence[End], flows: Sequence[str]) -> None:
        """Make a bridge that has these flows, and no controller."""
        _configure([*self._plain_bridge(name), *(c for end in ends for c in _port(name, end))])
        run([*_OFCTL, "add-flows", name, "-"], "\n".join(flows))

    def _is_up(self, bridge: str) -> bool:
        # Before 3.6, ovs-vsctl succeeds even when ovs-vswitchd could not make the bridge.
        return (self._folder / f"{bridge}.mgmt").exists()

    def _plain_bridge(self, name: str) -> list[str]:
        return [
            f"add-br {name}",
            f"set Bridge {name} fail_mode=secure protocols=OpenFlow10,OpenFlow13"
            f" datapath_type={'system' if self.datapath == 'kernel' else 'netdev'}",
        ]

    def _bridge(
        self, name: str, dpid: int, tcam: int, targets: Sequence[str], description: str
    ) -> list[str]:
        controllers = {f"@{name}-c{i}": target for i, target in enumerate(targets)}
        return [
            *(
                f'--id={row} create Controller target="{target}" max_backoff=1000'
                for row, target in controllers.items()
            ),
            f"--id=@{name}-table create Flow_Table flow_limit={tcam + SYSTEM_ENTRIES}"
            " overflow_policy=refuse",
            *self._plain_bridge(name),
            f"set Bridge {name}"
            f' other_config:datapath-id={dpid:016x} other_config:dp-desc="{description or name}"'
            f" other_config:dp-sn={LAB_SERIAL}"
            f" other_config:disable-in-band=true flow_tables:0=@{name}-table"
            f" controller=[{','.join(controllers)}]",
        ]

    def allow_long_queues(self, cabling: Cabling) -> None:
        """Keep one link's backlog from harming others, or raise `OSError`. Add all ports first."""
        if self.datapath == "userspace":
            # ovs-vswitchd opens its sending socket only when it first sends a frame.
            end = cabling.cables[0].a
            order = f"in_port=controller packet={_IDLE_FRAME} actions=output:{end.port}"
            run([*_OFCTL, "packet-out", cabling.aliases[end.node], order])
            enlarge_buffers(self.vswitchd_pid)

    def watch(self) -> None:
        """Block for as long as the switches run, then raise `SluiceError`."""
        self._vswitchd.wait()
        raise self._failure("has exited")

    def _failure(self, what: str) -> SluiceError:
        return SluiceError(f"ovs-vswitchd {what}; see {self._folder}/ovs-vswitchd.log")


def _no_kernel_datapath(fault: str) -> SluiceError:
    return SluiceError(f"--datapath kernel: {fault}; use --datapath userspace")


def _port(bridge: str, end: End, settings: str = "") -> list[str]:
    return [
        f"add-port {bridge} {end.interface} {settings}",
        f"set Interface {end.interface} ofport_request={end.port}",
    ]


def _configure(commands: Sequence[str]) -> None:
    run([*_VSCTL, *(word for command in commands for word in ("--", *command.split()))])
