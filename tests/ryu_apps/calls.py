"""HTTP calls as bytes: to an application in this process, or over a socket."""

import json
import socket
from contextlib import contextmanager
from http.client import HTTPMessage, parse_headers
from io import BytesIO
from typing import NamedTuple
from urllib.parse import urlsplit

from ryu_apps.rest.messages import Exchange


class Answer(NamedTuple):
    status: int
    headers: HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


def wire(method, path, headers=None, body=b""):
    """The bytes of a call."""
    headers = {"Host": "localhost", "Content-Length": len(body), **(headers or {})}
    lines = [
        f"{method} {path} HTTP/1.1",
        *(f"{k}: {v}" for k, v in headers.items() if v is not None),
    ]
    return "\r\n".join([*lines, "", ""]).encode() + body


def read_answer(file, has_body=True):
    status, headers = int(file.readline().split()[1]), parse_headers(file)
    length = int(headers.get("Content-Length", 0)) if has_body else 0
    return Answer(status, headers, file.read(length))


class _Stream(BytesIO):
    scheme = "http"

    def write(self, data):
        self.written = data


def answer(application, method, path, headers=None):
    """What an application in this process answers to a call with no body."""
    exchange = Exchange(stream := _Stream(wire(method, path, headers)))
    exchange.send(application(exchange))
    return read_answer(BytesIO(stream.written))


@contextmanager
def connected(url):
    """A socket to a controller, and a file that reads from it."""
    address = "127.0.0.1", urlsplit(url).port
    with socket.create_connection(address, 20) as connection, connection.makefile("rb") as file:
        yield connection, file
