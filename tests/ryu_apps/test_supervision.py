"""SIGHUP, from a person and from a terminal that closes."""

import os
import pty
import signal
import sys

PROGRAM = """
import sys, time
from ryu_apps.supervision import Signals
signals = Signals()
print("ready")
for _ in range(3000):
    if signals.stopping:
        sys.exit(7)
    if signals.take_reload():
        print("reload")
    time.sleep(0.01)
"""


def test_sighup_reloads_but_a_closed_terminal_stops():
    pid, terminal = pty.fork()
    if pid == 0:
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        os.execv(sys.executable, [sys.executable, "-c", PROGRAM])
    with os.fdopen(terminal, "rb", buffering=0) as screen:
        assert screen.readline().strip() == b"ready"
        os.kill(pid, signal.SIGHUP)
        assert screen.readline().strip() == b"reload"
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 7
