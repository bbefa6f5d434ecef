"""Servers, a store, a solver and a loop that take no time, and fail only when they are told to."""

import logging
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from algorithms.batch import Problem
from flowrules.rules import Rule
from netmodel.placement import Instance
from ryu_apps.core.core import Core
from ryu_apps.core.installer import Installer
from ryu_apps.core.loop import Future, Loop
from ryu_apps.core.proposal import Handover
from ryu_apps.core.protocols import Health
from ryu_apps.core.records import Entry
from ryu_apps.core.state import State
from ryu_apps.core.topology import Topology

T = TypeVar("T")

#: Far longer than any pause of the core's, so work that is not over by then never will be.
_LONGEST_S = 3600
_ON_PAPER = ContextVar("on_paper", default=False)


class VirtualLoop(Loop):
    """Its time leaps to the next timer whenever no task is ready.

    Durations go by the `steady` clock, if one is given.
    """

    def __init__(self, steady: Callable[[], float] | None = None) -> None:
        self._virtual_s, self._steady = 0.0, steady
        super().__init__(lambda: self._virtual_s, lambda: None)

    def steady(self) -> float:
        return self._steady() if self._steady else self._virtual_s

    def report(self, error: Exception) -> None:
        raise error

    def run_until(self, condition: Callable[[], bool]) -> None:
        """Run the tasks that are ready, and then let time pass until a condition holds."""
        deadline = self.now + _LONGEST_S
        with unlogged():
            while (wait_s := self.turn()) == 0 or not condition():
                assert self.now < deadline, "the core on paper has not come to rest"
                self._virtual_s += max(wait_s, 1e-6)

    def run(self, coroutine: Coroutine[Any, Any, T], then: Callable[[], bool] = lambda: True) -> T:
        """A task's result, once a condition holds too."""
        task = self.spawn(coroutine)
        self.run_until(lambda: task.done and then())
        return task.result()


@contextmanager
def unlogged() -> Iterator[None]:
    """What happens on paper is no news to an operator."""
    _filter_loggers()
    token = _ON_PAPER.set(True)
    try:
        yield
    finally:
        _ON_PAPER.reset(token)


@cache
def _filter_loggers() -> None:
    """A level would not do, since a controller may be at work in another thread."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("ryu_apps."):
            logging.getLogger(name).addFilter(lambda _: not _ON_PAPER.get())


class PaperInstances:
    """They start at once, and run for as long as their server is up and they are not `dead`."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._servers = {server.name: server for server in topology.declared.servers}
        self.listeners: list[Callable[[list[Instance]], object]] = []
        self.dead: set[Instance] = set()

    def set_dead(self, instances: set[Instance]) -> None:
        """Have just these instances be dead. No restart helps them meanwhile."""
        changed, self.dead = sorted(instances ^ self.dead), instances
        for listener in self.listeners if changed else ():
            listener(changed)

    def health(self, instance: Instance) -> Health:
        if self._topology.server_is_down(self._servers[instance.server]):
            return Health.LOST
        return Health.DEAD if instance in self.dead else Health.RUNNING

    def complaint(self, instance: Instance) -> str | None:
        complaints = {Health.LOST: "its server is down", Health.DEAD: "it has failed"}
        return complaints.get(self.health(instance))

    def runs(self, instance: Instance) -> bool:
        return self.health(instance) == Health.RUNNING

    async def start(self, instances: Iterable[Instance]) -> None:
        pass

    async def copy(self, handovers: Iterable[Handover]) -> None:
        pass

    async def prune(self, instances: Iterable[Instance]) -> None:
        pass

    def revive(self, instance: Instance) -> None:
        pass

    restart = revive

    def is_outdated(self, instance: Instance) -> bool:
        return False


class _Journal:
    committing_since: float | None = None

    def write(self, *_: object, **__: object) -> Future[None]:
        done: Future[None] = Future()
        done.set(None)
        return done

    write_drained = write

    async def save_history(self) -> None:
        pass


async def _solve_now(policy: Callable[[Problem], T], problem: Problem) -> T:
    return policy(problem)


class _Core(Core):
    def rules(self, entry: Entry) -> list[Rule]:
        return []


def paper_core(
    loop: VirtualLoop,
    state: State,
    topology: Topology,
    time: Callable[[], float],
    instances: PaperInstances | None = None,
) -> Core:
    """A core that is ready. Its requests have no rules, so there are no switches to wait for."""
    instances = instances or PaperInstances(topology)
    core = _Core(state, Installer(loop, topology), instances, _solve_now, time)
    core.journal = _Journal()
    core.settled.set(None)
    return core
