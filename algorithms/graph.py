"""The switches and links that are up, in compressed sparse rows."""

import copy
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from algorithms.compiled import Ints
from netmodel.decision import Outcome, Reason
from netmodel.errors import some_of
from netmodel.network import Network
from netmodel.placement import Arc, Part, Resource, link_between, spell_part
from netmodel.units import to_us


class Graph:
    """Each link as two arcs. The arcs that leave node `u` are `offsets[u]` to `offsets[u + 1]`.

    `link_slots` and `table_slots` give, per arc, the ledger slot of its bandwidth and of the
    table at its head. `twins` gives the arc in the other direction.
    """

    def __init__(
        self, network: Network, slots: Mapping[Resource, int], without: Collection[Part] = ()
    ) -> None:
        self._without = without
        self.names = [switch.name for switch in network.switches if switch.name not in without]
        self.index = {name: i for i, name in enumerate(self.names)}
        self.delay_us: dict[Arc, int] = {}
        for link in network.links:
            if without and any(
                p in without for p in (link.a, link.b, link_between(link.a, link.b))
            ):
                continue
            self.delay_us[link.a, link.b] = self.delay_us[link.b, link.a] = to_us(link.delay_ms)
        self.arcs = sorted(self.delay_us, key=lambda a: (self.index[a[0]], self.index[a[1]]))
        self.arc_index = {arc: i for i, arc in enumerate(self.arcs)}
        self.tails = _array([self.index[tail] for tail, _ in self.arcs])
        self.heads = _array([self.index[head] for _, head in self.arcs])
        self.twins = _array([self.arc_index[head, tail] for tail, head in self.arcs])
        self.delays = _array([self.delay_us[arc] for arc in self.arcs])
        self.link_slots = _array([slots["link", *arc] for arc in self.arcs])
        self.table_slots = _array([slots["table", head] for _, head in self.arcs])
        self.offsets = np.searchsorted(self.tails, np.arange(len(self.names) + 1)).astype(np.int64)
        #: The arrays above as one, since a kernel pays for each argument on every call.
        self.columns = np.stack(
            [self.heads, self.twins, self.delays, self.link_slots, self.table_slots]
        )

    def copy(self) -> "Graph":
        """A graph with arrays, lists and dictionaries of its own."""
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(part) for name, part in vars(self).items()})
        return twin

    def missing(self, switches: Iterable[str]) -> Reason | None:
        """Why the first of some switches that is not in the graph cannot be used."""
        for switch in switches:
            if switch in self._without:  # `explain` adds the rest
                return Reason("unreachable", f"it needs switch {switch}")
            if switch not in self.index:
                return Reason("unreachable", f"switch {switch} is not connected")
        return None

    def explain(self, outcome: Outcome) -> Outcome:
        """Add the drained and avoided parts to a rejection's message, unless a policy declined."""
        if not (self._without and isinstance(outcome, Reason)) or outcome.code == "policy":
            return outcome
        names = some_of(sorted(map(spell_part, self._without)))
        return outcome.reworded(f"{outcome.message}; it must stay off {names}")


def _array(values: list[int]) -> Ints:
    return np.array(values, dtype=np.int64)
