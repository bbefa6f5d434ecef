"""Run a lab as a child process, so that the caller keeps its own network namespace."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from mininet_topos.openvswitch import Datapath
from mininet_topos.prerequisites import require_lab
from netmodel.errors import SluiceError
from netmodel.network import Network

__all__ = ["READY", "LabProcess", "require_lab"]

#: What the child writes once the lab is up. Anything else that it writes is an error message.
READY = b"\0"

_STOP_S = 60


class LabProcess:
    """A lab that runs until `stop`, or until the process that started it dies."""

    _child: "subprocess.Popen[bytes] | None" = None

    def __init__(
        self,
        network: Network,
        state: Path,
        controllers: Sequence[tuple[str, int]],
        *,
        datapath: Datapath = "auto",
        overhead: int = 0,
    ) -> None:
        self._order = {
            "network": network.model_dump(mode="json", exclude_defaults=True),
            "state": str(state),
            "controllers": list(controllers),
            "options": {"datapath": datapath, "overhead": overhead},
        }
        self._heard = b""

    @property
    def _started(self) -> "subprocess.Popen[bytes]":
        if self._child is None:
            raise SluiceError("the lab is not running")
        return self._child

    @property
    def pid(self) -> int:
        """The lab's process id."""
        return self._started.pid

    def start(self) -> None:
        """Begin to build the lab, and return at once."""
        require_lab()
        # A file, because a large network would fill a pipe and block.
        with tempfile.TemporaryFile("w+") as order:
            json.dump(self._order, order)
            order.seek(0)
            self._heard = b""
            self._child = subprocess.Popen(
                [sys.executable, "-Pm", "mininet_topos.child", str(order.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[order.fileno()],
                start_new_session=True,  # the parent decides what Ctrl-C means
            )
        assert self._child.stdout
        os.set_blocking(self._child.stdout.fileno(), False)

    def ready(self) -> bool:
        """Whether the lab is up, without blocking. Raises `SluiceError` once it has exited."""
        child = self._started
        assert child.stdout
        status = child.poll()
        self._heard += child.stdout.read() or b""
        if status is not None:
            message = self._heard.removeprefix(READY).decode(errors="replace")
            raise SluiceError(message or f"the lab has exited with status {status}")
        return self._heard.startswith(READY)

    def wait_ready(self, timeout_s: float = 120) -> None:
        """Block until the lab is up."""
        deadline = time.monotonic() + timeout_s
        while not self.ready():
            if time.monotonic() > deadline:
                raise SluiceError(f"the lab did not start within {timeout_s:g} s")
            time.sleep(0.02)

    def stop(self) -> None:
        """Tear the lab down and wait for that to finish. It is safe to call this again."""
        if self._child is None:
            return
        with self._child as child:
            self._child = None
            child.terminate()
            try:
                child.wait(_STOP_S)
            except subprocess.TimeoutExpired:
                child.kill()  # the relay then ends the rest

    def __enter__(self) -> Self:
        self.start()
        try:
            self.wait_ready()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
