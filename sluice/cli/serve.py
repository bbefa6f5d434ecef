"""`sluice controller` and `sluice up`."""

import logging
import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from algorithms.settings import Settings
from mininet_topos.following import follow
from mininet_topos.ownership import make_folder, touch
from mininet_topos.process import LabProcess, require_lab
from netmodel.errors import SluiceError
from netmodel.network import Network
from ryu_apps.access import Access
from ryu_apps.config import (
    DEFAULT_STATE,
    FRAMEWORK_VARIABLE,
    OLD_OPENFLOW_PORT,
    Config,
    Framework,
    Operation,
    parse_address,
)
from sluice.cli.lab import DatapathOption, OverheadOption
from sluice.cli.options import (
    NETWORK_HELP,
    NetworkArgument,
    StateOption,
    flags_from,
    flags_of,
)
from sluice.networks import load_network, reader_of

if TYPE_CHECKING:
    from ryu_apps.controller import Controller

_DISCOVERY_TIMEOUT_S = 60
_OPENFLOW = "127.0.0.1:6653"


class Launch(NamedTuple):
    """The options that `controller` and `up` share. The config has no network yet."""

    config: Config
    framework: Framework
    verbose: bool


@flags_from("settings", Settings, "Policy")
@flags_from("operation", Operation, "Operation")
@flags_from("access", Access, "Access")
def _launch(
    *,
    settings: Settings,
    operation: Operation,
    access: Access,
    state: StateOption = DEFAULT_STATE,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve REST.")
    ] = "127.0.0.1:8080",
    openflow: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where switches connect. Port 0 picks a free one, as `up` does by default.",
            show_default=f"{_OPENFLOW}, and {OLD_OPENFLOW_PORT} if it is free",
        ),
    ] = None,
    framework: Annotated[
        Framework, typer.Option(help="The OpenFlow framework to run on.")
    ] = "os-ken",
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Log each event and decision.")
    ] = False,
) -> Launch:
    config = Config(
        state,
        Network(),
        settings,
        parse_address(listen, "--listen"),
        parse_address(_OPENFLOW if openflow is None else openflow, "--openflow"),
        operation,
        access,
        old_port_too=openflow is None,
    )
    return Launch(config, framework, verbose)


@flags_of("launch", _launch)
def controller(
    launch: Launch,
    network: Annotated[
        str | None, typer.Option("--network", metavar="NETWORK", help=NETWORK_HELP)
    ] = None,
) -> None:
    """Run the controller for switches of your own, until interrupted."""
    config = launch.config
    if network:
        config = replace(config, network=load_network(network), read_network=reader_of(network))
    _create(config, launch).serve()


@flags_of("launch", _launch)
def up(
    launch: Launch,
    network: NetworkArgument,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Delete the stored requests, and start with none.")
    ] = False,
    datapath: DatapathOption = "auto",
    overhead: OverheadOption = 0,
) -> None:
    """Run the controller and a Mininet lab for it, until interrupted."""
    config = replace(launch.config, network=load_network(network).with_hosts())
    if read := reader_of(network):
        config = replace(config, read_network=lambda: read().with_hosts())
    if config.old_port_too:  # no --openflow was given, so take any free port
        config = replace(config, openflow=("127.0.0.1", 0), old_port_too=False)
    state = config.state
    if config.operation.etcd:
        raise SluiceError(
            "--etcd: the lab must outlive a leader, so use `sluice controller` and `sluice lab`"
        )
    if config.access.openflow_cert:
        raise SluiceError("--openflow-cert: the lab's switches connect over plain TCP, on loopback")
    require_lab()
    running = _create(config, launch, fresh)
    running.waiting_for = "the lab"
    lab = LabProcess(
        config.network, state, [running.openflow_address], datapath=datapath, overhead=overhead
    )
    lab.start()
    try:
        running.start()
        stored = running.health()["requests"]
        if running.run(until=lab.ready) and _discover(running):
            running.waiting_for = None
            running.run(until=lambda: not running.topology.settling)
            health = running.health()
            found = (
                f"{health['switches']} switches, {health['links']} links, {health['hosts']} hosts"
            )
            if health["servers"]:
                found += f", {health['servers']} servers"
            print(f"Sluice is at {running.url}; {found}. Ctrl-C stops it.", flush=True)
            if stored:
                what, them = ("request", "it") if stored == 1 else ("requests", "them")
                print(
                    f"Adopted {stored} stored {what} from {state}; --fresh starts without {them}.",
                    flush=True,
                )
            running.run(until=lambda: not lab.ready())
    finally:
        logging.disable(logging.WARNING)  # the switches are about to disconnect, as they should
        try:
            running.close()
        finally:
            lab.stop()


def _create(config: Config, launch: Launch, fresh: bool = False) -> "Controller":
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("ryu_apps").setLevel(logging.INFO if launch.verbose else logging.WARNING)
    os.environ[FRAMEWORK_VARIABLE] = launch.framework
    from ryu_apps.controller import Controller
    from ryu_apps.store import sqlite

    if not config.operation.etcd:
        with suppress(OSError):  # the store meets the same error, and explains it
            make_folder(config.state)
            touch(config.state / sqlite.LOCK)  # a new store gets the same owner as this lock file
    if fresh:
        sqlite.erase(config.state)
    return Controller(replace(config, on_network=partial(follow, config.state)))


def _discover(running: "Controller") -> bool:
    deadline = time.monotonic() + _DISCOVERY_TIMEOUT_S

    def complete() -> bool:
        missing = running.topology.missing()
        if missing and time.monotonic() > deadline:
            raise SluiceError(
                f"the lab started, but discovery has not found {', '.join(missing[:5])}"
            )
        return not missing

    return running.run(until=complete)
