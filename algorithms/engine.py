"""The engine that the controller and the simulator share: policies at work on one ledger."""

from collections.abc import Callable

from algorithms.ledger import Ledger
from algorithms.routing.exponential import Exponential
from algorithms.routing.policy import Policy, Shortest
from algorithms.settings import Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import InputError, unknown
from netmodel.network import Link, Network, Switch
from netmodel.placement import Endpoint

POLICIES: dict[str, Callable[[Settings], Policy]] = {
    "shortest": Shortest,
    "exponential": Exponential,
}


class Engine:
    """Decides demands and books those that it admits."""

    def __init__(self, network: Network, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        if self.settings.policy not in POLICIES:
            raise InputError.at("policy", unknown("policy", self.settings.policy, list(POLICIES)))
        self.ledger = Ledger(network)
        self.policy = POLICIES[self.settings.policy](self.settings)

    def preview(self, demand: Demand) -> Outcome:
        """What `admit` would answer. Changes nothing."""
        return self.policy.decide(self.ledger, demand)

    def admit(self, demand: Demand) -> Outcome:
        """Decide one demand, and book its placement."""
        outcome = self.policy.decide(self.ledger, demand)
        if isinstance(outcome, Reason):
            return outcome
        return self.ledger.reserve(demand.id, outcome) or outcome


def warm_up() -> None:
    """Compile or load the kernels, so that no request has to wait for that."""
    network = Network(
        switches=tuple(Switch(name=name) for name in "abc"),
        links=(Link(a="a", b="b"), Link(a="b", b="c")),
    )
    a, b, c = (Endpoint(name, name) for name in "abc")
    for policy in POLICIES:
        engine = Engine(network, Settings(policy=policy))
        engine.admit(Demand("path", a, (c,), 1))
        engine.admit(Demand("both ways", a, (c,), 1, reverse_kbps=1))
        engine.admit(Demand("tree", a, (b, c), 1))
