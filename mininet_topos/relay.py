"""The process that carries OpenFlow out of the lab's namespace, and cleans up after a killed lab.

It accepts on sockets that were made inside the namespace and connects from outside it, so the
lab needs no route out.
"""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address
from threading import Thread

from mininet_topos.namespace import enter_network
from mininet_topos.process_marker import MARKER, end_marked

Address = tuple[str, int]

_CONNECT_S = 3
_CHUNK_BYTES = 65_536


class Relay:
    """The lab's handle on its relay. Make it inside the lab's namespace."""

    def __init__(self, controllers: Sequence[Address], outer_namespace: int) -> None:
        #: What the switches connect to, one for each controller.
        self.targets: list[str] = []
        routes = {}
        with ExitStack() as stack:
            for i, (host, port) in enumerate(controllers):
                inside = str(IPv4Address("127.0.0.1") + i)  # controllers may share a port number
                listener = stack.enter_context(socket.create_server((inside, port), backlog=4096))
                routes[listener.fileno()] = (host, port)
                self.targets.append(f"tcp:{inside}:{listener.getsockname()[1]}")
            self._process = subprocess.Popen(
                [sys.executable, "-Pm", __name__, str(outer_namespace), json.dumps(routes)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[outer_namespace, *routes],
                start_new_session=True,  # to outlive a signal to the lab's process group
            )
        self.pid = self._process.pid

    def stop(self) -> None:
        """Have the relay exit, and wait for it."""
        self._process.communicate()


def _accept(listener: socket.socket, controller: Address) -> None:
    while True:
        switch, _ = listener.accept()
        Thread(target=_join, args=(switch, controller), daemon=True).start()


def _join(switch: socket.socket, address: Address) -> None:
    # If the controller is down, the switch sees its connection close and tries again.
    with switch, suppress(OSError), socket.create_connection(address, _CONNECT_S) as controller:
        controller.settimeout(None)
        for end in (switch, controller):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        upstream = Thread(target=_copy, args=(switch, controller), daemon=True)
        upstream.start()
        _copy(controller, switch)
        upstream.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(_CHUNK_BYTES):
            sink.sendall(data)
    for end in (source, sink):
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


def _main(outer_namespace: str, routes: str) -> None:
    enter_network(int(outer_namespace))
    for descriptor, (host, port) in json.loads(routes).items():
        listener = socket.socket(fileno=int(descriptor))
        Thread(target=_accept, args=(listener, (host, port)), daemon=True).start()
    sys.stdin.read()  # returns when the lab's process ends, however it ends
    end_marked(os.environ[MARKER])


if __name__ == "__main__":
    _main(*sys.argv[1:])
