"""What a routing policy is, and the simplest one."""

from collections.abc import Sequence

from algorithms.books import Books
from algorithms.routing.legs import unrouted_legs
from algorithms.routing.router import Candidate, Router, fewest_links
from algorithms.routing.trees import TREES
from algorithms.settings import Settings
from algorithms.toll import Toll
from algorithms.user_code import PolicyError
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement, Route

__all__ = ["Policy", "PolicyError", "Shortest"]


class Policy:
    """Decides unicast and multicast requests, one at a time. It proposes; the ledger books.

    Override `router` to choose where traffic goes, and `decline` to turn away a request that
    fits. A request that was admitted already is rerouted by `router` alone.
    """

    #: Whether each tenant gets an instance of its own, so that none can teach another's.
    per_tenant = False

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        self.tree = TREES[self.settings.tree]

    def router(self, ledger: Books) -> Router:
        """A router with this policy's weights for the ledger as it stands."""
        raise NotImplementedError(f"{type(self).__name__} must define router()")

    def decline(self, router: Router, demand: Demand, candidate: Candidate) -> str | None:
        """Why to reject a request although it fits, if so."""
        return None

    def home_router(self, ledger: Books) -> Router:
        """The router for a request in force, which moves if it finds a shorter route."""
        return self.router(ledger)

    def may_move(self, demand: Demand) -> bool:
        """Whether to look for others that could move, for a request that has found no room."""
        return False

    def learn(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        """Take note of a decision, once it is booked. Dry runs are not reported."""

    def toll(self, ledger: Books, chains: Sequence[Demand]) -> Toll | None:
        """What these chains must pay to be admitted, if anything. Changes nothing."""
        return None

    def learn_chain(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        """Like `learn`, for a chain."""

    def decide(self, ledger: Books, demand: Demand) -> Outcome:
        """A placement to book, or the reason for none. Changes nothing."""
        return self._decide_on(self.router(ledger), demand)

    def _decide_on(self, router: Router, demand: Demand) -> Outcome:
        candidate = router.route(demand)
        if isinstance(candidate, Reason):
            return candidate
        objection = self.decline(router, demand, candidate)
        return Reason("policy", objection) if objection else candidate.placement

    def review(self, ledger: Books, demand: Demand, placement: Placement | None) -> Reason | None:
        """Why to decline a request that grows where it is, or has no route. Changes nothing."""
        if self._overrides("decide"):  # then that is where it declines
            outcome = self.decide(ledger, demand)
            return outcome if isinstance(outcome, Reason) and outcome.code == "policy" else None
        if placement:
            steady = placement
            if demand.transfer:  # it is judged at its mean rate
                steady = Placement((placement.route.at_rate(demand.kbps),))
            candidate = Candidate(placement, ledger.takes(steady))
        else:
            candidate = Candidate(Placement((Route(tuple(unrouted_legs(demand, ())), 0),)), {})
        objection = self.decline(self.router(ledger), demand, candidate)
        return Reason("policy", objection) if objection else None

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Policy, method)


class Shortest(Policy):
    """SHORTEST-UC and SHORTEST-MC: the fewest links among those with room."""

    def router(self, ledger: Books) -> Router:
        return fewest_links(ledger, self.tree)
