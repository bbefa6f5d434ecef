"""The framework's applications, events and message classes, from os-ken or from Ryu."""

import importlib
import os
import resource
import socket
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import eventlet
import eventlet.wsgi

from flowrules.numbering import is_own_cookie
from flowrules.rules import LLDP
from netmodel.errors import SluiceError
from ryu_apps.config import FRAMEWORK_VARIABLE, Address
from ryu_apps.framework.sockets import Tls, serve

T = TypeVar("T")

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

#: How long a native thread may keep the interpreter's lock from the hub.
_SWITCH_INTERVAL_S = 0.0002
_HELLO_S = 30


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
        _hide_flows()
        return
    for name in names:
        try:
            if Path(name).is_file():  # the framework would take a SyntaxError for "no such module"
                compile(Path(name).read_bytes(), name, "exec")
            found = manager.load_app(name)
        except SyntaxError as error:
            where = f"{error.filename}: line {error.lineno}"
            why = f"SyntaxError: {error.msg} (applications are read as Python 3)"
            raise SluiceError(f"--app: {where}: {why}") from None
        except Exception as error:  # whatever the user's module raises as it loads
            raise SluiceError(f"--app: cannot load {name}: {error}{_other_framework()}") from None
        if found is None:
            raise SluiceError(f"--app: {name} has no application for {NAME}{_other_framework()}")
    try:
        manager.load_apps([*dict.fromkeys(names), HANDSHAKE])
        if f"{_PACKAGE}.topology.switches" in sys.modules:  # as `--observe-links` does
            _controller.CONF.set_override("observe_links", True)
        manager.instantiate_apps(**manager.create_contexts())
    except Exception as error:
        raise SluiceError(f"--app: an application failed to start: {error!r}") from None
    _hide_flows()
    shared = _load("ofproto.ofproto_protocol").ProtocolDesc().supported_ofp_version
    if ofproto.OFP_VERSION not in shared:
        raise SluiceError("--app: every application must list OpenFlow 1.3 in its OFP_VERSIONS")


def _hide_flows() -> None:
    """Two of Ryu's applications take every flow for their own, and fail on these."""

    def may_be_theirs(flow: dict[str, Any]) -> bool:
        return not (is_own_cookie(flow["cookie"]) or flow["match"].get("dl_type") == LLDP)

    def their_flows(*arguments: Any, **options: Any) -> dict[str, list[dict[str, Any]]]:
        listed = ofctl.get_flow_stats(*arguments, **options)
        return {dpid: list(filter(may_be_theirs, flows)) for dpid, flows in listed.items()}

    for name, holder in ("rest_qos", "QoS"), ("rest_firewall", "Firewall"):
        if module := sys.modules.get(f"ryu.app.{name}") or sys.modules.get(name):
            ofctl = _load("lib.ofctl_v1_3")
            filtered = SimpleNamespace(**vars(ofctl) | {"get_flow_stats": their_flows})
            getattr(getattr(module, holder, None), "_OFCTL", {})[ofproto.OFP_VERSION] = filtered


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


def start_app(app_class: type[T], *args: Any) -> T:
    """Create an application, connect its handlers and start it."""
    app = _apps.AppManager.get_instance().instantiate(app_class, *args)
    app.start()
    started: T = app
    return started


def serve_openflow(
    server: socket.socket,
    tls: Tls = lambda: None,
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

    serve("OpenFlow", server, tls, converse)
