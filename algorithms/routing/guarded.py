"""A user's policy, held to its part: it reads the books, and what it gives is checked."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from algorithms.books import Books
from algorithms.compiled import Ints
from algorithms.read_only import ReadOnly, behind, handing_out
from algorithms.routing.policy import Policy, PolicyError
from algorithms.routing.router import Candidate, Router, vetted, with_read_only_charge
from algorithms.routing.serving import serving
from algorithms.routing.trees import TREES, TreeMethod
from algorithms.routing.vetting import by_slot, vetted_reason
from algorithms.settings import Settings
from algorithms.toll import Bid, Toll
from algorithms.user_code import blaming, params_for
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import InputError, quote
from netmodel.placement import Placement


class Guarded(Policy):
    """Stands in for a user's policy. Whatever goes wrong in that comes out as a `PolicyError`."""

    def __init__(self, given: type[Policy] | Policy, settings: Settings) -> None:
        self.settings = settings
        self._kind = given if isinstance(given, type) else type(given)
        self._view: ReadOnly | None = None
        with self._blaming("__init__"):
            if isinstance(given, type):
                given = given(settings, **params_for(given, settings.params))
            self._policy = given
            self.per_tenant = bool(given.per_tenant)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance`, so that the controller stores the prices of a subclass of `Priced`."""
        return self._kind

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._policy, name)

    def _overrides(self, method: str) -> bool:
        return self._policy._overrides(method)

    def _blaming(self, method: str) -> AbstractContextManager[None]:
        return blaming(f"{self.settings.name_of('policy')}.{method}", self._kind.__module__)

    @contextmanager
    def _calling(self, method: str, ledger: Books) -> Iterator[Books]:
        view = self._view
        if view is None or behind(view) is not ledger:
            view = self._view = ReadOnly(behind(ledger))
        with self._blaming(method), handing_out(view) as books:
            yield books

    def _own_router(self, ledger: Books, method: str = "router") -> Router:
        with self._calling(method, ledger) as books:
            router = getattr(self._policy, method)(books)
            if not isinstance(router, Router):
                raise PolicyError(f"it must give a Router, not {quote(router)}")
            if behind(router.ledger) is not behind(ledger):
                raise PolicyError("its Router must be on the ledger that it was given")
            return vetted(router)

    def router(self, ledger: Books) -> Router:
        # A plain one, since the engine will hand it ledgers that no user's code may have.
        return self._plain(self._own_router(ledger))

    def home_router(self, ledger: Books) -> Router:
        method = "home_router" if self._overrides("home_router") else "router"
        return self._plain(self._own_router(ledger, method))

    def may_move(self, demand: Demand) -> bool:
        with self._blaming("may_move"):
            return bool(self._policy.may_move(demand))

    def _plain(self, router: Router) -> Router:
        tree = router.tree if router.tree in TREES.values() else partial(self._tree, router.tree)
        return Router(router.ledger, router.weights, tree, router.per_mbps)

    def _tree(self, method: TreeMethod, *arguments: Any) -> Ints:
        with self._blaming("router"):
            return method(*arguments)

    def decline(self, router: Router, demand: Demand, candidate: Candidate) -> str | None:
        if not self._overrides("decline"):
            return None
        with self._calling("decline", router.ledger) as books:
            given = with_read_only_charge(candidate)
            objection = self._policy.decline(router._replace(ledger=books), demand, given)
            if objection and not isinstance(objection, str):
                raise PolicyError(f"it must give a reason in words or None, not {quote(objection)}")
            return objection or None

    def decide(self, ledger: Books, demand: Demand) -> Outcome:
        # Where it can, the guard takes the steps itself, so that it can say which one failed.
        if not self._overrides("decide"):
            router = self._own_router(ledger)
            if type(router) is Router:
                return self._decide_on(self._plain(router), demand)
        with self._calling("decide", ledger) as books:
            outcome = self._policy.decide(books, demand)
            if isinstance(outcome, Placement):
                return serving(ledger, demand, outcome)
            return vetted_reason(outcome, "a Placement or a Reason")

    def review(self, ledger: Books, demand: Demand, placement: Placement | None) -> Reason | None:
        if not self._overrides("review"):
            return super().review(ledger, demand, placement)
        with self._calling("review", ledger) as books:
            objection = self._policy.review(books, demand, placement)
            return None if objection is None else vetted_reason(objection, "a Reason or None")

    def learn(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        if self._overrides("learn"):
            with self._calling("learn", ledger) as books:
                self._policy.learn(books, demand, outcome)

    def learn_chain(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        with self._calling("learn_chain", ledger) as books:
            self._policy.learn_chain(books, demand, outcome)

    def toll(self, ledger: Books, chains: Sequence[Demand]) -> Toll | None:
        with self._calling("toll", ledger) as books:
            toll = self._policy.toll(books, tuple(chains))
            if toll is None:
                return None
            if not isinstance(toll, Toll):
                raise PolicyError(f"it must give a Toll or None, not {quote(toll)}")
            bids = {
                name: Bid(float(value), float(unit), str(objective))
                for name, (value, unit, objective) in toll.bids.items()
            }
            return Toll(by_slot(ledger, toll.asking, "price"), frozenset(toll.scarce), bids)

    def restore(self, state: dict[str, Any], ledger: Books) -> None:
        """For a subclass of `Priced`. A damaged state is no fault of the policy's."""
        with self._calling("restore", ledger) as books:
            try:
                self._policy.restore(state, books)  # type: ignore[attr-defined]
                return
            except InputError as error:
                damage = error
        raise damage
