"""New instances for a chain that is in force."""

from algorithms.batch import Plan, Problem
from algorithms.engine import deciding_setting, solve
from algorithms.own.finding import find_own
from algorithms.user_code import PolicyError
from netmodel.placement import Placement
from ryu_apps.core.gate import Gate


async def place_again(gate: Gate, problem: Problem) -> Plan:
    """The policy's plan for one chain. It has been promised, so a user's policy cannot drop it.

    One whose `places_again` is false is not asked.
    """
    (demand,), settings = problem.demands, problem.settings
    setting = deciding_setting(demand)
    if settings.is_own(setting) and getattr(find_own(settings, setting), "places_again", True):
        try:
            plan = await gate.solve(solve, problem)
            if isinstance(plan.outcomes[demand.id], Placement):
                return plan
        except PolicyError as error:
            gate.view.report(error)
    return await gate.solve(solve, problem._replace(settings=settings.with_default(setting)))
