"""What shared instances cost in the course of a run."""

import math
from collections.abc import Collection, MutableMapping, Sequence
from typing import NamedTuple

from algorithms.batch import Migration
from algorithms.books import Books
from algorithms.scaling.costs import SlotCosts, account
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
        once = self.costs.setup + self.costs.migration
        return once + self.slots * (self.costs.total - once)


class CostAccount:
    """In a run of whole slots, a change within a slot counts from the next."""

    def __init__(self, whole_slots: bool) -> None:
        self._whole_slots = whole_slots
        self._costs: MutableMapping[float, SlotCosts] = {}

    def copy(self) -> "CostAccount":
        """One that goes on by itself."""
        twin = CostAccount(self._whole_slots)
        self._costs, twin._costs = fork(self._costs)
        return twin

    def note(
        self, now: float, ledger: Books, before: Collection[int], migrations: Sequence[Migration]
    ) -> None:
        """Something has happened, before which the instances with these numbers ran."""
        moment, costs = (
            math.ceil(now) if self._whole_slots else now,
            account(ledger, before, migrations),
        )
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
