"""One TCP connection between lab hosts, timed where it arrives. As a program, it is either end.

SLUICE_TCP names the sender's congestion control, in place of the machine's.
"""

import json
import os
import socket
import subprocess
import sys
import time
from bisect import bisect_right
from contextlib import ExitStack, suppress

_LONGEST_S, _SILENCE_S = 200, 10


class Connection:
    """It sends `megabytes`, or for `seconds`, from the moment that it is entered."""

    def __init__(self, bed, source, target, port, megabytes=1e6, seconds=_LONGEST_S, address=None):
        program = [sys.executable, "-IS", __file__]
        terms = [address or bed.network.addresses[target], str(int(megabytes * 1e6)), str(seconds)]
        self._receive = bed.lab.command(target, [*program, str(port)])
        self._send = bed.lab.command(source, [*program, str(port), *terms])

    def __enter__(self):
        with ExitStack() as stack:
            self._receiver = _start(stack, self._receive)
            assert self._receiver.stdout.readline()
            _start(stack, self._send)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def finish(self):
        """Wait for the end. Times are the time of day."""
        self._times, self._totals = zip(*json.loads(self._receiver.stdout.read()), strict=True)
        self.began, self.ended, self.bytes = self._times[0], self._times[-1], self._totals[-1]
        return self

    def mbps(self, start, end):
        """The payload that arrived between two times."""
        before, after = (
            self._totals[max(1, bisect_right(self._times, t)) - 1] for t in (start, end)
        )
        return (after - before) * 8e-6 / (end - start)


def _start(stack, argv):
    process = stack.enter_context(subprocess.Popen(argv, stdout=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    return process


def _receive(port):
    with socket.create_server(("", port)) as listener:
        print("listening", flush=True)
        connection, _ = listener.accept()
    totals = [(time.time(), 0)]
    connection.settimeout(_SILENCE_S)
    with suppress(TimeoutError):
        while data := connection.recv(1 << 20):
            totals.append((time.time(), totals[-1][1] + len(data)))
    print(json.dumps(totals))


def _send(port, address, size, seconds):
    with socket.socket() as connection:
        if congestion := os.environ.get("SLUICE_TCP"):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
        connection.connect((address, port))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1 << 14)
        end = time.monotonic() + seconds
        while size > 0 and time.monotonic() < end:
            size -= connection.send(bytes(min(size, 1 << 14)))


if __name__ == "__main__":
    socket.setdefaulttimeout(_LONGEST_S)
    if len(sys.argv) == 2:
        _receive(int(sys.argv[1]))
    else:
        _send(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), float(sys.argv[4]))
