"""What shared instances cost in the course of a run."""

import copy
import math
from collections.abc import MutableMapping
from typing import NamedTuple

from algorithms.batch import Migration
from algorithms.books import Books
from algorithms.scaling.costs import SlotCosts, account, numbers
from netmodel.window import Window
from ryu_apps.paper.layers import fork


class Period(NamedTuple):
    """What was launched and moved at one moment, and what each of the `slots` from then costs."""

    slot: float
    slots: float
    costs: SlotCosts

    @property
    def total(self) -> float:
        """All that it costs."""
        return self.costs.setup + self.costs.migration + self.slots * self.costs.recurring


class CostAccount:
    """In a run of whole slots, a change within a slot counts from the next."""

    def __init__(self, whole_slots: bool) -> None:
        self._whole_slots = whole_slots
        self._costs: MutableMapping[float, SlotCosts] = {}
        #: The numbers of the instances that ran at the last note, and the migrations since.
        self._running: set[int] = set()
        self.migrations: tuple[Migration, ...] = ()

    def copy(self) -> "CostAccount":
        """One that goes on by itself."""
        twin = copy.copy(self)
        self._costs, twin._costs = fork(self._costs)
        return twin

    def note(self, now: float, ledger: Books) -> None:
        """All that happens at a moment is over."""
        moment = math.ceil(now) if self._whole_slots else now
        costs = account(ledger, self._running, self.migrations)
        self._running, self.migrations = numbers(ledger), ()
        if earlier := self._costs.get(moment):
            costs = costs._replace(
                launches=earlier.launches + costs.launches,
                migrations=earlier.migrations + costs.migrations,
                setup=earlier.setup + costs.setup,
                migration=earlier.migration + costs.migration,
            )
        self._costs[moment] = costs

    def periods(self, within: Window) -> list[Period]:
        """The periods, as far as they lie in a window."""
        periods, moments = [], [moment for moment in self._costs if moment < within.end]
        for start, end in zip(moments, [*moments[1:], within.end], strict=False):
            costs = self._costs[start]
            if start < within.start:
                start = within.start
                costs = costs._replace(launches=[], migrations=[], setup=0, migration=0)
            if start < end:
                periods.append(Period(start, end - start, costs))
        return periods
