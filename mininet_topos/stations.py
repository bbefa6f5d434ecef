"""One process in each of some hosts of a running lab, which sends and counts all its streams."""

import json
import select
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, Self

from mininet_topos import streams
from mininet_topos.running import RunningLab
from netmodel.errors import SluiceError

#: The name of a method of `streams._Station` under `do`, and its arguments.
Order = dict[str, Any]

_ANSWER_S = 30


class Stations:
    """A process in each host. They end with the block, this process or the lab, or in `seconds`."""

    def __init__(self, lab: RunningLab, hosts: Iterable[str], seconds: float) -> None:
        argv = [sys.executable, "-IS", streams.__file__, str(seconds)]
        self._commands = {host: lab.command(host, argv) for host in hosts}
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        #: The hosts whose process has ended or fallen silent.
        self.lost: list[str] = []

    def __enter__(self) -> Self:
        try:
            for host, command in self._commands.items():
                # In its own session, Ctrl-C leaves it running, so that its counts can be read.
                self._processes[host] = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
                )
            self.tell({host: [] for host in self._commands})
            if self.lost:
                raise SluiceError(f"cannot start the traffic program in {self.lost[0]}")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes.values():
            with suppress(BrokenPipeError), process:
                process.kill()

    def tell(self, orders: Mapping[str, list[Order]]) -> dict[str, list[Any]]:
        """Give each host its orders, and return its answers. A host that is lost has none."""
        told = [host for host in orders if host not in self.lost]
        for host in told:
            pipe = self._processes[host].stdin
            assert pipe
            with suppress(BrokenPipeError):
                pipe.write(json.dumps(orders[host]).encode() + b"\n")
                pipe.flush()
        answers, deadline = {}, time.monotonic() + _ANSWER_S
        for host in told:
            if line := self._line_from(host, deadline):
                answers[host] = json.loads(line)
            else:
                self.lost.append(host)
        return answers

    def tell_all(self, do: str) -> list[Any]:
        """Give every host one order that has no arguments, and return the answers."""
        answers = self.tell({host: [{"do": do}] for host in self._processes})
        return [answer for (answer,) in answers.values()]

    def _line_from(self, host: str, deadline: float) -> bytes | None:
        pipe, poll = self._processes[host].stdout, select.poll()
        assert pipe
        poll.register(pipe, select.POLLIN)
        if not poll.poll(max(0.0, deadline - time.monotonic()) * 1000):
            return None
        line = pipe.readline()
        return line if line.endswith(b"\n") else None
