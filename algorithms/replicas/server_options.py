"""What the replica policies share: the options of each demand, and booking a choice of them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from algorithms.batch import Plan, Problem
from algorithms.deadline import NEVER, OUT_OF_TIME, Deadline
from algorithms.replicas.reliability import Target
from algorithms.replicas.replica_sites import Sites, add_replicas
from algorithms.replicas.routes import Routes
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Placement

#: The servers meant for each demand, by its id.
Assignment = Mapping[str, Sequence[Server]]


class Options(NamedTuple):
    """The servers that a demand could use if it came alone, and how few of them would do."""

    target: Target
    servers: list[Server]
    fewest: int
    mhz: int
    routes: Routes | None


def _kind(demand: Demand) -> Hashable:
    """Equal for demands that have the same options."""
    return demand.id if demand.targets else (demand.chain, demand.reliability, demand.replicas)


def survey(problem: Problem, deadline: Deadline = NEVER) -> list[tuple[Demand, Options]]:
    """The demands that have enough servers to choose from, the best paying per MHz first."""
    known: dict[Hashable, Options | None] = {}
    found = []
    for demand in problem.demands:
        if (kind := _kind(demand)) not in known:
            if not deadline.allows(len(known)):
                continue
            sites = Sites(problem.ledger, demand, problem.settings)
            target, servers = sites.target, sites.usable
            fewest = target.fewest(servers)
            known[kind] = (
                Options(target, servers, fewest, demand.mhz, sites.routes) if fewest else None
            )
        if options := known[kind]:
            found.append((demand, options))
    return sorted(found, key=lambda f: -f[0].payment / max(f[1].fewest * f[1].mhz, 1e-9))


class Bookings:
    """A plan in the making, on a ledger of its own."""

    def __init__(self, problem: Problem, deadline: Deadline = NEVER) -> None:
        self._problem, self._deadline, self._tried = problem, deadline, 0
        self.ledger = problem.ledger.copy()
        self.admitted: dict[str, Placement] = {}
        self.revenue = 0.0
        #: By kind of demand, until the ledger next changes.
        self._refusals: dict[Hashable, Reason] = {}

    def offer(self, demand: Demand, ranked: Sequence[Server] | None = None) -> Outcome:
        """What `Sites.place` gives as the ledger stands."""
        if ranked is None and (known := self._refusals.get(_kind(demand))):
            return known
        if not self._deadline.allows(self._tried):
            return OUT_OF_TIME
        self._tried += 1
        outcome = Sites(self.ledger, demand, self._problem.settings).place(ranked)
        if ranked is None and isinstance(outcome, Reason):
            self._refusals[_kind(demand)] = outcome
        return outcome

    def book(self, demand: Demand, outcome: Outcome) -> None:
        """Reserve an offer, if it is a placement."""
        if isinstance(outcome, Placement):
            refusal = self.ledger.reserve(demand.id, outcome)
            assert refusal is None, refusal
            self.revenue += 0 if demand.id in self.admitted else demand.payment
            self.admitted[demand.id] = outcome
            self._refusals.clear()

    def follow(self, demands: Iterable[Demand], assignment: Assignment) -> bool:
        """Book demands on the servers assigned to them. False if some do not fit there."""
        for demand in demands:
            if demand.id in assignment:
                self.book(demand, self.offer(demand, assignment[demand.id]))
        return assignment.keys() <= self.admitted.keys()

    def trim(self, surveyed: Iterable[tuple[Demand, Options]]) -> None:
        """Move a demand to fewer and safer servers, where those have room left."""
        for demand, options in surveyed:
            if not self._deadline.left():
                break
            if (held := self.admitted.get(demand.id)) and len(held.routes) > options.fewest:
                new = add_replicas(self.ledger, demand, (), self._problem.settings)
                if isinstance(new, Placement) and len(new.routes) < len(held.routes):
                    # Only the end result is booked for real, so it needs no new versions.
                    routes = (r._replace(version=v) for v, r in enumerate(new.routes))
                    self.book(demand, Placement(tuple(routes), new.reliability))

    def fill(self, demands: Iterable[Demand]) -> None:
        """Admit, in turn, each further demand that fits anywhere."""
        for demand in demands:
            if demand.id not in self.admitted:
                self.book(demand, self.offer(demand))

    def plan(self, declined: str = "the policy left it out") -> Plan:
        """The plan, with the bottleneck of each other demand, or `declined` if it has none."""
        outcomes: dict[str, Outcome] = {}
        for demand in self._problem.demands:
            outcome = self.admitted.get(demand.id) or self.offer(demand)
            if isinstance(outcome, Placement) and demand.id not in self.admitted:
                outcome = Reason("policy", f"it fits, but {declined}")
            outcomes[demand.id] = outcome
        return Plan(outcomes)


def realize(
    problem: Problem,
    surveyed: Sequence[tuple[Demand, Options]],
    assignment: Assignment,
    deadline: Deadline = NEVER,
) -> tuple[Bookings, bool]:
    """Book an assignment and whatever fits after it; and say whether all of the first did."""
    bookings, demands = Bookings(problem, deadline), [demand for demand, _ in surveyed]
    whole = bookings.follow(demands, assignment)
    bookings.trim(surveyed)
    bookings.fill(demands)
    return bookings, whole
