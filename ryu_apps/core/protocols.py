"""The core's interfaces to the store, the agents and the solver. The tests have models of them."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from algorithms.batch import Problem
from netmodel.agents import AgentStatus, InstanceStatus
from netmodel.errors import SluiceError
from netmodel.placement import Instance, Part
from ryu_apps.core.loop import Future
from ryu_apps.core.records import Record

T = TypeVar("T")


class StoreError(SluiceError):
    """The store cannot be read or written."""


class Journal(Protocol):
    """Batches the core's writes into commits to the store."""

    #: When the commit that is under way began, by the loop's time.
    committing_since: float | None

    def write(self, records: Iterable[Record], retry: bool) -> Future[None]:
        """Store records with the next commit; one that is finished leaves the store.

        The future fails with `StoreError` if that commit does. With `retry`, later ones try again.
        """

    def write_drained(self, parts: frozenset[Part]) -> Future[None]:
        """Store what is drained."""

    async def save_history(self) -> None:
        """Store the events that there are now, unless the store fails."""


class Agents(Protocol):
    """The agent of each server, by the server's name. Every failure is a `SluiceError`."""

    async def status(self, server: str, after: int | None, counters: bool = False) -> AgentStatus:
        """What runs there. With `after`, it waits up to a second for another revision."""

    async def start(self, instance: Instance) -> InstanceStatus:
        """Start an instance, unless it runs."""

    async def stop(self, server: str, number: int) -> None:
        """Stop an instance, if it runs."""

    async def copy_state(self, source: Instance, target: Instance) -> None:
        """Give `target` the connections of `source`."""


class Solver(Protocol):
    """Runs a policy for chains, or any other search of a ledger, somewhere off the loop."""

    async def __call__(self, policy: Callable[[Problem], T], problem: Problem) -> T:
        """The policy's result. With more than a few demands, it must be a `Plan`."""
