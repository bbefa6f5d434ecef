"""The requests in force, and all that is booked for them. Only the core and trials change it."""

import copy
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from algorithms.booked_windows import Stay
from algorithms.books import Books
from algorithms.engine import Engine
from algorithms.ledger import Ledger
from netmodel.placement import Placement
from netmodel.tenants import Tenant
from netmodel.window import ALWAYS
from ryu_apps.core.circuits import Circuits
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.proposal import Oust, Proposal, Swap
from ryu_apps.core.quotas import Quotas
from ryu_apps.core.records import Entry, Record, Released


class Pending(NamedTuple):
    """One request's part in a change that has yet to land."""

    proposal: Proposal
    old: Record | None
    new: Record | Released
    #: All that is booked for it meanwhile: its old placement and its new one.
    both: Placement | None
    ousted: bool = False
    retimed: bool = False
    goes_first: bool = False

    @property
    def gives_way(self) -> bool:
        """Whether others count on room that it still holds."""
        return self.ousted or self.retimed or self.goes_first

    @property
    def may_let_go(self) -> bool:
        """Whether its id, or some of its packets, may be free once it lands."""
        return self.proposal.cause.by_client or isinstance(self.new, Released)


class Overlap(NamedTuple):
    """A new record with the labels that it will have, and its booking beside the old one."""

    new: Record | Released
    both: Placement | None
    stays: list[Stay]


