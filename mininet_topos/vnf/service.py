"""The agent's HTTP interface, on a private Unix socket or on TCP behind a token."""

import hmac
import json
import os
import re
import signal
import socket
import ssl
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs

from mininet_topos.open_files import limit_for_agent
from mininet_topos.vnf.agent import Agent, Conflict, Missing
from mininet_topos.vnf.connections import parse_state
from netmodel.agents import MOST_STATE_BYTES, RUN_HEADER, TICKET_HEADER, Order, StaleTicket
from netmodel.errors import InputError, SluiceError, quote
from netmodel.fields import Many, Model

_INSTANCE = re.compile(r"/instances/([0-9]{1,10})(/state|/log|/backends)?")
_NUMBER = re.compile(r"-?[0-9]{1,20}")
_MOST_BODY_BYTES = 4096
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class _Served(Model):
    backends: Many[str]


class Service(ThreadingTCPServer):
    """The agent's HTTP server. It listens from the moment that it is made."""

    daemon_threads = True
    allow_reuse_address = True
    request_queue_size = 1024
    agent: Agent

    def __init__(
        self, address: Path | tuple[str, int], token: str = "", tls: ssl.SSLContext | None = None
    ) -> None:
        self.token = token
        if isinstance(address, Path):
            self.address_family = socket.AF_UNIX
            mask = os.umask(0o177)
            try:
                super().__init__(str(address), _Handler)  # type: ignore[arg-type]
            finally:
                os.umask(mask)
        elif token:
            self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
            super().__init__(address, _Handler)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            raise SluiceError("an agent does not listen on TCP without a token")
        if tls:  # the TLS handshake runs in each connection's thread, so a slow one blocks no other
            self.socket = tls.wrap_socket(
                self.socket, server_side=True, do_handshake_on_connect=False
            )

    def run(self, agent: Agent) -> None:
        """Serve until a signal, then end the agent's instances."""
        self.agent = agent
        limit_for_agent()
        stopping: list[int] = []
        for number in _STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, lambda received, _: stopping.append(received))
        self.timeout = 0.1
        try:
            while not stopping:
                self.handle_request()
        finally:
            self.server_close()
            agent.close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Say nothing of callers who hang up or fail the TLS handshake."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Service
    timeout = 10

    def _handle(self) -> None:
        try:
            status, answer = self._answer(self._body())
        except InputError as error:
            status, answer = HTTPStatus.BAD_REQUEST, {"error": str(error)}
        except Missing as error:
            status, answer = HTTPStatus.NOT_FOUND, {"error": str(error)}
        except Conflict as error:
            status, answer = HTTPStatus.CONFLICT, {"error": str(error)}
        except StaleTicket as error:
            status, answer = HTTPStatus.PRECONDITION_FAILED, {"error": str(error)}
        except SluiceError as error:
            status, answer = HTTPStatus.INTERNAL_SERVER_ERROR, {"error": str(error)}
        body = b"" if answer is None else json.dumps(answer).encode()
        self.send_response(status)
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        if body:
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if body:
            self.wfile.write(body)

    do_GET = do_PUT = do_DELETE = do_POST = _handle

    def _body(self) -> bytes:
        length = _integer("Content-Length", self.headers.get("Content-Length", "0"))
        most = MOST_STATE_BYTES if self._authorised() else _MOST_BODY_BYTES
        if not 0 <= length <= most:
            raise InputError.at("Content-Length", f"must be at most {most}")
        return self.rfile.read(length)

    def _authorised(self) -> bool:
        token = self.server.token
        offered = self.headers.get("Authorization", "").encode(errors="replace")
        return not token or hmac.compare_digest(offered, f"Bearer {token}".encode())

    def _answer(self, body: bytes) -> tuple[HTTPStatus, object]:
        agent = self.server.agent
        if not self._authorised():
            return HTTPStatus.UNAUTHORIZED, {"error": "the agent's token is missing or wrong"}
        path, _, rest = self.path.partition("?")
        if (self.command, path) == ("GET", "/instances"):
            query = {name: values[-1] for name, values in parse_qs(rest).items()}
            after = _integer("after", query["after"]) if "after" in query else None
            counters = query.get("counters") == "1"
            return HTTPStatus.OK, agent.status(after, counters, self.headers.get(RUN_HEADER))
        if (self.command, path) == ("POST", "/reload"):
            agent.reload()
            return HTTPStatus.NO_CONTENT, None
        if (found := _INSTANCE.fullmatch(path)) and (number := int(found[1])) < 2**32:
            match self.command, found[2]:
                case "PUT", None:
                    order = Order.parse(_json(body, '{"function": "nat"}'))
                    return HTTPStatus.OK, agent.start(number, order, self._ticket())
                case "DELETE", None:
                    agent.stop(number, self._ticket())
                    return HTTPStatus.NO_CONTENT, None
                case "GET", "/state":
                    return HTTPStatus.OK, agent.read_state(number)
                case "PUT", "/state":
                    agent.merge_state(number, parse_state(body))
                    return HTTPStatus.NO_CONTENT, None
                case "GET", "/log":
                    return HTTPStatus.OK, agent.read_log(number)
                case "PUT", "/backends":
                    served = _Served.parse(_json(body, '{"backends": ["h2"]}'))
                    return HTTPStatus.OK, agent.serve(number, served.backends)
        return HTTPStatus.NOT_FOUND, {"error": f"there is no {self.command} {quote(path)}"}

    def _ticket(self) -> int | None:
        text = self.headers.get(TICKET_HEADER)
        return None if text is None else _integer(TICKET_HEADER, text)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep no access log: the controller asks every second."""


def _integer(field: str, text: str) -> int:
    if not _NUMBER.fullmatch(text):
        raise InputError.at(field, f"must be a whole number, not {quote(text)}")
    return int(text)


def _json(body: bytes, example: str) -> object:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        raise InputError.at("body", f"must be JSON such as {example}") from None
