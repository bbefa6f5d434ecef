"""A network's resources, numbered, and placements as amounts by those numbers."""

from collections.abc import Iterator, Mapping

import numpy as np

from algorithms.compiled import Ints
from algorithms.graph import Graph
from algorithms.packed import Packed
from algorithms.shortfalls import name_of, named
from netmodel.decision import Bottleneck
from netmodel.fields import MAX_MBPS
from netmodel.network import Network
from netmodel.placement import Placement, Resource, Route
from netmodel.units import to_kbps

#: Amounts by slot.
Charge = dict[int, int]

_HOST_LINKS = ("uplink", "downlink")
_COUNTED = ("meters", "groups")
#: The kinds of resource that have a slot only where the network gives a limit.
_OPTIONAL = _HOST_LINKS + _COUNTED


class Slots:
    """Each resource has a slot in `capacity`.

    Slots are never renumbered, so a policy may keep arrays of its own beside them. Under shared
    duplex, both directions of a link have the same slot.
    """

    def __init__(self) -> None:
        self.slots: dict[Resource, int] = {}
        self.resources: list[Resource] = []
        self.capacity: Ints = np.zeros(0, dtype=np.int64)

    def _number(self, network: Network) -> bool:
        """Take on a network. Returns whether something that was free has gained a limit."""
        self.network = network
        known = len(self.capacity)
        capacities = dict(self._declare(network))
        self.capacity = np.pad(self.capacity, (0, len(self.resources) - known))
        self.capacity[list(capacities)] = list(capacities.values())
        self.is_table = np.array([r[0] in ("table", *_COUNTED) for r in self.resources], np.bool_)
        #: Whether any switch has had a limit on its meters or groups, so that they are booked.
        self.counts_ids = any(resource[0] in _COUNTED for resource in self.resources)
        #: Whether any host's own link has had a limit, likewise.
        self.counts_hosts = any(resource[0] in _HOST_LINKS for resource in self.resources)
        self.graph = Graph(network, self.slots)
        #: Stands for these slots. A charge that was worked out under it is still right.
        self.numbering = object()
        return any(resource[0] in _OPTIONAL for resource in self.resources[known:])

    def _declare(self, network: Network) -> Iterator[tuple[int, int]]:
        pairs: list[tuple[Resource, Resource, float]] = [
            (("link", link.a, link.b), ("link", link.b, link.a), link.mbps)
            for link in network.links
        ]
        pairs += [
            (("uplink", h.name), ("downlink", h.name), h.mbps) for h in network.hosts if h.mbps
        ]
        pairs += [  # a limit that has been lifted keeps its slot
            (("uplink", h.name), ("downlink", h.name), MAX_MBPS)
            for h in network.hosts
            if not h.mbps and ("uplink", h.name) in self.slots
        ]
        for there, back, mbps in pairs:
            slot, kbps = self._slot(there), max(1, to_kbps(mbps * (1 - network.headroom)))
            yield slot, kbps
            if network.duplex == "shared":
                self.slots[back] = slot
            else:
                yield self._slot(back), kbps
        for switch in network.switches:
            yield self._slot(("table", switch.name)), switch.tcam
            for kind, most in zip(_COUNTED, (switch.meters, switch.groups), strict=True):
                if most is not None or (kind, switch.name) in self.slots:
                    yield self._slot((kind, switch.name)), switch.tcam if most is None else most
        for server in network.servers:
            yield self._slot(("server", server.name)), server.mhz

    def _slot(self, resource: Resource) -> int:
        if resource not in self.slots:
            self.slots[resource] = len(self.resources)
            self.resources.append(resource)
        return self.slots[resource]

    def name(self, slot: int) -> str:
        """A slot's resource, in words."""
        return name_of(self.resources[slot], self.network.duplex == "shared")

    def bottleneck(self, slot: int) -> Bottleneck:
        """A slot's resource, as the data of a rejection."""
        return named(self.resources[slot], self.network.duplex == "shared")[0]

    def by_kind(self, kbps: int, mhz: int) -> Ints:
        """An amount for each slot: so much of a link or a server, and one entry of a table."""
        is_server = np.array([resource[0] == "server" for resource in self.resources], np.bool_)
        return np.where(self.is_table, 1, np.where(is_server, mhz, kbps))

    def supports(self, route: Route) -> bool:
        """Whether every switch, link and server on a route is up."""
        graph, servers = self.graph, {server.name for server in self.network.servers}
        return all(instance.server in servers for instance in route.instances) and all(
            leg.origin.switch in graph.index and all(arc in graph.delay_us for arc in leg.arcs)
            for leg in route.legs
        )

    def charge(self, footprint: Mapping[Resource, int]) -> Charge:
        """A footprint by slot. A host link, a meter or a group is free where it has no limit."""
        charge: Charge = {}
        slots = self.slots
        for resource, amount in footprint.items():
            slot = slots.get(resource)
            if slot is not None:
                charge[slot] = charge.get(slot, 0) + amount
            elif resource[0] not in _OPTIONAL:
                raise KeyError(f"the network has no {' '.join(resource)}")
        return charge

    def takes(self, placement: Placement) -> Charge:
        """What a placement takes from links and switches for itself alone, by slot."""
        return self.packed(placement).unpacked().copy()

    def packed(self, placement: Placement) -> Packed:
        """Like `takes`. The placement remembers it, so it is worked out once."""
        packed: Packed | None = getattr(placement, "_charge", None)
        if packed is None or packed.numbering is not self.numbering:
            charge = self.charge(placement.footprint)
            if self.counts_ids:
                charge |= self.charge(placement.meters_and_groups)
            packed = Packed.of(charge, self.numbering)
            placement.remember(packed)
        return packed
