"""What a trial is: one cell, measured on one seed."""

from collections.abc import Mapping
from typing import Any, Protocol

#: What a trial has found, by name. It is saved as JSON, and what a panel shows is a number.
Measures = Mapping[str, Any]


class Cell(Protocol):
    """One setting to measure: a frozen dataclass whose `repr` shows all of its parameters.

    Equal cells are measured once, whichever panels and figures they appear in. Those with an equal
    attribute `instance` are measured by one worker. A saved trial runs again if it lacks a
    measure that the attribute `needs` names.
    """

    def measure(self, seed: int) -> Measures:
        """Run one trial. Cells that are compared must draw the same instance from one seed."""
