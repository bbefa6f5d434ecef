"""Sluice as an application of Ryu's: `ryu-manager ryu_apps.app --config-file FILE`.

The file's `[sluice]` section takes the flags of `sluice controller`, without their dashes.
"""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from eventlet import patcher

from netmodel.errors import InputError, SluiceError, unknown
from netmodel.fields import Model
from netmodel.network import Network
from ryu_apps.config import FRAMEWORK_VARIABLE

M = TypeVar("M", bound=Model)


@contextmanager
def _native_threads() -> Iterator[None]:
    """Modules that are imported meanwhile get real threads, which the manager has made green."""
    green = {name: sys.modules[name] for name in ("threading", "queue")}
    sys.modules.update({name: patcher.original(name) for name in green})
    try:
        yield
    finally:
        sys.modules.update(green)


os.environ[FRAMEWORK_VARIABLE] = "ryu"
with _native_threads():
    from algorithms.settings import Settings
    from ryu_apps import framework
    from ryu_apps.access import Access
    from ryu_apps.config import DEFAULT_STATE, Config, Operation, parse_address
    from ryu_apps.controller import Controller
    from ryu_apps.store import standby  # noqa: F401  (its lease has a thread)
    from sluice.networks import load_network, reader_of

_REQUIRED_APP = [framework.HANDSHAKE]
_PLAIN = ("network", "state", "listen", "openflow", "verbose")


class Sluice(framework.App):
    """The whole controller. It takes over Ryu's OpenFlow listener."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        with _exiting():
            self._controller = Controller(_config(self.CONF))

    def start(self) -> Any:
        super().start()
        # Both would serve on 8080 by default, so Sluice serves the other applications' routes.
        framework.guest_routes(take_over=self._controller.config.listen[1] == self.CONF.wsapi_port)
        return framework.as_main(self._serve)

    def _serve(self) -> None:
        with _exiting():
            self._controller.serve()
        sys.exit(0)


@contextmanager
def _exiting() -> Iterator[None]:
    try:
        yield
    except SluiceError as error:
        sys.exit(f"sluice: {error}")


def _config(ryu: Any) -> Config:
    given = {key.replace("-", "_"): value for key, value in framework.section("sluice").items()}
    known = [*_PLAIN, *Settings.model_fields, *Operation.model_fields, *Access.model_fields]
    known.remove("app")  # the manager loads those
    for key in given:
        if key not in known:
            raise SluiceError(f"[sluice]: {unknown('setting', key, known)}")
    tls = {
        "openflow_cert": ryu.ctl_cert,
        "openflow_key": ryu.ctl_privkey,
        "openflow_ca": ryu.ca_certs,
    }
    given = {key: value for key, value in tls.items() if value} | given
    verbose = ryu.verbose or given.get("verbose", "").lower() in ("true", "yes", "on", "1")
    logging.getLogger("ryu_apps").setLevel(logging.INFO if verbose else logging.WARNING)
    host = ryu.ofp_listen_host if framework.is_set("ofp_listen_host") else "127.0.0.1"
    port = ryu.ofp_ssl_listen_port if ryu.ctl_cert else ryu.ofp_tcp_listen_port
    return Config(
        Path(given.get("state") or os.environ.get("SLUICE_STATE") or DEFAULT_STATE),
        load_network(given["network"]) if "network" in given else Network(),
        _part(Settings, given),
        parse_address(given.get("listen", "8080"), "[sluice] listen"),
        parse_address(given.get("openflow", f"{host}:{port or 6653}"), "[sluice] openflow"),
        _part(Operation, given),
        _part(Access, given),
        old_port_too=not (port or "openflow" in given),
        read_network=reader_of(given["network"]) if "network" in given else None,
    )


def _part(model: type[M], given: dict[str, str]) -> M:
    try:
        return model.parse(
            {k: v for k, v in given.items() if k in model.model_fields}, strict=False
        )
    except InputError as error:
        raise SluiceError(f"[sluice] {error}") from None
