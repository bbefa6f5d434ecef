"""The one queue of repairs. Events only say which requests to look at; the planner decides."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace

from algorithms.ledger import Ledger
from netmodel.decision import Reason
from netmodel.placement import Instance, Resource
from ryu_apps.core.backoff import Backoff
from ryu_apps.core.change import Change, Kind
from ryu_apps.core.fleet import Move
from ryu_apps.core.loop import Future, first
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core
from ryu_apps.recovery.damage import Damage
from ryu_apps.recovery.needs import Need
from ryu_apps.recovery.planner import Planner
from ryu_apps.recovery.searches import Searches

log = logging.getLogger(__name__)

_TICK_S = 0.25
#: Less valuable requests wait this long for a chain's solver, since they may want the same room.
_SOLVER_S = 1.0
#: After a try for all that are short of room, the next waits this many times as long as it took.
_REST = 4
#: Repairs beyond so many in one round give way to clients.
_MOST_FAST = 200


class Repairs:
    """A request is looked at when a part that it uses changes, and after each change of its own.

    One that is short of something is looked at again whenever there may be more room.
    """

    def __init__(self, core: Core, hold_down_s: float, sound: bool = False) -> None:
        """It begins by looking at every request, unless they are known to be `sound`."""
        self.core, self._loop, self._hold_down_s = core, core.loop, hold_down_s
        self._damage = Damage(core, self._alarm)
        #: What has been done, by kind.
        self.counts: Counter[str] = Counter()
        #: The requests to look at, and whether their rules may be out of date.
        self._due: dict[str, bool] = dict.fromkeys(() if sound else core.registry.admitted, False)
        if sound:
            self._damage.survey()
        #: The same, for requests that are changing.
        self._deferred: dict[str, bool] = {}
        self._short: dict[str, None] = {}
        self._timers: dict[str, float] = {}
        self._solving: set[str] = set()
        self._parked_until: dict[str, float] = {}
        self._attempts = Backoff(lambda: self._loop.now)
        self._searches = Searches(core, self._begin, lambda r: self._attempts.note(r))
        #: The last two failures of each request's repair, and whether each was urgent.
        self._failures: dict[str, list[tuple[bool, Reason]]] = {}
        #: The topology revision and `Core.freed` when the requests in `_short` were last retried.
        self._tried_on: object = None
        self._rest_until = 0.0
        #: Both start a round. Only an alarm, which is news of damage, also cuts one short.
        self._woken: Future[None] = Future()
        self._alarmed: Future[None] = Future()
        core.topology.listeners.append(self._alarm)
        core.fleet.listeners.append(self._on_instances)
        core.listeners.append(self._on_landed)
        self._loop.every(0, self._turn)

    def _alarm(self) -> None:
        self._alarmed.set(None)

    def planner(self, ledger: Ledger | None = None) -> Planner:
        """A planner for the network as it is now, on the ledger or on a dry run's copy of it."""
        self.core.refresh()
        return Planner(self.core, self._damage, ledger)

    def look_at(self, request_ids: Iterable[str], rewired: bool = False) -> None:
        """Have requests looked at in the next round; with `rewired`, their rules too."""
        for request_id in request_ids:
            self._due[request_id] = rewired or self._due.get(request_id, False)

    def _defer(self, request_id: str, rewired: bool) -> None:
        self._deferred[request_id] = rewired or self._deferred.get(request_id, False)

    def _look_later(self, request_id: str, wait_s: float) -> None:
        def due() -> None:
            if self._timers.get(request_id) == at:
                del self._timers[request_id]
                self.look_at([request_id], request_id in self._failures)
                self._woken.set(None)

        if (at := self._loop.now + wait_s) < self._timers.get(request_id, float("inf")):
            self._timers[request_id] = at
            self._loop.sleep(wait_s).then(due)

    def _on_instances(self, instances: list[Instance]) -> None:
        self.look_at(r for i in instances for r in self.core.ledger.instances.get(i, ()))
        self._alarm()

    def _on_landed(self, change: Change, failure: Reason | None) -> None:
        ousted = {share.new.id for share in change.ousted}
        for old, new, *_ in (*change.ousted, *change.shares):
            flagged = self._deferred.pop(new.id, None)
            if new.id not in self.core.registry.admitted:
                for notes in (self._short, self._failures, self._parked_until):
                    notes.pop(new.id, None)
                continue
            if not failure:
                self._failures.pop(new.id, None)
                self._report("degraded" if new.id in ousted else change.kind, new)
            elif not (
                change.for_client
                or change.interrupted.done
                or new.id in ousted
                or change.kind in ("migration", "start")
            ):
                log.warning("%s could not be repaired: %s", new.id, failure.message)
                earlier = self._failures.get(new.id, [])[-1:]
                self._failures[new.id] = [*earlier, (change.urgent, failure)]
                self._attempts.note(new.id)
            restated = old and not new.placement and replace(old, reason=new.reason) == new
            if failure or flagged is not None or ((old or new.reason) and not restated):
                self.look_at([new.id], bool(failure or flagged))
        if self._due or self._short:
            self._woken.set(None)

    def _report(self, kind: Kind, record: Record) -> None:
        if kind in ("reroute", "failover", "degraded", "restored") and not record.scheduled:
            if kind == "degraded" and record.placement:  # it is only to lose its room later
                return
            self.counts[kind] += 1
            if record.reason:
                log.warning("%s is degraded: %s", record.id, record.reason.message)
            elif kind == "failover" and record.placement:
                server = record.placement.route.instances[0].server
                log.warning("%s has lost a replica, and runs on %s", record.id, server)
            else:
                log.info("%s is %s", record.id, "rerouted" if kind == "reroute" else kind)

    async def _turn(self) -> None:
        core, loop = self.core, self._loop
        await core.settled
        await first(self._woken, self._alarmed, loop.sleep(_TICK_S))
        self._woken, self._alarmed = Future(), Future()
        if not (core.registry.admitted or core.changes):
            self._due.clear()
            return
        if changed := self._damage.survey():
            self._attempts = Backoff(lambda: loop.now)  # what was refused may work now
            await self._find_users(changed)
        circumstances, began = (core.topology.revision, core.freed), loop.now
        retrying = not self._due and circumstances != self._tried_on and began >= self._rest_until
        if retrying:
            self._tried_on = circumstances
            self.look_at(self._short)
        if self._due:
            await self._round(retrying)
            self._woken.set(None)
        if retrying:
            self._rest_until = loop.now + min(_REST * (loop.now - began), _SOLVER_S)

    async def _find_users(self, changed: dict[tuple[str, ...], bool]) -> None:
        ledger, rewired = self.core.ledger, [r for r, ports in changed.items() if ports]
        for instance, users in ledger.instances.items():
            if (server := ("server", instance.server)) in changed:
                self.look_at(users, changed[server])
        async for request_id, placement in self._loop.paced(list(ledger.placements.items())):
            if not (used := placement.footprint.keys()).isdisjoint(changed.keys()):
                self.look_at([request_id], not used.isdisjoint(rewired))
        self.look_at(self._failures, rewired=True)
        if ledger.reserved:
            self._loop.spawn(self._find_reservations(changed.keys()), bulk=True)

    async def _find_reservations(self, changed: Set[Resource]) -> None:
        servers = {resource[1] for resource in changed if resource[0] == "server"}
        async for request_id, plan in self._loop.paced(list(self.core.ledger.reserved.items())):
            used = plan.footprint.keys()
            if not used.isdisjoint(changed) or (
                servers and any(i.server in servers for i in plan.loads)
            ):
                self.look_at([request_id])

    async def _round(self, retrying: bool) -> None:
        core = self.core
        planner, revision, queue = self.planner(), core.topology.revision, []
        self.look_at(planner.shed)
        due, self._due = self._due, {}
        async for request_id, rewired in self._loop.paced(due.items()):
            record, change = core.registry.admitted.get(request_id), core.changes.get(request_id)
            if change:
                self._defer(request_id, rewired)
                if change.kind == "degraded" and retrying:  # it keeps its place in the queue
                    queue.append((Need.DEGRADED, change.shares[0].new))
                elif record and not change.urgent and planner.need(record) == Need.BROKEN:
                    change.interrupt()
            elif record and not (record.placement or retrying):
                self._short[request_id], self._tried_on = None, None  # it must not jump the queue
            elif record:
                queue.append((planner.need(record), record))
        queue.sort(key=lambda item: (item[0], planner.rank(item[1])))
        planner.vacate(record for need, record in queue if need <= Need.DISPLACED)
        for place, (need, record) in enumerate(queue):
            await self._loop.pace()
            if revision != core.topology.revision or (self._alarmed.done and need > Need.DISPLACED):
                for _, left in queue[place:]:
                    self.look_at([left.id], due[left.id])
                return
            standing = core.registry.admitted.get(record.id)
            if record.id in core.changes:
                self._defer(record.id, due[record.id])
                if need == Need.DEGRADED:
                    planner.plan(record, need)  # so that cheaper requests leave it its room
            elif record is not standing or need != planner.need(record):
                self.look_at([record.id], due[record.id])
            else:
                # This sets the lane of the change that it begins.
                self._loop.bulk = place >= _MOST_FAST or need == Need.AHEAD
                await self._repair(planner, record, need, due[record.id])

    async def _repair(self, planner: Planner, record: Record, need: Need, rewired: bool) -> None:
        core, request_id = self.core, record.id
        for instance in planner.dead(record):
            core.fleet.revive(instance)
        self._short.pop(request_id, None)
        stopped = need in (Need.BROKEN, Need.DEGRADED)
        failures = [why for urgent, why in self._failures.get(request_id, ()) if urgent == stopped]
        if need <= Need.DISPLACED and len(failures) > 1:
            # One refusal may be a switch on its way down. After two, the record must say so.
            self._begin(record, record.degraded(failures[-1]), need)
            return
        if self._hold_down_is_over(record):
            self._begin(record, replace(record, spare=()), need)
            return
        wait_s = self._attempts.wait_s(request_id) if failures or need > Need.DISPLACED else 0
        if wait_s:
            self._look_later(request_id, wait_s)
            if failures:
                return
        trouble = planner.trouble(record)
        new, short, solve, _ = planner.plan(record, need)
        if short:
            self._short[request_id] = None
        if new is not record:
            if (refusal := self._begin(record, new, need, why=trouble)) is None:
                return
            self._short[request_id] = None
            # Another request still holds the room, and has yet to move.
            if need <= Need.DISPLACED or record.id in planner.shed:
                self._begin(record, record.degraded(refusal), need, why=trouble)
                return
        if record.placement and (record.spare or (rewired and not core.up_to_date(record))):
            if all(map(core.ledger.supports, record.placement.routes)) or not record.spare:
                self._begin(record, record.placed(record.placement), Need.NONE)
            else:
                self._short[request_id] = None
        elif core.installer.best_effort and not (record.placement or core.up_to_date(record)):
            self._begin(record, record, Need.NONE)  # its guards name a host that has changed
        elif solve and not wait_s and request_id not in self._solving:
            self._solving.add(request_id)
            solving = self._loop.spawn(self._solve(record))
            await first(solving, self._alarmed, self._loop.sleep(_SOLVER_S))
            if booked := core.ledger.booking(request_id):
                planner.trial.reserve(request_id, booked, core.ledger.stays.get(request_id, ()))

    def _hold_down_is_over(self, record: Record) -> bool:
        if record.placement or not record.spare:
            self._parked_until.pop(record.id, None)
            return False
        until = self._parked_until.setdefault(record.id, self._loop.now + self._hold_down_s)
        if until > self._loop.now:
            self._look_later(record.id, until - self._loop.now + 0.001)
        return until <= self._loop.now

    def _begin(
        self,
        old: Record,
        new: Record,
        need: Need,
        moves: Sequence[Move] = (),
        why: Reason | None = None,
    ) -> Reason | None:
        """Set a change off, or say why it has no room."""
        kind: Kind = "reroute"
        if old.placement == new.placement or old.scheduled:
            kind = "upkeep"
        elif new.placement is None:
            kind = "degraded"
        elif old.placement is None or len(new.placement.routes) > len(old.placement.routes):
            kind = "restored"
        elif len(new.placement.routes) < len(old.placement.routes):
            kind = "failover"
        urgent = need in (Need.BROKEN, Need.DEGRADED) or new.placement is None
        change = self.core.begin(kind, [new], moves, urgent, why=why.message if why else "")
        return change.result() if change.done else None

    async def _solve(self, record: Record) -> None:
        try:
            if not await self._searches.run(record):
                self.look_at([record.id])
        finally:
            self._solving.remove(record.id)
            self._woken.set(None)
