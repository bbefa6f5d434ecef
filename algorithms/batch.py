"""What a policy for a whole time slot is given, and what it answers."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from algorithms.ledger import Ledger
from algorithms.settings import Settings
from netmodel.decision import Outcome
from netmodel.demand import Demand
from netmodel.placement import Instance, Placement


class Problem(NamedTuple):
    """Demands to decide together. `ledger` is a private copy, for the policy to book into.

    `running` has the demands behind the chains that are booked already.
    """

    ledger: Ledger
    demands: Sequence[Demand]
    settings: Settings
    running: Mapping[str, Demand]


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
