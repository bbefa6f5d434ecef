"""The one way in which a planner gets anything done, for real or as a dry run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

from algorithms.batch import Problem
from algorithms.ledger import Ledger
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Part
from ryu_apps.core.loop import Future, Loop
from ryu_apps.core.proposal import Proposal
from ryu_apps.core.verify import verify
from ryu_apps.core.view import Trial, View

T = TypeVar("T")

#: Ends with None, with the reason that the change was undone, or with `StoreError`.
Landing = Future[Reason | None]


class Gate(ABC):
    """A planner reads the `view`, and submits proposals."""

    loop: Loop

    @property
    @abstractmethod
    def view(self) -> View:
        """How things stand."""

    def submit(self, proposal: Proposal) -> Reason | Landing:
        """Book a proposal and set it off, or say why it is refused."""
        return verify(self.view, proposal) or self._begin(proposal)

    async def carry_out(self, proposal: Proposal) -> Reason | None:
        """Submit a proposal and wait for it. Gives the reason if it is refused, or undone."""
        landing = self.submit(proposal)
        return landing if isinstance(landing, Reason) else await landing

    @abstractmethod
    def _begin(self, proposal: Proposal) -> Landing: ...

    @abstractmethod
    async def idle(self, request_id: str, interrupt: bool = False) -> None:
        """Wait until a request is in no change, cutting one short if asked and allowed."""

    @abstractmethod
    async def set_closed(self, part: Part, closed: bool) -> None:
        """Close a part to new placements, or reopen it. Raises `StoreError` if the commit fails."""

    @contextmanager
    def making_room(self) -> Iterator[None]:
        """For a planner that is making room: those that wait must leave it alone."""
        yield

    @abstractmethod
    def learn(self, demand: Demand, outcome: Outcome) -> None:
        """Tell the policy of a decision."""

    @abstractmethod
    async def solve(self, policy: Callable[[Problem], T], problem: Problem) -> T:
        """A policy's plan, made off the loop. Anything may change meanwhile."""

    async def explore(
        self, search: Callable[[Ledger], T], about: Collection[str] | None = None
    ) -> T:
        """Run a search off the loop, on a copy of the ledger that includes its timeline."""
        problem = Problem(self.view.ledger.copy(about), (), self.view.settings, {})
        return await self.solve(lambda problem: search(problem.ledger), problem)


class DryRun(Gate):
    """What passes the verifier lands at once on a trial, which is made only if it is looked at."""

    def __init__(self, real: Gate) -> None:
        self._real, self.loop = real, real.loop
        self._trial: Trial | None = None
        self._first: Proposal | None = None

    @property
    def view(self) -> View:
        if self._first:
            self._trial, self._first = self._real.view.after(self._first), None
        return self._trial or self._real.view

    def _own(self) -> Trial:
        view = self.view
        self._trial = self._trial or view.trial()
        return self._trial

    def _begin(self, proposal: Proposal) -> Landing:
        if self._trial:
            self._trial.apply(proposal)
        else:
            self._first = proposal
        landed: Landing = Future()
        landed.set(None)
        return landed

    async def idle(self, request_id: str, interrupt: bool = False) -> None:
        if pending := self.view.pending.get(request_id):
            self._own().settle(pending.new)

    async def set_closed(self, part: Part, closed: bool) -> None:
        parts = self.view.closed
        self._own().set_closed(parts | {part} if closed else parts - {part})

    def learn(self, demand: Demand, outcome: Outcome) -> None:
        pass

    async def solve(self, policy: Callable[[Problem], T], problem: Problem) -> T:
        return await self._real.solve(policy, problem)
