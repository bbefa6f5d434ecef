"""Turns the migrations of a solver's plan, which was made on a snapshot, into proposals."""

import logging

from algorithms.batch import Migration, Problem
from netmodel.decision import Reason
from netmodel.placement import Instance
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import CHANGED, SCALING, Proposal, Swap
from ryu_apps.core.view import View

log = logging.getLogger(__name__)


def scaling(view: View, problem: Problem, migration: Migration) -> Proposal | None:
    """Move an instance with its state and its users; None if one is not as the problem had it."""
    swaps = []
    for request_id, placement in migration.placements.items():
        record = view.records.get(request_id)
        if not (record and record.placement and view.movable(request_id)):
            return None
        others_stay = {*placement.loads, migration.old} == {*record.placement.loads, migration.new}
        if not (others_stay and record.demand is problem.running.get(request_id)):
            return None
        swaps.append(Swap(record, record.placed(placement)))
    handovers = [(migration.old, migration.new)]
    return Proposal(SCALING, swaps, handovers=handovers, why="a new request needs its room")


async def migrate(gate: Gate, problem: Problem, migration: Migration) -> Reason | None:
    """Carry a migration out, or leave its requests be and say why."""
    proposal, old, new = scaling(gate.view, problem, migration), migration.old, migration.new
    if reason := await gate.carry_out(proposal) if proposal else CHANGED:
        return not_moved(old, new, reason)
    return None


def not_moved(old: Instance, new: Instance, reason: Reason) -> Reason:
    """Report a migration that failed."""
    message = f"{old.name} could not move from {old.server} to {new.server}: {reason.message}"
    log.warning("%s", message)
    return reason.reworded(message)
