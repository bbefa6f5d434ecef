"""Judges whether the room that has come free could be of use to a request that waits."""

import math

from algorithms.books import Books
from netmodel.bursts import DEFAULT_BURST_MS
from netmodel.demand import Demand
from netmodel.placement import Placement

#: The most entries that a request without a chain takes on one switch, even while it changes,
#: for each entry that its match needs.
_MOST_ENTRIES = 8


class Relief:
    """Room can help only where a part had too little for the request before."""

    def __init__(self) -> None:
        self.any = False
        #: Of the links and tables that have gained room, the least that one had.
        self._kbps = self._entries = math.inf

    def everywhere(self) -> None:
        """Anything may have changed."""
        self.any, self._kbps, self._entries = True, -math.inf, -math.inf

    def note(self, ledger: Books, freed: Placement) -> None:
        """Some or all of a placement has just been given up."""
        self.any, room = True, ledger.room().item
        if ledger.counts_bursts(freed.burst_ms):  # a buffer can be full on a link that is not
            self._kbps = -math.inf
        for slot, amount in ledger.takes(freed).items():
            if ledger.is_table[slot]:  # its shared entries are not in the amount
                self._entries = min(self._entries, room(slot) - max(amount, _MOST_ENTRIES))
            else:
                self._kbps = min(self._kbps, room(slot) - amount)

    def may_help(self, demand: Demand) -> bool:
        """False only if another try would end as the last one did."""
        if demand.chain or demand.strict or demand.transfer or demand.burst_ms > DEFAULT_BURST_MS:
            return self.any
        # With a backup, it may cross a link of shared duplex twice in each direction.
        most_kbps = (demand.kbps + demand.reverse_kbps) * (2 if demand.protect else 1)
        most_entries = _MOST_ENTRIES * demand.ingress_entries(reverse=False)
        return self._kbps < most_kbps or self._entries < most_entries
