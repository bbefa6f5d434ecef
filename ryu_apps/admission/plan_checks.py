"""Checks a solver's plan, which was made on a snapshot, against the network as it is now."""

import logging

from algorithms.batch import Migration, Plan, Problem
from algorithms.ledger import Ledger
from algorithms.scaling.migration import carry_out
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Instance, Placement
from ryu_apps.core.state import Core

log = logging.getLogger(__name__)


def possible(ledger: Ledger, demand: Demand | None, placement: Placement) -> bool:
    """Whether all its parts are up, and no instance is new on a closed server.

    With `demand`, it must also add no part that is drained or that the demand avoids.
    """
    new = (instance for instance in placement.loads if instance not in ledger.instances)
    if any(i.server in ledger.closed or i.switch in ledger.closed for i in new):
        return False
    if demand and (barred := ledger.barred(demand)):
        had = held.parts() if (held := ledger.booking(demand.id)) else set()
        if barred & placement.parts() - had:
            return False
    return all(map(ledger.supports, placement.routes))


def bookable(core: Core, demand: Demand | None, placement: Placement) -> bool:
    """Like `possible`; nor may it use a shared instance that is migrating, or has migrated."""
    core.refresh()
    shared = {instance.number: instance for instance in placement.loads if instance.shared}
    return possible(core.ledger, demand, placement) and not (
        shared and any(shared.get(i.number, i) != i for i in core.ledger.instances)
    )


class Snapshot:
    """A problem, and the requests as they were when it was drawn up."""

    def __init__(self, core: Core, problem: Problem) -> None:
        self._core, self.problem = core, problem
        self._seen = {r: core.registry.admitted[r].demand for r in problem.running}

    def rehearse(self, plan: Plan) -> Ledger | None:
        """The ledger as a plan would leave it; None if the plan no longer holds in full."""
        self._core.refresh()
        trial = self._core.ledger.copy()
        for migration in plan.migrations:
            if not self._holds(trial, migration) or carry_out(trial, migration):
                return None
        for demand in self.problem.demands:
            if isinstance(outcome := plan.outcomes[demand.id], Placement) and (
                not possible(trial, demand, outcome) or trial.book(demand, outcome)
            ):
                return None
        return trial

    def _holds(self, ledger: Ledger, migration: Migration) -> bool:
        admitted = self._core.registry.admitted
        return ledger.instances.get(
            migration.old, {}
        ).keys() == migration.placements.keys() and all(
            self._core.movable(r)
            and admitted[r].demand is self._seen.get(r)
            and possible(ledger, admitted[r].demand, placement)
            and {*placement.loads, migration.old} == {*ledger.placements[r].loads, migration.new}
            for r, placement in migration.placements.items()
        )

    async def migrate(self, migration: Migration) -> Reason | None:
        """Move an instance with its state and all its users, or leave them be and say why."""
        core, old, new = self._core, migration.old, migration.new
        core.refresh()
        reason: Reason | None = Reason("conflict", "its requests changed meanwhile")
        if self._holds(core.ledger, migration):
            records = [core.registry.admitted[r].placed(p) for r, p in migration.placements.items()]
            reason = await core.begin(
                "migration", records, [(old, new)], why="a new request needs its room"
            )
        if reason is None:
            log.info("%s moved from %s to %s", old.name, old.server, new.server)
            return None
        return not_moved(old, new, reason)


def not_moved(old: Instance, new: Instance, reason: Reason) -> Reason:
    """Report a migration that failed."""
    message = f"{old.name} could not move from {old.server} to {new.server}: {reason.message}"
    log.warning("%s", message)
    return Reason(reason.code, message)
