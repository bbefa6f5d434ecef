"""The repairs that need a search off the loop: new instances, or the room of lower priorities."""

from dataclasses import replace

from algorithms.availability import Openings, longest_stay
from algorithms.replicas.replica_sites import top_up
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import (
    REPLANNING,
    REPLICA_GAIN,
    RESTATEMENT,
    RESTORATION,
    Proposal,
    propose,
)
from ryu_apps.core.records import Record
from ryu_apps.planning.chains import place_again
from ryu_apps.planning.migrations import migrate
from ryu_apps.planning.preempt import Preempt, may_preempt
from ryu_apps.recovery.planner import restates
from ryu_apps.recovery.routes import LEAST_STAY_S


class Search:
    """One search for one request. Others may change meanwhile, so its result may be stale."""

    def __init__(self, gate: Gate, record: Record) -> None:
        self._gate, self._record = gate, record

    async def run(self) -> Proposal | None:
        """What is left to propose. A pre-emption, and any migration, has been carried out."""
        record = self._record
        demand = record.demand if record.installed else self._gate.view.remaining(record)
        if not demand.chain:
            await self._preempt(demand)
            return None
        outcome = await self._solved(demand)
        if isinstance(outcome, Reason) and not record.installed:
            if may_preempt(self._gate.view, demand, outcome) and await self._preempt(demand):
                return None
            if not record.placement and (cut := await self._cut(demand)):
                demand, outcome = cut, await self._solved(cut)
        if isinstance(outcome, Placement):
            unchanged = record.installed and outcome.after(record.installed) == record.installed
            return None if unchanged else self._onto(demand, outcome)
        if not record.placement and restates(record, outcome):
            return propose(RESTATEMENT, record, record.degraded(outcome))
        return None

    def _onto(self, demand: Demand, placement: Placement) -> Proposal:
        record, cause = self._record, RESTORATION
        if record.scheduled:
            cause = REPLANNING
        elif record.placement:
            cause = REPLICA_GAIN
        handovers = self._gate.view.inherited(record, placement)
        new = replace(record.during(demand.window), demand=demand).placed(placement)
        return propose(cause, record, new, handovers)

    async def _solved(self, demand: Demand) -> Outcome:
        """The policy's outcome for a chain, after the migrations that it needs."""
        gate = self._gate
        problem = gate.view.problem([demand])
        plan = await (
            gate.solve(top_up, problem) if demand.replicated else place_again(gate, problem)
        )
        for migration in plan.migrations:
            if not gate.view.stands(self._record) or await migrate(gate, problem, migration):
                break
        return plan.outcomes[demand.id]

    async def _cut(self, demand: Demand) -> Demand | None:
        """A chain's demand, for as long as reservations leave it room."""
        view = self._gate.view
        beyond = view.now + LEAST_STAY_S
        if not view.ledger.books_ahead:
            return None
        return await self._gate.explore(
            lambda ledger: longest_stay(demand, beyond, Openings(ledger, view.settings).fits),
            [demand.id],
        )

    async def _preempt(self, demand: Demand) -> bool:
        """Whether there was room to take. A path with no backup is better than none."""

        async def proposer(placement: Placement) -> Proposal | None:
            return self._onto(demand, placement) if self._gate.view.stands(self._record) else None

        taken = await Preempt(self._gate, demand).run(proposer)
        if taken is None and demand.protect and not self._record.placement:
            taken = await Preempt(self._gate, demand.unprotected()).run(proposer)
        return taken is not None
