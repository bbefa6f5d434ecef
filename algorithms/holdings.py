"""What is booked at this moment, and what another placement would add to it."""

from collections.abc import Container, Mapping

import numpy as np

from algorithms.compiled import Ints
from algorithms.packed import give_back, rows_of
from algorithms.shared_entries import Tries
from algorithms.shortfalls import lacking, named
from algorithms.slots import Charge, Slots
from netmodel.decision import Bottleneck, Reason
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Network, Server
from netmodel.placement import Instance, Placement
from netmodel.sharing import Entries, SharedEntry, Trie
from netmodel.units import to_kbps


class Holdings(Slots):
    """The part of a ledger that knows nothing of time. `residual` is what each slot has free."""

    def __init__(self, entries: Entries) -> None:
        super().__init__()
        #: The kind of entries that new routes get. Both kinds may be booked.
        self.entries = entries
        self.tries = Tries()
        self.residual: Ints = np.zeros(0, dtype=np.int64)
        self.placements: dict[str, Placement] = {}
        #: The kbit/s that each request sends through each instance. Copies of the ledger share
        #: the inner mappings, so those are replaced and never changed.
        self.instances: dict[Instance, Mapping[str, int]] = {}
        #: The same instances, as their agents know them: (server, number, function).
        self.located: set[tuple[str, int, str]] = set()
        self.number_after(0)
        #: A suffix for rejection messages, set on the views that `room_for` makes for a window.
        self._when = ""

    def _number(self, network: Network) -> bool:
        used, known = self.used, len(self.capacity)
        newly_limited = super()._number(network)
        self.residual = self.capacity - np.pad(used, (0, len(self.capacity) - known))
        if newly_limited:  # it was free until now, so it may be in use already
            for placement in self.placements.values():
                for slot, amount in self.packed(placement).items():
                    if slot >= known:
                        self.residual[slot] -= amount
        return newly_limited

    @property
    def used(self) -> Ints:
        """What is booked in each slot."""
        return self.capacity - self.residual

    def usage(self, *resource: str) -> tuple[int, int]:
        """(booked, capacity) of one resource; zeros if it is not booked at all."""
        slot = self.slots.get(resource)
        if slot is None:
            return 0, 0
        return int(self.capacity[slot] - self.residual[slot]), int(self.capacity[slot])

    def trie_for(self, demand: Demand) -> Trie | None:
        """The trie that a demand's new routes join, unless they get entries of their own."""
        shares = (demand.entries or self.entries) == "shared" and demand.may_share
        return Trie(demand.max_delay_us is not None) if shares else None

    def free_mhz(self, server: str) -> int:
        """What a server has left."""
        return self.residual.item(self.slots["server", server])

    def new_instance(self, function: Function, server: Server, shared: bool = False) -> Instance:
        """An instance to route through. It costs nothing until a placement with it is booked."""
        max_kbps = to_kbps(function.max_mbps) if function.max_mbps else None
        number = next(self.numbers)
        return Instance(
            number, function.name, server.name, server.switch, function.mhz, max_kbps, shared
        )

    def number_after(self, last: int) -> None:
        """Number new instances from `last` + 1 on."""
        # Shared with copies, so that no two of them give out the same number.
        self.numbers = iter(range(last + 1, 2**62))

    def load(self, instance: Instance) -> int:
        """The kbit/s booked through an instance."""
        return sum(self.instances.get(instance, {}).values())

    def quote(self, placement: Placement, request_id: str | None = None) -> Charge | Reason:
        """What booking a placement would take, less what the request holds; or why it cannot."""
        charge = self._cost(placement, request_id)
        if isinstance(charge, Reason):
            return charge
        return self.shortfall(charge) or charge.copy()

    def _cost(
        self, placement: Placement, request_id: str | None, force: bool = False
    ) -> Charge | Reason:
        """What a placement adds to the bookings. The result must not be changed."""
        if not (placement.has_commons or request_id in self.placements):
            return self.packed(placement).unpacked()
        charge, loads, shared = self.takes(placement), placement.loads, placement.shared
        if shared:
            if clash := self.tries.clash(shared):
                return Reason("conflict", f"its label on {clash.switch} is another route's")
            for entry in shared:
                slot = self.slots["table", entry.switch]
                charge[slot] += entry.key not in self.tries.entries
            charge = {slot: amount for slot, amount in charge.items() if amount}
        for instance, kbps in loads.items():
            users = self.instances.get(instance)
            if users is None:
                slot = self.slots["server", instance.server]
                charge[slot] = charge.get(slot, 0) + instance.mhz
            if instance.max_kbps is not None and not force:
                others_kbps = sum(n for r, n in (users or {}).items() if r != request_id)
                free = instance.max_kbps - others_kbps
                if kbps > free:
                    name = f"{instance.function} on {instance.server}"
                    full = Bottleneck("instance", (instance.function, instance.server))
                    return lacking(full, name, free, instance.max_kbps, kbps)
        if request_id in self.placements:
            for slot, amount in self._refund(request_id, loads, shared).items():
                charge[slot] = charge.get(slot, 0) - amount
        return charge

    def _refund(
        self, request_id: str, kept: Container[Instance] = (), shared: Container[SharedEntry] = ()
    ) -> Charge:
        """What a request gives back, with the instances and shared entries that it leaves idle."""
        held = self.placements[request_id]
        refund = self.takes(held)
        for entry in held.shared:
            if entry not in shared and self.tries.users(entry) == 1:
                refund[self.slots["table", entry.switch]] += 1
        for instance in held.loads:
            if instance not in kept and len(self.instances[instance]) == 1:
                slot = self.slots["server", instance.server]
                refund[slot] = refund.get(slot, 0) + instance.mhz
        return refund

    def shortfall(self, charge: Mapping[int, int]) -> Reason | None:
        """Why the charge does not fit, naming the resource that falls furthest short."""
        return self._shortfall(charge, self.residual, self._when)

    def _shortfall(self, charge: Mapping[int, int], room: Ints, when: str) -> Reason | None:
        free, worst = room.data, None
        for slot, amount in charge.items():
            if amount > free[slot] and amount > 0:
                rank = free[slot] / amount, slot
                if worst is None or rank < worst:
                    worst = rank
        if worst is None:
            return None
        slot = worst[1]
        reason = self.lacking(slot, free[slot], charge[slot])
        return reason.reworded(reason.message + when) if when else reason

    def lacking(self, slot: int, free: int, need: int) -> Reason:
        """The rejection of a need that is more than a slot has free."""
        bottleneck, name = named(self.resources[slot], self.network.duplex == "shared")
        return lacking(bottleneck, name, max(0, free), self.capacity.item(slot), need)

    def _hold(self, request_id: str, placement: Placement, charge: Charge) -> None:
        """Replace what a request holds. `charge` is the difference that this makes."""
        free = self.residual.data  # a memoryview reaches one item faster than an array does
        for slot, amount in charge.items():
            free[slot] -= amount
        joins = placement.has_commons
        if joins:  # before the old one leaves, so that an entry which both use keeps its place
            self.tries.count(placement.shared, 1)
        if held := self.placements.pop(request_id, None):
            self._leave_commons(request_id, held)
        self.placements[request_id] = placement
        if joins:
            self._join_instances(request_id, placement)

    def _drop(self, request_id: str) -> None:
        """Give back what a request holds, which must be something."""
        held = self.placements[request_id]
        if held.has_commons:
            give_back(self.residual, rows_of(self._refund(request_id)))
            self._leave_commons(request_id, held)
        else:
            give_back(self.residual, self.packed(held).rows)
        del self.placements[request_id]

    def _join_instances(self, request_id: str, placement: Placement) -> None:
        for instance, kbps in placement.loads.items():
            self.instances[instance] = {**self.instances.get(instance, {}), request_id: kbps}
            self.located.add((instance.server, instance.number, instance.function))

    def _leave_commons(self, request_id: str, held: Placement) -> None:
        self.tries.count(held.shared, -1)
        for instance in held.loads:
            others = {r: n for r, n in self.instances.pop(instance).items() if r != request_id}
            if others:
                self.instances[instance] = others
            else:
                self.located.discard((instance.server, instance.number, instance.function))
