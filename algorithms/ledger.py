"""The ledger: the only place where resources are booked."""

import copy
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from algorithms.booked_windows import Calendar, Stay, commons, hull
from algorithms.compiled import Ints
from algorithms.graph import Graph
from algorithms.shared_entries import Tries
from algorithms.shortfalls import lacking, name_of
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Network, Server
from netmodel.placement import Footprint, Instance, Part, Placement, Resource, Route
from netmodel.sharing import Entries, SharedEntry, Trie
from netmodel.units import to_kbps
from netmodel.window import ALWAYS, Window

#: Amounts by slot.
Charge = dict[int, int]

_HOST_LINKS = ("uplink", "downlink")
_COUNTED = ("meters", "groups")
#: The kinds of resource that have a slot only where the network gives a limit.
_OPTIONAL = _HOST_LINKS + _COUNTED
_MOST_GRAPHS = 64
_NOW = ALWAYS.start
_IN_WINDOW = ", at the busiest time of its window"


class Ledger:
    """Capacity and bookings, as integers, so that a release restores them exactly.

    Each resource has a slot in `capacity` and `residual`. Slots are never renumbered, so a
    policy may keep arrays of its own beside them. Under shared duplex, both directions of a
    link have the same slot.

    `residual` is what is free now. The ledger also knows when each booking ends, and what is
    `reserved` for later, but it has no clock: a booking stays as it is until it is changed.
    Policies need to know none of that, since they decide on `room_for` a demand.
    """

    def __init__(self, network: Network, entries: Entries = "own") -> None:
        #: The kind of entries that new routes get. Both kinds may be booked.
        self.entries = entries
        self.tries = Tries()
        self.slots: dict[Resource, int] = {}
        self.resources: list[Resource] = []
        self.capacity: Ints = np.zeros(0, dtype=np.int64)
        self.residual: Ints = np.zeros(0, dtype=np.int64)
        self.placements: dict[str, Placement] = {}
        #: The kbit/s that each request sends through each instance. Copies of the ledger share
        #: the inner mappings, so those are replaced and never changed.
        self.instances: dict[Instance, Mapping[str, int]] = {}
        #: The same instances, as their agents know them: (server, number, function).
        self.located: set[tuple[str, int, str]] = set()
        self.number_after(0)
        #: The servers, switches and links that are drained.
        self.closed: frozenset[Part] = frozenset()
        #: The bookings whose windows have yet to open. They are in none of the above.
        self.reserved: dict[str, Placement] = {}
        #: Each request's placements with their windows. Absent for a booking without time limits.
        self.stays: dict[str, Sequence[Stay]] = {}
        self._timeline: Calendar | None = None
        #: A suffix for rejection messages, set on the views that `room_for` makes for a window.
        self._when = ""
        self.update(network)

    def update(self, network: Network) -> None:
        """Route on `network` from now on. What it lacks keeps its bookings but is not used."""
        self.network = network
        capacities = dict(self._declare(network))
        added = np.zeros(len(self.resources) - len(self.capacity), dtype=np.int64)
        used = np.concatenate([self.used, added])
        known = len(self.capacity)
        #: Whether any switch has had a limit on its meters or groups, so that they are booked.
        self.counts_ids = any(resource[0] in _COUNTED for resource in self.resources)
        if newly_limited := any(resource[0] in _OPTIONAL for resource in self.resources[known:]):
            # It was free until it had a limit, so it may be in use already.
            for placement in self.placements.values():
                for slot, amount in self.takes(placement).items():
                    if slot >= known:
                        used[slot] += amount
        self.capacity = np.concatenate([self.capacity, added])
        self.capacity[list(capacities)] = list(capacities.values())
        self.residual = self.capacity - used
        self.is_table = np.array([r[0] in ("table", *_COUNTED) for r in self.resources], np.bool_)
        self.graph = Graph(network, self.slots)
        self._graphs: dict[frozenset[Part], Graph] = {}
        if self._timeline and newly_limited:
            self._timeline = Calendar(self)
        elif self._timeline:
            self._timeline.widen(len(self.resources))

    def _declare(self, network: Network) -> Iterator[tuple[int, int]]:
        pairs: list[tuple[Resource, Resource, float]] = [
            (("link", link.a, link.b), ("link", link.b, link.a), link.mbps)
            for link in network.links
        ]
        pairs += [
            (("uplink", h.name), ("downlink", h.name), h.mbps) for h in network.hosts if h.mbps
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

    def by_kind(self, kbps: int, mhz: int) -> Ints:
        """An amount for each slot: so much of a link or a server, and one entry of a table."""
        is_server = np.array([resource[0] == "server" for resource in self.resources], np.bool_)
        return np.where(self.is_table, 1, np.where(is_server, mhz, kbps))

    def charge(self, footprint: Footprint) -> Charge:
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
        if self.counts_ids:
            return self.charge(placement.footprint | placement.meters_and_groups)
        return self.charge(placement.footprint)

    def trie_for(self, demand: Demand) -> Trie | None:
        """The trie that a demand's new routes join, unless they get entries of their own."""
        shares = (demand.entries or self.entries) == "shared" and demand.may_share
        return Trie(demand.max_delay_us is not None) if shares else None

    def open_servers(self) -> list[Server]:
        """The servers that can take new instances."""
        return [
            server
            for server in self.network.servers
            if server.switch in self.graph.index
            and self.closed.isdisjoint((server.name, server.switch))
        ]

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
        """Give new instances the numbers that follow one."""
        # Shared with copies, so that no two of them give out the same number.
        self.numbers = iter(range(last + 1, 2**62))

    def load(self, instance: Instance) -> int:
        """The kbit/s booked through an instance."""
        return sum(self.instances.get(instance, {}).values())

    def supports(self, route: Route) -> bool:
        """Whether every switch, link and server on a route is up."""
        graph, servers = self.graph, {server.name for server in self.network.servers}
        return all(instance.server in servers for instance in route.instances) and all(
            leg.origin.switch in graph.index and all(arc in graph.delay_us for arc in leg.arcs)
            for leg in route.legs
        )

    def quote(self, placement: Placement, request_id: str | None = None) -> Charge | Reason:
        """What booking a placement would take, less what the request holds; or why it cannot."""
        charge = self._cost(placement, request_id)
        return charge if isinstance(charge, Reason) else self.shortfall(charge) or charge

    def _cost(
        self, placement: Placement, request_id: str | None, force: bool = False
    ) -> Charge | Reason:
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
                free = instance.max_kbps - sum(
                    n for r, n in (users or {}).items() if r != request_id
                )
                if kbps > free:
                    name = f"{instance.function} on {instance.server}"
                    return lacking("instance", name, free, instance.max_kbps, kbps)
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

    def shortfall(self, charge: Charge) -> Reason | None:
        """Why the charge does not fit, naming the resource that falls furthest short."""
        return self._shortfall(charge, self.residual, self._when)

    def _shortfall(self, charge: Charge, room: Ints, when: str) -> Reason | None:
        free = room.item
        short = [slot for slot, amount in charge.items() if amount > free(slot) and amount > 0]
        if not short:
            return None
        slot = min(short, key=lambda s: (free(s) / charge[s], s))
        amounts = max(0, free(slot)), self.capacity.item(slot), charge[slot]
        code, message = lacking(self.resources[slot][0], self.name(slot), *amounts)
        return Reason(code, message + when)

    def name(self, slot: int) -> str:
        """A slot's resource, in words."""
        return name_of(self.resources[slot], self.network.duplex == "shared")

    def book(self, demand: Demand, placement: Placement, force: bool = False) -> Reason | None:
        """`reserve` a placement for a demand's window."""
        stays = () if demand.window == ALWAYS else [Stay(placement, demand.window)]
        return self.reserve(demand.id, placement, stays, force)

    def reserve(
        self,
        request_id: str,
        placement: Placement,
        stays: Sequence[Stay] | None = None,
        force: bool = False,
    ) -> Reason | None:
        """Book a placement in place of what the request holds, or change nothing and say why.

        It is for ever, or for the window that the request has. A request that is changing has a
        stay for each part of its placement, and is promised the most of them at each instant.
        With `force` it is booked even beyond capacity.
        """
        if stays is None:
            stays = [Stay(placement, self.window(request_id))] if request_id in self.stays else ()
        ahead = _ahead(stays)
        charge = self._difference(request_id, placement, ahead, force)
        if isinstance(charge, Reason):
            return charge
        if not force and (refusal := self._lack(request_id, placement, stays, charge)):
            return refusal
        if ahead or self._timeline or self.reserved:
            self.timeline.redraw(self, request_id, None if ahead else placement, stays)
        for slot, amount in charge.items():
            self.residual[slot] -= amount
        if not ahead:
            self.tries.count(placement.shared, 1)
        self._vacate(request_id)
        if stays:
            self.stays[request_id] = stays
        if ahead:
            self.reserved[request_id] = placement
            return None
        self.placements[request_id] = placement
        for instance, kbps in placement.loads.items():
            self.instances[instance] = {**self.instances.get(instance, {}), request_id: kbps}
            self.located.add((instance.server, instance.number, instance.function))
        return None

    def refusal(
        self, request_id: str, placement: Placement, stays: Sequence[Stay]
    ) -> Reason | None:
        """What `reserve` would answer. Changes nothing."""
        charge = self._difference(request_id, placement, _ahead(stays))
        if isinstance(charge, Reason):
            return charge
        return self._lack(request_id, placement, stays, charge)

    def _difference(
        self, request_id: str, placement: Placement, ahead: bool, force: bool = False
    ) -> Charge | Reason:
        """How much more is in use now, once a placement replaces what the request holds."""
        if not ahead:
            return self._cost(placement, request_id, force)
        refund = self._refund(request_id) if request_id in self.placements else {}
        return {slot: -amount for slot, amount in refund.items()}

    def _lack(
        self, request_id: str, placement: Placement, stays: Sequence[Stay], charge: Charge
    ) -> Reason | None:
        ahead = _ahead(stays)
        refusal = self.shortfall(charge) or self._doomed(request_id, placement, ahead)
        if refusal or not (ahead or self.reserved):
            return refusal
        return self._lack_later(request_id, None if ahead else placement, stays, charge)

    def _doomed(self, request_id: str, placement: Placement, ahead: bool) -> Reason | None:
        """Refuse to join an instance or a shared entry whose server or table is overbooked."""
        if ahead or not (placement.route.instances or placement.route.legs[0].trie):
            return None
        had = commons(self, held) if (held := self.placements.get(request_id)) else {}
        joined = (
            charge for common, charge in commons(self, placement).items() if common not in had
        )
        free = self.residual.item
        return self.shortfall(
            {slot: n for one in joined for slot, n in one.items() if free(slot) < 0}
        )

    def release(self, request_id: str) -> None:
        """Give back whatever the request holds."""
        if self._timeline:
            self._timeline.redraw(self, request_id, None, ())
        if request_id in self.placements:
            for slot, amount in self._refund(request_id).items():
                self.residual[slot] += amount
        self._vacate(request_id)

    def _vacate(self, request_id: str) -> None:
        if self.stays.pop(request_id, None):
            self.reserved.pop(request_id, None)
        if held := self.placements.pop(request_id, None):
            self.tries.count(held.shared, -1)
            for instance in held.loads:
                others = {r: n for r, n in self.instances.pop(instance).items() if r != request_id}
                if others:
                    self.instances[instance] = others
                else:
                    self.located.discard((instance.server, instance.number, instance.function))

    def booking(self, request_id: str) -> Placement | None:
        """What a request holds, now or later."""
        return self.placements.get(request_id) or self.reserved.get(request_id)

    def window(self, request_id: str) -> Window:
        """When a request's booking holds."""
        return hull(self.stays.get(request_id, ()))

    def end_of(self, instance: Instance) -> float:
        """When the last user of a booked instance leaves."""
        return self.timeline.end_of(instance)

    @property
    def timeline(self) -> Calendar:
        """How the use of each slot will change. It is kept up from when it is first asked for."""
        if self._timeline is None:
            self._timeline = Calendar(self)
        return self._timeline

    def _lack_later(
        self, request_id: str, held: Placement | None, stays: Sequence[Stay], charge: Charge
    ) -> Reason | None:
        """Why the stays, with `charge` from now on, would overbook some time in their window."""
        window = hull(stays)
        undo = self.timeline.redraw(self, request_id, held, stays)
        after = self.room(window)
        undo()
        for slot, amount in charge.items():
            after[slot] -= amount
        if after.min(initial=0) >= 0:
            return None
        before = self.room(window)
        taken = {s: int(before[s] - after[s]) for s in np.flatnonzero(after < 0).tolist()}
        return self._shortfall(taken, before, _IN_WINDOW)

    def room(self, window: Window = ALWAYS) -> Ints:
        """What each slot has free throughout a window."""
        if self.reserved or window.ahead:
            return self.residual - self.timeline.peaks(window)
        return self.residual.copy()  # from now on it can only grow

    def barred(self, demand: Demand) -> frozenset[Part]:
        """The links and switches that a demand avoids, or that are drained, less its own ends."""
        if not (parts := self.closed | demand.avoid):
            return parts
        ends = {host.switch for host in demand.hosts}
        return frozenset(part for part in parts - ends if ("server", part) not in self.slots)

    def room_for(self, demand: Demand) -> "Ledger":
        """A ledger without time: what is free throughout a demand's window, where it may go.

        Whatever the demand holds is booked there for all of the window. Only a `copy` of the
        result may be changed.
        """
        window = demand.window
        if not (self.closed or demand.avoid or self.reserved or window.start > _NOW):
            return self
        barred = self.barred(demand)
        view = copy.copy(self)
        view.reserved, view.stays, view._timeline, view._graphs = {}, {}, None, {}
        if barred:
            if barred not in self._graphs:
                if len(self._graphs) >= _MOST_GRAPHS:
                    self._graphs.clear()
                self._graphs[barred] = Graph(self.network, self.slots, barred)
            view.graph = self._graphs[barred]
        if self.reserved or window.ahead:
            undo = self.timeline.redraw(self, demand.id, self.placements.get(demand.id), ())
            view.residual, view._when = self.room(window), _IN_WINDOW
            undo()
        if window.ahead:
            view.placements, view.instances, view.located, view.tries = {}, {}, set(), Tries()
            if held := self.reserved.get(demand.id):
                view.reserve(demand.id, held, force=True)
        return view

    def copy(self, about: Collection[str] | None = None) -> "Ledger":
        """An independent ledger with the same bookings, for trying things out.

        A copy that is only `about` some requests is quick to make however many reservations there
        are. It has their room taken, but cannot change them. It always keeps the timeline up,
        which another copy does only if there are reservations.
        """
        twin = copy.copy(self)
        twin.slots = dict(self.slots)
        twin.resources = list(self.resources)
        twin.residual = self.residual.copy()
        twin.placements = dict(self.placements)
        twin.instances = dict(self.instances)
        twin.located = set(self.located)
        twin.tries = self.tries.copy()
        if about is None:
            twin.reserved, twin.stays = dict(self.reserved), dict(self.stays)
            twin._timeline = self.timeline.copy() if self.reserved else None
        else:
            kept = [*about, *islice(self.reserved, 1)]  # one, to show that there are some
            twin.reserved = {r: self.reserved[r] for r in kept if r in self.reserved}
            twin.stays = {r: self.stays[r] for r in kept if r in self.stays}
            twin._timeline = self.timeline.copy(kept)
        return twin


def _ahead(stays: Sequence[Stay]) -> bool:
    return bool(stays) and all(stay.window.ahead for stay in stays)
