"""Everything that Sluice takes from os-ken or Ryu, and from their eventlet hub.

No other module imports os-ken or Ryu, so the same applications run on both. Only `app.py`
also imports eventlet.
"""

import gc
import importlib
import logging
import os
import resource
import socket
import ssl
import sys
import threading
import time
import warnings
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from functools import cache
from ipaddress import ip_address
from queue import SimpleQueue
from typing import Any, TypeVar

from netmodel.errors import SluiceError
from ryu_apps.config import FRAMEWORK_VARIABLE, Address, spell
from ryu_apps.core.loop import SLICE_S, Future, Loop

os.environ["OSKEN_HUB_TYPE"] = "eventlet"
os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")
warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")

import eventlet
import eventlet.event
import eventlet.green.ssl
import eventlet.hubs
import eventlet.wsgi

T = TypeVar("T")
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
ipv4 = _load("lib.packet.ipv4")
icmp = _load("lib.packet.icmp")

_BaseApp: Any = _apps.RyuApp if NAME == "ryu" else _apps.OSKenApp
_Handshake: Any = _load("controller.ofp_handler").OFPHandler
HANDSHAKE: str = _Handshake.__module__
CONNECTED, DISCONNECTED = _handler.MAIN_DISPATCHER, _handler.DEAD_DISPATCHER

Event: Any = _hub.Event
sleep: Callable[[float], None] = _hub.sleep
#: Runs a function in a green thread of its own.
soon: Callable[..., object] = eventlet.spawn_n
#: The same, for an application's main thread. Its `SystemExit` ends Ryu's manager.
as_main: Callable[..., object] = eventlet.spawn

_MOST_THREADS = 512
#: How long a native thread may keep the interpreter's lock from the hub.
_SWITCH_INTERVAL_S = 0.0002
_THAW_S = 3600
_HTTP_IDLE_S = 60
_HANDSHAKE_S, _HELLO_S = 10, 30


class App(_BaseApp):
    """An application that speaks OpenFlow 1.3."""

    OFP_VERSIONS = (ofproto.OFP_VERSION,)


def handles(event: Any, states: Any = CONNECTED) -> Callable[[T], T]:
    """Make a method of an `App` the handler of an event."""
    decorator: Callable[[T], T] = _handler.set_ev_cls(event, states)
    return decorator


def prepare() -> None:
    """Make this process ready to host applications."""
    eventlet.monkey_patch(all=False, socket=True)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):  # one for each switch
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # The framework's echo requests would queue behind a slow switch's work, and time out.
    _controller.CONF.set_override("maximum_unreplied_echo_requests", 0)
    # Disable the framework's listener: Sluice must catch bind errors and wrap each socket.
    _Handshake.start = _BaseApp.start


def start_guests(names: Sequence[str]) -> None:
    """Start the handshake and the user's applications, unless Ryu's manager has done that."""
    manager = _apps.AppManager.get_instance()
    if manager.applications:
        return
    for name in names:
        try:
            found = manager.load_app(name)
        except Exception as error:  # whatever the user's module raises as it loads
            raise SluiceError(f"--app: cannot load {name}: {error}{_other_framework()}") from None
        if found is None:
            raise SluiceError(f"--app: {name} has no application for {NAME}{_other_framework()}")
    try:
        manager.load_apps([*dict.fromkeys(names), HANDSHAKE])
        manager.instantiate_apps(**manager.create_contexts())
    except Exception as error:
        raise SluiceError(f"--app: an application failed to start: {error!r}") from None
    shared = _load("ofproto.ofproto_protocol").ProtocolDesc().supported_ofp_version
    if ofproto.OFP_VERSION not in shared:
        raise SluiceError("--app: every application must list OpenFlow 1.3 in its OFP_VERSIONS")


def section(name: str) -> dict[str, str]:
    """A section of the configuration files that Ryu's manager was given."""
    sections: dict[str, dict[str, list[str]]] = {}
    for path in _controller.CONF.config_file:
        _load("cfg").oslo_config.cfg.ConfigParser(path, sections).parse()
    return {key: values[-1] for key, values in sections.get(name, {}).items()}


def is_set(option: str) -> bool:
    """Whether the user has given one of the framework's own options."""
    return bool(_controller.CONF.get_location(option).location.is_user_controlled)


def _other_framework() -> str:
    other = "os-ken" if NAME == "ryu" else "ryu"
    return f"; if it is written for {other}, give --framework {other}"


def has_guests() -> bool:
    """Whether any application runs that is not Sluice's own."""
    running = _apps.AppManager.get_instance().applications.values()
    return not all(isinstance(app, App | _Handshake) for app in running)


def guest_routes(take_over: bool = False) -> Callable[..., Iterable[bytes]] | None:
    """The WSGI application with the routes of Ryu's applications, such as `ofctl_rest`.

    With `take_over`, Ryu's manager will not serve it.
    """
    manager = _apps.AppManager.get_instance()
    for key, context in manager.contexts.items():
        if type(context).__name__ == "WSGIApplication":
            _guest_routes[:] = [manager.contexts.pop(key) if take_over else context]
            break
    return _guest_routes[0] if _guest_routes else None


_guest_routes: list[Callable[..., Iterable[bytes]]] = []


def shorten_collections() -> None:
    """Keep what survives a full garbage collection out of later ones, but for one an hour.

    Each would otherwise walk every request in force, and hold the hub for 100 ms at 10,000.
    """
    thawed = time.monotonic()

    def after(phase: str, info: dict[str, int]) -> None:
        nonlocal thawed
        if phase == "stop" and info["generation"] == 2:
            if time.monotonic() - thawed < _THAW_S:
                gc.freeze()
            else:
                thawed = time.monotonic()
                gc.unfreeze()

    gc.freeze()
    gc.set_threshold(10_000, 1, 1)  # more than the requests in flight hold, which soon free it
    gc.callbacks.append(after)


