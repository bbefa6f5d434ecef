"""Processes that tests start, stall and watch."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

#: Connects to an address and a port, and sends back what it gets.
ECHO = """
import socket, sys
with socket.create_connection((sys.argv[1], int(sys.argv[2])), 30) as connection:
    while data := connection.recv(100):
        connection.sendall(data)
"""


@contextmanager
def started(command, stdin=subprocess.DEVNULL):
    """A command that gets SIGTERM after the block."""
    with subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.wait(60)


@contextmanager
def running(bed, host, program, *args):
    """A Python program in a host, which is killed after the block."""
    argv = bed.lab.command(host, [sys.executable, "-ISc", program, *args])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(argv, text=True, bufsize=1, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


@contextmanager
def stopped(pid):
    """A process stands still."""
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def runs(pid):
    with suppress(OSError):
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())  # a zombie's is empty
    return False


def agent_of(instance):
    return int(Path(f"/proc/{instance['pid']}/stat").read_text().rpartition(")")[2].split()[1])
