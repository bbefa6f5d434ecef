"""SIGHUP, from a person and from a terminal that closes; and what systemd is told."""

import os
import pty
import signal
import socket
import sys

import pytest

from tests.live.harness import ControllerProcess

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


@pytest.mark.slow
def test_the_service_manager_hears_of_a_failed_reload_until_one_succeeds(tmp_path, monkeypatch):
    def hear(words):
        """The messages up to the first that has these words."""
        heard = [manager.recv(4096).decode()]
        while words not in heard[-1]:
            heard.append(manager.recv(4096).decode())
        return heard

    network, sound = tmp_path / "network.json", '{"switches": [{"name": "s1"}]}'
    network.write_text(sound)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")  # a free abstract name, since a path may be too long
        manager.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{manager.getsockname()[1:].decode()}")
        with ControllerProcess(tmp_path / "state", network) as controller:
            hear("READY=1\nSTATUS=ok")
            network.write_text("{")
            controller.process.send_signal(signal.SIGHUP)
            assert hear("the last reload changed nothing")[0] == "RELOADING=1"
            network.write_text(sound)
            controller.client.reload()
            assert hear("STATUS") == ["READY=1\nSTATUS=ok"]
