"""Stand-ins for Mininet's nodes and for the machine, so that reading a script starts nothing."""

import builtins
import io
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import count
from typing import Any

from mininet import clean, link, moduledeps, net, node, nodelib, util

#: After this many sleeps or commands, a script is taken to have finished building its network.
_MOST_SLEEPS, _MOST_COMMANDS = 100, 1_000_000
#: The audit events that are refused, in case a script reaches them past the stand-ins.
_HARMFUL = (
    "os.exec", "os.fork", "os.kill", "os.posix_spawn", "os.remove", "os.rename", "os.rmdir",
    "os.spawn", "os.system", "os.truncate", "socket.bind", "socket.connect", "socket.sendto",
    "subprocess.Popen",
)  # fmt: skip
_ADDRESS = r"(\d+\.\d+\.\d+\.\d+)"
_IFCONFIG = re.compile(rf"\bifconfig +(\S+) +(?:inet +)?(?:{_ADDRESS}|0\b)")
_IP_ADD = re.compile(rf"\bip +a\w* +a\w* +{_ADDRESS}\S* .*?\bdev +([^\s;]+)")
_IP_REMOVE = re.compile(r"\bip +a\w* +(?:flush|del\w* +\S+) +(?:dev +)?([^\s;]+)")
_HARDWARE = re.compile(
    r"\b(?:ifconfig +(\S+) +hw +ether|ip +l\w* +set +(?:dev +)?(\S+) +address) +([0-9a-fA-F:]+)"
)
_GATEWAY = re.compile(rf"\broute +(?:add|replace) +default +(?:.*? )?(?:via|gw) +{_ADDRESS}")


def returning(value: Any = None) -> Callable[..., Any]:
    """A function that takes anything, and does nothing."""
    return lambda *_args, **_options: value


def stand_in_for_nodes(stop: Callable[[], object]) -> None:
    """From now on Mininet's objects touch nothing. `stop` ends a script that goes on and on."""
    commands = count()

    def run(self: Any, *words: Any, **_options: Any) -> str:
        if next(commands) > _MOST_COMMANDS:
            stop()
        listed = words[0] if len(words) == 1 and isinstance(words[0], list) else words
        for command in re.split(r"[;&|\n]", " ".join(map(str, listed))):
            _note_settings(self, command)
        return ""

    def shape(self: Any, **options: Any) -> Any:
        self.params = self.params | options
        return link.Intf.config(self, **options)

    nothing = returning()
    for module in util, node, link, net, nodelib, moduledeps:
        for name in {"pathCheck", "makeIntfPair"} & vars(module).keys():
            setattr(module, name, nothing)
    util.numCores.ncores = os.cpu_count()
    for name in "startShell", "checkSetup", "mountPrivateDirs", "terminate", "sendInt":
        setattr(node.Node, name, nothing)
    node.Node.cmd = node.Node.sendCmd = run
    node.Node.waitOutput = node.Node.monitor = returning("")
    node.Node.pexec, node.Node.popen = returning(("", "", 0)), _Process
    node.CPULimitedHost.__init__, node.CPULimitedHost.config = node.Host.__init__, node.Host.config
    node.CPULimitedHost.popen = _Process
    node.CPULimitedHost.setCPUFrac = node.CPULimitedHost.setCPUs = nothing
    node.OVSSwitch.OVSVersion, node.OVSSwitch.batchStartup = "2.17", returning([])
    classes: list[Any] = [c for c in vars(node).values() if isinstance(c, type)]
    for cls in (*classes, nodelib.LinuxBridge):
        if {node.Switch, node.Controller}.intersection(cls.__mro__):
            cls.start = cls.stop = cls.setup = cls.checkListening = nothing
            cls.connected = cls.isAvailable = returning(True)
    link.TCIntf.config = shape
    link.Intf.updateIP = lambda self: self.ip
    link.Intf.updateMAC = lambda self: self.mac
    link.Intf.updateAddr = lambda self: (self.ip, self.mac)
    net.Mininet.init = net.Mininet.randMac = clean.cleanup = clean.Cleanup.cleanup = nothing
    net.Mininet.startTerms = nothing


def _note_settings(host: Any, command: str) -> None:
    """If a command sets an address or a default route, record that on the host."""
    interfaces = getattr(host, "nameToIntf", {})
    if (found := _IFCONFIG.search(command)) and found[1] in interfaces:
        interfaces[found[1]].ip = found[2]
    elif (found := _IP_REMOVE.search(command)) and found[1] in interfaces:
        interfaces[found[1]].ip = None
    elif (found := _IP_ADD.search(command)) and found[2] in interfaces:
        interfaces[found[2]].ip = interfaces[found[2]].ip or found[1]
    elif (found := _HARDWARE.search(command)) and (found[1] or found[2]) in interfaces:
        interfaces[found[1] or found[2]].mac = found[3]
    elif found := _GATEWAY.search(command):
        host.params["defaultRoute"] = f"via {found[1]}"


class _Process:
    """Stands in for `Popen`: a process that has ended at once, with no output."""

    pid = returncode = 0

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.args = arguments
        self._said = "" if options.get("text") or options.get("universal_newlines") else b""
        kind = io.StringIO if self._said == "" else io.BytesIO
        self.stdin, self.stdout, self.stderr = kind(), kind(), kind()

    def communicate(self, *_arguments: Any, **_options: Any) -> tuple[Any, Any]:
        return self._said, self._said

    def __enter__(self) -> "_Process":
        return self

    wait = poll = returning(0)
    kill = terminate = send_signal = __exit__ = returning()


def spare_the_machine(stop: Callable[[], object]) -> None:
    """From now on a script starts no program, changes no file and opens no connection.

    That guards against what scripts usually do, such as `mn -c`, and not against malice.
    """
    if subprocess.Popen is _Process:  # type: ignore[comparison-overlap]
        return
    sleeps, real_open, real_popen = count(), builtins.open, subprocess.Popen

    def sleep(_seconds: float) -> None:
        if next(sleeps) > _MOST_SLEEPS:
            stop()

    def open_unchanged(file: Any, mode: str = "r", *more: Any, **options: Any) -> Any:
        if set(mode) & set("wax+") and not isinstance(file, int):
            file, mode = os.devnull, mode.replace("x", "w")
        return real_open(file, mode, *more, **options)

    def refuse(event: str, _arguments: object) -> None:
        if event.startswith(_HARMFUL):
            raise PermissionError(f"{event} is not allowed while a script is read")

    stand_ins: dict[Any, Any] = {
        real_popen: _Process,
        real_open: open_unchanged,
        time.sleep: sleep,
        os.system: returning(0),
        util.errRun: returning(("", "", 0)),
        os.popen: lambda *_: io.StringIO(),
        **dict.fromkeys((os.getuid, os.geteuid), returning(0)),
        **dict.fromkeys((os.remove, os.unlink, os.mkdir, os.makedirs, os.chmod), returning()),
        **dict.fromkeys((shutil.rmtree, shutil.copy, shutil.copyfile), returning()),
    }
    by_identity = {id(real): stand_in for real, stand_in in stand_ins.items()}
    # A module that has imported one by name has its own reference to it.
    for name, module in list(sys.modules.items()):
        if name != "posix" and not name.startswith("_io"):
            for key, value in list(getattr(module, "__dict__", {}).items()):
                if id(value) in by_identity:
                    setattr(module, key, by_identity[id(value)])
    sys.addaudithook(refuse)
