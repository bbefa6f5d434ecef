"""The framework's applications, events and message classes, from os-ken or from Ryu."""

import importlib
import os
import resource
import socket
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, TypeVar

import eventlet
import eventlet.wsgi

from netmodel.errors import SluiceError
from ryu_apps.config import FRAMEWORK_VARIABLE, Address
from ryu_apps.framework.sockets import Tls, serve

T = TypeVar("T")

NAME = os.environ.get(FRAMEWORK_VARIABLE, "os-ken")
PACKAGE = "ryu" if NAME == "ryu" else "os_ken"

if NAME == "ryu":
    eventlet.wsgi.ALREADY_HANDLED = b""  # Ryu imports this name, which eventlet has dropped


def load(module: str) -> Any:
    """A module of the framework that is in use."""
    try:
        return importlib.import_module(f"{PACKAGE}.{module}")
    except ModuleNotFoundError as error:
        if error.name != "ryu":
            raise
        raise SluiceError("Ryu is not installed: run scripts/install-ryu in a checkout") from None


_hub = load("lib.hub")
app_manager = load("base.app_manager")
controller = load("controller.controller")
_handler = load("controller.handler")
events = load("controller.ofp_event")
ofproto = load("ofproto.ofproto_v1_3")
parser = load("ofproto.ofproto_v1_3_parser")
packet = load("lib.packet.packet")
ethernet = load("lib.packet.ethernet")
arp = load("lib.packet.arp")
lldp = load("lib.packet.lldp")
ipv4 = load("lib.packet.ipv4")
icmp = load("lib.packet.icmp")

_BaseApp: Any = app_manager.RyuApp if NAME == "ryu" else app_manager.OSKenApp
Handshake: Any = load("controller.ofp_handler").OFPHandler
HANDSHAKE: str = Handshake.__module__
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
    controller.CONF.set_override("maximum_unreplied_echo_requests", 0)
    # Disable the framework's listener: Sluice must catch bind errors and wrap each socket.
    Handshake.start = _BaseApp.start


def section(name: str) -> dict[str, str]:
    """A section of the configuration files that Ryu's manager was given."""
    sections: dict[str, dict[str, list[str]]] = {}
    for path in controller.CONF.config_file:
        load("cfg").oslo_config.cfg.ConfigParser(path, sections).parse()
    return {key: values[-1] for key, values in sections.get(name, {}).items()}


def is_set(option: str) -> bool:
    """Whether the user has given one of the framework's own options."""
    return bool(controller.CONF.get_location(option).location.is_user_controlled)


def start_app(app_class: type[T], *args: Any) -> T:
    """Create an application, connect its handlers and start it."""
    app = app_manager.AppManager.get_instance().instantiate(app_class, *args)
    app.start()
    started: T = app
    return started


def serve_openflow(
    server: socket.socket,
    tls: Tls = lambda: None,
    wrap: Callable[[Any], Any] = lambda connection: connection,
) -> None:
    """Accept switches in the background. `wrap` comes between each socket and the framework."""

    def end_handshake(wire: Any) -> None:
        """A switch that never finishes its handshake would keep its socket for ever."""
        if hasattr(wire, "take") and wire.take is None:
            wire.close()

    def converse(connection: Any, peer: Address) -> None:
        with closing(wrap(connection)) as wire:
            timer = eventlet.spawn_after(_HELLO_S, end_handshake, wire)
            try:
                controller.datapath_connection_factory(wire, peer)
            finally:
                timer.cancel()

    serve("OpenFlow", server, tls, converse)
