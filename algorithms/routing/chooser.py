"""Policies that pick among candidate routes by their features, as learning agents do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from algorithms.books import Books
from algorithms.compiled import Floats, Ints, kernel
from algorithms.packed import rows_of
from algorithms.read_only import behind
from algorithms.routing.exponential import ExponentialWeights
from algorithms.routing.policy import Policy, PolicyError
from algorithms.routing.router import Candidate, Router
from algorithms.settings import Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import quote
from netmodel.placement import Placement
from netmodel.units import to_mbps

Observation = NDArray[np.float32]
Mask = NDArray[np.int8]

#: How many numbers describe the request, and how many each route.
REQUEST_FEATURES, ROUTE_FEATURES = 4, 6
REJECT = 0

#: An amount `x` without a limit is shown as `x / (x + half)`.
_HALF_MBPS, _HALF_VALUE, _HALF_DURATION, _HALF_RECEIVERS = 10, 10, 100, 4
_HALF_LINKS, _HALF_DELAY_US = 4, 10_000
#: A link weighs this many times more for each earlier candidate that takes it.
_DETOUR = 4.0


class Offer(NamedTuple):
    """What there is to choose from. Action 0 rejects, and action `n` takes the `n`th candidate."""

    observation: Observation
    mask: Mask
    candidates: list[Placement]
    #: What action 0 stands for.
    refusal: Reason

    def outcome(self, action: int) -> Outcome:
        """What an action comes to. One that the mask forbids is a rejection."""
        return self.candidates[action - 1] if 0 < action <= len(self.candidates) else self.refusal


_DECLINED = Reason("policy", "it fits, but the policy chose none of its routes")


class Chooser(Policy):
    """Override `choose`. It sees only features between 0 and 1, so it runs on any network.

    The first candidate has the fewest links among the routes with room. Each further search
    shuns the links that are busy and those of the candidates before, and may find nothing new.
    """

    #: The most candidates in an offer.
    routes = 3

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._weights = ExponentialWeights(settings)

    def choose(self, observation: Observation, mask: Mask) -> int:
        """One of the actions at which the mask is 1. Asked only if there is a candidate."""
        raise NotImplementedError(f"{type(self).__name__} must define choose()")

    def router(self, ledger: Books) -> Router:
        return Router(ledger, self._weights(ledger), self.tree)

    def decide(self, ledger: Books, demand: Demand) -> Outcome:
        offer = self.offer(ledger, demand)
        if not offer.candidates:
            return offer.refusal
        chosen = self.choose(offer.observation, offer.mask)
        try:
            action = int(chosen)
        except (TypeError, ValueError, OverflowError):
            raise PolicyError(f"choose() must give an action, not {quote(chosen)}") from None
        return offer.outcome(action)

    def blank(self) -> Offer:
        """An offer of nothing, for no request."""
        mask = np.zeros(1 + self.routes, np.int8)
        mask[REJECT] = 1
        size = REQUEST_FEATURES + self.routes * ROUTE_FEATURES
        return Offer(np.zeros(size, np.float32), mask, [], _DECLINED)

    def offer(self, ledger: Books, demand: Demand) -> Offer:
        """The candidates for a demand, and what the agent sees of it and of them."""
        ledger, offer, duration = behind(ledger), self.blank(), demand.duration
        offer.observation[:REQUEST_FEATURES] = (
            _squash(to_mbps(demand.kbps + demand.reverse_kbps), _HALF_MBPS),
            _squash(self.settings.value(demand), _HALF_VALUE),
            _squash(duration, _HALF_DURATION) if duration else 1,
            _squash(len(demand.targets), _HALF_RECEIVERS),
        )
        weights = self._weights(ledger) + 1
        for search in range(self.routes):
            router = Router(ledger, weights if search else np.zeros(len(weights)), self.tree)
            if isinstance(found := router.route(demand), Reason):
                return offer if search else offer._replace(refusal=found)
            taken = rows_of(found.charge)
            _shun(weights, taken[0], ledger.is_table)
            if found.placement not in offer.candidates:
                _add(offer, found, taken, ledger)
        return offer


def _add(offer: Offer, found: Candidate, taken: Ints, ledger: Books) -> None:
    features = offer.observation[REQUEST_FEATURES + len(offer.candidates) * ROUTE_FEATURES :]
    _describe(features, taken, ledger.residual, ledger.capacity, ledger.is_table)
    features[ROUTE_FEATURES - 1] = _squash(found.placement.route.delay_us, _HALF_DELAY_US)
    offer.candidates.append(found.placement)
    offer.mask[len(offer.candidates)] = 1


def _squash(amount: float, half: float) -> float:
    return amount / (amount + half)


@kernel
def _shun(weights: Floats, slots: Ints, is_table: NDArray[np.bool_]) -> None:
    for slot in slots:
        if not is_table[slot]:
            weights[slot] *= _DETOUR


@kernel
def _describe(
    features: Observation, taken: Ints, residual: Ints, capacity: Ints, is_table: NDArray[np.bool_]
) -> None:
    """Write a route's features: its number of links, and four shares of capacity if it is booked.

    They are the highest and mean link use, the most it takes of a link, and the highest table use.
    """
    links, total, fullest, bite, table = 0, 0.0, 0.0, 0.0, 0.0
    for i in range(taken.shape[1]):
        slot, amount = taken[0, i], taken[1, i]
        whole = max(capacity[slot], 1)
        after = min(1.0, (whole - residual[slot] + amount) / whole)
        if is_table[slot]:
            table = max(table, after)
        else:
            links, total = links + 1, total + after
            fullest, bite = max(fullest, after), max(bite, min(1.0, amount / whole))
    features[0] = links / (links + _HALF_LINKS)
    features[1] = fullest
    features[2] = total / max(links, 1)
    features[3] = bite
    features[4] = table
