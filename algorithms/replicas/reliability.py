"""How likely replicas are to fail together, and how few of them meet a demand's target."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from netmodel.demand import Demand
from netmodel.network import Server

#: Rounding must not cost a replica: 1 − 0.9999 is less than 0.01² in floating point. These
#: allow for the error in a product of probabilities, and in a target as it is stored.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-14, 2.0**-53


def _either(p: float, q: float) -> float:
    """`1 − (1 − p)(1 − q)`, in a form that keeps the digits of small probabilities."""
    return p + q * (1 - p)


class Target(NamedTuple):
    """What a demand asks of a set of servers, each of which runs its whole chain."""

    replicas: int
    reliability: float
    #: The probability that some function of one replica fails.
    chain_failure: float

    @classmethod
    def of(cls, demand: Demand) -> "Target":
        """The target of a demand."""
        failure = 0.0
        for function in demand.chain:
            failure = _either(failure, function.failure_probability)
        return cls(demand.replicas or 1, demand.reliability or 0.0, failure)

    @property
    def tolerated(self) -> float:
        """The highest probability with which all the replicas may fail."""
        if self.reliability == 1:
            return 0.0
        return (1 - self.reliability) * (1 + _RELATIVE_ERROR) + _ABSOLUTE_ERROR

    def failure(self, server: Server) -> float:
        """The probability that a replica on a server fails."""
        return _either(server.failure_probability, self.chain_failure)

    def loss(self, servers: Iterable[Server]) -> float:
        """The probability that the replicas on these servers all fail."""
        failures = sorted(map(self.failure, servers))
        # A product that underflows is still not certainty.
        return max(math.prod(failures), math.ulp(0)) if all(failures) else 0.0

    def met_by(self, servers: Sequence[Server]) -> bool:
        """Whether replicas on these servers are enough."""
        return len(servers) >= self.replicas and self.loss(servers) <= self.tolerated

    def achieved(self, servers: Sequence[Server]) -> float:
        """The probability that some replica works, without the noise of rounding."""
        loss = self.loss(servers)
        stated = min(round(1 - loss, 15), math.nextafter(1, 0)) if loss else 1.0
        return max(stated, self.reliability) if loss <= self.tolerated else stated

    def fewest(self, servers: Iterable[Server], kept: Sequence[Server] = ()) -> int | None:
        """How few of `servers` are enough beside `kept`. None if all of them are not."""
        best = safest_first(servers)
        counts = range(max(0, self.replicas - len(kept)), len(best) + 1)
        return next((n for n in counts if self.met_by([*kept, *best[:n]])), None)

    def share(self, server: Server) -> float:
        """The part of the reliability that a server supplies. Parts that add up to 1 meet it."""
        failure, tolerated = self.failure(server), self.tolerated
        if failure <= tolerated:
            return 1.0
        return math.log(failure) / math.log(tolerated) if tolerated else 0.0

    def __str__(self) -> str:
        wants = [count_replicas(self.replicas)] if self.replicas > 1 or not self.reliability else []
        if self.reliability:
            wants.append(f"a reliability of {self.reliability}")
        return " and ".join(wants)


def safest_first(servers: Iterable[Server]) -> list[Server]:
    """Servers by their failure probability. Equals keep their order."""
    return sorted(servers, key=lambda server: server.failure_probability)


def count_replicas(count: int) -> str:
    """A number of replicas, in words."""
    return f"{count} replica{'' if count == 1 else 's'}"
