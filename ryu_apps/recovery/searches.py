"""The repairs that need a search off the loop: new instances, or the room of lower priorities."""

from collections.abc import Callable, Sequence

from algorithms.availability import Openings, longest_stay
from algorithms.engine import solve
from algorithms.replicas.replica_sites import top_up
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.admission.plan_checks import Snapshot, bookable
from ryu_apps.admission.preempt import Preempt, may_preempt
from ryu_apps.core.change import Kind
from ryu_apps.core.fleet import Move
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core
from ryu_apps.recovery.needs import Need
from ryu_apps.recovery.planner import LEAST_STAY_S, restates

#: Sets a repair off, from one record to another, or says why it has no room.
Begin = Callable[[Record, Record, Need, Sequence[Move]], Reason | None]


class Searches:
    """Runs the searches. `attempted` is called with the id of each request that one changes."""

    def __init__(self, core: Core, begin: Begin, attempted: Callable[[str], object]) -> None:
        self._core, self._begin, self._attempted = core, begin, attempted

    async def run(self, record: Record) -> bool:
        """Do what can be done for a request. False if that went stale, so it needs another look."""
        assert record.demand
        core = self._core
        demand = record.demand if record.installed else record.demand.during(record.window)
        outcome = await self._solved(record, demand) if demand.chain else record.reason
        if isinstance(outcome, Reason) and not record.installed:
            worth_trying = not demand.chain or may_preempt(core, demand, outcome)
            if worth_trying and await self._preempt(record, demand):
                return True
            if demand.chain and not record.placement and (cut := await self._cut(demand)):
                demand, outcome = cut, await self._solved(record, cut)
        if not core.stands(record):
            return False
        if isinstance(outcome, Placement):
            self._attempted(record.id)
            need = Need.WEAKENED if record.placement else Need.DEGRADED
            new, moves = (
                record.during(demand.window).placed(outcome),
                core.inherited(record, outcome),
            )
            return bookable(core, demand, outcome) and not self._begin(record, new, need, moves)
        if outcome and not record.placement and restates(record, outcome):
            self._begin(record, record.degraded(outcome), Need.DEGRADED, ())
        return True

    async def _solved(self, record: Record, demand: Demand) -> Outcome:
        """The policy's outcome for a chain, after the migrations that it needs."""
        snapshot = Snapshot(self._core, self._core.problem([demand]))
        plan = await self._core.solve(top_up if demand.replicated else solve, snapshot.problem)
        for migration in plan.migrations:
            if not self._core.stands(record) or await snapshot.migrate(migration):
                break
        return plan.outcomes[record.id]

    async def _cut(self, demand: Demand) -> Demand | None:
        """A chain's demand, for as long as reservations leave it room."""
        core = self._core
        beyond, settings = core.time() + LEAST_STAY_S, core.engine.settings
        if not core.ledger.reserved:
            return None
        return await core.explore(
            lambda ledger: longest_stay(demand, beyond, Openings(ledger, settings).fits),
            [demand.id],
        )

    async def _preempt(self, record: Record, demand: Demand) -> bool:
        async def draft(placement: Placement) -> Record | None:
            fresh = record.during(demand.window).placed(placement)
            return fresh if self._core.stands(record) else None

        kind: Kind = "upkeep" if record.scheduled else "restored"
        if (outcome := await Preempt(self._core, demand).run(kind, draft)) is not None:
            self._attempted(record.id)
        return outcome is not None
