"""A lab's folder: the lock that gives it to one lab, and the manifest that describes that lab."""

import fcntl
import json
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pydantic import BaseModel, ValidationError

from mininet_topos.ownership import create, make_folder, touch
from mininet_topos.process_marker import end_marked
from mininet_topos.shaping import Shaper
from netmodel.errors import SluiceError
from netmodel.network import Network

#: The lab's network, as its agents and its cables last took it on.
DESCRIPTION = "network.json"

_DYING_LAB_S = 5


def read_description(path: Path) -> Network:
    """The network in a lab's folder."""
    try:
        return Network.parse(json.loads(path.read_bytes()))
    except (OSError, ValueError) as error:
        raise SluiceError(f"cannot read {path}: {error}") from None


class Node(BaseModel):
    """A host or switch of a running lab."""

    alias: str
    is_switch: bool
    #: A process in the node's namespace.
    pid: int
    #: The node's interface towards each neighbour.
    interfaces: dict[str, str]
    #: The further interfaces towards a neighbour, where the link is several cables.
    parallel: dict[str, list[str]] = {}


class Manifest(BaseModel):
    """What other processes need to know of a lab. It has nodes once the lab is ready."""

    token: str
    vswitchd_pid: int = 0
    nodes: dict[str, Node] = {}
    #: Where each server's agent listens.
    agents: list[Path] = []
    #: Why this machine cannot run instances, if it cannot.
    why_no_chains: str | None = None
    shaper: Shaper | None = None


class LabFolder:
    """The folder `lab` in the state folder, which one lab at a time may use."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self.path = state.absolute() / "lab"
        self._manifest = self.path / "lab.json"
        self._lock = self.path / "lock"

    def describe(self, network: Network) -> None:
        """Write down the lab's network."""
        with create(self.path / DESCRIPTION) as file:
            file.write(network.model_dump_json().encode())

    @contextmanager
    def claim(self) -> Iterator[str]:
        """Lock the folder, kill the last lab's leftover processes, and yield a new lab's token."""
        try:
            make_folder(self.path)
            touch(self._lock)
            lock = self._lock.open("a")
        except OSError as error:
            raise SluiceError(f"cannot keep state in {self._state}: {error.strerror}") from None
        with lock:
            deadline = time.monotonic() + _DYING_LAB_S
            while not _try_lock(lock, fcntl.LOCK_EX):
                if time.monotonic() > deadline:
                    raise SluiceError(
                        f"a lab is already running in {self._state}; stop it, or give another"
                        " --state"
                    )
                time.sleep(0.05)
            if last := self.read():
                end_marked(last.token)
            token = secrets.token_hex(16)
            self.write(Manifest(token=token))
            try:
                yield token
            finally:
                self._manifest.unlink(missing_ok=True)

    def is_claimed(self) -> bool:
        """Whether a live lab holds the folder."""
        try:
            with self._lock.open() as lock:
                return not _try_lock(lock, fcntl.LOCK_SH)
        except OSError:
            return False

    def read(self) -> Manifest | None:
        """The manifest, if there is a readable one."""
        try:
            return Manifest.model_validate_json(self._manifest.read_bytes())
        except (OSError, ValidationError):
            return None

    def write(self, manifest: Manifest) -> None:
        """Replace the manifest, so that a reader sees all of it or none."""
        draft = self._manifest.with_suffix(".new")
        with create(draft) as file:
            file.write(manifest.model_dump_json(indent=1).encode())
        draft.replace(self._manifest)


def _try_lock(file: IO[str], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
