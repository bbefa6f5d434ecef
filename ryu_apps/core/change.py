"""The one way in which a proposal is carried out, or else undone."""

import logging
from collections.abc import Callable, Coroutine, Sequence
from enum import IntEnum
from typing import Any, Literal, NamedTuple, Protocol

from algorithms.books import Books
from flowrules.rules import Rule
from netmodel.decision import Reason
from netmodel.placement import Instance
from ryu_apps.core.buckets import Buckets
from ryu_apps.core.installer import Installer, Sent
from ryu_apps.core.loop import Future, Loop, first
from ryu_apps.core.meters import Meters, recalled
from ryu_apps.core.proposal import Proposal, Stale
from ryu_apps.core.protocols import Health, Instances, Journal, StoreError
from ryu_apps.core.records import Entry, Record
from ryu_apps.core.rollout import Rollout, Stage, waves
from ryu_apps.core.state import Pending
from ryu_apps.core.usage import Usage

log = logging.getLogger(__name__)

#: Time for queues to empty, on top of the old route's own delay.
_DRAIN_S = 0.05
_LONGEST_QUEUE_S = 1.0
INTERRUPTED = Stale("conflict", "a repair came first")

#: What a change is waiting for.
Step = Literal["store", "instances", "switches", "drain"]


class Edges(Protocol):
    """What a change works with."""

    loop: Loop
    installer: Installer
    fleet: Instances
    buckets: Buckets
    meters: Meters
    usage: Usage
    journal: Journal
    ledger: Books


class Member(NamedTuple):
    """One of the requests of a change, with its rules before and after."""

    pending: Pending
    #: The serial of its rules, or 0 if it has none yet.
    serial: int
    had: Sequence[Rule]
    wanted: Sequence[Rule]


class _Reached(IntEnum):
    """How far a change has gone, which is how much of it there is to undo."""

    PREPARATION = 0
    EVICTION = 1
    TURN = 2


