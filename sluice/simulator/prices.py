"""The prices that `priced` asks in the course of a run."""

import copy

from algorithms.compiled import Floats
from algorithms.engine import Engine
from algorithms.routing.priced import Priced

#: So many samples are taken at most, and they hold so many prices together at most.
_MOST_SAMPLES, _MOST_PRICES = 1000, 1_000_000


class PriceLog:
    """Samples at even times, as nearly as events allow. Other policies have no prices."""

    def __init__(self, length: float, resources: int) -> None:
        self._gap = length / max(1, min(_MOST_SAMPLES, _MOST_PRICES // max(1, resources)))
        self._next = 0.0
        #: When each was taken, and the price of each of the ledger's slots.
        self.samples: list[tuple[float, Floats]] = []

    def copy(self) -> "PriceLog":
        """One that goes on by itself."""
        twin = copy.copy(self)
        twin.samples = list(self.samples)
        return twin

    def sample(self, now: float, engine: Engine) -> None:
        """Take a sample, if one is due."""
        if now >= self._next and isinstance(engine.policy, Priced):
            self._next = (now // self._gap + 1) * self._gap
            self.samples.append((now, engine.policy.asking_prices(engine.ledger)))
