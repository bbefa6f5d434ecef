"""The baseline of section 4.4.1."""

from algorithms.batch import Plan, Problem
from algorithms.scaling.context import Context
from algorithms.scaling.draft_plan import Draft
from algorithms.scaling.final_plan import FASTEST, conclude
from algorithms.scaling.insertion import insert


def multistage(problem: Problem) -> Plan:
    """Give each request, in order of arrival, the fastest path through its multistage graph.

    It shares an instance that lies on that path, launches the rest, and never migrates.
    """
    return conclude(insert(Draft(Context(problem)), problem.demands, FASTEST))
