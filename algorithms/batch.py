"""What a policy for a whole time slot is given, and what it answers."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from algorithms.ledger import Ledger
from algorithms.settings import Settings
from algorithms.toll import Toll
from netmodel.decision import Outcome
from netmodel.demand import Demand
from netmodel.placement import Instance, Placement


class Worths(NamedTuple):
    """Each demand's worth by id, divided by the mean (`unit`) to keep a solver well scaled.

    `alike` says that all are worth the same, and then each is 1.
    """

    of: Mapping[str, float]
    unit: float
    alike: bool

    def total(self, names: Iterable[str]) -> float:
        """What some demands are worth together, in whatever order they come."""
        return math.fsum(map(self.of.__getitem__, names))

    def tighten(self, bound: float, found: float) -> float:
        """The lesser of a bound and one that a solver found, within its tolerances."""
        return math.floor(min(bound, found + 1e-3)) if self.alike else min(bound, found)

    def reach(self, names: Iterable[str], bound: float) -> bool:
        """Whether some demands are worth as much as a bound allows."""
        return self.total(names) >= bound - 1e-6


class Problem(NamedTuple):
    """Demands to decide together. `ledger` is a private copy, for the policy to book into.

    `running` has the demands behind the chains that are booked already. `toll` has the prices
    that new requests pay, if any.
    """

    ledger: Ledger
    demands: Sequence[Demand]
    settings: Settings
    running: Mapping[str, Demand]
    toll: Toll | None = None

    def worths(self) -> "Worths":
        """What each demand is worth."""
        values = {demand.id: self.settings.worth(demand) for demand in self.demands}
        unit = fmean(values.values()) if any(values.values()) else 1.0
        if len(set(values.values())) == 1:
            return Worths(dict.fromkeys(values, 1.0), max(values.values()), True)
        return Worths({name: value / unit for name, value in values.items()}, unit, False)


def placements_in(outcomes: Mapping[str, Outcome]) -> dict[str, Placement]:
    """The outcomes that are admissions."""
    return {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Placement)}


class Migration(NamedTuple):
    """An instance moves, keeping its number. `placements` has the new one of each of its users."""

    old: Instance
    new: Instance
    placements: dict[str, Placement]
    cost: float


class Plan(NamedTuple):
    """An outcome for each demand, by id, whose placements all fit once `migrations` are made.

    An exact solver adds its bound on the objective, and whether it proved this plan optimal.
    """

    outcomes: dict[str, Outcome]
    bound: float | None = None
    proven: bool | None = None
    migrations: tuple[Migration, ...] = ()


BatchPolicy = Callable[[Problem], Plan]
