"""Runs a function's `ready` and `health` commands inside an instance."""

import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from mininet_topos.vnf.log import Log
from mininet_topos.vnf.plumbing import DIE_WITH_PARENT, in_instance
from mininet_topos.vnf.watch import Timer, Watch, follow

#: How long `ready` may keep failing. It is under the 30 s that a controller waits for a start.
READY_S = 20
#: How long one run of `ready` may take, and how long `health` may go without a success.
PATIENCE_S = 5
_READY_GAP_S, _HEALTH_GAP_S = 0.1, 1
_MOST_FAILURES = 3


class Failure(NamedTuple):
    """What went wrong, and the end of the output that may explain it."""

    why: str
    output: str


class Checks:
    """Judges the instance whose process is `pid`. It reads that process's output meanwhile.

    The commands stay out of the instance's cgroup, so that a small share cannot starve them.
    """

    def __init__(self, pid: int, watch: Watch, log: Log) -> None:
        self._pid, self._watch, self._log = pid, watch, log

    def death(self) -> Failure:
        """How the instance's process ended."""
        return Failure(f"it {self._watch.fate()}", self._watch.tail)

    def await_ready(self, command: Sequence[str]) -> Failure | None:
        """Run a command until it succeeds, or say why it never will."""
        limit = Timer(READY_S)
        failure = self._run(command, limit, Timer(PATIENCE_S))
        while failure and not self._watch.ended:
            follow([self._watch], limit, Timer(_READY_GAP_S))
            if not limit.left_s():
                why = f"it was not ready within {READY_S} s: its `ready` command {failure.why}"
                return self._verdict(why, failure)
            latest = self._run(command, limit, Timer(PATIENCE_S))
            if latest is None or limit.left_s():  # a run that the limit cuts short tells nothing
                failure = latest
        return self.death() if self._watch.ended else None

    def await_failure(self, command: Sequence[str] | None) -> Failure:
        """Wait until the process ends, or a command shows that it no longer works."""
        if command is None:
            follow([self._watch])
            return self.death()
        failures, patience = 0, Timer(PATIENCE_S)
        while not self._watch.ended:
            pause = Timer(_HEALTH_GAP_S)
            if not failures:
                patience = Timer(PATIENCE_S)
            failure = self._run(command, patience)
            failures = failures + 1 if failure else 0
            given_up = failures >= _MOST_FAILURES or not patience.left_s()
            if failure and given_up and not self._watch.ended:
                return self._verdict(f"its `health` command failed: it {failure.why}", failure)
            follow([self._watch], pause, patience)
        return self.death()

    def _verdict(self, why: str, last_run: Failure) -> Failure:
        if last_run.output:
            self._log.note(f"a check said: {last_run.output}")
        return Failure(why, last_run.output or self._watch.tail)

    def _run(self, command: Sequence[str], *timers: Timer) -> Failure | None:
        try:
            process = subprocess.Popen(
                [*DIE_WITH_PARENT, *in_instance(self._pid, command)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:  # a machine that is short of processes may have one next time
            return Failure(f"could not be run ({error.strerror})", "")
        with process, closing(Watch(process, process.stdout)) as run:
            follow([self._watch, run], *timers)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # with whatever it has left behind
            if not run.ended:
                return Failure("did not finish in time", run.tail)
            return Failure(run.fate(), run.tail) if process.wait() else None
