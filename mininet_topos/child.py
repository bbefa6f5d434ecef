"""The program that `LabProcess` runs. It reports on stdout, and stops when stdin closes."""

import json
import os
import signal
import sys
import threading
from pathlib import Path

from mininet_topos.lab import become_root, run_lab
from mininet_topos.process import READY
from netmodel.errors import SluiceError
from netmodel.network import Network


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _report(message: bytes) -> None:
    try:
        os.write(sys.stdout.fileno(), message)
    except BrokenPipeError:
        sys.exit(1)  # the parent has gone


def _main(order_descriptor: str) -> None:
    descriptor = int(order_descriptor)
    # The file stays as it is, since `become_root` may start this program again.
    order = json.loads(os.pread(descriptor, os.fstat(descriptor).st_size, 0))
    controllers = [(host, port) for host, port in order["controllers"]]
    try:
        state = Path(order["state"])
        become_root(state)
        os.close(descriptor)
        threading.Thread(target=_stop_with_parent, daemon=True).start()
        network = Network.parse(order["network"])
        run_lab(network, state, controllers, lambda _: _report(READY), **order["options"])
    except SluiceError as error:
        _report(str(error).encode(errors="replace"))
        sys.exit(1)


if __name__ == "__main__":
    _main(sys.argv[1])
