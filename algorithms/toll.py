"""What chains pay under `priced`: a snapshot of the prices, which a solver can take with it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from algorithms.books import Books
from algorithms.compiled import Floats
from netmodel.decision import Reason
from netmodel.placement import Placement


class Bid(NamedTuple):
    """A request's worth, and the factor (`unit`) that converts prices to the objective's unit."""

    value: float
    unit: float
    objective: str

    def objection(
        self, ledger: Books, price: Callable[[int], float], taken: Mapping[int, int]
    ) -> str | None:
        """Why the request is not worth what it would take, if so."""
        costs = [price(slot) * amount for slot, amount in taken.items()]
        if (cost := sum(costs) * self.unit) <= self.value:
            return None
        most, slot = max(zip(costs, taken, strict=True))
        share = 1 - ledger.residual.item(slot) / ledger.capacity.item(slot)
        return (
            f"it fits, but its route is priced at {cost:.4g} and it is worth {self.value:.4g} "
            f"(objective: {self.objective}); the dearest part is {ledger.name(slot)}, "
            f"at {most * self.unit:.4g}, which is {share:.0%} booked"
        )


class Toll(NamedTuple):
    """The price of each slot, the slots that are scarce, and the bids of those who must pay."""

    asking: Floats
    scarce: frozenset[int]
    bids: Mapping[str, Bid]

    def refusal(self, ledger: Books, request_id: str, placement: Placement) -> Reason | None:
        """The rejection of a placement that needs something scarce, and costs too much."""
        taken, bid = usage(ledger, placement), self.bids.get(request_id)
        if bid is None or self.scarce.isdisjoint(taken):
            return None
        objection = bid.objection(ledger, self.asking.item, taken)
        return Reason("policy", objection) if objection else None


def usage(ledger: Books, placement: Placement) -> Mapping[int, int]:
    """What a placement pays for. Of a shared instance, that is its share of the rate limit."""
    if not placement.has_commons:
        return ledger.packed(placement)
    taken = {slot: amount for slot, amount in ledger.takes(placement).items() if amount}
    for instance, kbps in placement.loads.items():
        share = 1.0
        if instance.shared:
            share = kbps / instance.max_kbps if instance.max_kbps else 0.0
        if mhz := round(instance.mhz * share):
            slot = ledger.slots["server", instance.server]
            taken[slot] = taken.get(slot, 0) + mhz
    return taken
