"""Moves requests where a user's move policy says."""

from dataclasses import replace
from functools import partial

from algorithms.batch import Problem, placements_in
from algorithms.own.plans import own_plan
from netmodel.decision import Reason
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import MOVE, propose
from ryu_apps.recovery.moves import Landings, Moved, is_free


async def own_pass(gate: Gate) -> list[Moved]:
    """Carry out a user's plan in its order. A move that has gone stale is left for the next."""
    view = gate.view
    free = [r async for r in gate.loop.paced(list(view.records.values())) if is_free(view, r)]
    records = {record.id: record for record in free if view.stands(record)}
    demands = {request_id: view.remaining(record) for request_id, record in records.items()}
    unfinished = [d for d in demands.values() if not (d.transfer and d.transfer.finished)]
    if not unfinished:
        return []
    problem = Problem(view.ledger.copy(), unfinished, view.settings, {})
    plan = await gate.solve(partial(own_plan, "move_policy"), problem)
    landings = Landings()
    async for request_id, placement in gate.loop.paced(placements_in(plan.outcomes).items()):
        old = records[request_id]
        move = Moved(old, replace(old, demand=demands[request_id]).placed(placement))
        proposal = propose(MOVE, *move, why="the move policy chose that route")
        landing = gate.submit(proposal)
        if isinstance(landing, Reason):  # it may need the room that the earlier ones are leaving
            await landings.wait(0)
            landing = gate.submit(proposal)
        if not isinstance(landing, Reason):
            await landings.add(move, landing)
    return await landings.wait(0)
