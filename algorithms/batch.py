"""What a policy for a whole time slot is given, and what it answers."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from algorithms.ledger import Ledger
from algorithms.settings import Settings
from netmodel.decision import Outcome
from netmodel.demand import Demand


class Problem(NamedTuple):
    """Demands to decide together. `ledger` is a private copy, for the policy to book into.

    `running` has the demands behind the chains that are booked already.
    """

    ledger: Ledger
    demands: Sequence[Demand]
    settings: Settings
    running: Mapping[str, Demand]


class Plan(NamedTuple):
    """An outcome for each demand, by id, whose placements all fit together.

    An exact solver adds its bound on the objective, and whether it proved this plan optimal.
    """

    outcomes: dict[str, Outcome]
    bound: float | None = None
    proven: bool | None = None


BatchPolicy = Callable[[Problem], Plan]
