"""Finds routes for the requests of a batch together, so that their order does not matter."""

from collections.abc import Mapping, Sequence
from functools import partial

from algorithms.batch import Problem
from algorithms.joint import route_jointly
from algorithms.own.plans import own_plan
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.core.gate import Gate


async def plan_together(gate: Gate, demands: Sequence[Demand]) -> Mapping[str, Outcome]:
    """Placements that fit together, for demands that have no chains.

    A demand with a reason is not to be routed after all. One that is left out may try by itself.
    """
    view = gate.view
    if not view.settings.is_own("joint_policy"):
        return await _negotiated(gate, demands)
    problem = Problem(view.ledger.copy(), demands, view.settings, {})
    for demand in demands:
        if demand.apart_from:
            problem.ledger.keep_apart(demand.id, (), demand.apart_from)
    return (await gate.solve(partial(own_plan, "joint_policy"), problem)).outcomes


async def _negotiated(gate: Gate, demands: Sequence[Demand]) -> dict[str, Placement]:
    """If the routing policy's routes will do for all, they are taken as they are."""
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
