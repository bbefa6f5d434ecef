"""HTTP/1.1 calls and replies, and their form on the wire."""

import re
import time
from collections.abc import Mapping
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any

import pydantic_core

from ryu_apps.config import spell
from ryu_apps.framework import Stream
from ryu_apps.rest.errors import HttpError

MAX_BODY_BYTES = 8 * 1024 * 1024
MAX_LINE_BYTES = 8192
MAX_HEADERS_BYTES = 65_536
MAX_HEADERS = 100
BODY_S = 30
NO_SNIFFING = "X-Content-Type-Options", "nosniff"

_FIRST_LINE = re.compile(r"\s*(\S+)\s+(\S+)\s+HTTP/(\d{1,10})\.(\d{1,10})\s*", re.ASCII)
_HEADER = re.compile(r"([!-9;-~]+):([^\r\n]*)\r?\n")
_LENGTH = re.compile(r"[0-9]{1,100}")
_STATUS_LINES = {s.value: f"HTTP/1.1 {s.value} {s.phrase}\r\n" for s in HTTPStatus}
_ON_EVERY_REPLY = "{}: {}\r\n".format(*NO_SNIFFING)
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


class Response:
    """A reply. Its length, its date and whether the connection stays open are added on sending."""

    def __init__(
        self,
        body: bytes | str = b"",
        status: int = 200,
        content_type: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        self.body = body.encode() if isinstance(body, str) else body
        self.status, self.content_type, self.headers = status, content_type, headers or {}


def reply(body: Any, status: int = 200, **headers: str) -> Response:
    """A JSON response."""
    return Response(pydantic_core.to_json(body), status, "application/json", headers)


def refusal(error: HttpError) -> Response:
    """The response that tells of an error."""
    return reply({"error": str(error), **error.fields}, error.status, **error.headers)


class Exchange:
    """One call on a connection. Creating it reads the head; the body stays until it is wanted.

    Raises `HttpError` for a head that is malformed, and `EOFError` if the client has gone.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._lines = [stream.readline(MAX_LINE_BYTES)]
        self.method, target, persistent = _parse_first_line(self._lines[0])
        #: Both as they were sent, with their escapes, and a character for each byte.
        self.path, _, self.query = target.partition("?")
        #: By their names in lower case.
        self.headers = headers = self._read_headers()
        self.length = _stated_length(headers)
        #: Why the body must not be read at all, even to skip it.
        self.framing_error = _framing_error(headers, self.length)
        #: Whether some of the body may be yet to come.
        self.has_unread_body = bool(self.length or self.framing_error)
        self._wish = headers.get("connection", "").lower()
        self.keep_alive = self._wish == "keep-alive" or (persistent and self._wish != "close")
        self._awaits_continue = headers.get("expect", "").lower() == "100-continue"

    @property
    def head(self) -> bytes:
        """All that has been read of the call."""
        return b"".join(self._lines)

    def _read_headers(self) -> dict[str, str]:
        headers: dict[str, str] = {}
        lines, name, size = self._lines, "", 0
        while True:
            lines.append(line := self._stream.readline(MAX_LINE_BYTES))
            if line in (b"\r\n", b"\n", b""):
                return headers
            size += len(line)
            if len(line) >= MAX_LINE_BYTES or size > MAX_HEADERS_BYTES:
                raise HttpError(400, "the headers are too long")
            if len(lines) > MAX_HEADERS:
                raise HttpError(431, f"there are {MAX_HEADERS} headers or more")
            text = line.decode("latin-1")
            if found := _HEADER.fullmatch(text):
                name, value = found[1].lower(), found[2].strip(" \t")
                if headers.setdefault(name, value) != value:
                    headers[name] += f",{value}"
            elif name and text[0] in " \t":  # the last header goes on
                headers[name] = " ".join([*headers[name].split(), *text.split()])
            else:
                raise HttpError(400, "a header is not of the form `Name: value`")

    def read_body(self) -> bytes:
        """The body of a call that has no `framing_error`."""
        try:
            if self._awaits_continue:
                self._awaits_continue = False
                self._stream.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            body = self._stream.read(self.length, BODY_S)
        except TimeoutError:
            raise HttpError(408, f"the body took over {BODY_S} s", Connection="close") from None
        except OSError:
            body = b""
        if len(body) < self.length:
            raise HttpError(400, "the body was cut short", Connection="close")
        self.has_unread_body = False
        return body

    def send(self, response: Response) -> None:
        """Reply. Afterwards `keep_alive` says whether another call may follow."""
        headers = dict(response.headers)
        # A client that was not told to continue may or may not send its body.
        if self._awaits_continue or self.framing_error or headers.get("Connection") == "close":
            self.keep_alive = False
        if not self.keep_alive:
            headers["Connection"] = "close"
        elif self._wish == "keep-alive":
            headers["Connection"] = "keep-alive"
        if headers.get("Location", "").startswith("/"):
            headers["Location"] = self._origin() + headers["Location"]
        head = render_head(response, headers)
        self._stream.write(head if self.method == "HEAD" else head + response.body)

    def _origin(self) -> str:
        stream = self._stream
        host = self.headers.get("host") or spell(stream.connection.getsockname()[:2])
        return f"{stream.scheme}://{host.removesuffix(_DEFAULT_PORTS[stream.scheme])}"


def _parse_first_line(line: bytes) -> tuple[str, str, bool]:
    """The method, the target, and whether the version keeps connections open by default."""
    if len(line) >= MAX_LINE_BYTES:
        raise HttpError(414, f"the first line is {MAX_LINE_BYTES} bytes or longer")
    found = _FIRST_LINE.fullmatch(line.decode("latin-1"))
    if found is None:
        if not line.strip():
            raise EOFError
        raise HttpError(400, "the first line is not of the form `GET /path HTTP/1.1`")
    method, target, major, minor = found.groups()
    version = int(major), int(minor)
    if version >= (2, 0):
        raise HttpError(505, "this server speaks HTTP/1.1")
    if target.startswith("//"):
        target = "/" + target.lstrip("/")
    return method, target, version >= (1, 1)


def _stated_length(headers: Mapping[str, str]) -> int:
    stated = headers.get("content-length")
    if stated is None:
        return 0
    if not _LENGTH.fullmatch(stated):
        raise HttpError(400, "Content-Length is not a number of bytes")
    if "transfer-encoding" in headers:
        raise HttpError(400, "Content-Length and Transfer-Encoding are not allowed together")
    return int(stated)


def _framing_error(headers: Mapping[str, str], length: int) -> HttpError | None:
    if "transfer-encoding" in headers:
        return HttpError(411, "the body needs a Content-Length")
    if length > MAX_BODY_BYTES:
        return HttpError(413, f"the body is over {MAX_BODY_BYTES} bytes")
    return None


def render_head(response: Response, headers: Mapping[str, str]) -> bytes:
    """What goes before a response's body."""
    head = _STATUS_LINES[response.status]
    if response.content_type:
        head += f"Content-Type: {response.content_type}\r\n"
    if response.status != 204:
        head += f"Content-Length: {len(response.body)}\r\n"
    for name, value in headers.items():
        head += f"{name}: {value}\r\n"
    return f"{head}{_ON_EVERY_REPLY}Date: {_date(int(time.time()))}\r\n\r\n".encode("latin-1")


@lru_cache(maxsize=1)
def _date(second: int) -> str:
    return formatdate(second, usegmt=True)
