"""The baselines of chapters 3 and 4 read to the letter: neither looks at what has room."""

from collections.abc import Iterable

import numpy as np

from algorithms.batch import BatchPolicy, Plan, Problem
from algorithms.chains.min_hop import min_hop
from algorithms.scaling.multistage import multistage
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand

_ENDLESS = 2**60


def literal_min_hop(problem: Problem) -> Plan:
    """MH: the nearest server and the fewest links, or else a rejection."""
    return _blindly(min_hop, problem, sorted(problem.demands, key=lambda demand: demand.mhz))


def literal_multistage(problem: Problem) -> Plan:
    """The Baseline: the one fastest path through the multistage graph, or else a rejection."""
    return _blindly(multistage, problem, problem.demands)


def _blindly(policy: BatchPolicy, problem: Problem, order: Iterable[Demand]) -> Plan:
    """Place each demand as if links, tables and servers had no limits, and then see if it fits."""
    ledger, outcomes = problem.ledger, dict[str, Outcome]()
    for demand in order:
        roomy = ledger.copy()
        roomy.capacity = np.full_like(ledger.capacity, _ENDLESS)
        roomy.residual = roomy.capacity.copy()
        outcome = policy(problem._replace(ledger=roomy, demands=[demand])).outcomes[demand.id]
        if not isinstance(outcome, Reason) and (refusal := ledger.reserve(demand.id, outcome)):
            outcome = refusal.reworded(f"on the one path that it tries, {refusal.message}")
        outcomes[demand.id] = outcome
    return Plan({demand.id: outcomes[demand.id] for demand in problem.demands})
