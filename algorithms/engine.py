"""The engine that the controller and the simulator share: policies at work on one ledger."""

import pkgutil
from collections.abc import Callable
from itertools import product

from algorithms.ledger import Ledger
from algorithms.routing.exponential import Exponential
from algorithms.routing.policy import Policy, Shortest
from algorithms.routing.priced import Priced
from algorithms.settings import Settings, Tree
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import InputError, unknown
from netmodel.network import Link, Network, Switch
from netmodel.placement import Endpoint

#: Enough for a policy that learns to revise its prices once.
_WARM_UP_ROUNDS = 20

POLICIES: dict[str, Callable[[Settings], Policy]] = {
    "priced": Priced,
    "shortest": Shortest,
    "exponential": Exponential,
}


def find_policy(name: str) -> Callable[[Settings], Policy]:
    """A policy in `POLICIES`, or the class that `module:Class` names."""
    if name in POLICIES:
        return POLICIES[name]
    if ":" not in name:
        raise InputError.at("policy", unknown("policy", name, list(POLICIES)))
    try:
        found = pkgutil.resolve_name(name)
    except Exception as error:  # whatever the user's module raises as it loads
        raise InputError.at("policy", f"cannot load {name}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError.at("policy", f"{name} is not a subclass of sluice.Policy")
    return found


class Engine:
    """Decides demands and books those that it admits."""

    def __init__(self, network: Network, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        self.policy = find_policy(self.settings.policy)(self.settings)
        self.ledger = Ledger(network)

    def preview(self, demand: Demand) -> Outcome:
        """What `admit` would answer. Changes nothing."""
        return self.policy.decide(self.ledger, demand)

    def admit(self, demand: Demand) -> Outcome:
        """Decide one demand, and book its placement."""
        outcome = self.policy.decide(self.ledger, demand)
        if not isinstance(outcome, Reason):
            outcome = self.ledger.reserve(demand.id, outcome) or outcome
        self.policy.learn(self.ledger, demand, outcome)
        return outcome

    def release(self, request_id: str) -> None:
        """Give back whatever a request holds."""
        self.ledger.release(request_id)


def warm_up(tree: Tree = "nearest") -> None:
    """Compile or load the kernels, so that no request has to wait for that."""
    network = Network(
        switches=tuple(Switch(name=name) for name in "abc"),
        links=(Link(a="a", b="b"), Link(a="b", b="c")),
    )
    a, b, c = (Endpoint(name, name) for name in "abc")
    for policy, horizon in product(POLICIES, (None, 2 * _WARM_UP_ROUNDS + 1)):
        engine = Engine(network, Settings(policy=policy, tree=tree, horizon=horizon))
        for number in range(_WARM_UP_ROUNDS):
            engine.admit(Demand(f"path {number}", a, (c,), 1))
            engine.admit(Demand(f"tree {number}", a, (b, c), 1))
