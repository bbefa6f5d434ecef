import socket
import subprocess
import sys

import pytest


@pytest.mark.parametrize("command", ["--help", "instances --url {url}", "request list --url {url}"])
def test_help_and_client_commands_import_neither_numba_nor_the_framework(command):
    with socket.socket() as closed:  # bound but not listening, so a call is refused at once
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        arguments = command.format(url=f"http://{address}").split()
        python = [sys.executable, "-X", "importtime", "-m", "sluice"]
        result = subprocess.run(python + arguments, capture_output=True, text=True)

    assert ("Usage" if command == "--help" else address) in result.stdout + result.stderr
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "sluice.cli" in imported
    assert not imported & {"numba", "os_ken", "ryu", "eventlet"}
