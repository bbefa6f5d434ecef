"""A client's connection, as its green thread reads and writes it."""

import logging
import socket
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf
from typing import Any

import eventlet
import eventlet.hubs
import eventlet.wsgi

from ryu_apps.config import Address
from ryu_apps.framework.hub import Watch, get_hub, take_turn, waiting
from ryu_apps.framework.sockets import CHUNK_BYTES, NOT_YET

Wsgi = Callable[..., Iterable[bytes]]


class Stream:
    """Raises `TimeoutError` when the client has been silent, or has not read, for `idle_s`.

    Eventlet's sockets register with the hub and set a timer for each wait. This keeps both from
    one wait to the next. It reads once in a round of the hub, so no client holds the hub.
    """

    def __init__(self, connection: socket.socket, peer: Address, idle_s: float) -> None:
        connection.setblocking(False)
        self.connection, self._peer, self._idle_s = connection, peer, idle_s
        self.scheme = "https" if isinstance(connection, ssl.SSLSocket) else "http"
        self._buffer, self._at = b"", 0
        self._hub, self._watch = get_hub(), Watch(connection.fileno(), self._on_readable)
        #: The green thread while it waits for data, and until when it does.
        self._reader: Any = None
        self._deadline = inf
        self._alarm: Any = None
        self._alarm_at = inf
        self._lent = self.closed = False

    @property
    def has_unread(self) -> bool:
        """Whether something has been received that has not been read."""
        return self._at < len(self._buffer)

    def readline(self, most: int | None = None) -> bytes:
        """A line with its end. It lacks one if it is `most` bytes long, or the stream is over."""
        most = most or CHUNK_BYTES
        while not (end := self._buffer.find(b"\n", self._at, self._at + most) + 1):
            too_long = len(self._buffer) - self._at >= most
            more = b"" if too_long else self._receive(self._idle_s)
            if not more:
                end = self._at + most
                break
            self._buffer, self._at = self._buffer[self._at :] + more, 0
        line = self._buffer[self._at : end]
        self._at += len(line)
        return line

    def read(self, count: int, within_s: float = inf) -> bytes:
        """So many bytes, or fewer if the stream is over. A wait for a turn is not in `within_s`."""
        first = self._buffer[self._at : self._at + count]
        self._at += len(first)
        if len(first) == count:
            return first
        parts, missing = [first], count - len(first)
        while missing:
            take_turn()
            began = time.monotonic()
            more = self._receive(min(within_s, self._idle_s))
            if not more:
                break
            within_s -= time.monotonic() - began
            parts.append(more[:missing])
            self._buffer, self._at = more, len(parts[-1])
            missing -= self._at
        return b"".join(parts)

    def write(self, data: bytes) -> None:
        """Send all of it."""
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self.connection.send(rest) :]
            except NOT_YET:
                late = TimeoutError("timed out")
                waiting(eventlet.hubs.trampoline, self.connection, False, True, self._idle_s, late)

    def linger(self, seconds: float) -> None:
        """Stop sending, and drop what still comes. A close would reset the last reply away."""
        self.connection.shutdown(socket.SHUT_WR)
        end = time.monotonic() + seconds
        while (left_s := end - time.monotonic()) > 0 and self._receive(left_s):
            take_turn()

    def close(self) -> None:
        """Leave the hub. The socket may be closed only after this."""
        self._watch.set(False)
        if self._alarm:
            self._alarm.cancel()

    def lend(self, head: bytes, application: Wsgi) -> bool:
        """Have eventlet's WSGI server answer the call whose head has just been read.

        Says whether the connection can take another.
        """
        self._buffer, self._at = head + self._buffer[self._at :], 0
        self._watch.set(False)
        self._lent = True
        self.connection.setblocking(True)
        self.connection.settimeout(self._idle_s)
        server = eventlet.wsgi.Server(
            self.connection,
            self.connection.getsockname(),
            application,
            log=logging.getLogger("eventlet.wsgi"),
            environ={"wsgi.url_scheme": self.scheme},
            log_output=False,
            debug=False,
            socket_timeout=self._idle_s,
        )
        if _OneCall(self, self._peer, server).close_connection:
            return False
        self._lent = False
        self.connection.setblocking(False)
        return True

    def _receive(self, within_s: float) -> bytes:
        if self._lent:
            return self.connection.recv(CHUNK_BYTES)
        self._deadline = time.monotonic() + within_s
        while True:
            if self._deadline < self._alarm_at:
                self._set_alarm()
            if not self._watch.on:
                self._watch.set(True)
            self._reader = eventlet.getcurrent()
            try:
                waiting(self._hub.switch)
            finally:
                self._reader = None
            try:
                return self.connection.recv(CHUNK_BYTES)
            except NOT_YET:
                continue

    def _on_readable(self) -> None:
        if self._reader:
            self._reader.switch()
        else:  # the hub would call again in every round
            self._watch.set(False)

    def _set_alarm(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        self._alarm_at = self._deadline
        seconds = max(0, self._deadline - time.monotonic())
        self._alarm = self._hub.schedule_call_global(seconds, self._on_alarm)

    def _on_alarm(self) -> None:
        self._alarm, self._alarm_at = None, inf
        if self._reader is None:
            return
        if time.monotonic() < self._deadline:
            self._set_alarm()
        else:
            self._reader.throw(TimeoutError("timed out"))


class _OneCall(eventlet.wsgi.HttpProtocol):
    """Answers one call as it is created, and leaves the connection open."""

    def __init__(self, stream: Stream, peer: Address, server: Any) -> None:
        self.rfile = stream
        super().__init__([peer, stream.connection, eventlet.wsgi.STATE_IDLE], server)

    def setup(self) -> None:
        self.connection = self.request
        self.wfile = self.connection.makefile("wb", self.wbufsize)

    def handle(self) -> None:
        self.close_connection = True
        self.handle_one_request()

    def finish(self) -> None:
        with suppress(OSError):
            self.wfile.close()
