"""One instance of a function: a network namespace, which lasts as long as its process."""

import json
import os
import struct
import subprocess
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from threading import Event, Thread
from typing import IO

from mininet_topos.namespace import unshare_network
from mininet_topos.vnf import cgroups, plumbing
from mininet_topos.vnf.connections import Connections
from mininet_topos.vnf.recipes import Recipe
from mininet_topos.vnf.watch import Watch, readable
from netmodel.errors import SluiceError
from netmodel.functions import Function

_DAEMON_START_S = 10
#: A command gives no sign that it is ready, so it has started if it lasts this long.
_COMMAND_TRIAL_S = 0.3

_DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL", "--")
#: In a PID namespace of its own, a command takes all its children with it.
_CONTAINED = ("unshare", "--pid", "--kill-child", "--mount-proc", "--")
_JOIN_GROUP = ("sh", "-c", 'echo $$ > "$0"; exec "$@"')


class Instance:
    """Starts when it is made. One thread, in its namespace, sets it up, waits and cleans up."""

    def __init__(
        self,
        number: int,
        function: Function,
        recipe: Recipe,
        uplink: str,
        shares: cgroups.CpuShares,
        on_change: Callable[[], None],
    ) -> None:
        self.number, self.function = number, function
        self.pid = 0
        self.forwarding = False
        self.connections: Connections | None = None
        self._recipe = recipe
        self._on_change = on_change
        self._error = ""
        self._settled = Event()
        self._process: subprocess.Popen[bytes] | None = None
        self._tally: IO[bytes] | None = None
        self._thread = Thread(target=self._live, args=(uplink, shares), daemon=True)
        self._thread.start()

    @property
    def ended(self) -> bool:
        """Whether it has failed to start, or has stopped forwarding."""
        if not self._settled.is_set():
            return False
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
        """Kill its process once start-up is over, without waiting for the cleanup."""
        self._settled.wait()
        if self._process:
            self._process.kill()

    def stop(self) -> None:
        """End it, and wait until it is gone."""
        self.kill()
        self._thread.join()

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
        try:
            with ExitStack() as cleanup:
                unshare_network()
                group = shares.add(self.number, self.function.mhz)
                cleanup.callback(cgroups.remove, group)
                cleanup.callback(plumbing.disconnect)
                plumbing.connect(self.number, uplink, self._recipe.routes)
                process = self._spawn(group, cleanup)
                watch = cleanup.enter_context(closing(Watch(process)))
                plumbing.load_rules(self._recipe.rules)  # while the process starts
                if self._recipe.translates:
                    self.connections = cleanup.enter_context(closing(Connections()))
                self._await_ready(process, watch)
                plumbing.set_forwarding(True)
                self._announce(forwarding=True)
                watch.follow()
                plumbing.set_forwarding(False)
                self._announce(forwarding=False)
        except (SluiceError, OSError, ValueError) as error:
            self._error = str(error)
        finally:
            if self.forwarding:
                self._announce(forwarding=False)
            self._settled.set()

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
            *_DIE_WITH_PARENT,
            *((*_JOIN_GROUP, str(group / "cgroup.procs")) if group else ()),
            *(_CONTAINED if style == "command" else ()),
            *self._recipe.argv,
        ]
        process = subprocess.Popen(
            argv,
            stdin=self._tally or subprocess.DEVNULL,
            stdout=subprocess.PIPE if style == "daemon" else subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        cleanup.enter_context(process)
        cleanup.callback(process.kill)
        self._process, self.pid = process, process.pid
        return process

    def _await_ready(self, process: "subprocess.Popen[bytes]", watch: Watch) -> None:
        if process.stdout:
            if not readable([process.stdout.fileno()], _DAEMON_START_S):
                raise SluiceError(f"its daemon was not ready within {_DAEMON_START_S} s")
            if process.stdout.readline():
                return
            watch.follow()
        elif self._recipe.style == "rules" or not watch.follow(_COMMAND_TRIAL_S):
            return
        said = watch.tail.decode(errors="replace").strip()
        raise SluiceError(f"it exited with status {process.wait()}" + (f": {said}" if said else ""))
