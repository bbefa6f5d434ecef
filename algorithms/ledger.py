"""The ledger: the only place where resources are booked."""

import copy
from collections.abc import Iterator

import numpy as np

from algorithms.compiled import Ints
from algorithms.graph import Graph
from netmodel.decision import Reason
from netmodel.network import Network
from netmodel.placement import Footprint, Placement, Resource
from netmodel.units import to_kbps, to_mbps

#: Amounts by slot.
Charge = dict[int, int]

_HOST_LINKS = ("uplink", "downlink")


class Ledger:
    """Capacity and bookings, as integers, so that a release restores them exactly.

    Each resource has a slot in `capacity` and `residual`. Slots are never renumbered, so a
    policy may keep arrays of its own beside them. Under shared duplex, both directions of a
    link have the same slot.
    """

    def __init__(self, network: Network) -> None:
        self.slots: dict[Resource, int] = {}
        self.resources: list[Resource] = []
        self.capacity: Ints = np.zeros(0, dtype=np.int64)
        self.residual: Ints = np.zeros(0, dtype=np.int64)
        self.placements: dict[str, Placement] = {}
        self.update(network)

    def update(self, network: Network) -> None:
        """Route on `network` from now on. What it lacks keeps its bookings but is not used."""
        self.network = network
        capacities = dict(self._declare(network))
        added = np.zeros(len(self.resources) - len(self.capacity), dtype=np.int64)
        used = np.concatenate([self.used, added])
        known = len(self.capacity)
        if any(resource[0] in _HOST_LINKS for resource in self.resources[known:]):
            # A host link was free until it had a rate, so it may be carrying traffic already.
            for placement in self.placements.values():
                for slot, amount in self.charge(placement.footprint).items():
                    if slot >= known:
                        used[slot] += amount
        self.capacity = np.concatenate([self.capacity, added])
        self.capacity[list(capacities)] = list(capacities.values())
        self.residual = self.capacity - used
        self.is_table = np.array([r[0] == "table" for r in self.resources], dtype=np.bool_)
        self.graph = Graph(network, self.slots)

    def _declare(self, network: Network) -> Iterator[tuple[int, int]]:
        pairs: list[tuple[Resource, Resource, float]] = [
            (("link", link.a, link.b), ("link", link.b, link.a), link.mbps)
            for link in network.links
        ]
        pairs += [
            (("uplink", h.name), ("downlink", h.name), h.mbps) for h in network.hosts if h.mbps
        ]
        for there, back, mbps in pairs:
            slot = self._slot(there)
            yield slot, to_kbps(mbps)
            if network.duplex == "shared":
                self.slots[back] = slot
            else:
                yield self._slot(back), to_kbps(mbps)
        for switch in network.switches:
            yield self._slot(("table", switch.name)), switch.tcam

    def _slot(self, resource: Resource) -> int:
        if resource not in self.slots:
            self.slots[resource] = len(self.resources)
            self.resources.append(resource)
        return self.slots[resource]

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

    def charge(self, footprint: Footprint) -> Charge:
        """A footprint by slot. Host links without a stated rate are free."""
        charge: Charge = {}
        slots = self.slots
        for resource, amount in footprint.items():
            slot = slots.get(resource)
            if slot is not None:
                charge[slot] = charge.get(slot, 0) + amount
            elif resource[0] not in _HOST_LINKS:
                raise KeyError(f"the network has no {' '.join(resource)}")
        return charge

    def shortfall(self, charge: Charge) -> Reason | None:
        """Why the charge does not fit, naming the resource that falls furthest short."""
        free = self.residual.item
        short = [slot for slot, amount in charge.items() if amount > free(slot) and amount > 0]
        if not short:
            return None
        slot = min(short, key=lambda s: (free(s) / charge[s], s))
        return self._explain(slot, charge[slot])

    def name(self, slot: int) -> str:
        """A slot's resource, in words."""
        kind, *names = self.resources[slot]
        shared = self.network.duplex == "shared"
        if kind == "link":
            return f"link {names[0]} {'-' if shared else '->'} {names[1]}"
        if kind in _HOST_LINKS:
            return f"the {'link' if shared else kind} of host {names[0]}"
        return f"the table of {names[0]}"

    def _explain(self, slot: int, need: int) -> Reason:
        free, capacity = max(0, self.residual.item(slot)), self.capacity.item(slot)
        if self.is_table[slot]:
            figures = f"{free} of {capacity} entries free, and the request needs {need}"
            return Reason("tcam", f"{self.name(slot)} has {figures}")
        figures = f"{to_mbps(free):.10g} of {to_mbps(capacity):.10g} Mbit/s free"
        return Reason(
            "bandwidth",
            f"{self.name(slot)} has {figures}, and the request needs {to_mbps(need):.10g}",
        )

    def reserve(self, request_id: str, placement: Placement) -> Reason | None:
        """Book a placement in place of what the request holds, or change nothing and say why."""
        charge = self.charge(placement.footprint)
        if held := self.placements.get(request_id):
            for slot, amount in self.charge(held.footprint).items():
                charge[slot] = charge.get(slot, 0) - amount
        if reason := self.shortfall(charge):
            return reason
        for slot, amount in charge.items():
            self.residual[slot] -= amount
        self.placements[request_id] = placement
        return None

    def release(self, request_id: str) -> None:
        """Give back whatever the request holds."""
        if held := self.placements.pop(request_id, None):
            for slot, amount in self.charge(held.footprint).items():
                self.residual[slot] += amount

    def copy(self) -> "Ledger":
        """An independent ledger with the same bookings, for trying things out."""
        twin = copy.copy(self)
        twin.slots = dict(self.slots)
        twin.resources = list(self.resources)
        twin.residual = self.residual.copy()
        twin.placements = dict(self.placements)
        return twin
