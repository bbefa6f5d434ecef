"""The baseline of chapter 5."""

from algorithms.batch import Plan, Problem
from algorithms.replicas.server_options import Bookings
from netmodel.decision import Outcome


def greedy(problem: Problem) -> Plan:
    """Greedy: in order of arrival, each demand takes the servers with the most MHz free."""
    bookings = Bookings(problem)
    ledger, outcomes = bookings.ledger, dict[str, Outcome]()
    for demand in problem.demands:
        roomiest = sorted(ledger.open_servers(), key=lambda s: -ledger.free_mhz(s.name))
        outcomes[demand.id] = bookings.offer(demand, roomiest)
        bookings.book(demand, outcomes[demand.id])
    return Plan(outcomes)
