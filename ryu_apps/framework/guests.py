"""The user's own applications, which run beside Sluice's."""

import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from flowrules.numbering import is_own_cookie
from flowrules.rules import LLDP
from netmodel.errors import SluiceError
from ryu_apps.framework.apps import (
    HANDSHAKE,
    NAME,
    PACKAGE,
    App,
    Handshake,
    app_manager,
    controller,
    load,
    ofproto,
)

#: The WSGI application of the guests, once it has been found.
_guest_routes: list[Callable[..., Iterable[bytes]]] = []


def start_guests(names: Sequence[str]) -> None:
    """Start the handshake and the user's applications, unless Ryu's manager has done that."""
    manager = app_manager.AppManager.get_instance()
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
        if f"{PACKAGE}.topology.switches" in sys.modules:  # as `--observe-links` does
            controller.CONF.set_override("observe_links", True)
        manager.instantiate_apps(**manager.create_contexts())
    except Exception as error:
        raise SluiceError(f"--app: an application failed to start: {error!r}") from None
    _hide_flows()
    shared = load("ofproto.ofproto_protocol").ProtocolDesc().supported_ofp_version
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
            ofctl = load("lib.ofctl_v1_3")
            filtered = SimpleNamespace(**vars(ofctl) | {"get_flow_stats": their_flows})
            getattr(getattr(module, holder, None), "_OFCTL", {})[ofproto.OFP_VERSION] = filtered


def _other_framework() -> str:
    other = "os-ken" if NAME == "ryu" else "ryu"
    return f"; if it is written for {other}, give --framework {other}"


def has_guests() -> bool:
    """Whether any application runs that is not Sluice's own."""
    running = app_manager.AppManager.get_instance().applications.values()
    return not all(isinstance(app, App | Handshake) for app in running)


def guest_routes(take_over: bool = False) -> Callable[..., Iterable[bytes]] | None:
    """The WSGI application with the routes of Ryu's applications, such as `ofctl_rest`.

    With `take_over`, Ryu's manager will not serve it.
    """
    manager = app_manager.AppManager.get_instance()
    for key, context in manager.contexts.items():
        if type(context).__name__ == "WSGIApplication":
            _guest_routes[:] = [manager.contexts.pop(key) if take_over else context]
            break
    return _guest_routes[0] if _guest_routes else None
