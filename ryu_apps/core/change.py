"""The one way in which a request changes: from a placement, or none, to another, or none."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from flowrules.diff import Edit, Steps, diff
from flowrules.numbering import is_shared
from flowrules.rules import Rule
from netmodel.decision import Reason
from netmodel.placement import Instance, Placement
from ryu_apps.core.fleet import Health, Move
from ryu_apps.core.loop import Future, first
from ryu_apps.core.protocols import StoreError
from ryu_apps.core.records import Record

if TYPE_CHECKING:
    from ryu_apps.core.state import Core

log = logging.getLogger(__name__)

#: Time for queues to empty, on top of the old route's own delay.
_DRAIN_S = 0.05
INTERRUPTED = Reason("conflict", "a repair came first")

#: What a change is waiting for.
Step = Literal["store", "instances", "switches", "drain"]
#: The first three are a client's, and the others the controller's own.
Kind = Literal[
    "admission", "amendment", "release",
    "start", "expiry", "migration", "reroute", "failover", "degraded", "restored", "upkeep",
]  # fmt: skip


class Share(NamedTuple):
    """One request's part in a change. `both` is its old and new placements, booked together."""

    old: Record | None
    new: Record
    both: Placement | None
    had: Sequence[Rule]
    wanted: Sequence[Rule]

    @property
    def serial(self) -> int:
        """The serial of its rules, or 0 if it has none yet."""
        circuits = self.new.circuit, self.old and self.old.circuit
        return next((circuit.serial for circuit in circuits if circuit), 0)


