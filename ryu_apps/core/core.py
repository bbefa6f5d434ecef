"""The one owner of the requests, the ledger and the desired rules."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import TypeVar

from algorithms.batch import Problem
from algorithms.books import Books
from algorithms.routing.policy import PolicyError
from flowrules.best_effort import guard_rules
from flowrules.compiler import compile_rules
from flowrules.diff import admits
from flowrules.rules import Rule
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Part, Placement, spell_part
from netmodel.tenants import Tenant
from ryu_apps.core.archive import Archive
from ryu_apps.core.buckets import Buckets
from ryu_apps.core.change import Change, Member
from ryu_apps.core.event_messages import narrate
from ryu_apps.core.faults import Faults
from ryu_apps.core.gate import Gate
from ryu_apps.core.history import NETWORK, History
from ryu_apps.core.ids import Ids
from ryu_apps.core.installer import Installer
from ryu_apps.core.loans import Loans
from ryu_apps.core.loop import Future, Semaphore
from ryu_apps.core.meters import Meters
from ryu_apps.core.proposal import ADOPTION, Proposal, propose
from ryu_apps.core.protocols import Instances, Journal, Solver
from ryu_apps.core.records import LATE, Ended, Entry, Owned, Record, Rejected, Released
from ryu_apps.core.state import Pending, State
from ryu_apps.core.usage import Usage
from ryu_apps.core.verify import verify
from ryu_apps.core.view import Surroundings, View

T = TypeVar("T")

#: A policy that keeps failing in repairs is reported once in this long.
_REPORT_S = 10.0


class Core(Gate):
    """The real gate. A proposal that passes is booked at once, and lands when its change ends.

    No step here waits, and in between a change holds only its own requests.
    """

    journal: Journal

    def __init__(
        self,
        state: State,
        installer: Installer,
        fleet: Instances,
        solver: Solver,
        time: Callable[[], float],
    ) -> None:
        self.loop, self.topology = installer.loop, installer.topology
        self.installer, self.fleet, self._solver = installer, fleet, solver
        self._state, self.engine = state, state.engine
        #: For those who only show it. Planners use the view's, which follows the network.
        self.ledger: Books = state.engine.ledger
        self.circuits, self.buckets = self._state.circuits, Buckets(self.loop.steady)
        self.archive, self.history, self.ids = Archive(), History(time), Ids(self._owner)
        loans = Loans()
        around = Surroundings(
            self.topology, fleet, self.buckets, loans, self.history, time, self._report_policy
        )
        self._view = View(self._state, around)
        self.meters = Meters(self._view, installer, self.buckets, loans)
        self.faults = Faults(self.history, state.records)
        self.usage = Usage(installer, self.circuits, self.history, self.buckets)
        #: The change that each pending request is in.
        self.changes: dict[str, Change] = {}
        #: Done once the network has been found after a start. Nothing is placed before.
        self.settled: Future[None] = Future()
        #: Told of each change as it lands, and of why it failed if it did.
        self.listeners: list[Callable[[Change, Reason | None], object]] = []
        #: Told when a part is drained or reopened.
        self.drain_listeners: list[Callable[[], object]] = []
        #: When each solve that is running began.
        self.solving_since: list[float] = []
        #: Done unless some planner is making room.
        self.room_made: Future[None] = Future()
        self.room_made.set(None)
        self._makers = 0
        self._closing = Semaphore(1)
        self._quiet_until = 0.0

    # Reading

    @property
    def view(self) -> View:
        return self._view

    def find(self, request_id: str) -> Entry | None:
        """A request that is in force, or has ended lately."""
        return self._view.records.get(request_id) or self.archive.get(request_id)

    def named(self, name: str, tenant: str | None) -> Record | None:
        """The request in force that a caller knows by a name."""
        request_id = self.ids.find(name, tenant)
        return self._view.records.get(request_id) if request_id else None

    def entries(self) -> Iterator[Entry]:
        """The requests that are in force, and those that have ended lately."""
        return chain(self._view.records.values(), self.archive.ended.values())

    def _owner(self, request_id: str) -> Owned | None:
        known = self._view.latest(request_id) or self.archive.get(request_id)
        return known or self.history.stories.get(request_id)

    def rules(self, entry: Entry) -> list[Rule]:
        """The rules of a request's placement, and those that keep it out of best effort."""
        if not isinstance(entry, Record) or entry.scheduled or not entry.circuit.serial:
            return []
        circuit, wiring = entry.circuit, self.topology.wiring
        rules = compile_rules(circuit, entry.placement, wiring) if entry.placement else []
        if self.installer.best_effort:
            rules += guard_rules(circuit, entry.demand, wiring)
        return rules

    def up_to_date(self, record: Record) -> bool:
        """Whether a request's rules are those of its placement, on the ports as they are now."""
        wanted = self.meters.as_lent(record, self.rules(record))
        return set(wanted) == set(self._installed(record.circuit.serial))

    def _installed(self, serial: int) -> list[Rule]:
        return self.buckets.in_full(self.installer.rules_of(serial)) if serial else []

    # The gate

    def _begin(self, proposal: Proposal) -> Change:
        state, yielding, parts = self._state, list[Pending](), list[Pending]()
        for step in proposal.steps:
            goes_first = step is not proposal
            yielding += (state.hold_ousted(step, oust) for oust in step.ousted)
            for swap in step.swaps:
                ends_first = goes_first and isinstance(swap.new, Released)
                (yielding if ends_first else parts).append(state.hold(step, swap, goes_first))
            for oust in step.retimed:  # one that speeds up waits for those that slow down
                speeds_up = oust.new.floor_kbps > oust.old.floor_kbps
                (parts if speeds_up else yielding).append(state.hold_retimed(step, oust))
        recalls = self.meters.make_way([*yielding, *parts])
        ousted, members = list(map(self._member, yielding)), list(map(self._member, parts))
        change = Change(self, proposal, members, ousted, recalls)
        for member in (*ousted, *members):
            self.changes[member.pending.new.id] = change
        self.loop.spawn(change.run(self._land))
        return change

    def _member(self, pending: Pending) -> Member:
        old, new = pending.old, pending.new
        record = new if isinstance(new, Record) else old
        had = self._installed(old.circuit.serial) if old else []
        return Member(pending, record.circuit.serial if record else 0, had, self.rules(new))

    def _land(self, change: Change, entries: Sequence[Entry], failure: Reason | None) -> None:
        """End a change. An admission that has failed is left to its caller to `reject`."""
        for entry, member in zip(entries, (*change.ousted, *change.members), strict=True):
            part = member.pending
            del self.changes[entry.id]
            self._state.settle(entry)
            self.meters.settle(entry)
            if not entry.installed:
                self.faults.end_all(entry.id, entry.name)
            if part.old or failure:
                self.buckets.retire((*member.had, *member.wanted), self._installed(member.serial))
            if isinstance(entry, Released):
                self._remember(entry)
            elif isinstance(entry, Record):
                self.archive.remove(entry.id)
                if not failure and entry.installed and part.both != entry.holding:
                    self.journal.write([entry], retry=True)  # it was stored with its spares
            if entry is part.new:
                self._tell(part)
        change.landed.set(None)
        for listener in self.listeners:
            try:
                listener(change, failure)
            except Exception as error:  # the change is over, and its caller must hear of that
                self.loop.report(error)

    def _tell(self, part: Pending) -> None:
        proposal = part.proposal
        if part.ousted:
            narrate(self.history, "preempted", part.old, part.new, proposal.why)
        elif proposal.cause.event and not part.retimed:
            why = "" if proposal.ousted else proposal.why
            narrate(self.history, proposal.cause.event, part.old, part.new, why)
        was_late = part.old is not None and part.old.risk is LATE
        if proposal.cause.repair and part.new.risk is LATE and not was_late:
            narrate(self.history, "at_risk", part.old, part.new, LATE.message)

    def _remember(self, ended: Ended) -> None:
        if final := self.archive.add(ended):
            self.journal.write(final, retry=True)

    async def idle(self, request_id: str, interrupt: bool = False) -> None:
        while change := self.changes.get(request_id):
            if interrupt:
                change.interrupt()
            await change.landed

    async def set_closed(self, part: Part, closed: bool) -> None:
        ledger, name = self.engine.ledger, spell_part(part)
        async with self._closing:
            parts = ledger.closed | {part} if closed else ledger.closed - {part}
            await self.journal.write_drained(parts)
            if parts != ledger.closed and closed:
                self.history.add(f"{NETWORK}drain {name}", "drained", f"{name} is drained")
            elif parts != ledger.closed:
                self.history.add(f"{NETWORK}drain {name}", "reopened", f"{name} is open again")
            ledger.closed = parts
        for listener in self.drain_listeners:
            listener()

    @contextmanager
    def making_room(self) -> Iterator[None]:
        if not self._makers:
            self.room_made = Future()
        self._makers += 1
        try:
            yield
        finally:
            self._makers -= 1
            if not self._makers:
                self.room_made.set(None)

    def learn(self, demand: Demand, outcome: Outcome) -> None:
        self.engine.learn(demand, outcome)

    async def solve(self, policy: Callable[[Problem], T], problem: Problem) -> T:
        self.solving_since.append(began := self.loop.now)
        try:
            return await self._solver(policy, problem)
        finally:
            self.solving_since.remove(began)

    def _report_policy(self, error: PolicyError) -> None:
        if self.loop.now >= self._quiet_until:
            self._quiet_until = self.loop.now + _REPORT_S
            self.loop.report(error)

    # What needs no change on a switch or a server

    def adopt(self, record: Record) -> Reason | None:
        """Take up a stored request, if it has room. Its rules and instances are there already.

        Others may have been promised the room of routes that it was leaving, so those wait for
        `adopt_spare`.
        """
        if refusal := verify(self._view, propose(ADOPTION, None, record.without_spare())):
            return refusal
        self._state.settle(record.without_spare())
        self.meters.adopt(record)
        rules = self.buckets.fit(record, self.rules(record))
        if record.installed and record.spare:  # traffic may not have turned yet
            self.installer.unconfirmed.update(rule.key for rule in rules)
            spare = self.rules(record.placed(Placement(record.spare)))
            rules = [rule for rule in spare if not admits(rule)] + rules
        for rule in rules:
            self.installer.expect(rule, rule.key, record.circuit.serial)
        return None

    def adopt_spare(self, record: Record) -> None:
        """Book the routes that a request's packets may still be on, until recovery drops them."""
        self._state.settle(record)

    def set_tenants(self, tenants: Iterable[Tenant]) -> None:
        """Hold tenants to new limits from now on."""
        self._state.set_tenants(tenants)

    def reject(self, rejected: Rejected) -> None:
        """Remember a request that was turned away, unless another has its id."""
        if not self._view.latest(rejected.id):
            self._remember(rejected)
            narrate(self.history, "rejected", None, rejected)

    def make_end_final(self, request_id: str) -> Future[None]:
        """Give up taking an expiry back. The commit includes an end that is still to be stored."""
        ended = self.archive.make_final(request_id)
        return self.journal.write([ended] if ended else [], retry=True)