class _Failure(Exception):
    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Change(Future[Reason | None]):
    """Takes requests that are booked on both placements to their new ones: all, or none.

    The life cycle is start instances, prepare, record, turn (rewrite the ingress), drain, sweep;
    with no traffic to lose, the record comes first. The old booking is then released. It ends
    with None, with the reason that it was undone, or with `StoreError`.

    Requests that are `ousted` to make room lose their rules as late as can be, and get them back
    if the change is undone. Retimed transfers go with them, and so do those that are released to
    make room. The `recalls` of loans are on their way already, and no traffic turns before they are
    confirmed.
    """

    def __init__(
        self,
        edges: Edges,
        proposal: Proposal,
        members: list[Member],
        ousted: list[Member],
        recalls: Sequence[Sent] = (),
    ) -> None:
        super().__init__()
        self._edges, self.proposal, self.members, self.ousted = edges, proposal, members, ousted
        self._recalls = recalls
        self._handovers = [handover for step in proposal.steps for handover in step.handovers]
        #: The serials whose traffic turns together, in order. None stands for all.
        self._turns: Sequence[Sequence[int] | None] = [None]
        if proposal.first:
            self._turns = waves(edges.ledger, [(s.serial, s.pending) for s in members])
        self.step: Step = "switches"
        self.since = edges.loop.now
        #: Done once the requests may change again. Instances may still be stopping.
        self.landed: Future[None] = Future()
        self.interrupted: Future[None] = Future()
        #: The switches that keep old rules until they reconnect.
        self.missed: list[str] = []
        self._reached = _Reached.PREPARATION
        #: The commit of the new records, once it is asked for; and that of the old ones again.
        self._stored: Future[None] | None = None
        self._restored: Future[None] | None = None

    @property
    def parts(self) -> list[Pending]:
        """Each request's part, the ousted first."""
        return [member.pending for member in (*self.ousted, *self.members)]

    def interrupt(self) -> None:
        """Stop waiting for agents and the store, so that a more urgent change can begin."""
        proposal = self.proposal
        if not self.done and (self.ousted or proposal.first or proposal.cause.interruptible):
            self.interrupted.set(None)

    async def run(self, land: Callable[["Change", list[Entry], Reason | None], None]) -> None:
        """Go through the life cycle. `land` is told what each part has come to, and why."""
        failure: Reason | None = None
        error: Exception | None = None
        parts = self.parts
        entries: list[Entry] = [part.new for part in parts]
        try:
            rollout = await self._advance()
        except _Failure as failed:
            failure = failed.reason
        except Exception as unexpected:
            failure, error = Reason("conflict", str(unexpected)), unexpected
            if not isinstance(error, StoreError):
                self._edges.loop.report(error)
        else:
            await self._finish(rollout)
        if failure:
            entries = await self._undo(failure)
        land(self, entries, failure)
        if instances := [i for part in parts if part.both for i in part.both.loads]:
            await self._edges.fleet.prune(instances)
        if self._restored and self.proposal.cause.by_client:
            await first(self._restored)  # a client is told no only once a restart would agree
            error = error or self._restored.error
        self.set(failure, error)

    # Forwards

    async def _advance(self) -> Rollout:
        rollout = await self._plan_rules()
        # A restart installs what is stored, so a route with traffic is replaced in the store only
        # once the new one is ready. With no traffic, the commit can go on beside the rest.
        early = self.proposal.urgent or not any(s.had for s in (*self.members, *self.ousted))
        if early:
            self._record()
        await self._start_instances()
        # If a flow table is overbooked, the new entries must wait until the ousted ones are gone.
        # Those then go before the commit only if a route with traffic is being replaced.
        ledger = self._edges.ledger
        crowded = bool(self.ousted) and (ledger.residual[ledger.is_table] < 0).any()
        ready_first = not crowded or (not early and any(member.had for member in self.members))
        if ready_first:
            if crowded:
                await self._make_room()
            await self._confirm(rollout, "prepare")
        if not early:
            self._record()
            await self._recorded()
            if rollout.edits("cut_over") and not all(map(self._still_sound, self.members)):
                raise _Failure(Reason("unreachable", "the new route failed before traffic turned"))
        if self._reached < _Reached.EVICTION:
            await self._make_room()
        if not ready_first:
            await self._confirm(rollout, "prepare")
        self._reached = _Reached.TURN
        for serials in self._turns:
            await self._confirm(rollout, "cut_over", serials)
        await self._recorded()
        return rollout

    async def _make_room(self) -> None:
        """Wait for the loans that were recalled, and then take the rules of the ousted."""
        if self._recalls and (failure := await recalled(self._recalls)):
            raise _Failure(failure)
        if self.ousted:
            self._reached = _Reached.EVICTION
            for failure in (await self._set_rules(self.ousted, forward=True)).values():
                raise _Failure(failure)

    async def _plan_rules(self) -> Rollout:
        """The edits to make. A meter's depth follows from what its sender has drawn of late."""
        installer, buckets = self._edges.installer, self._edges.buckets
        for member in self.members:
            for meter in buckets.outdated(self._as_lent(member.pending.new, member.wanted)):
                await installer.count(meter.switch, [meter.id])
        rollout = self._rollout(self.members, forward=True)
        for _, rule in (*rollout.edits("prepare"), *rollout.edits("cut_over")):
            if not installer.channel(rule.switch):
                raise _Failure(Reason("switch", f"{rule.switch} is not connected"))
        return rollout

    async def _start_instances(self) -> None:
        fleet, handovers = self._edges.fleet, self._handovers
        fresh = [instance for member in self.members for instance in _fresh(member.pending)]
        if not (fresh or handovers):
            return
        await self._recorded()
        if why := await self._with_agents(fleet.start(dict.fromkeys(fresh))):
            raise _Failure(Reason("compute", why))
        if lost := await self._with_agents(fleet.copy(handovers)):
            log.warning("%s", lost)
            if not self.proposal.urgent:
                raise _Failure(Reason("compute", lost))

    def _still_sound(self, member: Member) -> bool:
        old, new = member.pending.old, member.pending.new
        if not (old and old.installed and new.installed):
            return True
        was, now, edges = old.installed.route, new.installed.route, self._edges
        arcs, instances = set(now.arcs()) - set(was.arcs()), set(now.instances) - set(was.instances)
        return all(map(edges.installer.topology.cable_is_up, arcs)) and all(
            edges.fleet.health(instance) < Health.DOUBTFUL for instance in instances
        )

    def _record(self) -> None:
        entries: list[Entry] = [member.pending.new for member in self.ousted]
        entries += (_keeping(member.pending.new, member.pending) for member in self.members)
        self._stored = self._edges.journal.write(entries, retry=self.proposal.urgent)

    async def _recorded(self) -> None:
        if self._stored and not self.proposal.urgent:
            if not await self._wait("store", self._stored):
                raise _Failure(INTERRUPTED)
            self._stored.result()

    async def _finish(self, rollout: Rollout) -> None:
        await self._retire(rollout)
        # Connections may have opened between the first copy and the turn.
        handovers = self._handovers
        if handovers and (why := await self._with_agents(self._edges.fleet.copy(handovers))):
            log.warning("%s", why)
        # The bytes that a request has sent so far belong to its old labels.
        if serials := [member.serial for member in self.members if _is_relabelled(member.pending)]:
            await self._wait("switches", self._edges.loop.spawn(self._edges.usage.read(serials)))

    async def _retire(self, rollout: Rollout, serials: Sequence[int] | None = None) -> None:
        """Close every ingress that is left behind, and sweep the other rules of some or all."""
        if self._reached == _Reached.TURN and rollout.edits("sweep", serials):
            drain_s = max(_drain_s(member.pending) for member in self.members)
            if drain_s:
                self._now("drain")
                await self._edges.loop.sleep(drain_s)
        await self._send(rollout, "close")
        await self._send(rollout, "sweep", serials)
        self.missed += rollout.missed

    # Backwards

    async def _undo(self, failure: Reason) -> list[Entry]:
        """Roll back. The new routes stay as spares unless it is certain that no packet takes them.

        The switches must confirm that, and so must the store, or a restart would use those routes.
        """
        parts = [member.pending for member in self.members]
        olds: list[Entry] = [part.old or part.new.rejected(failure) for part in parts]
        with_spares = [_keeping(old, part) for old, part in zip(olds, parts, strict=True)]
        had_traffic = any(old.installed for old in olds)
        rollout = self._rollout(self.members, forward=False)
        certain = await self._turn_back(rollout)
        # The ousted get their room back, unless packets may still be using it.
        returning = certain or not had_traffic
        ousted = self._ousted_entries(self.ousted if returning else [])
        certain &= await self._record_again([*ousted, *with_spares])
        swept = [i for i, old in enumerate(olds) if certain or not old.installed]
        await self._retire(rollout, [self.members[i].serial for i in swept])
        if self._stored and swept:
            self._edges.journal.write([olds[i] for i in swept], retry=True)
        for i in swept:
            with_spares[i] = olds[i]
        if returning and self.ousted and self._reached >= _Reached.EVICTION:
            ousted = await self._bring_back_ousted()
        return [*ousted, *with_spares]

    async def _turn_back(self, rollout: Rollout) -> bool:
        """Undoes the turn. Says whether the switches have confirmed that."""
        rollout.leave_shared_rules()
        confirmed = True
        for serials in reversed(self._turns) if self._reached == _Reached.TURN else ():
            confirmed &= not await self._send(rollout, "cut_over", serials)
        return confirmed

    async def _record_again(self, entries: list[Entry]) -> bool:
        """Undoes the record. Says whether the change can count on that."""
        if self._stored is None:
            return True
        self._restored = self._edges.journal.write(entries, retry=True)
        if self.proposal.urgent or self.ousted:
            return True
        await self._wait("store", self._restored)
        return bool(self._stored.error) or (self._restored.done and not self._restored.error)

    async def _bring_back_ousted(self) -> list[Entry]:
        """Undoes the eviction. One whose rules a switch will not take back is left to recovery."""
        refused = await self._set_rules(self.ousted, forward=False)
        await self._set_rules([s for s in self.ousted if s.serial in refused], forward=True)
        entries = self._ousted_entries([s for s in self.ousted if s.serial not in refused])
        self._edges.journal.write(entries, retry=True)
        return entries

    def _ousted_entries(self, returning: list[Member]) -> list[Entry]:
        back = {member.pending.new.id: member.pending.old for member in returning}
        return [back.get(member.pending.new.id) or member.pending.new for member in self.ousted]

    # Either way

    def _rollout(self, members: Sequence[Member], forward: bool) -> Rollout:
        targets = []
        for member in members:
            record = member.pending.new if forward else member.pending.old
            rules = member.wanted if forward else member.had
            if isinstance(record, Record):
                rules = self._edges.buckets.fit(record, self._as_lent(record, rules))
            targets.append((member.serial, rules))
        return Rollout(self._edges.installer, targets)

    def _as_lent(self, entry: Entry, rules: Sequence[Rule]) -> Sequence[Rule]:
        return self._edges.meters.as_lent(entry, rules) if isinstance(entry, Record) else rules

    async def _set_rules(self, members: Sequence[Member], forward: bool) -> dict[int, Reason]:
        """Take requests through every stage at once. Returns the failures that matter."""
        rollout = self._rollout(members, forward)
        failures = await self._send(rollout, "prepare")
        failures |= await self._send(rollout, "cut_over")
        failures |= await self._send(rollout, "close")
        await self._send(rollout, "sweep")
        return failures

    async def _confirm(
        self, rollout: Rollout, stage: Stage, serials: Sequence[int] | None = None
    ) -> None:
        for failure in (await self._send(rollout, stage, serials)).values():
            raise _Failure(failure)

    async def _send(
        self, rollout: Rollout, stage: Stage, serials: Sequence[int] | None = None
    ) -> dict[int, Reason]:
        self._now("switches")
        return await rollout.send(stage, serials)

    async def _with_agents(self, work: Coroutine[Any, Any, str | None]) -> str | None:
        task = self._edges.loop.spawn(work)
        return task.result() if await self._wait("instances", task) else INTERRUPTED.message

    async def _wait(self, step: Step, future: Future[Any]) -> bool:
        """False if the change is interrupted first."""
        if not future.done:
            self._now(step)
            await first(future, self.interrupted)
        return future.done

    def _now(self, step: Step) -> None:
        self.step, self.since = step, self._edges.loop.now


def _keeping(entry: Entry, part: Pending) -> Entry:
    return entry.keeping(part.both) if isinstance(entry, Record) else entry


def _is_relabelled(part: Pending) -> bool:
    return part.old is not None and part.old.request.labels != part.new.request.labels


def _fresh(part: Pending) -> list[Instance]:
    """The instances that a request is to run, and does not yet."""
    if not (part.new.installed and part.new.request.chain):
        return []
    had = part.old.installed.loads if part.old and part.old.installed else {}
    return [instance for instance in part.new.installed.loads if instance not in had]


def _drain_s(part: Pending) -> float:
    """How long packets may still be on the route that is left."""
    if part.old is None or part.old.installed is None:
        return 0
    old = part.old.installed.route
    # A strict request's packets must leave the queues before their room goes to another.
    queued_s = min(old.bound.wait_us / 1e6, _LONGEST_QUEUE_S) if old.bound else 0
    if part.new.installed is None:
        return queued_s
    new = part.new.installed.route
    if old.version == new.version and not part.old.spare:
        return 0
    return _DRAIN_S + max(old.delay_us, new.delay_us) / 1e6 + queued_s
