"""Calls to one server's agent. Sockets are the hub's, so a wait holds up only its caller."""

import http.client
import json
import os
import socket
import ssl
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import urlsplit

from pydantic import TypeAdapter, ValidationError

from netmodel.agents import (
    MOST_STATE_BYTES,
    RUN_HEADER,
    TICKET_HEADER,
    AgentStatus,
    InstanceLog,
    InstanceStatus,
    Order,
    StaleTicket,
)
from netmodel.errors import SluiceError, printable, quote

T = TypeVar("T")

TOKEN_VARIABLE = "SLUICE_AGENT_TOKEN"

#: An agent answers even a long poll within a second.
_POLL_TIMEOUT_S = 1.5
_SECOND_CHANCE_S = 0.6
_READ_TIMEOUT_S = 5
_CHANGE_TIMEOUT_S = 30
_STATUS, _INSTANCE = TypeAdapter(AgentStatus), TypeAdapter(InstanceStatus)
_LOG = TypeAdapter(InstanceLog)


class AgentError(SluiceError):
    """An agent refused a call, or did not answer it."""


class Agent:
    """The agent at `unix:PATH`, `http://HOST:PORT` or `https://HOST:PORT`.

    `run` and `ticket` are for the agent's `Fence`. They go in headers, which an old agent ignores.
    """

    def __init__(self, url: str, resolve: Callable[[str], list[str]] = lambda host: [host]) -> None:
        """Raises `ValueError` for any other kind of URL. `resolve` gives a name's addresses."""
        self.url = url
        self._resolve, self._addresses = resolve, list[str]()
        self._headers = {"Content-Type": "application/json"}
        self._path = url.removeprefix("unix:") if url.startswith("unix:/") else None
        self._host, self._port, self._prefix = "localhost", None, ""
        self._tls = None
        if self._path:
            return
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError(
                f"must be http://HOST:PORT, https://HOST:PORT or unix:/PATH, not {quote(url)}"
            )
        self._host, self._port, self._prefix = parts.hostname, parts.port, parts.path.rstrip("/")
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not (token and token.isascii() and token.isprintable()):
            raise ValueError(f"needs the agent's token, as one line of ASCII, in {TOKEN_VARIABLE}")
        self._headers["Authorization"] = f"Bearer {token}"
        if parts.scheme == "https":
            self._tls = ssl.create_default_context()

    def status(
        self, after: int | None = None, counters: bool = False, run: str | None = None
    ) -> AgentStatus:
        """What runs on the server. With `after`, waits up to a second for another revision."""
        named = {RUN_HEADER: run} if run else {}
        if counters:
            answer = self._call("GET", "/instances?counters=1", _READ_TIMEOUT_S, headers=named)
            return self._read(_STATUS, answer)
        query = "" if after is None else f"?after={after}"
        try:
            answer = self._call("GET", f"/instances{query}", _POLL_TIMEOUT_S, headers=named)
        except AgentError:  # it may be the controller that stalled
            answer = self._call("GET", "/instances", _SECOND_CHANCE_S, headers=named)
        return self._read(_STATUS, answer)

    def start(self, number: int, order: Order, ticket: int | None = None) -> InstanceStatus:
        """Start an instance, and wait until it forwards."""
        body = order.model_dump_json(exclude_defaults=True).encode()
        answer = self._call(
            "PUT", f"/instances/{number}", _CHANGE_TIMEOUT_S, body, _showing(ticket)
        )
        return self._read(_INSTANCE, answer)

    def stop(self, number: int, ticket: int | None = None) -> None:
        """Stop an instance, and wait until it is gone."""
        self._call("DELETE", f"/instances/{number}", _CHANGE_TIMEOUT_S, headers=_showing(ticket))

    def serve(self, number: int, backends: list[str]) -> InstanceStatus:
        """Have a balancer give new connections to these backends alone."""
        body = json.dumps({"backends": backends}).encode()
        answer = self._call("PUT", f"/instances/{number}/backends", _CHANGE_TIMEOUT_S, body)
        return self._read(_INSTANCE, answer)

    def reload(self) -> None:
        """Have it read its own network file again."""
        self._call("POST", "/reload", _READ_TIMEOUT_S)

    def read_log(self, number: int) -> InstanceLog:
        """The end of an instance's output."""
        return self._read(_LOG, self._call("GET", f"/instances/{number}/log", _READ_TIMEOUT_S))

    def read_state(self, number: int) -> bytes:
        """An instance's state, which only agents understand."""
        return self._call("GET", f"/instances/{number}/state", _CHANGE_TIMEOUT_S)

    def merge_state(self, number: int, state: bytes) -> None:
        """Give an instance the state of another."""
        self._call("PUT", f"/instances/{number}/state", _CHANGE_TIMEOUT_S, state)

    def _read(self, shape: TypeAdapter[T], raw: bytes) -> T:
        try:
            return shape.validate_json(raw)
        except ValidationError:
            raise AgentError(f"what answers at {self.url} is not a Sluice agent") from None

    def _connect(self, address: tuple[str, int], timeout_s: float, *_: Any) -> socket.socket:
        """A name is looked up again only once its addresses fail, so DNS alone stops nothing."""
        failure = OSError("its name has no address")
        for host in self._addresses or self._resolve(self._host):
            try:
                connection = socket.create_connection((host, address[1]), timeout_s)
            except OSError as error:
                failure = error
            else:
                self._addresses = [host]
                return connection
        self._addresses = []
        raise failure

    def _call(
        self,
        method: str,
        path: str,
        timeout_s: float,
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        connection = (
            http.client.HTTPSConnection(
                self._host, self._port, timeout=timeout_s, context=self._tls
            )
            if self._tls
            else http.client.HTTPConnection(self._host, self._port, timeout=timeout_s)
        )
        connection._create_connection = self._connect  # type: ignore[attr-defined]
        try:
            if self._path:
                connection.sock = socket.socket(socket.AF_UNIX)
                connection.sock.settimeout(timeout_s)
                connection.sock.connect(self._path)
            connection.request(method, self._prefix + path, body, self._headers | (headers or {}))
            response = connection.getresponse()
            raw = response.read(MOST_STATE_BYTES)
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            raise AgentError(f"no agent answers at {self.url} ({error})") from None
        finally:
            connection.close()
        if response.status >= 300 and (method, response.status) != ("DELETE", 404):
            complaint = _complaint(raw) or f"{self.url} answered with {response.status}"
            if response.status == HTTPStatus.PRECONDITION_FAILED:
                raise StaleTicket(complaint)
            raise AgentError(complaint)
        return raw


def _showing(ticket: int | None) -> dict[str, str]:
    return {} if ticket is None else {TICKET_HEADER: str(ticket)}


def _complaint(raw: bytes) -> str | None:
    try:
        return printable(str(json.loads(raw)["error"]))
    except (ValueError, LookupError, TypeError):
        return None
