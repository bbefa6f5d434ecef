"""Finds routes for the requests of a batch together, so that their order does not matter."""

from collections.abc import Sequence

from algorithms.batch import Problem
from algorithms.joint import route_jointly
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.core.gate import Gate


async def plan_together(gate: Gate, demands: Sequence[Demand]) -> dict[str, Placement]:
    """Placements that fit together, for demands that have no chains. Some may get none.

    If the policy's routes will do for all, they are taken as they are.
    """
    trial, placements = gate.view.ledger.copy(), {}
    async for demand in gate.loop.paced(demands):
        if demand.apart_from:
            trial.keep_apart(demand.id, (), demand.apart_from)
        outcome = gate.view.router(demand, trial).place(demand)
        if not (isinstance(outcome, Reason) or trial.book(demand, outcome)):
            placements[demand.id] = outcome
    if len(placements) == len(demands) or len(demands) == 1:
        return placements
    view = gate.view
    plan = await gate.solve(route_jointly, Problem(view.ledger.copy(), demands, view.settings, {}))
    found = {r: outcome for r, outcome in plan.outcomes.items() if isinstance(outcome, Placement)}

    def worth(some: dict[str, Placement]) -> float:
        return sum(view.settings.value(demand) for demand in demands if demand.id in some)

    return max(placements, found, key=worth)
