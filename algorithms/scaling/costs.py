"""What running shared instances costs in one time slot (section 4.1.6)."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from algorithms.batch import Migration
from algorithms.books import Books
from netmodel.placement import Instance


class SlotCosts(NamedTuple):
    """What changed in a slot, and what the slot costs."""

    launches: list[Instance]
    migrations: list[tuple[Instance, Instance]]
    service: float
    setup: float
    migration: float

    @property
    def total(self) -> float:
        """Equation 4.6."""
        return self.service + self.setup + self.migration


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
    return SlotCosts(
        launches,
        [(migration.old, migration.new) for migration in migrations],
        sum(functions[instance.function].slot_cost for instance in shared),
        sum(functions[instance.function].setup_cost for instance in launches),
        sum(migration.cost for migration in migrations),
    )