class State:
    """A request that is not pending holds just what its record says. It checks nothing."""

    def __init__(
        self, engine: Engine, network: KnownNetwork, tenants: Iterable[Tenant] = ()
    ) -> None:
        self.engine, self._network = engine, network
        self.records: dict[str, Record] = {}
        self.pending: dict[str, Pending] = {}
        self.circuits, self.quotas = Circuits(network.place_of), Quotas(tenants)
        #: The ids of the transfers among them.
        self.transfers: dict[str, None] = {}
        #: For each request that names any, the ids of those that it is kept apart from.
        self._apart: dict[str, frozenset[str]] = {}
        #: How many requests in force have each priority.
        self.priorities: Counter[int] = Counter()
        #: The revision of the network that the ledger routes on; None if it stays as it is.
        self._revision: int | None = -1

    def copy(self, following: bool = False) -> "State":
        """An independent copy. The network stands still for it, unless it is `following`."""
        self.follow_network()
        twin = copy.copy(self)
        twin.engine, twin._revision = self.engine.copy(), self._revision if following else None
        twin.records, twin.pending = dict(self.records), dict(self.pending)
        twin.circuits, twin.quotas = self.circuits.copy(), self.quotas.copy()
        twin.transfers, twin._apart = dict(self.transfers), dict(self._apart)
        twin.priorities = self.priorities.copy()
        return twin

    def follow_network(self) -> None:
        """Have the ledger route on what is up now."""
        if self._revision is not None and self._revision != self._network.revision:
            self._revision = self._network.revision
            self.engine.ledger.lossy = self._network.lossy
            # A policy's tables are laid out anew after an update, so a needless one is left out.
            if (usable := self._network.usable()) != self.engine.ledger.network:
                self.engine.ledger.update(usable)

    def set_tenants(self, tenants: Iterable[Tenant]) -> None:
        """Hold tenants to new limits. What they have in force stays."""
        self.quotas = Quotas(tenants)
        for record in self.records.values():
            self.quotas.hold(record.id, record.tenant, record)
        for _, old, new, *_ in self.pending.values():
            if isinstance(new, Record):
                self.quotas.hold(new.id, new.tenant, new, *filter(None, [old]))

    def hold(self, proposal: Proposal, swap: Swap, goes_first: bool = False) -> Pending:
        """Book a new record beside the old one, until it is settled."""
        ledger = self.engine.ledger
        new, both, stays = overlap(ledger, swap, proposal.in_place)
        if both and new.holding:
            ledger.reserve(new.id, both, stays, force=True)
        return self._pend(Pending(proposal, swap.old, new, both, goes_first=goes_first))

    def count_on(self, entry: Record | Released) -> None:
        """Free the room that a pending request is giving up. Its packets stay set aside."""
        book(self.engine.ledger, entry)
        self.quotas.hold(entry.id, entry.tenant, *([entry] if isinstance(entry, Record) else []))

    def hold_ousted(self, proposal: Proposal, oust: Oust) -> Pending:
        """An ousted request stays booked until it is settled, so that it can be put back."""
        return self._pend(Pending(proposal, oust.old, oust.new, oust.old.holding, ousted=True))

    def hold_retimed(self, proposal: Proposal, oust: Oust) -> Pending:
        """A retimed transfer has both its plans booked, for the same reason."""
        pending = self.hold(proposal._replace(in_place=True), Swap(*oust))
        self.pending[oust.new.id] = pending = pending._replace(proposal=proposal, retimed=True)
        return pending

    def _pend(self, pending: Pending) -> Pending:
        old, new = pending.old, pending.new
        self.pending[new.id] = pending
        if isinstance(new, Released):
            return pending
        if new.demand.apart_from:
            self._keep_apart(new.id, {*new.demand.apart_from, *self._apart.get(new.id, ())})
        circuit, window = new.circuit, new.window
        if old:
            if given_up := [t for t in old.circuit.claims if t not in circuit.claims]:
                circuit = circuit._replace(replies=(*circuit.replies, *given_up))
            window = window.hull(old.window)
        self.circuits.claim(new.id, circuit, window, new.tenant)
        self.quotas.hold(new.id, new.tenant, new, *filter(None, [old]))
        return pending

    def settle(self, entry: Entry) -> None:
        """Have a request be, and hold, just what an entry says."""
        self.pending.pop(entry.id, None)
        book(self.engine.ledger, entry)
        if earlier := self.records.get(entry.id):
            self.priorities[earlier.request.priority] -= 1
        if isinstance(entry, Record):
            self.records[entry.id] = entry
            self.priorities[entry.request.priority] += 1
            self.circuits.claim(entry.id, entry.circuit, entry.window, entry.tenant)
            self.quotas.hold(entry.id, entry.tenant, entry)
        else:
            self.records.pop(entry.id, None)
            self.circuits.let_go(entry.id)
            self.quotas.hold(entry.id, entry.tenant)
        demand = entry.demand if isinstance(entry, Record) else None
        if entry.id in self._apart or (demand and demand.apart_from):
            self._keep_apart(entry.id, demand.apart_from if demand else ())
        if demand and demand.transfer:
            self.transfers[entry.id] = None
        elif self.transfers:
            self.transfers.pop(entry.id, None)
        if isinstance(entry, Record) and entry.demand.chain and entry.installed:
            self.engine.running[entry.id] = entry.demand
        else:
            self.engine.running.pop(entry.id, None)

    def _keep_apart(self, request_id: str, others: Iterable[str]) -> None:
        had, has = self._apart.pop(request_id, frozenset()), frozenset(others)
        if has:
            self._apart[request_id] = has
        if has != had:
            self.engine.ledger.keep_apart(request_id, had, has)


def overlap(ledger: Books, swap: Swap, in_place: bool) -> Overlap:
    """What a swap needs booked. New routes get labels of their own, unless they are `in_place`."""
    old, new = swap
    held = ledger.booking(new.id)
    if isinstance(new, Released):
        return Overlap(new, held, [])
    if held and new.placement and not in_place and new.placement is not (old and old.placement):
        new = new.placed(new.placement.after(held))
    holding = new.holding
    both = held.beside(holding) if held and holding else held or holding
    return Overlap(new, both, _stays(both, old.stays + new.stays if old else new.stays))


def book(ledger: Ledger, entry: Entry) -> None:
    """Have a ledger hold what an entry says. That has been checked for room, or is less."""
    holding = entry.holding
    if holding is None or not isinstance(entry, Record):
        ledger.release(entry.id)
        return
    stays = _stays(holding, entry.stays)
    if holding is not ledger.booking(entry.id) or stays != ledger.stays.get(entry.id, []):
        ledger.reserve(entry.id, holding, stays, force=True)


def _stays(held: Placement | None, stays: list[Stay]) -> list[Stay]:
    return [] if stays == [(held, ALWAYS)] else stays
