"""Listening, and a green thread for each connection."""

import logging
import socket
import ssl
from collections.abc import Callable
from typing import Any

import eventlet
import eventlet.green.ssl
import eventlet.hubs

from netmodel.errors import SluiceError
from ryu_apps.config import Address, spell
from ryu_apps.framework.hub import sleep, start_stopwatch, waiting

log = logging.getLogger(__name__)

_HANDSHAKE_S = 10
#: How much to read at once: more than a TLS record, so that nothing decrypted is left behind.
CHUNK_BYTES = 65_536
#: What a socket that does not block raises in place of waiting.
NOT_YET = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError

#: Gives the context for a new connection, since a reload may have changed it; None for no TLS.
Tls = Callable[[], ssl.SSLContext | None]


def listen_if_free(address: Address) -> list[socket.socket]:
    """A listening socket, or none."""
    try:
        return [listen(address, "")]
    except SluiceError:
        return []


def listen(address: Address, flag: str) -> socket.socket:
    """A listening socket, or an error that names the flag to change."""
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    try:
        server: socket.socket = eventlet.listen(address, family, backlog=1024, reuse_port=False)
    except OSError as error:
        raise SluiceError(
            f"cannot listen on {spell(address)}: {error.strerror}; choose another with {flag}"
        ) from None
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return server


def serve(
    kind: str,
    server: socket.socket,
    tls: Tls,
    converse: Callable[[socket.socket, Address], None],
) -> None:
    """Give each connection a green thread before its handshake, so that none holds up another."""

    def attend(connection: Any, peer: Address) -> None:
        start_stopwatch()
        try:
            if context := tls():
                connection = eventlet.green.ssl.GreenSSLSocket(
                    connection, server_side=True, do_handshake_on_connect=False, _context=context
                )
                _shake_hands(connection)
            converse(connection, peer)
        except Exception as error:
            log.warning("dropped the %s connection from %s: %r", kind, peer[0], error)
        finally:
            connection.close()

    def accept() -> None:
        while True:
            try:
                eventlet.spawn_n(attend, *server.accept())
                sleep(0)
            except OSError as error:  # such as having no file descriptor left
                log.warning("cannot accept a %s connection: %s", kind, error.strerror)
                sleep(1)

    eventlet.spawn_n(accept)


def _shake_hands(connection: ssl.SSLSocket) -> None:
    """The waits are made here and not by eventlet, so that the stopwatch counts only the work."""
    connection.setblocking(False)
    with eventlet.Timeout(_HANDSHAKE_S, TimeoutError("timed out")):
        while True:
            try:
                connection.do_handshake()
                break
            except ssl.SSLWantReadError:
                waiting(eventlet.hubs.trampoline, connection, True)
            except ssl.SSLWantWriteError:
                waiting(eventlet.hubs.trampoline, connection, False, True)
    connection.setblocking(True)
