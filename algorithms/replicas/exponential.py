"""Algorithm 5.1: server weights that grow exponentially with use, and a threshold."""

from algorithms.batch import Plan, Problem
from algorithms.ledger import Ledger
from algorithms.replicas.server_options import Bookings, survey
from netmodel.decision import Outcome, Reason
from netmodel.placement import Placement


def exponential(problem: Problem) -> Plan:
    """By payment per MHz, each demand takes the lightest servers that have room.

    It is declined if their weights, `(α^utilization − 1) / MHz` each, add up to more than the
    threshold times its payment. For K open servers, α defaults to 2K and the threshold to K.
    """
    bookings, settings = Bookings(problem), problem.settings
    ledger, servers = bookings.ledger, problem.ledger.open_servers()
    alpha = settings.replica_alpha or 2.0 * len(servers)
    threshold = len(servers) if settings.replica_threshold is None else settings.replica_threshold
    declined: dict[str, Outcome] = {}
    for demand, options in survey(problem):
        weights = {s.name: alpha ** _utilization(ledger, s.name) - 1 for s in servers}
        outcome = bookings.offer(demand, sorted(servers, key=lambda s: weights[s.name]))
        if isinstance(outcome, Placement):
            cost = sum(weights[r.instances[0].server] for r in outcome.routes) / max(1, options.mhz)
            if cost > threshold * demand.payment:
                declined[demand.id] = outcome = Reason(
                    "policy",
                    f"it fits, but its servers weigh {cost:.3g}, over the threshold of "
                    f"{threshold:g} times its payment of {demand.payment:g}",
                )
        bookings.book(demand, outcome)
    return Plan(bookings.plan().outcomes | declined)


def _utilization(ledger: Ledger, server: str) -> float:
    booked, capacity = ledger.usage("server", server)
    return min(1.0, booked / max(1, capacity))
