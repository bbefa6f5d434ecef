"""The requests, the ledger and the desired rules. Nothing else writes them, and no step waits."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from algorithms.batch import Problem
from algorithms.booked_windows import Stay
from algorithms.engine import Engine
from algorithms.ledger import Ledger
from flowrules.best_effort import guard_rules
from flowrules.compiler import compile_rules
from flowrules.diff import admits
from flowrules.rules import Rule
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Part, Placement, spell_part
from netmodel.tenants import Tenant
from netmodel.window import ALWAYS
from ryu_apps.core.change import Change, Kind, Share
from ryu_apps.core.event_messages import narrate
from ryu_apps.core.fleet import Fleet, Health, Move
from ryu_apps.core.history import NETWORK, History
from ryu_apps.core.installer import Installer
from ryu_apps.core.loop import Future, Loop, Semaphore
from ryu_apps.core.protocols import Agents, Journal, Solver
from ryu_apps.core.quotas import Quotas
from ryu_apps.core.records import Record, Registry
from ryu_apps.core.topology import Topology
from ryu_apps.core.usage import Usage

T = TypeVar("T")

_MOST_NAMESAKES = 4


class Core:
    """A request that is not changing holds just what its record says, in the ledger and in rules.

    `begin` books a change, and `land` ends it. In between the change holds only its own requests.
    """

    journal: Journal

    def __init__(
        self,
        loop: Loop,
        engine: Engine,
        installer: Installer,
        agents: Agents,
        solver: Solver,
        time: Callable[[], float],
        tenants: Iterable[Tenant] = (),
    ) -> None:
        self.loop, self.engine, self.ledger, self._solver = loop, engine, engine.ledger, solver
        self.installer = installer
        #: The time of day, which may jump.
        self.time = time
        self.topology: Topology = installer.topology
        self.fleet = Fleet(loop, self.ledger, self.topology, installer, agents)
        self.registry = Registry(self.topology.place_of)
        self.quotas, self.history = Quotas(tenants), History(time)
        self.usage = Usage(installer, self.registry, self.history)
        self.ledger.timeline.put({})  # kept up from the start, so no call has to wait for it
        #: The change that each request is in.
        self.changes: dict[str, Change] = {}
        #: Done once the network has been found after a start. Nothing is placed before.
        self.settled: Future[None] = Future()
        #: Told of each change as it lands, and of why it failed if it did.
        self.listeners: list[Callable[[Change, Reason | None], object]] = []
        #: Counts the times that room may have come free.
        self.freed = 0
        #: When each solve that is running began.
        self.solving_since: list[float] = []
        self._revision = -1
        self._closing = Semaphore(1)

    def refresh(self) -> None:
        """Have the ledger route on what is up now. Call it before each decision."""
        if self._revision != self.topology.revision:
            self._revision = self.topology.revision
            self.ledger.update(self.topology.usable())

    def rules(self, record: Record) -> list[Rule]:
        """The rules of a record's placement, and those that keep it out of best effort."""
        circuit, wiring = None if record.scheduled else record.circuit, self.topology.wiring
        rules = (
            compile_rules(circuit, record.placement, wiring) if circuit and record.placement else []
        )
        if circuit and record.demand and self.installer.best_effort:
            rules += guard_rules(circuit, record.demand, wiring)
        return rules

    def up_to_date(self, record: Record) -> bool:
        """Whether a request's rules are those of its placement, on the ports as they are now."""
        return set(self.rules(record)) == set(self._installed(record))

    def _installed(self, record: Record | None) -> list[Rule]:
        serial = record.circuit.serial if record and record.circuit else 0
        return self.installer.rules_of(serial) if serial else []

    async def idle(self, request_id: str, interrupt: bool = False) -> None:
        """Wait until a request is in no change."""
        while change := self.changes.get(request_id):
            if interrupt:
                change.interrupt()
            await change.landed

    def begin(
        self,
        kind: Kind,
        records: Sequence[Record],
        moves: Sequence[Move] = (),
        urgent: bool = False,
        in_place: bool = False,
        ousted: Sequence[Record] = (),
        why: str = "",
    ) -> Change:
        """Book records beside what their idle requests hold, and set off the change to them.

        It is done at once, with the reason, if there is no room for both. New routes get labels
        of their own, unless they replace the old ones `in_place`. They may count on the room that
        the `ousted` records give up, though those stay booked until the change lands.
        """
        change = Change(self, kind, moves, urgent, why)
        for new in ousted:
            assert new.id not in self.changes, f"{new.id} is changing already"
            was = self.registry.admitted[new.id]
            change.ousted.append(
                Share(was, new, was.holding, self._installed(was), self.rules(new))
            )
            self._book(new.id, new)
        refusal = next(filter(None, (self._join(change, new, in_place) for new in records)), None)
        for old, new, *_ in (*change.shares, *change.ousted) if refusal else change.ousted:
            self._book(new.id, old)
        if refusal:
            change.set(refusal)
            return change
        for old, new, *_ in (*change.shares, *change.ousted):
            self.changes[new.id] = change
            self.quotas.hold(new, *filter(None, [old]))
            if new.circuit and old and old.circuit:
                more = old.circuit.replies and not new.circuit.replies
                circuit = new.circuit._replace(replies=old.circuit.replies) if more else new.circuit
                self.registry.claim(new.id, circuit, old.window.hull(new.window))
            elif new.circuit:
                self.registry.claim(new.id, new.circuit, new.window)
        self.loop.spawn(change.run())
        return change

    def _join(self, change: Change, new: Record, in_place: bool) -> Reason | None:
        assert new.id not in self.changes, f"{new.id} is changing already"
        old, held = self.registry.admitted.get(new.id), self.ledger.booking(new.id)
        if change.for_client and (refusal := self.quotas.refusal(new)):
            return refusal
        if new.placement and held and not in_place:
            new = replace(new, placement=new.placement.after(held))
        wanted, holding = self.rules(new), new.holding
        both = held.beside(holding) if held and holding else held or holding
        stays = _stays(both, [*(old.stays if old else ()), *new.stays])
        if holding and both and (refusal := self.ledger.reserve(new.id, both, stays)):
            return refusal
        change.shares.append(Share(old, new, both, self._installed(old), wanted))
        return None

    def land(
        self, change: Change, records: Sequence[Record], failure: Reason | None, remember: bool
    ) -> None:
        """End a change: its requests, the ousted first, now are and hold what these records say."""
        ousted = {share.new.id for share in change.ousted}
        for record, share in zip(records, (*change.ousted, *change.shares), strict=True):
            del self.changes[record.id]
            old, held = share.old, self.ledger.booking(record.id)
            self._hold(record)
            if remember or record.circuit:
                self.registry.put(record)
            if record.id in ousted:
                if record is share.new:
                    narrate(self.history, "preempted", old, record, change.why)
            elif not failure or (remember and old is None):
                narrate(self.history, change.kind, old, record, "" if ousted else change.why)
            if held and held != record.holding:
                self.freed += 1
                if record.placement and not failure:
                    self.journal.write([record], retry=True)  # it was stored with its spares
            elif old and old.window != record.window:
                self.freed += 1
        change.landed.set(None)
        for listener in self.listeners:
            listener(change, failure)

    def reject(self, record: Record) -> None:
        """Remember a request that was turned away, unless another has its id."""
        if record.id not in self.registry.admitted and record.id not in self.changes:
            self.registry.put(record)
            narrate(self.history, "admission", None, record)

    def forget_expiry(self, request_id: str) -> Future[None] | None:
        """Make it final that a request has ended. Gives the commit, if that takes one."""
        record = self.registry.expired.pop(request_id, None)
        return self.journal.write([record.released()], retry=True) if record else None

    def adopt(self, record: Record) -> Reason | None:
        """Book a stored request, if it has room. Sends nothing to switches or servers."""
        assert record.circuit
        stays = _stays(holding := record.holding, record.stays)
        if holding and (refusal := self.ledger.reserve(record.id, holding, stays)):
            return refusal
        self._hold(record, booked=True)
        self.registry.put(record)
        rules = self.rules(record)
        if record.installed and record.spare:  # traffic may not have turned yet
            self.installer.unconfirmed.update(rule.key for rule in rules)
            spare = self.rules(replace(record, placement=Placement(record.spare)))
            rules = [rule for rule in spare if not admits(rule)] + rules
        for rule in rules:
            self.installer.expect(rule, rule.key, record.circuit.serial)
        return None

    async def set_closed(self, part: Part, closed: bool) -> None:
        """Close a part to new placements, or reopen it. Raises `StoreError` if the commit fails."""
        async with self._closing:
            parts = self.ledger.closed | {part} if closed else self.ledger.closed - {part}
            await self.journal.write_drained(parts)
            if parts != self.ledger.closed:
                name = spell_part(part)
                if closed:
                    self.history.add(f"{NETWORK}drain {name}", "drained", f"{name} is drained")
                else:
                    self.history.add(f"{NETWORK}drain {name}", "reopened", f"{name} is open again")
            self.ledger.closed = parts
        self.freed += 1

    def id_for(self, name: str, tenant: str | None) -> str:
        """The id of the request that a caller knows by a name, or else the id for a new one.

        Each tenant has every name to itself, so it learns nothing from a name that is taken.
        """
        if tenant is None:
            return name
        ids, free = [name + f"@{tenant}" * n for n in range(_MOST_NAMESAKES)], list[str]()
        for request_id in ids:
            change = self.changes.get(request_id)
            changing = (s.new for s in change.shares if s.new.id == request_id) if change else ()
            known = next(iter(changing), None) or self.registry.get(request_id)
            if (owner := known or self.history.stories.get(request_id)) is None:
                free.append(request_id)
            elif (owner.name, owner.tenant) == (name, tenant):
                return request_id
        return (free or ids)[0]

    def _hold(self, record: Record, booked: bool = False) -> None:
        if not booked:
            self._book(record.id, record)
        self.registry.claim(record.id, record.circuit, record.window)
        self.quotas.hold(record)
        if record.installed and record.demand and record.demand.chain:
            self.engine.running[record.id] = record.demand
        else:
            self.engine.running.pop(record.id, None)

    def _book(self, request_id: str, record: Record | None) -> None:
        if record is None:
            self.ledger.release(request_id)
        else:
            book(self.ledger, record)

    def stands(self, record: Record) -> bool:
        """Whether this is still the request's current record, with no change under way."""
        return self.registry.admitted.get(record.id) is record and record.id not in self.changes

    def movable(self, request_id: str) -> bool:
        """Whether a chain is at rest on parts that are up, so that a plan may move it."""
        record = self.registry.admitted.get(request_id)
        return bool(
            record
            and record.installed
            and not (record.spare or request_id in self.changes)
            and all(map(self.ledger.supports, record.installed.routes))
        )

    def inherited(self, record: Record, placement: Placement) -> list[Move]:
        """The state that a placement's new instances should get from those that a request runs."""
        if (held := record.holding) is None or record.scheduled:
            return []
        return [
            (old, new)
            for route in placement.routes
            for old, new in record.stateful(held.route, route)
            if new not in self.ledger.instances
            and (self.fleet.pid(old) or self.fleet.health(old) == Health.RUNNING)
        ]

    def problem(self, demands: Sequence[Demand], ledger: Ledger | None = None) -> Problem:
        """Demands, with a snapshot on which a policy can move or join only what is at rest."""
        self.refresh()
        running = {r: demand for r, demand in self.engine.running.items() if self.movable(r)}
        records = (self.registry.admitted.get(demand.id) for demand in demands)
        anew = [record.id for record in records if record and not record.installed]
        return self.engine.problem(demands, running, ledger, anew)

    async def solve(self, policy: Callable[[Problem], T], problem: Problem) -> T:
        """A policy's plan. Anything may change meanwhile, so it must be checked before booking."""
        self.solving_since.append(began := self.loop.now)
        try:
            return await self._solver(policy, problem)
        finally:
            self.solving_since.remove(began)

    async def explore(
        self, search: Callable[[Ledger], T], about: Collection[str] | None = None
    ) -> T:
        """Run a search off the loop, on a copy of the ledger that includes its timeline."""
        self.refresh()
        problem = Problem(self.ledger.copy(about), (), self.engine.settings, {})
        return await self.solve(lambda problem: search(problem.ledger), problem)


def book(ledger: Ledger, record: Record) -> None:
    """Have a ledger hold what a record says. That has been checked for room, or is less."""
    if (holding := record.holding) is None:
        ledger.release(record.id)
        return
    stays = _stays(holding, record.stays)
    if holding is not ledger.booking(record.id) or stays != ledger.stays.get(record.id, []):
        ledger.reserve(record.id, holding, stays, force=True)


def _stays(held: Placement | None, stays: list[Stay]) -> list[Stay]:
    return [] if stays == [(held, ALWAYS)] else stays