def start_app(app_class: type[T], *args: Any) -> T:
    """Create an application, connect its handlers and start it."""
    app = _apps.AppManager.get_instance().instantiate(app_class, *args)
    app.start()
    started: T = app
    return started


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


def serve_openflow(
    server: socket.socket,
    tls: ssl.SSLContext | None = None,
    wrap: Callable[[Any], Any] = lambda connection: connection,
) -> None:
    """Accept switches in the background. `wrap` comes between each socket and the framework."""

    def converse(connection: Any, peer: Address) -> None:
        with closing(wrap(connection)) as wire:
            # One that never finishes its handshake would keep its socket for ever.
            timer = eventlet.spawn_after(_HELLO_S, lambda: getattr(wire, "take", 1) or wire.close())
            try:
                _controller.datapath_connection_factory(wire, peer)
            finally:
                timer.cancel()

    _serve("OpenFlow", server, tls, converse)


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
        while True:
            try:
                soon(serve, *server.accept())
                sleep(0)
            except OSError as error:  # such as having no file descriptor left
                log.warning("cannot accept a %s connection: %s", kind, error.strerror)
                sleep(1)

    soon(accept)


def time_limit(seconds: float) -> AbstractContextManager[object]:
    """Raise `TimeoutError` in a block that is still waiting after some time."""
    limit: AbstractContextManager[object] = eventlet.Timeout(seconds, TimeoutError("timed out"))
    return limit


def paced(items: Iterable[T]) -> Iterator[T]:
    """For a green thread: the items, with a turn for the hub whenever they have taken a while."""
    began = time.monotonic()
    for item in items:
        yield item
        if time.monotonic() - began > SLICE_S:
            sleep(0)
            began = time.monotonic()


class Watch:
    """While it is on, the hub makes a call whenever a file can be read, or written."""

    def __init__(self, fileno: int, call: Callable[[], object], write: bool = False) -> None:
        self._hub, self._listener = eventlet.hubs.get_hub(), None
        self._terms = self._hub.WRITE if write else self._hub.READ, fileno
        self._call = call
        self.on = False

    def set(self, on: bool) -> None:
        """Turn it on or off. It must be off before the file is closed."""
        if on and not self.on:
            self._listener = self._hub.add(
                *self._terms, lambda _: self.on and self._call(), None, None
            )
        elif self.on and not on:
            self._hub.remove(self._listener)
        self.on = on


class _Threads:
    """Native threads, made as needed. Unlike eventlet's, they never hold up the exit."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[..., Any], Any]] = SimpleQueue()
        self._results: SimpleQueue[tuple[Future[Any], Any, Exception | None]] = SimpleQueue()
        self._threads = self._busy = 0
        self._os = eventlet.patcher.original("os")  # Ryu's manager makes the usual one green
        self._bell, self._ringer = os.pipe()
        Watch(self._bell, self._deliver).set(True)

    def submit(self, future: Future[Any], function: Callable[..., Any], args: Any) -> None:
        self._jobs.put((future, function, args))
        self._busy += 1
        if self._threads < min(self._busy, _MOST_THREADS):
            self._threads += 1
            threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while True:
            future, function, args = self._jobs.get()
            try:
                self._results.put((future, function(*args), None))
            except Exception as error:
                self._results.put((future, None, error))
            del future, function, args
            self._os.write(self._ringer, b".")

    def _deliver(self) -> None:
        for _ in self._os.read(self._bell, _MOST_THREADS):
            future, value, error = self._results.get()
            self._busy -= 1
            future.set(value, error)


_threads = cache(_Threads)


def in_thread(function: Callable[..., T], *args: Any) -> Future[T]:
    """Run CPU-bound or blocking work in a native thread, so that switches are still served."""
    _threads().submit(future := Future[T](), function, args)
    return future


def off_hub(function: Callable[..., T], *args: Any) -> T:
    """For a green thread: the result of `in_thread`."""
    return _result(in_thread(function, *args))


def _result(future: Future[T]) -> T:
    if not future.done:
        future.then((over := eventlet.event.Event()).send)
        over.wait()
    return future.result()


def resolve(host: str) -> list[str]:
    """A host's addresses. A name is looked up in a native thread, since DNS may be silent."""
    with suppress(ValueError):
        return [str(ip_address(host))]
    found = off_hub(socket.getaddrinfo, host, None, 0, socket.SOCK_STREAM)
    return [str(address[0]) for *_, address in found]


def in_green_thread(function: Callable[..., T], *args: Any) -> Future[T]:
    """For a task on the loop: the result of a function that waits on the hub."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set(function(*args))
        except Exception as error:
            future.fail(error)

    soon(run)
    return future


class HubLoop(Loop):
    """The core's loop, turned by the hub itself, since no task blocks."""

    def __init__(self) -> None:
        super().__init__(time.monotonic, lambda: self._turn_in(0))
        self._schedule = eventlet.hubs.get_hub().schedule_call_global
        self._timer: Any = None
        self._due_at = float("inf")

    def _turn_in(self, seconds: float) -> None:
        if (at := time.monotonic() + seconds) < self._due_at:
            if self._timer:
                self._timer.cancel()
            self._timer, self._due_at = self._schedule(seconds, self._turn), at

    def _turn(self) -> None:
        self._due_at = wait_s = 0.0
        try:
            wait_s = self.turn()
        finally:
            self._due_at = float("inf")
            self._turn_in(wait_s)

    def wait(self, coroutine: Coroutine[Any, Any, T], bulk: bool = False) -> T:
        """For a green thread: run a task on the loop, and wait for its result."""
        return _result(self.spawn(coroutine, bulk))
