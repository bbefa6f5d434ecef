"""Policies that pick among candidate routes by their features, as learning agents do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from algorithms.books import Books
from algorithms.compiled import Flags, Floats, Ints, kernel
from algorithms.ledger import Ledger
from algorithms.packed import rows_of
from algorithms.read_only import behind
from algorithms.routing.exponential import ExponentialWeights
from algorithms.routing.features import KINDS, Layout, Observation
from algorithms.routing.policy import Policy, PolicyError
from algorithms.routing.router import Candidate, Router
from algorithms.settings import Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import quote
from netmodel.network import Network
from netmodel.placement import Placement

Mask = NDArray[np.int8]

#: A link weighs this many times more for each earlier candidate that takes it.
_DETOUR = 4.0
_DECLINED = Reason("policy", "it fits, but the policy chose none of its routes")


class Menu(NamedTuple):
    """What there is to choose from. Action 0 rejects, and action `n` takes the `n`th candidate."""

    observation: Observation
    mask: Mask
    candidates: list[Placement]
    #: What action 0 stands for.
    refusal: Reason

    def outcome(self, action: int) -> Outcome:
        """What an action comes to. One that the mask forbids is a rejection."""
        return self.candidates[action - 1] if 0 < action <= len(self.candidates) else self.refusal


class Agent:
    """Picks from a menu. Its attributes must match the environment that it was trained in."""

    #: The most candidates in a menu.
    routes = 3
    #: The kind of observation: "flat" or "graph".
    observes = "flat"
    #: Whether the observation has the features of chains. That of a chain always has.
    observes_chains = False

    def choose(self, observation: Observation, mask: Mask) -> int:
        """One of the actions at which the mask is 1. Asked only if there is a candidate."""
        raise NotImplementedError(f"{type(self).__name__} must define choose()")


def layout_of(agent: Agent) -> Layout:
    """The form of the observations that an agent asks for."""
    if agent.observes not in KINDS:
        raise PolicyError(f"observes must be flat or graph, not {quote(agent.observes)}")
    return Layout(agent.observes, agent.routes, agent.observes_chains)


def menu_of(
    layout: Layout,
    ledger: Books,
    demand: Demand | None = None,
    worth: float = 0,
    found: list[Candidate] | Reason = _DECLINED,
) -> Menu:
    """A menu of what was found for a demand. By default, of nothing and for no request."""
    candidates, refusal = ([], found) if isinstance(found, Reason) else (found, _DECLINED)
    mask = np.zeros(1 + layout.routes, np.int8)
    mask[: 1 + len(candidates)] = 1
    observation = layout.observe(ledger, demand, worth, candidates)
    return Menu(observation, mask, [candidate.placement for candidate in candidates], refusal)


def pick(agent: Agent, menu: Menu) -> Outcome:
    """What an agent makes of a menu."""
    if not menu.candidates:
        return menu.refusal
    chosen = agent.choose(menu.observation, menu.mask)
    try:
        action = int(chosen)
    except (TypeError, ValueError, OverflowError):
        raise PolicyError(f"choose() must give an action, not {quote(chosen)}") from None
    return menu.outcome(action)


class Chooser(Agent, Policy):
    """Override `choose`. It sees only features between 0 and 1, so it runs on any network.

    The first candidate has the fewest links among the routes with room. Each further search
    shuns the links that are busy and those of the candidates before, and may find nothing new.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._weights = ExponentialWeights(settings)

    def router(self, ledger: Books) -> Router:
        return Router(ledger, self._weights(ledger), self.tree)

    def decide(self, ledger: Books, demand: Demand) -> Outcome:
        return pick(self, self.offer(ledger, demand))

    def blank(self, ledger: Books | None = None) -> Menu:
        """A menu of nothing, for no request. A graph shows the ledger, if one is given."""
        return menu_of(layout_of(self), behind(ledger or Ledger(Network())))

    def offer(self, ledger: Books, demand: Demand) -> Menu:
        """The candidates for a demand, and what the agent sees of it and of them."""
        ledger = behind(ledger)
        found = self._find_routes(ledger, demand)
        return menu_of(layout_of(self), ledger, demand, self.settings.value(demand), found)

    def _find_routes(self, ledger: Books, demand: Demand) -> list[Candidate] | Reason:
        weights, candidates = self._weights(ledger) + 1, list[Candidate]()
        for search in range(self.routes):
            router = Router(ledger, weights if search else np.zeros(len(weights)), self.tree)
            if isinstance(found := router.route(demand), Reason):
                return candidates or found
            _shun(weights, rows_of(found.charge)[0], ledger.is_table)
            if all(found.placement != earlier.placement for earlier in candidates):
                candidates.append(found)
        return candidates


@kernel
def _shun(weights: Floats, slots: Ints, is_table: Flags) -> None:
    for slot in slots:
        if not is_table[slot]:
            weights[slot] *= _DETOUR
