"""The proxy daemon: terminates each TCP connection, and relays it with the same addresses.

Its arguments are the ports that TPROXY delivers to from the west and from the east, and the
seconds to allow for connecting. It inherits its limit on open files from the agent.
"""

import mmap
import socket
import struct
import sys
import time
from contextlib import suppress
from threading import Lock, Thread

_CONNECTIONS, _BYTES, _FAILURES = range(3)
_CHUNK_BYTES = 65_536
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_OVERLOAD_PAUSE_S = 0.1


class _Proxy:
    def __init__(self, connect_timeout_s: float) -> None:
        self._connect_timeout_s = connect_timeout_s
        self._counters = memoryview(mmap.mmap(sys.stdin.fileno(), 0)).cast("Q")
        self._lock = Lock()

    def serve(self, listener: socket.socket, far_side: bytes) -> None:
        while True:
            try:
                client, _ = listener.accept()
                Thread(target=self._relay, args=(client, far_side), daemon=True).start()
            except (OSError, RuntimeError):  # out of files or threads, until a connection ends
                time.sleep(_OVERLOAD_PAUSE_S)

    def _relay(self, client: socket.socket, far_side: bytes) -> None:
        with client:
            try:
                with _transparent(far_side) as server:
                    self._connect(server, client)
                    self._count(_CONNECTIONS, 1)
                    replies = Thread(target=self._copy, args=(server, client), daemon=True)
                    replies.start()
                    self._copy(client, server)
                    replies.join()
            except (OSError, RuntimeError):
                self._count(_FAILURES, 1)
                _abort(client)

    def _connect(self, server: socket.socket, client: socket.socket) -> None:
        mark = client.getsockopt(socket.SOL_SOCKET, socket.SO_MARK, 4)  # the request's token
        server.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
        server.bind(client.getpeername())
        server.settimeout(self._connect_timeout_s)
        server.connect(client.getsockname())
        server.settimeout(None)

    def _copy(self, source: socket.socket, sink: socket.socket) -> None:
        try:
            while data := source.recv(_CHUNK_BYTES):
                self._count(_BYTES, len(data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
        except OSError:
            _abort(source)
            _abort(sink)

    def _count(self, counter: int, amount: int) -> None:
        with self._lock:
            self._counters[counter] += amount


def _abort(end: socket.socket) -> None:
    """Wake the socket's reader, and have its peer see a reset when it closes."""
    with suppress(OSError):
        end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        end.shutdown(socket.SHUT_RD)


def _transparent(side: bytes) -> socket.socket:
    end = socket.socket()
    end.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, side)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # a released request sends no FIN
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return end


def _listener(side: bytes, port: str) -> socket.socket:
    listener = _transparent(side)
    listener.bind(("127.0.0.1", int(port)))
    listener.listen(socket.SOMAXCONN)
    return listener


def _main(west_port: str, east_port: str, connect_timeout_s: str) -> None:
    proxy = _Proxy(float(connect_timeout_s))
    west, east = _listener(b"west", west_port), _listener(b"east", east_port)
    print("ready", flush=True)
    Thread(target=proxy.serve, args=(east, b"west"), daemon=True).start()
    proxy.serve(west, b"east")


if __name__ == "__main__":
    _main(*sys.argv[1:])
