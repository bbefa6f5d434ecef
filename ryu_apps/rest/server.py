"""Answers the calls on each connection, one after another.

Eventlet's WSGI server and WebOb cost a fifth of an admission, so they serve only the routes of
other applications.
"""

import socket
from collections.abc import Callable
from contextlib import closing, suppress

from ryu_apps import framework
from ryu_apps.config import Address
from ryu_apps.framework import Stream, Tls, Wsgi
from ryu_apps.rest.errors import HttpError
from ryu_apps.rest.messages import BODY_S, Exchange, Response, refusal, render_head

IDLE_S = 60
_SKIP_BYTES = 65_536

#: Gives the response to a call, or the WSGI application that is to answer it.
Respond = Callable[[Exchange], Response | Wsgi]


def serve_http(server: socket.socket, respond: Respond, tls: Tls) -> None:
    """Serve in the background."""

    def converse(connection: socket.socket, peer: Address) -> None:
        # These errors mean that the client has gone, or fallen silent.
        with closing(Stream(connection, peer, IDLE_S)) as stream, suppress(OSError, EOFError):
            while _answer(stream, respond):
                if stream.has_unread:  # calls that were sent ahead must not hold the hub
                    framework.sleep(0)

    framework.serve("REST", server, tls, converse)


def _answer(stream: Stream, respond: Respond) -> bool:
    """Answer one call, and say whether another may follow."""
    try:
        exchange = Exchange(stream)
    except HttpError as error:
        response = refusal(error)
        stream.write(render_head(response, {"Connection": "close"}) + response.body)
        return False
    answer = respond(exchange)
    if not isinstance(answer, Response):
        return stream.lend(exchange.head, answer)
    exchange.send(answer)
    if exchange.has_unread_body:
        if exchange.keep_alive:
            _skip(stream, exchange.length)
        else:
            stream.linger(BODY_S)
    return exchange.keep_alive


def _skip(stream: Stream, count: int) -> None:
    while count and (skipped := len(stream.read(min(count, _SKIP_BYTES)))):
        count -= skipped
