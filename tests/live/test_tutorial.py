"""The tutorial's commands, run as written in a network namespace where port 8080 is free.

Each must print what the page shows, apart from spacing and wherever the page has `...`.
"""

import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.waiting import SLOWNESS, wait_for

ROOT = Path(__file__).resolve().parents[2]
#: The commands that are meant to fail, by a part of their text, and their exit statuses.
FAILING = {"--id big": 3, "ping -q -c 1": 1, "sluice trace": 1}
#: These report what the controller has yet to hear of when the command before them returns.
REPORTS = ("sluice events", "sluice instances")
LONGEST_S = 30 * SLOWNESS


def steps():
    """Each command of the page, with the output that is shown for it."""
    blocks = re.findall(
        r"^```console\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text(), re.M | re.S
    )
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.M)


def squeezed(text):
    return " ".join(re.sub("─+", "─", text).split())


def matches(shown, printed):
    pattern = ".*".join(re.escape(part.strip()) for part in squeezed(shown).split("..."))
    return re.fullmatch(pattern, squeezed(printed))


class Terminal:
    """The reader's shells. Jobs that are still running at the end are interrupted."""

    def __init__(self, folder, jobs):
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        env = {"PATH": path, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
        env |= {name: value for name, value in os.environ.items() if name.startswith("NUMBA_")}
        self._options = {"cwd": folder, "env": env, "stdin": subprocess.DEVNULL, "text": True}
        self._folder, self._jobs = folder, jobs
        self._inside = []
        self._listeners = []

    def launch(self, command, shown):
        log = self._folder / "lab.log"
        script = f"ip link set lo up && exec {command} > {log.name} 2>&1"
        log.touch()
        lab = self._jobs.enter_context(self._job(["unshare", "--net", "sh", "-c", script]))
        wait_for(lambda: "Ctrl-C" in log.read_text() or lab.poll() is not None, 60, "the lab")
        assert matches(shown, log.read_text()), log.read_text()
        self._inside = ["nsenter", f"--net=/proc/{lab.pid}/ns/net"]

    def listen(self, command):
        """Start a server in a host, and wait for its socket, as a typist does unawares."""
        job = self._job([*self._inside, "sh", "-c", f"exec {command}"])
        server = self._jobs.enter_context(job)
        self._listeners.append(server)
        sockets = f"sluice exec {command.split()[2]} ss --no-header --listening --tcp --udp"
        wait_for(lambda: self.run(sockets).stdout, 30, command)

    def await_listeners(self):
        while self._listeners:
            assert self._listeners.pop().wait(LONGEST_S) == 0

    def run(self, command):
        argv = [*self._inside, "sh", "-c", command]
        return subprocess.run(argv, capture_output=True, timeout=LONGEST_S, **self._options)

    @contextmanager
    def _job(self, argv):
        with subprocess.Popen(argv, **self._options) as job:
            try:
                yield job
            finally:
                job.send_signal(signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):
                    job.wait(LONGEST_S)
                job.kill()


def check(terminal, command, shown):
    if command.startswith(REPORTS):
        with suppress(AssertionError):  # the last try, below, shows the difference
            wait_for(lambda: matches(shown, terminal.run(command).stdout))
            return
    done = terminal.run(command)
    status = next((status for part, status in FAILING.items() if part in command), 0)
    assert done.returncode == status, (command, done.stdout, done.stderr)
    if "iperf3" in command:
        for output in (shown, done.stdout):
            sent, received = map(float, re.findall(r"([\d.]+) Mbits/sec", output))
            assert 5 < received < 12 < sent, output
        shown = re.sub(r"[\d.]+", "...", shown)
    assert matches(shown, done.stdout), f"$ {command}\n{done.stdout}"


def test_the_tutorial_runs_as_written(tmp_path):
    launch, *rest = steps()
    assert rest
    with ExitStack() as jobs:
        terminal = Terminal(tmp_path, jobs)
        terminal.launch(*launch)
        for command, shown in rest:
            if command.endswith("&"):
                terminal.listen(command.removesuffix("&"))
            else:
                check(terminal, command, shown)
                terminal.await_listeners()
