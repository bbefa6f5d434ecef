"""A private Open vSwitch, with all its files in one folder."""

import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from mininet_topos.tools import run, succeeds
from mininet_topos.wiring import Wiring
from netmodel.errors import SluiceError
from netmodel.network import SYSTEM_ENTRIES, Network

# Relative to OVS_RUNDIR, since a comma in a full path would be read as a list of servers.
_DATABASE = "unix:db.sock"
_VSCTL = ("ovs-vsctl", f"--db={_DATABASE}", "--retry", "--timeout=100")
_RUN_FILES = ("conf.db", ".conf.db.*", "db.sock", "*.ctl", "*.mgmt", "*.pid", "*.snoop")
_START_S = 30
_BRIDGES_PER_CALL = 50  # keeps the command line within the kernel's limit


def environment(folder: Path) -> dict[str, str]:
    """The variables that point Open vSwitch's programs at the instance in `folder`."""
    return {f"OVS_{kind}DIR": str(folder) for kind in ("RUN", "DB", "LOG", "SYSCONF")}


class OpenVSwitch:
    """The two daemons, started on an empty database. `environment(folder)` must be in force."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        has_module = Path("/sys/module/openvswitch").exists() or succeeds(
            ["modprobe", "openvswitch"]
        )
        self.datapath = "kernel" if has_module else "userspace"
        for pattern in _RUN_FILES:
            for stale in folder.glob(pattern):
                stale.unlink()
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

    def _start(self, daemon: str, argument: str) -> "subprocess.Popen[bytes]":
        with (self._folder / f"{daemon}.log").open("wb") as log:
            return subprocess.Popen(
                [daemon, argument, "--pidfile", "-vsyslog:off", "-vconsole:info"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C at the prompt is not meant for it
            )

    def add_bridges(
        self, network: Network, wiring: Wiring, targets: Sequence[str], description: str = ""
    ) -> None:
        """Make a bridge for each switch, with its ports, its table limit and its controllers."""
        bridges = {
            s.name: self._bridge(
                wiring.aliases[s.name], network.dpids[s.name], s.tcam, targets, description
            )
            for s in network.switches
        }
        for cable in wiring.cables:
            for end in (cable.a, cable.b):
                if end.node in bridges:
                    bridges[end.node] += [
                        f"add-port {wiring.aliases[end.node]} {end.interface} qos=@qos",
                        f"set Interface {end.interface} ofport_request={end.port}",
                    ]
        groups = list(bridges.values())
        for i in range(0, len(groups), _BRIDGES_PER_CALL):
            # Without linux-noop, Open vSwitch removes the qdiscs that shape the links.
            commands = ["--id=@qos create QoS type=linux-noop"]
            commands += [command for g in groups[i : i + _BRIDGES_PER_CALL] for command in g]
            run([*_VSCTL, *(word for command in commands for word in ("--", *command.split()))])
        for switch in network.switches:
            # ovs-vsctl succeeds even when ovs-vswitchd could not make the bridge.
            if not (self._folder / f"{wiring.aliases[switch.name]}.mgmt").exists():
                raise self._failure(f"could not start switch {switch.name}")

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
            f"add-br {name}",
            f"set Bridge {name} fail_mode=secure protocols=OpenFlow10,OpenFlow13"
            f" datapath_type={'system' if self.datapath == 'kernel' else 'netdev'}"
            f' other_config:datapath-id={dpid:016x} other_config:dp-desc="{description or name}"'
            f" other_config:disable-in-band=true flow_tables:0=@{name}-table"
            f" controller=[{','.join(controllers)}]",
        ]

    def watch(self) -> None:
        """Block for as long as the switches run, then raise `SluiceError`."""
        self._vswitchd.wait()
        raise self._failure("has exited")

    def _failure(self, what: str) -> SluiceError:
        return SluiceError(f"ovs-vswitchd {what}; see {self._folder}/ovs-vswitchd.log")
