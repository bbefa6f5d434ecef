"""The ledger: the only place where resources are booked."""

import copy
from collections.abc import Collection, Sequence
from itertools import islice

import numpy as np

from algorithms.booked_windows import Calendar, Stay, commons, hull, stays_of
from algorithms.compiled import Ints
from algorithms.graph import Graph
from algorithms.outlook import Outlook, with_overdue
from algorithms.packed import take
from algorithms.queued_holdings import IN_WINDOW, QueuedHoldings
from algorithms.shared_entries import Tries
from algorithms.slots import Charge
from algorithms.timeline import to_tick
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Network, Server
from netmodel.placement import Arc, Instance, Part, Placement
from netmodel.sharing import Entries
from netmodel.window import ALWAYS, TICK_S, Window

__all__ = ["Charge", "Ledger"]

_MOST_GRAPHS = 64
_NOW = ALWAYS.start
#: A transfer is planned as if a booking whose time is over were gone this soon.
_OVERDUE_S = 0.1


class Ledger(QueuedHoldings):
    """Capacity and bookings, as integers, so that a release restores them exactly.

    Each resource has a slot in `capacity` and `residual`, which is what is free now. The ledger
    also knows when each booking ends, and what is `reserved` for later, but it has no clock: a
    booking stays as it is until it is changed. Policies need to know none of that, since they
    decide on `room_for` a demand.
    """

    def __init__(self, network: Network, entries: Entries = "own") -> None:
        super().__init__(entries)
        #: Whether only Sluice's own code routes on it. If not, a router checks its weights.
        self.trusted = False
        #: The servers, switches and links that are drained.
        self.closed: frozenset[Part] = frozenset()
        #: The links that lose packets. A router takes one only if there is no other way.
        self.lossy: frozenset[Arc] = frozenset()
        #: By request, the others that have asked to share no link with it.
        self.shunned_by: dict[str, frozenset[str]] = {}
        #: On the room for a transfer, what is free at each time of its window.
        self.outlook: Outlook | None = None
        self._timeline: Calendar | None = None
        self.update(network)

    def update(self, network: Network) -> None:
        """Route on `network` from now on. What it lacks keeps its bookings but is not used."""
        newly_limited = self._number(network)
        self._graphs: dict[frozenset[Part], Graph] = {}
        if self._timeline and newly_limited:
            self._timeline = Calendar(self)
        elif self._timeline:
            self._timeline.widen(len(self.resources))

    def open_servers(self) -> list[Server]:
        """The servers that can take new instances."""
        return [
            server
            for server in self.network.servers
            if server.switch in self.graph.index
            and self.closed.isdisjoint((server.name, server.switch))
        ]

    def book(self, demand: Demand, placement: Placement, force: bool = False) -> Reason | None:
        """`reserve` a placement for a demand's window."""
        if demand.window != ALWAYS:
            return self.reserve(demand.id, placement, stays_of(placement, demand.window), force)
        # Most bookings of a simulation involve no time, nothing shared and nothing held before.
        involved = self._timeline or self.reserved or demand.id in self.placements
        involved = involved or placement.has_commons or demand.strict
        involved = involved or self._buffers.in_use(demand.burst_ms)
        if involved or not take(self.residual, self.packed(placement).rows):
            return self.reserve(demand.id, placement, (), force)
        self.placements[demand.id] = placement
        return None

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
            stays = stays_of(placement, self.window(request_id)) if request_id in self.stays else ()
        ahead = _ahead(stays)
        charge = self._difference(request_id, placement, ahead, force)
        if isinstance(charge, Reason):
            return charge
        if not force:
            refusal = self._lack(request_id, placement, stays, ahead, charge)
            refusal = refusal or self.queue_refusal(request_id, placement, stays)
            if refusal:
                return refusal
        self._queue(request_id, placement, stays)
        varies = not ahead and _varies(stays)
        if ahead or varies or self._timeline or self.books_ahead:
            self.timeline.redraw(self, request_id, None if ahead else placement, stays)
        self._forget_stays(request_id)
        if stays:
            self.stays[request_id] = stays
        if varies:
            self.varying |= {request_id}
        if ahead:
            if request_id in self.placements:
                self._drop(request_id)
            self.reserved[request_id] = placement
        else:
            self._hold(request_id, placement, charge)
        return None

    def refusal_beside(self, demand: Demand, placement: Placement) -> Reason | None:
        """Why a booked demand could not hold a placement as well, while it moves there."""
        held = self.booking(demand.id)
        assert held
        both = held.beside(placement)
        stays = [
            *self.stays.get(demand.id, [Stay(held, ALWAYS)]),
            *stays_of(placement, demand.window),
        ]
        refusal = self.refusal(demand.id, both, stays)
        return refusal or self.queue_refusal(demand.id, both, stays)

    def refusal(
        self, request_id: str, placement: Placement, stays: Sequence[Stay]
    ) -> Reason | None:
        """What `reserve` would answer, apart from its `queue_refusal`. Changes nothing."""
        ahead = _ahead(stays)
        charge = self._difference(request_id, placement, ahead)
        if isinstance(charge, Reason):
            return charge
        return self._lack(request_id, placement, stays, ahead, charge)

    def _difference(
        self, request_id: str, placement: Placement, ahead: bool, force: bool = False
    ) -> Charge | Reason:
        """How much more is in use now, once a placement replaces what the request holds."""
        if not ahead:
            return self._cost(placement, request_id, force)
        refund = self._refund(request_id) if request_id in self.placements else {}
        return {slot: -amount for slot, amount in refund.items()}

    def _lack(
        self,
        request_id: str,
        placement: Placement,
        stays: Sequence[Stay],
        ahead: bool,
        charge: Charge,
    ) -> Reason | None:
        refusal = self.shortfall(charge)
        if not (refusal or ahead) and placement.has_commons:
            refusal = self._doomed(request_id, placement)
        if refusal or not (self.books_ahead or _varies(stays)):
            return refusal
        return self._lack_later(request_id, None if ahead else placement, stays, charge)

    def _doomed(self, request_id: str, placement: Placement) -> Reason | None:
        """Refuse to join an instance or a shared entry whose server or table is overbooked."""
        if not (placement.route.instances or placement.route.legs[0].trie):
            return None
        held = self.placements.get(request_id)
        had = commons(self, held) if held else {}
        overbooked: Charge = {}
        for common, charge in commons(self, placement).items():
            for slot, amount in charge.items():
                if common not in had and self.residual.item(slot) < 0:
                    overbooked[slot] = amount
        return self.shortfall(overbooked)

    def release(self, request_id: str) -> None:
        """Give back whatever the request holds."""
        if self._timeline:
            self._timeline.redraw(self, request_id, None, ())
        if self.strict.occupancies or self._buffers.in_use(0):
            self._queue(request_id, None)
        if request_id in self.placements:
            self._drop(request_id)
        if self.stays:
            self._forget_stays(request_id)

    def _forget_stays(self, request_id: str) -> None:
        if self.stays.pop(request_id, None):
            self.reserved.pop(request_id, None)
            if request_id in self.varying:
                self.varying -= {request_id}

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
        return self._shortfall(taken, before, IN_WINDOW)

    def room(self, window: Window = ALWAYS) -> Ints:
        """What each slot has free throughout a window."""
        if self.books_ahead or window.ahead:
            return self.residual - self.timeline.peaks(window)
        return self.residual.copy()  # from now on it can only grow

    def keep_apart(self, request_id: str, had: Collection[str], has: Collection[str]) -> None:
        """Take note of a change in the requests that one must share no link with."""
        self.shunned_by = shunned_by = dict(self.shunned_by)  # copies share it
        for other in had:
            if rest := shunned_by.pop(other, frozenset()) - {request_id}:
                shunned_by[other] = rest
        for other in has:
            shunned_by[other] = shunned_by.get(other, frozenset()) | {request_id}

    def partners(self, demand: Demand) -> dict[str, Placement]:
        """What is booked within a demand's window for those that it must share no link with."""
        if not (demand.apart_from or demand.id in self.shunned_by):
            return {}
        ids = sorted({*demand.apart_from, *self.shunned_by.get(demand.id, ())})
        held = {r: self.booking(r) for r in ids if self.window(r).overlaps(demand.window)}
        return {request_id: placement for request_id, placement in held.items() if placement}

    def barred(self, demand: Demand) -> frozenset[Part]:
        """Where a demand may not go: what is `closed_to` it, and the links of its `partners`."""
        partners = {} if demand.together else self.partners(demand)
        return self.closed_to(demand).union(*(held.crossed() for held in partners.values()))

    def closed_to(self, demand: Demand) -> frozenset[Part]:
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
        window, folds = demand.window, self.counts_bursts(demand.burst_ms)
        timed = self.reserved or self.varying or window.start > _NOW or demand.transfer
        apart = demand.apart_from or demand.id in self.shunned_by
        if not (self.closed or demand.avoid or apart or timed or folds):
            return self
        barred = self.barred(demand)
        view = copy.copy(self)
        view.reserved, view.stays, view._timeline, view._graphs = {}, {}, None, {}
        view._window, view.varying = window, frozenset()
        if barred:
            if barred not in self._graphs:
                if len(self._graphs) >= _MOST_GRAPHS:
                    self._graphs.clear()
                self._graphs[barred] = Graph(self.network, self.slots, barred)
            view.graph = self._graphs[barred]
        if demand.transfer and self._window is None:
            self._look_ahead(view, demand, demand.transfer.since)
        elif self.books_ahead or window.ahead:
            undo = self.timeline.redraw(self, demand.id, self.placements.get(demand.id), ())
            view.residual, view._when = self.room(window), IN_WINDOW
            undo()
        if folds:
            self._fold(view, demand)
        if window.ahead:
            view.strict = self.strict.copy()
            view.placements, view.instances, view.located, view.tries = {}, {}, set(), Tries()
            if held := self.reserved.get(demand.id):
                view.reserve(demand.id, held, force=True)
        return view

    def _look_ahead(self, view: "Ledger", demand: Demand, since: float) -> None:
        """Give a transfer's view an outlook, and of each link what is free on average."""
        window, held = demand.window, self.placements.get(demand.id)
        undo = self.timeline.redraw(self, demand.id, held, ())
        least = self.room(window)
        first = self.residual - self.timeline.peaks(Window(since, since + TICK_S))
        at_once = first if window.ahead else self.room(Window(end=since + TICK_S))
        steps = self.timeline.within(to_tick(since), to_tick(window.end))
        undo()
        if (at_once < first).any():  # what is overdue to leave has its room for a moment more
            gone_at = to_tick(min(since + _OVERDUE_S, window.end))
            steps = with_overdue(steps, gone_at, first - at_once)
        own = np.zeros_like(first)
        for slot, amount in self.takes(held).items() if held else ():
            own[slot] = amount
        most = self.capacity
        if self.counts_bursts(demand.burst_ms):
            most = self._buffered_kbps(demand.id, window, demand.burst_ms)
        view.outlook = Outlook(to_tick(since), to_tick(window.end), at_once + own, steps, most)
        view.residual = np.where(self.is_table, least, view.outlook.means() - own)
        view._when = ", on average over its window"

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
        twin.tries, twin.strict = self.tries.copy(), self.strict.copy()
        if self._window is None:  # a view leaves the buffers alone
            twin._buffers = self._buffers.copy(self, about)
        if about is None:
            twin.reserved, twin.stays = dict(self.reserved), dict(self.stays)
            twin._timeline = self.timeline.copy() if self.books_ahead else None
        else:
            kept = [*about, *islice(self.reserved, 1)]  # one, to show that there are some
            kept += (other for r in about for other in self.shunned_by.get(r, ()))
            twin.reserved = {r: self.reserved[r] for r in kept if r in self.reserved}
            twin.stays = {r: self.stays[r] for r in kept if r in self.stays}
            twin._timeline = self.timeline.copy(kept)
        return twin

    def idle(self) -> "Ledger":
        """A ledger of the same network and graph, with nothing booked. It is only to be read."""
        twin = copy.copy(self)
        twin.residual, twin.tries, twin._timeline = self.capacity, Tries(), None
        twin.placements, twin.instances, twin.located = {}, {}, set()
        twin.reserved, twin.stays, twin.strict = {}, {}, self.strict.emptied()
        twin._window, twin._folded = ALWAYS, None
        twin.varying, twin.outlook = frozenset(), None
        return twin

    def detached(self, about: Collection[str] | None = None) -> "Ledger":
        """A `copy` for a user's code. It shares nothing that could be written to."""
        twin = self.copy(about)
        twin.trusted, twin.numbering = False, object()
        twin.capacity, twin.is_table = self.capacity.copy(), self.is_table.copy()
        twin.graph, twin._graphs, twin.strict = self.graph.copy(), {}, self.strict.detached()
        twin.shunned_by, twin.outlook = dict(self.shunned_by), copy.deepcopy(self.outlook)
        twin.instances = {instance: dict(users) for instance, users in self.instances.items()}
        twin.stays = {request_id: tuple(stays) for request_id, stays in twin.stays.items()}
        return twin


def _varies(stays: Sequence[Stay]) -> bool:
    """Whether any of a booking's stays has yet to begin."""
    return any(stay.window.ahead for stay in stays)


def _ahead(stays: Sequence[Stay]) -> bool:
    """Whether a booking has stays, and all of them have yet to begin."""
    for stay in stays:
        if not stay.window.ahead:
            return False
    return bool(stays)
