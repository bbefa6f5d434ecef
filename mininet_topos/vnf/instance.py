"""One instance of a function: a network namespace, which lasts as long as its process."""

import json
import os
import struct
import subprocess
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from threading import Event, Lock, Thread
from typing import IO

from mininet_topos.namespace import unshare_network
from mininet_topos.tools import run
from mininet_topos.vnf import cgroups, plumbing
from mininet_topos.vnf.checks import Checks, Failure
from mininet_topos.vnf.connections import Connections
from mininet_topos.vnf.log import Log
from mininet_topos.vnf.recipes import recipe_for, turns
from mininet_topos.vnf.watch import Timer, Watch, follow, readable
from netmodel.definitions import Definition
from netmodel.errors import InputError, SluiceError, printable, unknown
from netmodel.functions import Function, LoadBalancer

_DAEMON_START_S = 10
#: A command has started once it has lasted this long.
_COMMAND_TRIAL_S = 0.3

#: In a PID namespace of its own, a command takes all its children with it.
_CONTAINED = ("unshare", "--pid", "--kill-child", "--mount-proc", "--")
_JOIN_GROUP = ("sh", "-c", 'echo $$ > "$0"; exec "$@"')


class Instance:
    """One thread, in its namespace, sets it up, watches it and cleans up."""

    def __init__(
        self,
        number: int,
        function: Function,
        addresses: Mapping[str, str],
        backends: Collection[str] | None,
    ) -> None:
        """Raises `SluiceError` if the function cannot run. `backends` are a balancer's."""
        self.number, self.function = number, function
        self.digest = Definition.of(function, addresses).digest
        self.pid = 0
        self.forwarding = False
        self.connections: Connections | None = None
        self._recipe = recipe_for(function, addresses)
        #: Those of a balancer's backends that get new connections.
        self.backends: list[str] | None = None
        self._rules = self._recipe.rules
        if isinstance(balancer := function.behaviour, LoadBalancer):
            self.backends = _among(balancer, balancer.backends if backends is None else backends)
            self._rules += turns(balancer, self.backends)
        self._error = ""
        self._settled = Event()
        self._stopping = False
        self._steering = Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._tally: IO[bytes] | None = None

    def start(
        self, uplink: str, shares: cgroups.CpuShares, log: Log, on_change: Callable[[], None]
    ) -> None:
        """Begin, and return at once."""
        self._log, self._on_change = log, on_change
        self._thread = Thread(target=self._live, args=(uplink, shares), daemon=True)
        self._thread.start()

    @property
    def ended(self) -> bool:
        """Whether it has failed to start, or has stopped forwarding or is about to."""
        if not self._settled.is_set():
            return self._stopping
        return not (self.forwarding and self._process and self._process.poll() is None)

    @property
    def gone(self) -> bool:
        """Whether its thread has exited, and so its cleanup is done."""
        return not self._thread.is_alive()

    def wait_started(self) -> None:
        """Block until it forwards, or raise `SluiceError` with the reason that it never will."""
        self._settled.wait()
        if not self.forwarding:
            self._thread.join()
            raise SluiceError(self._error or "it ended at once")

    def kill(self) -> None:
        """Kill its process, also while it starts, without waiting for the cleanup."""
        self._stopping = True
        if self._process:
            self._process.kill()

    def stop(self) -> None:
        """End it, and wait until it is gone."""
        self.kill()
        self._thread.join()

    def serve(self, backends: Collection[str]) -> None:
        """Have a balancer give new connections to these backends alone."""
        if not isinstance(balancer := self.function.behaviour, LoadBalancer):
            raise InputError.at("backends", f"instance {self.number} is no balancer")
        served = _among(balancer, backends)
        with self._steering:
            run(plumbing.in_network_of(self.pid, ["nft", "-f", "-"]), turns(balancer, served))
            self.backends = served

    def counters(self) -> dict[str, int]:
        """What the function has counted; nothing if it has just ended."""
        names = self._recipe.counters
        with suppress(OSError, ValueError, KeyError, struct.error):
            if self._tally:
                data = os.pread(self._tally.fileno(), 8 * len(names), 0)
                return dict(zip(names, struct.unpack(f"{len(names)}Q", data), strict=True))
            if names:
                listing = plumbing.in_network_of(self.pid, ["nft", "--json", "list", "counters"])
                items = json.loads(subprocess.run(listing, capture_output=True).stdout)["nftables"]
                found = {c["name"]: c["packets"] for item in items if (c := item.get("counter"))}
                return {name: found[f"c{i}"] for i, name in enumerate(names)}
        return {}

    def _live(self, uplink: str, shares: cgroups.CpuShares) -> None:
        self._log.note("starting")
        try:
            with ExitStack() as cleanup:
                unshare_network()
                group = shares.add(self.number, self.function.mhz)
                cleanup.callback(cgroups.remove, group)
                cleanup.callback(plumbing.disconnect)
                plumbing.connect(self.number, uplink, self._recipe.routes)
                self._run(group, cleanup)
        except (SluiceError, OSError, ValueError) as error:
            self._end(Failure(str(error), ""))
        finally:
            if self.forwarding:
                self._announce(forwarding=False)
            self._settled.set()

    def _run(self, group: Path | None, cleanup: ExitStack) -> None:
        ready, is_command = self.function.ready, self._recipe.style == "command"
        if is_command:  # it may send packets from its first moment
            plumbing.load_rules(self._rules, shut=bool(ready))
        process = self._spawn(group, cleanup)
        pipe = process.stderr or process.stdout
        watch = cleanup.enter_context(closing(Watch(process, pipe, self._log.write)))
        if not is_command:  # while the process starts
            plumbing.load_rules(self._rules, shut=bool(ready))
        if self._recipe.translates:
            self.connections = cleanup.enter_context(closing(Connections()))
        self._await_process(process, watch)
        checks = Checks(process.pid, watch, self._log)
        if watch.ended:
            self._end(checks.death())
            return
        if ready:
            if failure := checks.await_ready(ready):
                self._end(failure)
                return
            plumbing.open_gate()
        plumbing.set_forwarding(True)
        self._log.note("forwarding")
        self._announce(forwarding=True)
        failure = checks.await_failure(self.function.health)
        plumbing.set_forwarding(False)
        self._end(failure)

    def _end(self, failure: Failure) -> None:
        if self._stopping:
            failure = Failure("it was stopped", "")
        why, output = failure
        # Only a failed start quotes the output, which may later show the users' packets.
        if not self._settled.is_set():
            self._error = printable(f"{why}: {output}" if output else why)
        self._log.end(why, output)
        self._announce(forwarding=False)

    def _announce(self, forwarding: bool) -> None:
        self.forwarding = forwarding
        self._on_change()
        self._settled.set()

    def _spawn(self, group: Path | None, cleanup: ExitStack) -> "subprocess.Popen[bytes]":
        style = self._recipe.style
        if style == "daemon":
            self._tally = cleanup.enter_context(os.fdopen(os.memfd_create("counters"), "r+b"))
            self._tally.truncate(8 * len(self._recipe.counters))
        argv = [
            *plumbing.DIE_WITH_PARENT,
            *((*_JOIN_GROUP, str(group / "cgroup.procs")) if group else ()),
            *(_CONTAINED if style == "command" else ()),
            *self._recipe.argv,
        ]
        process = subprocess.Popen(
            argv,
            stdin=self._tally or subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if style == "daemon" else subprocess.STDOUT,
            start_new_session=True,
        )
        cleanup.enter_context(process)
        cleanup.callback(process.kill)
        self.pid, self._process = process.pid, process
        if self._stopping:
            raise SluiceError("it was stopped")
        return process

    def _await_process(self, process: "subprocess.Popen[bytes]", watch: Watch) -> None:
        """Wait until it has started, or has ended."""
        if self._recipe.style == "daemon":
            assert process.stdout
            if not readable([process.stdout.fileno()], _DAEMON_START_S):
                raise SluiceError(f"its daemon was not ready within {_DAEMON_START_S} s")
            if not process.stdout.readline():
                follow([watch])
        elif self._recipe.style == "command":
            follow([watch], Timer(_COMMAND_TRIAL_S))
            while not (watch.ended or _is_contained(process.pid)):  # on a very busy machine
                follow([watch], Timer(_COMMAND_TRIAL_S))


def _is_contained(pid: int) -> bool:
    """Whether a command has its own namespaces yet, which its checks must enter."""
    try:
        return not Path(f"/proc/{pid}/ns/pid_for_children").samefile("/proc/self/ns/pid")
    except OSError:
        return False


def _among(balancer: LoadBalancer, backends: Collection[str]) -> list[str]:
    """Some of a balancer's backends, each once and in its order."""
    names = list(dict.fromkeys(balancer.backends))
    for name in backends:
        if name not in names:
            raise InputError.at("backends", unknown("backend", name, names))
    return [name for name in names if name in backends]
