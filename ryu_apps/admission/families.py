"""Decides chains that share a policy together, by a solver that works on a snapshot."""

import logging
from collections.abc import Sequence

from algorithms.batch import Migration, Plan, Problem
from algorithms.engine import solve
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.admission.decisions import Decisions, admission
from ryu_apps.core.gate import DryRun
from ryu_apps.core.records import Record
from ryu_apps.planning.migrations import migrate, scaling
from ryu_apps.planning.preempt import may_preempt
from ryu_apps.planning.retime import may_retime

log = logging.getLogger(__name__)

#: Retry limit for stale plans. Only heavy contention between calls reaches it.
_MOST_SOLVES = 32
#: From this attempt on, a plan moves nothing, so that it does not depend on other requests.
_STILL_FROM = 3


class Families:
    """Books what still holds of each plan, and solves again for the rest."""

    def __init__(self, decisions: Decisions) -> None:
        self._decisions, self._gate = decisions, decisions.gate
        self.plans: list[Plan] = []
        self.migrations: list[Migration] = []
        #: The numbers of the instances that have been launched.
        self.launched: set[int] = set()

    async def decide(self, demands: list[Demand]) -> None:
        """Answer every demand of one family."""
        #: A plan whose migration failed, and why.
        failure: tuple[Plan, Reason] | None = None
        for attempt in range(_MOST_SOLVES):
            if demands[0].shared:  # only a chain that is at rest can be moved
                await self._decisions.confirm(0)
            problem = self._problem(demands, still=bool(failure) or attempt >= _STILL_FROM)
            plan = await self._gate.solve(solve, problem)
            if failure:
                plan = _blamed(plan, *failure)
            # Nothing is moved for the sake of a plan that holds only in part.
            holds = not plan.migrations or self._holds(problem, plan)
            if holds and (why := await self._carry_out(problem, plan)):
                failure = plan, why
            demands = [demand for demand in demands if demand.id not in self._decisions.answers]
            drafts = [await self._decisions.screen(demand) for demand in demands]
            demands = [draft.demand for draft in drafts if draft]
            if not demands:
                return
            log.info("solving again for %d requests whose plan went stale", len(demands))
        crowded = Reason("conflict", "other calls kept taking the room planned for it")
        for draft in filter(None, drafts):
            self._decisions.reject(draft, crowded)

    def _problem(self, demands: Sequence[Demand], still: bool) -> Problem:
        view = self._gate.view
        problem = view.tolled(view.problem(demands))
        if still and view.settings.is_own("scaling_policy"):
            return problem._replace(running={})
        if still and demands[0].shared:
            settings = problem.settings.model_copy(update={"scaling_policy": "launch-only"})
            return problem._replace(settings=settings)
        return problem

    def _holds(self, problem: Problem, plan: Plan) -> bool:
        """Whether all of a plan would pass the gate now."""
        rehearsal = DryRun(self._gate)
        for migration in plan.migrations:
            proposal = scaling(rehearsal.view, problem, migration)
            if proposal is None or isinstance(rehearsal.submit(proposal), Reason):
                return False
        for demand in problem.demands:
            if isinstance(placement := plan.outcomes[demand.id], Placement):
                draft = self._decisions.draft(rehearsal.view, demand)
                if not isinstance(draft, Record):
                    return False
                if isinstance(rehearsal.submit(admission(draft.placed(placement))), Reason):
                    return False
        return True

    async def _carry_out(self, problem: Problem, plan: Plan) -> Reason | None:
        """Answer the demands for which a plan still holds, or say why a migration has failed."""
        with self._gate.making_room():
            for migration in plan.migrations:
                if why := await migrate(self._gate, problem, migration):
                    return why
                self.migrations.append(migration)
            self.plans.append(plan)
            pushy = await self._book(problem.demands, plan)
        if plan.migrations:
            await self._decisions.let_others_catch_up()
        for demand, reason in pushy:
            await self._turn_down(demand, reason)
        return None

    async def _book(self, demands: Sequence[Demand], plan: Plan) -> list[tuple[Demand, Reason]]:
        """Leaves out the rejected that may make room, or they could take what is planned."""
        pushy = []
        for demand in demands:
            outcome = plan.outcomes[demand.id]
            if isinstance(outcome, Placement):
                await self._admit(demand, outcome)
            elif may_preempt(self._gate.view, demand, outcome) or may_retime(
                self._gate.view, outcome
            ):
                pushy.append((demand, outcome))
            else:
                await self._turn_down(demand, outcome)
        return pushy

    async def _admit(self, demand: Demand, placement: Placement) -> None:
        """It is left without an answer if the placement no longer holds."""
        if (draft := await self._decisions.screen(demand)) is None:
            return
        booked = self._gate.view.ledger.instances
        launched = {instance.number for instance in placement.loads if instance not in booked}
        refusal = self._decisions.admit(draft.placed(placement))
        if refusal is None:
            self.launched |= launched
            self._gate.learn(draft.demand, placement)
        elif refusal.code == "quota":  # it has more replicas than its tenant may
            self._decisions.reject(draft, refusal)

    async def _turn_down(self, demand: Demand, reason: Reason) -> None:
        if draft := await self._decisions.screen(demand):
            self._gate.learn(draft.demand, await self._decisions.try_harder(draft, reason))


def _blamed(plan: Plan, failed: Plan, why: Reason) -> Plan:
    """A plan that moves nothing, with the migration that failed named in what it has to reject."""
    outcomes = dict(plan.outcomes)
    for request_id, outcome in outcomes.items():
        if isinstance(outcome, Reason) and isinstance(failed.outcomes[request_id], Placement):
            message = f"{outcome.message}; and {why.message}"
            outcomes[request_id] = Reason(why.code, message, outcome.bottleneck or why.bottleneck)
    return Plan(outcomes)
