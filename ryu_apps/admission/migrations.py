"""Carries a plan's migrations out on the live network."""

import logging
from collections.abc import Mapping

from algorithms.batch import Migration, Plan, Problem
from algorithms.engine import solve
from algorithms.ledger import Ledger
from algorithms.scaling.migration import carry_out
from netmodel.decision import Reason
from netmodel.placement import Placement
from ryu_apps.admission.deployer import Deployer

log = logging.getLogger(__name__)


def rehearse(ledger: Ledger, plan: Plan, seen: Mapping[str, Placement]) -> Ledger | None:
    """The ledger as a plan would leave it; None if the plan no longer holds in full.

    `seen` has the placements that the plan was made on.
    """
    users = (request_id for migration in plan.migrations for request_id in migration.placements)
    if any(ledger.placements.get(request_id) != seen.get(request_id) for request_id in users):
        return None
    trial = ledger.copy()
    for migration in plan.migrations:
        if (
            trial.instances.get(migration.old, {}).keys() != migration.placements.keys()
            or not all(_possible(trial, placement) for placement in migration.placements.values())
            or carry_out(trial, migration)
        ):
            return None
    for request_id, outcome in plan.outcomes.items():
        if isinstance(outcome, Placement) and (
            not _possible(trial, outcome) or trial.reserve(request_id, outcome)
        ):
            return None
    return trial


def _possible(ledger: Ledger, placement: Placement) -> bool:
    return all(map(ledger.supports, placement.routes)) and not any(
        instance.server in ledger.closed and instance not in ledger.instances
        for instance in placement.loads
    )


def migrate(deployer: Deployer, migration: Migration) -> Reason | None:
    """Move an instance with its state and all its users, or leave them as they are and say why."""
    old, new, admitted = migration.old, migration.new, deployer.registry.admitted
    records = [admitted[r].placed(placement) for r, placement in migration.placements.items()]
    failures = deployer.change(records, [(old, new)], together=True)
    if reason := next(iter(failures.values()), None):
        message = f"{old.name} could not move from {old.server} to {new.server}: {reason.message}"
        log.warning("%s", message)
        return Reason(reason.code, message)
    log.info("%s moved from %s to %s", old.name, old.server, new.server)
    return None


def solve_in_place(problem: Problem, failed: Plan, why: Reason) -> Plan:
    """A plan that moves nothing, in place of one whose migration failed."""
    settings = problem.settings.model_copy(update={"scaling_policy": "launch-only"})
    outcomes = dict(solve(problem._replace(settings=settings)).outcomes)
    for request_id, outcome in outcomes.items():
        if isinstance(outcome, Reason) and isinstance(failed.outcomes[request_id], Placement):
            outcomes[request_id] = Reason(why.code, f"{outcome.message}; and {why.message}")
    return Plan(outcomes)
