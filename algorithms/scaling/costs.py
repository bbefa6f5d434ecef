"""What running shared instances costs in one time slot (section 4.1.6)."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from algorithms.batch import Migration
from algorithms.books import Books
from netmodel.functions import Function
from netmodel.placement import Instance, Placement

#: What a search charges for a launch or a move, so that sharing wins even where those are free.
EFFORT = 1e-3


class SlotCosts(NamedTuple):
    """What changed in a slot, and what the slot costs."""

    launches: list[Instance]
    migrations: list[tuple[Instance, Instance]]
    service: float
    setup: float
    migration: float
    #: The cost of the `hops`, which are the links that all the shared chains cross.
    links: float = 0.0
    hops: int = 0

    @property
    def recurring(self) -> float:
        """What each later slot costs while nothing changes."""
        return self.service + self.links

    @property
    def total(self) -> float:
        """Equation 4.6, and the links."""
        return self.recurring + self.setup + self.migration


def hops_of(placement: Placement) -> int:
    """How many links a chain's traffic crosses. Each crossing counts, on the way back too."""
    return sum(len(leg.links) for leg in placement.route.legs)


def launch_cost(function: Function) -> float:
    """What a plan is charged for one more instance."""
    return function.setup_cost + function.slot_cost or EFFORT


def numbers(ledger: Books) -> set[int]:
    """The instances that run now, to pass to `account` once the slot is decided."""
    return {instance.number for instance in ledger.instances}


def account(ledger: Books, before: Collection[int], migrations: Sequence[Migration]) -> SlotCosts:
    """The costs of the slot that took the ledger from the instances `before` to those of now."""
    functions = ledger.network.catalogue
    shared = [
        instance
        for instance in ledger.instances
        if instance.shared and instance.function in functions
    ]
    launches = sorted(instance for instance in shared if instance.number not in before)
    chains = {user for instance in shared for user in ledger.instances[instance]}
    hops = sum(hops_of(ledger.placements[user]) for user in chains)
    return SlotCosts(
        launches,
        [(migration.old, migration.new) for migration in migrations],
        sum(functions[instance.function].slot_cost for instance in shared),
        sum(functions[instance.function].setup_cost for instance in launches),
        sum(migration.cost for migration in migrations),
        hops * ledger.network.hop_cost,
        hops,
    )
