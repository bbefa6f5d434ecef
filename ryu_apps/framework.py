"""Everything that Sluice takes from os-ken or Ryu, and from their eventlet hub.

No other module imports either, so the same applications run on both, and a move from green
threads to native ones would change this file alone.
"""

import importlib
import logging
import os
import socket
import ssl
import struct
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from netmodel.errors import SluiceError
from ryu_apps.config import FRAMEWORK_VARIABLE, Address, spell

os.environ["OSKEN_HUB_TYPE"] = "eventlet"
os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")
warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")

import eventlet
import eventlet.green.ssl
import eventlet.semaphore
import eventlet.tpool
import eventlet.wsgi

T = TypeVar("T")
R = TypeVar("R")
log = logging.getLogger(__name__)

NAME = os.environ.get(FRAMEWORK_VARIABLE, "os-ken")
_PACKAGE = "ryu" if NAME == "ryu" else "os_ken"

if NAME == "ryu":
    eventlet.wsgi.ALREADY_HANDLED = b""  # Ryu imports this name, which eventlet has dropped


def _load(module: str) -> Any:
    try:
        return importlib.import_module(f"{_PACKAGE}.{module}")
    except ModuleNotFoundError as error:
        if error.name != "ryu":
            raise
        raise SluiceError("Ryu is not installed: run scripts/install-ryu in a checkout") from None


_hub = _load("lib.hub")
_apps = _load("base.app_manager")
_controller = _load("controller.controller")
_handler = _load("controller.handler")
events = _load("controller.ofp_event")
ofproto = _load("ofproto.ofproto_v1_3")
parser = _load("ofproto.ofproto_v1_3_parser")
packet = _load("lib.packet.packet")
ethernet = _load("lib.packet.ethernet")
arp = _load("lib.packet.arp")
lldp = _load("lib.packet.lldp")

_BaseApp: Any = _apps.RyuApp if NAME == "ryu" else _apps.OSKenApp
_Handshake: Any = _load("controller.ofp_handler").OFPHandler
CONNECTED, DISCONNECTED = _handler.MAIN_DISPATCHER, _handler.DEAD_DISPATCHER

Event: Any = _hub.Event
Lock: Any = eventlet.semaphore.Semaphore
sleep: Callable[[float], None] = _hub.sleep
spawn: Callable[..., Any] = _hub.spawn

_ECHO_INTERVAL_S = 2
_ECHOES_MISSED = 3
_HTTP_IDLE_S = 60
_HANDSHAKE_S = 10


class App(_BaseApp):
    """An application that speaks OpenFlow 1.3."""

    OFP_VERSIONS = (ofproto.OFP_VERSION,)


def handles(event: Any, states: Any = CONNECTED) -> Callable[[T], T]:
    """Make a method of an `App` the handler of an event."""
    decorator: Callable[[T], T] = _handler.set_ev_cls(event, states)
    return decorator


class _HandshakeOnly(_Handshake):
    """The framework's handshake without its listener, whose bind errors cannot be caught."""

    def start(self) -> None:
        _BaseApp.start(self)


class _TableSize(NamedTuple):
    """The head of a table-features entry.

    The framework would parse every property of all 254 tables, which holds the hub for about a
    second per switch. Only the size is needed.
    """

    length: int
    table_id: int
    max_entries: int

    @classmethod
    def parser(cls, buffer: bytes, offset: int) -> "_TableSize":
        return cls(*struct.unpack_from("!HB57xI", buffer, offset))


def prepare() -> None:
    """Make this process ready to host applications."""
    eventlet.monkey_patch(all=False, socket=True)
    parser.OFPTableFeaturesStatsReply.cls_stats_body_cls = _TableSize
    _controller.CONF.set_override("echo_request_interval", _ECHO_INTERVAL_S)
    _controller.CONF.set_override("maximum_unreplied_echo_requests", _ECHOES_MISSED)
    start_app(_HandshakeOnly)


def start_app(app_class: type[T], *args: Any) -> T:
    """Create an application, connect its handlers and start it."""
    app = _apps.AppManager.get_instance().instantiate(app_class, *args)
    app.start()
    started: T = app
    return started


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


def serve_openflow(server: socket.socket, tls: ssl.SSLContext | None = None) -> None:
    """Accept switches in the background."""

    def converse(connection: Any, peer: Address) -> None:
        if tls:
            connection.recv = partial(_read_until_broken, connection)
        _controller.datapath_connection_factory(connection, peer)

    _serve("OpenFlow", server, tls, converse)


def _read_until_broken(connection: ssl.SSLSocket, size: int) -> bytes:
    """The framework takes every TLS error for a timeout, and would spin on a broken stream."""
    try:
        return connection.read(size)
    except (ssl.SSLError, ValueError) as error:
        if error.args == ("timed out",):
            raise
        return b""


def serve_http(
    server: socket.socket, application: Callable[..., Any], tls: ssl.SSLContext | None = None
) -> None:
    """Serve a WSGI application in the background."""
    http = eventlet.wsgi.Server(
        server,
        server.getsockname(),
        application,
        log=logging.getLogger("eventlet.wsgi"),
        environ={"wsgi.url_scheme": "https" if tls else "http"},
        log_output=False,
        debug=False,
        socket_timeout=_HTTP_IDLE_S,
    )

    def converse(connection: socket.socket, peer: Address) -> None:
        connection.settimeout(_HTTP_IDLE_S)
        with suppress(OSError):  # the client has gone, or fallen silent
            http.process_request([peer, connection, eventlet.wsgi.STATE_IDLE])

    _serve("REST", server, tls, converse)


def _serve(
    kind: str,
    server: socket.socket,
    tls: ssl.SSLContext | None,
    converse: Callable[[socket.socket, Address], None],
) -> None:
    """Give each connection a green thread before its handshake, so that none holds up another."""

    def serve(connection: Any, peer: Address) -> None:
        try:
            if tls:
                connection = eventlet.green.ssl.GreenSSLSocket(
                    connection, server_side=True, do_handshake_on_connect=False, _context=tls
                )
                with time_limit(_HANDSHAKE_S):
                    connection.do_handshake()
            converse(connection, peer)
        except Exception as error:
            log.warning("dropped the %s connection from %s: %r", kind, peer[0], error)
        finally:
            connection.close()

    def accept() -> None:
        try:
            spawn(serve, *server.accept())
        except OSError as error:  # such as having no file descriptor left
            log.warning("cannot accept a %s connection: %s", kind, error.strerror)
            sleep(1)

    every(0, accept)


def time_limit(seconds: float) -> AbstractContextManager[object]:
    """Raise `TimeoutError` in a block that is still waiting after some time."""
    limit: AbstractContextManager[object] = eventlet.Timeout(seconds, TimeoutError("timed out"))
    return limit


def every(interval_s: float, task: Callable[[], object]) -> None:
    """Repeat a task in the background. A failure is logged, and does not end the repeats."""

    def repeat() -> None:
        while True:
            sleep(interval_s)
            try:
                task()
            except Exception:
                log.exception("a background task failed")
                sleep(1)

    spawn(repeat)


def in_parallel(task: Callable[[T], R], items: Sequence[T], most: int = 256) -> list[R]:
    """The task's result for each item, with up to `most` of them waited for at once."""
    return list(eventlet.GreenPool(most).imap(task, items)) if items else []


def off_hub(function: Callable[..., T], *args: Any) -> T:
    """Run CPU-bound or blocking work in a native thread, so that switches are still served."""
    result: T = eventlet.tpool.execute(function, *args)
    return result
