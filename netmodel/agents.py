"""The types, addresses and limits shared by the controller and a server's agent."""

import secrets
from pathlib import Path
from typing import Literal, NotRequired

from typing_extensions import TypedDict

from netmodel.definitions import Definition
from netmodel.errors import SluiceError
from netmodel.fields import Many, Model, Name

#: `west` faces a request's source, and `east` its destination.
Side = Literal["west", "east"]

#: A lab switch's OpenFlow description is this prefix, then the folder of the agents' sockets.
LAB_DESCRIPTION = "sluice-agents="
#: Its serial number says that its ports sort frames into queues by their labels.
LAB_SERIAL = "sluice-queues"

#: The most that an instance's state may take as JSON: room for 262,144 connections.
MOST_STATE_BYTES = 32 * 1024 * 1024

#: How much of an instance's output is kept.
MOST_LOG_BYTES = 64 * 1024

#: Every instance answers ARP for this, so the controller can probe it without its agent.
PROBE_ADDRESS = "169.254.0.2"

#: The HTTP headers in which a poll names a controller's run, and an order shows its ticket.
RUN_HEADER, TICKET_HEADER = "Sluice-Run", "Sluice-Ticket"

_PREFIXES: dict[Side, str] = {"west": "0e:01", "east": "0e:02"}


def side_mac(number: int, side: Side) -> str:
    """The MAC address of one side of an instance."""
    return f"{_PREFIXES[side]}:{number.to_bytes(4, 'big').hex(':')}"


def side_of(mac: str) -> tuple[int, Side] | None:
    """The instance number and side that a MAC address encodes, or None if it is no instance's."""
    for side, prefix in _PREFIXES.items():
        if mac.startswith(prefix):
            return int(mac[len(prefix) :].replace(":", ""), 16), side
    return None


def lab_socket(folder: Path, index: int) -> Path:
    """Where a lab's agent listens, by its server's index in the network file."""
    return folder / f"{index}.sock"


class StaleTicket(SluiceError):
    """An agent has refused an order, since the ticket is not the one that it gave last."""


class Fence:
    """Keeps a controller's late order from stopping an instance that its successor has adopted.

    Each run of a controller names itself when it asks for the status, and is given a ticket to show
    with its orders. The ticket changes whenever the name does. A controller that is alive can
    always ask for the new one, so runs need no order, and no clock is involved.
    """

    def __init__(self) -> None:
        self._run: str | None = None
        # A random start, so that no ticket outlasts a restart of the agent.
        self._ticket = secrets.randbits(48)

    def ticket_for(self, run: str) -> int:
        """The ticket of a run that asks for the status. It voids those of all other runs."""
        if run != self._run:
            self._run = run
            self._ticket += 1
        return self._ticket

    def check(self, ticket: int | None) -> None:
        """Raise `StaleTicket` unless the ticket is the latest. Older controllers show none."""
        if ticket is not None and ticket != self._ticket:
            raise StaleTicket("the agent has since restarted, or answered another controller")


class Order(Model):
    """What an instance is to run. The first releases know only `function`."""

    function: Name
    #: Without one, the agent runs what its own network file has under the name.
    definition: Definition | None = None
    mhz: int | None = None
    #: Whether the instance has run before, so that its log goes on.
    restart: bool = False
    #: Those of a balancer's backends that get new connections; by default all.
    backends: Many[str] | None = None


class InstanceStatus(TypedDict):
    """A running instance. Killing the process `pid` stops it."""

    number: int
    function: str
    pid: int
    #: That of the `Definition` which it runs.
    digest: NotRequired[str]
    #: Those of a balancer's backends that get new connections.
    backends: NotRequired[list[str]]
    counters: NotRequired[dict[str, int]]


class Ending(TypedDict):
    """Why an instance last died or failed to start, and the last line of its output."""

    number: int
    function: str
    why: str
    output: str


class AgentStatus(TypedDict):
    """What runs on a server. `revision` changes whenever an instance starts or ends."""

    port: int | None
    revision: int
    instances: list[InstanceStatus]
    #: The digest of each function's commands in the agent's file. The first releases give none.
    commands: NotRequired[dict[str, str]]
    endings: NotRequired[list[Ending]]
    #: What a caller that has named its run is to show with its orders. See `Fence`.
    ticket: NotRequired[int]


class InstanceLog(TypedDict):
    """The end of an instance's output."""

    function: str
    text: str
