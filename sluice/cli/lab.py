"""Commands that run a lab, or act on a running one."""

import os
import signal
import stat
import sys
from contextlib import suppress
from enum import StrEnum
from typing import Annotated

import typer

from mininet_topos.openvswitch import Datapath
from mininet_topos.prerequisites import require_programs
from mininet_topos.running import RunningLab
from mininet_topos.shaping import MOST_OVERHEAD_BYTES
from netmodel.errors import SluiceError, unknown
from ryu_apps.config import DEFAULT_STATE, parse_address
from ryu_apps.servers.agent import Agent, AgentError
from sluice.cli.options import NetworkArgument, StateOption
from sluice.networks import load_network

_DEFAULT_CONTROLLER = "127.0.0.1:6653"

DatapathOption = Annotated[
    Datapath, typer.Option(help="Open vSwitch's datapath. auto takes the kernel's, if that works.")
]
OverheadOption = Annotated[
    int,
    typer.Option(
        metavar="BYTES",
        min=0,
        max=MOST_OVERHEAD_BYTES,
        help="The bytes that links count for each frame beyond its length. Ethernet adds 24.",
    ),
]


class LinkState(StrEnum):
    """What to do to a link."""

    UP = "up"
    DOWN = "down"


def lab(
    network: NetworkArgument,
    controller: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST:PORT",
            help="An OpenFlow controller. Repeat it for several.",
            show_default=_DEFAULT_CONTROLLER,
        ),
    ] = None,
    state: StateOption = DEFAULT_STATE,
    no_prompt: Annotated[
        bool, typer.Option("--no-prompt", help="Run until interrupted, without Mininet's prompt.")
    ] = False,
    datapath: DatapathOption = "auto",
    overhead: OverheadOption = 0,
) -> None:
    """Run the lab alone, with Mininet's prompt."""
    addresses = [parse_address(c, "--controller") for c in controller or [_DEFAULT_CONTROLLER]]
    require_programs()
    from mininet_topos.lab import become_root, run_lab  # Mininet is slow to import

    become_root(state)
    run_lab(
        load_network(network),
        state,
        addresses,
        on_ready=lambda summary: typer.echo(f"The lab is ready ({summary})."),
        prompt=not no_prompt and _has_input(),
        datapath=datapath,
        overhead=overhead,
    )


def _has_input() -> bool:
    """Whether stdin can carry commands. A service has /dev/null there, or nothing."""
    if sys.stdin is None:
        return False
    mode = os.fstat(sys.stdin.fileno()).st_mode
    return sys.stdin.isatty() or stat.S_ISFIFO(mode) or stat.S_ISREG(mode)


def exec_(
    host: Annotated[
        str, typer.Argument(metavar="HOST", help="A host, a switch or an instance of the lab.")
    ],
    command: Annotated[
        list[str],
        typer.Argument(
            metavar="COMMAND...",
            help="The program and its arguments. Put `--` before it if it has a flag that"
            " `exec` has too.",
        ),
    ],
    state: StateOption = DEFAULT_STATE,
) -> None:
    """Run a command in a host or an instance of a running lab, or beside its switches."""
    if command[0].startswith("-"):  # the parser leaves unknown options to the command
        raise typer.BadParameter(f"no such option: {command[0]}")
    argv = _entering(RunningLab(state), host, command)
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # or the command inherits Python's SIG_IGN
        signal.signal(number, signal.SIG_DFL)
    os.execvp(argv[0], argv)


def _entering(running: RunningLab, name: str, command: list[str]) -> list[str]:
    """The command line for a node or an instance. An agent only says which process to join."""
    if name in running.names or not running.agents:
        return running.command(name, command)
    pids: dict[str, int] = {}
    for path in running.agents:
        with suppress(AgentError):  # its instances have ended with it
            instances = Agent(f"unix:{path}").status()["instances"]
            pids |= {f"{i['function']}-{i['number']}": i["pid"] for i in instances}
    if name not in pids:
        known = [*running.names, *pids]
        raise SluiceError(unknown("host, switch or running instance", name, known))
    return running.instance_command(pids[name], command)


def link(
    a: Annotated[str, typer.Argument(metavar="A", help="A switch or a host.")],
    b: Annotated[str, typer.Argument(metavar="B", help="Its neighbour.")],
    change: Annotated[LinkState, typer.Argument(metavar="up|down", help="Restore it, or cut it.")],
    state: StateOption = DEFAULT_STATE,
) -> None:
    """Cut or restore a link of a running lab."""
    RunningLab(state).set_link(a, b, change is LinkState.UP)
    typer.echo(f"The link between {a} and {b} is {change}.")