class _Failure(Exception):
    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Change(Future[Reason | None]):
    """Takes requests that are booked on both placements to their new ones: all, or none.

    The life cycle is start instances, prepare, record, turn (rewrite the ingress), drain, sweep;
    with no traffic to lose, the record comes first. The old booking is then released. It ends
    with None, with the reason that it was undone, or with `StoreError`. An `urgent` change has no
    working traffic to lose, so it does not wait for the store.

    Requests that are `ousted` to make room lose their rules as late as can be, and get them back
    if the change is undone.
    """

    def __init__(
        self, core: "Core", kind: Kind, moves: Sequence[Move], urgent: bool, why: str
    ) -> None:
        super().__init__()
        self.kind, self.urgent, self.why = kind, urgent, why
        self.shares: list[Share] = []
        self.ousted: list[Share] = []
        self.for_client = kind in ("admission", "amendment", "release")
        #: Whether it may free the request's id, or part of its match, for another request.
        self.may_let_go = self.for_client or kind == "expiry"
        self.step: Step = "switches"
        self.since = core.loop.now
        #: Done once the requests may change again. Instances may still be stopping.
        self.landed: Future[None] = Future()
        self.interrupted: Future[None] = Future()
        #: The switches that keep old rules until they reconnect.
        self.missed: list[str] = []
        self._core, self._moves = core, moves
        self._stored: Future[None] | None = None
        self._turned = self._evicted = False

    def interrupt(self) -> None:
        """Stop waiting for agents and the store, so that a more urgent change can begin."""
        if not self.done and (self.ousted or self.kind not in ("admission", "release")):
            self.interrupted.set(None)

    async def run(self) -> None:
        """Go through the life cycle."""
        failure: Reason | None = None
        error: Exception | None = None
        everyone = [*self.ousted, *self.shares]
        records = [share.new for share in everyone]
        try:
            steps = self._steps(self.shares, forward=True)
            await self._advance(steps)
        except _Failure as failed:
            failure = failed.reason
        except Exception as unexpected:
            failure, error = Reason("conflict", str(unexpected)), unexpected
            if not isinstance(error, StoreError):
                self._core.loop.report(error)
        if failure:
            records, stored = await self._undo(failure)
            error = error or stored.error
        else:
            await self._retire(steps)
            # Connections may have opened between the first copy and the turn.
            if self._moves and (why := await self._with_agents(self._core.fleet.copy(self._moves))):
                log.warning("%s", why)
        # A request that met an error was not decided, so it is not remembered as rejected.
        self._core.land(self, records, failure, remember=not error)
        if instances := [i for share in everyone if share.both for i in share.both.loads]:
            await self._core.fleet.prune(instances)
        if failure and self.for_client and self._stored:
            await first(stored)  # a client is told no only once a restart would agree
            error = error or stored.error
        self.set(failure, error)

    async def _advance(self, steps: Steps) -> None:
        core, shares = self._core, self.shares
        for _, rule in (*steps.prepare, *steps.cut_over):
            if not core.installer.channel(rule.switch):
                raise _Failure(Reason("switch", f"{rule.switch} is not connected"))
        # A restart installs what is stored, so a route with traffic is replaced in the store only
        # once the new one is ready. With no traffic, the commit can go on beside the rest.
        early = self.urgent or not any(share.had for share in (*shares, *self.ousted))
        if early:
            self._record()
        if (fresh := self._fresh()) or self._moves:
            await self._recorded()
            why = await self._with_agents(core.fleet.start(fresh))
            if not why and (lost := await self._with_agents(core.fleet.copy(self._moves))):
                log.warning("%s", lost)
                why = None if self.urgent else lost
            if why:
                raise _Failure(Reason("compute", why))
        # If a flow table is overbooked, the new entries must wait until the ousted ones are gone.
        ledger = core.ledger
        waiting = (
            steps.prepare if self.ousted and (ledger.residual[ledger.is_table] < 0).any() else []
        )
        await self._confirm([] if waiting else steps.prepare)
        if not early:
            self._record()
            await self._recorded()
            if steps.cut_over and not all(map(self._still_sound, shares)):
                raise _Failure(Reason("unreachable", "the new route failed before traffic turned"))
        if self.ousted:
            self._evicted = True
            for failure in (await self._for_the_ousted(self.ousted, forward=True)).values():
                raise _Failure(failure)
            await self._confirm(waiting)
        self._turned = True
        await self._confirm(steps.cut_over)
        await self._recorded()

    async def _undo(self, failure: Reason) -> tuple[list[Record], Future[None]]:
        """Roll back. The new routes stay as spares unless it is certain that no packet takes them.

        The switches must confirm that, and so must the store, or a restart would use those routes.
        """
        steps = self._steps(self.shares, forward=False)
        # A shared rule changes only to follow the wiring, and other requests count on that.
        steps.cut_over[:] = (edit for edit in steps.cut_over if not is_shared(edit.rule))
        olds = [share.old or share.new.rejected(failure) for share in self.shares]
        keeping = [_holding(old, share.both) for old, share in zip(olds, self.shares, strict=True)]
        certain = not (self._turned and await self._send(steps.cut_over))
        # The ousted get their room back, unless packets may still be using it.
        returning = certain or not all(old.installed for old in olds)
        others = [share.old if returning and share.old else share.new for share in self.ousted]
        stored: Future[None] = Future()
        if self._stored:
            stored = self._core.journal.write([*others, *keeping], retry=True)
            if not (self.urgent or self.ousted):
                await self._wait("store", stored)
                certain &= bool(self._stored.error or (stored.done and not stored.error))
        if not certain and all(old.installed for old in olds):
            await self._send(steps.close)
            olds = keeping
        else:
            await self._retire(steps)
            if self._stored:
                self._core.journal.write(olds, retry=True)
        if self._evicted and returning:
            # One whose rules a switch will not take back is left to recovery.
            lost = await self._for_the_ousted(self.ousted, forward=False)
            await self._for_the_ousted([s for s in self.ousted if s.new.id in lost], forward=True)
            others = [
                s.new if s.new.id in lost else was
                for s, was in zip(self.ousted, others, strict=True)
            ]
            self._core.journal.write(others, retry=True)
        return [*others, *olds], stored

    async def _for_the_ousted(self, shares: Sequence[Share], forward: bool) -> dict[str, Reason]:
        """Remove their rules, or with `forward` false restore them. Returns failures by id."""
        steps, failures = [self._steps([share], forward) for share in shares], dict[str, Reason]()
        self._now("switches")
        for stage in Steps._fields:
            sends = {
                share.new.id: self._core.installer.send(getattr(edits, stage), share.serial)
                for share, edits in zip(shares, steps, strict=True)
            }
            for request_id, sent in sends.items():
                await sent
                if sent.failure and stage != "sweep":
                    failures[request_id] = sent.failure
        return failures

    async def _retire(self, steps: Steps) -> None:
        if self._turned and steps.sweep and (drain_s := max(map(_drain_s, self.shares))):
            self._now("drain")
            await self._core.loop.sleep(drain_s)
        await self._send(steps.close)
        await self._send(steps.sweep)

    def _steps(self, shares: Sequence[Share], forward: bool) -> Steps:
        installer = self._core.installer
        have = [rule for s in shares if s.serial for rule in installer.rules_of(s.serial)]
        wanted = [rule for share in shares for rule in (share.wanted if forward else share.had)]
        steps = diff(have, wanted)
        if installer.unconfirmed:
            same = set(have)
            doubted = (r for r in wanted if r.key in installer.unconfirmed and r in same)
            steps.cut_over.extend(Edit("modify", rule) for rule in doubted)
        return steps

    def _fresh(self) -> list[Instance]:
        fresh: dict[Instance, None] = {}
        for old, new, *_ in self.shares:
            if new.installed and new.request.chain:
                had = old.installed.loads if old and old.installed else {}
                fresh |= {instance: None for instance in new.installed.loads if instance not in had}
        return list(fresh)

    def _still_sound(self, share: Share) -> bool:
        if not (share.old and share.old.installed and share.new.installed):
            return True
        old, new, core = share.old.installed.route, share.new.installed.route, self._core
        arcs, instances = set(new.arcs()) - set(old.arcs()), set(new.instances) - set(old.instances)
        return all(map(core.topology.cable_is_up, arcs)) and all(
            core.fleet.health(instance) < Health.DOUBTFUL for instance in instances
        )

    def _record(self) -> None:
        records = [share.new for share in self.ousted]
        records += (_holding(share.new, share.both) for share in self.shares)
        self._stored = self._core.journal.write(records, retry=self.urgent)

    async def _recorded(self) -> None:
        if self._stored and not self.urgent:
            if not await self._wait("store", self._stored):
                raise _Failure(INTERRUPTED)
            self._stored.result()

    async def _with_agents(self, work: Any) -> str | None:
        task: Future[str | None] = self._core.loop.spawn(work)
        return task.result() if await self._wait("instances", task) else INTERRUPTED.message

    async def _wait(self, step: Step, future: Future[Any]) -> bool:
        if not future.done:
            self._now(step)
            await first(future, self.interrupted)
        return future.done

    async def _confirm(self, edits: Sequence[Edit]) -> None:
        if failure := await self._send(edits):
            raise _Failure(failure)

    async def _send(self, edits: Sequence[Edit]) -> Reason | None:
        if not edits:
            return None
        self._now("switches")
        # Only chains change several at a time, and they share no rules.
        await (sent := self._core.installer.send(edits, self.shares[0].serial))
        self.missed += sent.missed
        return sent.failure

    def _now(self, step: Step) -> None:
        self.step, self.since = step, self._core.loop.now


def _holding(record: Record, both: Placement | None) -> Record:
    """The record, with whatever else is booked for it as its spare routes."""
    if record.installed is None or both is None or both is record.placement:
        return record
    return replace(record, spare=tuple(r for r in both.routes if r not in record.installed.routes))


def _drain_s(share: Share) -> float:
    """How long packets may still be on the route that is left."""
    if share.old is None or share.old.installed is None or share.new.installed is None:
        return 0
    old, new = share.old.installed.route, share.new.installed.route
    if old.version == new.version and not share.old.spare:
        return 0
    return _DRAIN_S + max(old.delay_us, new.delay_us) / 1e6
