"""The core's interfaces to the store, the agents and the solver. The tests have models of them."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Protocol, TypeVar

from algorithms.batch import Problem
from netmodel.agents import AgentStatus, InstanceLog, InstanceStatus, Order
from netmodel.errors import SluiceError
from netmodel.placement import Instance, Part
from ryu_apps.core.loop import Future
from ryu_apps.core.proposal import Handover
from ryu_apps.core.records import Entry

T = TypeVar("T")


class StoreError(SluiceError):
    """The store cannot be read or written."""


class Health(IntEnum):
    """What is known of an instance, from best to worst."""

    RUNNING = 0
    #: Its agent has only just fallen silent.
    UNKNOWN = 1
    #: Its agent has been silent for long, or it has missed a probe. It may well be forwarding.
    DOUBTFUL = 2
    #: Its agent reports that it is not running, and can start it again.
    DEAD = 3
    #: The data plane shows that it carries nothing, and no agent can help.
    LOST = 4


class Journal(Protocol):
    """Batches the core's writes into commits to the store."""

    #: When the commit that is under way began, by the loop's time.
    committing_since: float | None

    def write(self, entries: Iterable[Entry], retry: bool) -> Future[None]:
        """Store entries with the next commit; one that has ended leaves the store.

        The future fails with `StoreError` if that commit does. With `retry`, later ones try again.
        """

    def write_drained(self, parts: frozenset[Part]) -> Future[None]:
        """Store what is drained."""

    async def save_history(self) -> None:
        """Store the events that there are now, unless the store fails."""


class Instances(Protocol):
    """The instances on the servers. A failure is given in words."""

    #: Told of the booked instances whose health may have changed.
    listeners: list[Callable[[list[Instance]], object]]

    def health(self, instance: Instance) -> Health:
        """What is known of an instance that has been started."""

    def complaint(self, instance: Instance) -> str | None:
        """Why it last died or cannot start, if that is known. Any of its users may be told this."""

    def runs(self, instance: Instance) -> bool:
        """Whether it is known to run, so that its state can be had."""

    async def start(self, instances: Iterable[Instance]) -> str | None:
        """Have booked instances run."""

    async def copy(self, handovers: Iterable[Handover]) -> str | None:
        """Copy the state of some instances to others."""

    async def prune(self, instances: Iterable[Instance]) -> None:
        """Stop those that the ledger does not hold."""

    def revive(self, instance: Instance) -> None:
        """Restart a dead instance in place."""

    def is_outdated(self, instance: Instance) -> bool:
        """Whether it still runs what an earlier network file defined."""

    def restart(self, instance: Instance) -> None:
        """Have an outdated instance stop, and start again in place."""


class Agents(Protocol):
    """The agent of each server, by the server's name. Every failure is a `SluiceError`."""

    async def status(self, server: str, after: int | None, counters: bool = False) -> AgentStatus:
        """What runs there. With `after`, it waits up to a second for another revision."""

    async def start(self, instance: Instance, order: Order) -> InstanceStatus:
        """Start an instance, unless it runs as ordered."""

    async def serve(self, instance: Instance, backends: list[str]) -> InstanceStatus:
        """Have a balancer give new connections to these backends alone."""

    async def read_log(self, server: str, number: int) -> InstanceLog:
        """The end of an instance's output."""

    async def stop(self, server: str, number: int) -> None:
        """Stop an instance, if it runs."""

    async def copy_state(self, source: Instance, target: Instance) -> None:
        """Give `target` the connections of `source`."""


class Solver(Protocol):
    """Runs a policy for chains, or any other search of a ledger, somewhere off the loop."""

    async def __call__(self, policy: Callable[[Problem], T], problem: Problem) -> T:
        """The policy's result. With more than a few demands, it must be a `Plan`."""
