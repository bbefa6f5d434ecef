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
from contextlib import suppress
from ipaddress import IPv4Address
from threading import Thread

from mininet_topos.process_marker import MARKER, end_marked

Address = tuple[str, int]

_CONNECT_S = 3
_CHUNK_BYTES = 65_536


class Relay:
    """The lab's handle on its relay. Make it outside the lab's namespace, and `listen` inside."""

    def __init__(self, controllers: Sequence[Address]) -> None:
        self._controllers = controllers
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-Pm", __name__, json.dumps(controllers)],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,  # to outlive a signal to the lab's process group
            )
        self.pid = self._process.pid

    def listen(self) -> list[str]:
        """Hand the relay a socket for each controller. Returns what the switches connect to."""
        targets = []
        for i, (_, port) in enumerate(self._controllers):
            inside = str(IPv4Address("127.0.0.1") + i)  # controllers may share a port number
            with socket.create_server((inside, port), backlog=4096) as listener:
                socket.send_fds(self._channel, [b"\0"], [listener.fileno()])
                targets.append(f"tcp:{inside}:{listener.getsockname()[1]}")
        return targets

    def stop(self) -> None:
        """Have the relay exit, and wait for it."""
        self._channel.close()
        self._process.wait()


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


def _main(controllers: str) -> None:
    lab = socket.socket(fileno=sys.stdin.fileno())
    for host, port in json.loads(controllers):
        for descriptor in socket.recv_fds(lab, 1, 1)[1]:  # there is none if the lab has ended
            listener = socket.socket(fileno=descriptor)
            Thread(target=_accept, args=(listener, (host, port)), daemon=True).start()
    lab.recv(1)  # returns when the lab's process ends, however it ends
    end_marked(os.environ[MARKER])


if __name__ == "__main__":
    _main(*sys.argv[1:])
