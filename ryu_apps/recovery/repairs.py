"""Finds what is wrong, and has it repaired in rounds. Events only say where to look first."""

from collections.abc import Set

from netmodel.decision import Reason
from netmodel.placement import Instance, Part, Resource
from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.core.gate import DryRun
from ryu_apps.core.loop import Future, first
from ryu_apps.core.proposal import DEGRADATION, RESTATEMENT
from ryu_apps.core.records import Record
from ryu_apps.recovery.cases import Cases
from ryu_apps.recovery.damage import Damage
from ryu_apps.recovery.drain import Drain, Drained
from ryu_apps.recovery.lapses import lapses_noted, note_lapses
from ryu_apps.recovery.needs import Need
from ryu_apps.recovery.planner import Planner
from ryu_apps.recovery.repairer import Repairer
from ryu_apps.recovery.waiting import Waiting

#: Less valuable requests wait this long for another's search, since they may want the same room.
_SEARCH_S = 1.0
#: Repairs beyond so many in one round give way to clients.
_MOST_FAST = 200
#: The pause between two sweeps is so many times as long as the last took, within these bounds.
_SWEEP_REST, _SWEEP_S, _LONGEST_SWEEP_S = 100, 2.0, 300


class Repairs:
    """A request is looked at when a part that it uses changes, and after each change of its own.

    One that is short of something is looked at again when there may be room for it. A sweep
    judges every request afresh, so nothing depends on an event having been heard.
    """

    def __init__(self, core: Core, hold_down_s: float) -> None:
        self._core, self._loop, self._view = core, core.loop, core.view
        self._damage = Damage(core.installer, self._alarm)
        self._cases = Cases(core.loop)
        self._waiting = Waiting(core, self._cases)
        self._repairer = Repairer(core, self._cases, hold_down_s)
        #: What has been done, by kind.
        self.counts = self._repairer.counts
        #: News of damage, which cuts a round short.
        self._alarmed: Future[None] = Future()
        self._busy = False
        self._failing_since: float | None = None
        core.topology.listeners.append(self._alarm)
        core.fleet.listeners.append(self._on_instances)
        core.listeners.append(self._on_landed)
        core.drain_listeners.append(self._waiting.retry_all)
        self._loop.every(0, self._turn)

    def watch(self) -> None:
        """Look at every request now, and sweep from now on."""
        self._cases.look_at(self._view.records)
        self._loop.every(_SWEEP_S, self._sweep, bulk=True)

    def take_as_sound(self) -> None:
        """In place of `watch`: nothing is wrong with the network as it is, and no event is lost."""
        self._damage.survey()

    @property
    def idle(self) -> bool:
        """Whether nothing is left to do now."""
        cases = self._cases
        working = self._busy or cases.woken.done or cases.due or self._repairer.under_way
        return not (working or self._waiting.wanted)

    @property
    def finished(self) -> bool:
        """Whether nothing is left to do, now or after a pause."""
        return self.idle and not self._cases.timers

    async def catch_up(self, patience_s: float) -> None:
        """Wait until it is idle, unless that would clearly take too long."""
        if not self.idle and patience_s > self._waiting.rest_s:
            await self._loop.until(lambda: self.idle, patience_s)

    def overdue_since(self) -> list[float]:
        """For each repair that is owed, since when recovery has got nothing done."""
        owed = [case.owed_since for case in self._cases.open.values()] + [self._failing_since]
        return [max(since, self._repairer.progress_at) for since in owed if since is not None]

    async def drain(self, part: Part, dry_run: bool = False) -> Drained:
        """Close a part and move what can move. A route that has to stay is tried again later."""
        await self._core.settled
        drained = await Drain(
            DryRun(self._core) if dry_run else self._core, self._damage, part
        ).run()
        if not dry_run:
            self._cases.look_at(record.id for record, _ in drained.stranded)
        return drained

    # Where to look

    def _alarm(self) -> None:
        self._alarmed.set(None)
        self._cases.wake()

    def _on_instances(self, instances: list[Instance]) -> None:
        users = self._core.ledger.instances
        self._cases.look_at(request_id for i in instances for request_id in users.get(i, ()))
        self._alarm()

    def _on_landed(self, change: Change, failure: Reason | None) -> None:
        cases = self._cases
        for part in change.parts:
            request_id = part.new.id
            if part.old and change.proposal.cause is not RESTATEMENT:
                partners = (
                    *part.old.demand.apart_from,
                    *self._core.ledger.shunned_by.get(request_id, ()),
                )
                cases.look_at(other for other in partners if other in self._view.records)
            if request_id not in self._view.records:
                cases.forget(request_id)
                continue
            self._repairer.landed(change, part, failure)
            deferred = request_id in cases.open and cases[request_id].deferred
            # A chain's policy may have taken a lossy link that a repair can get round.
            fresh = part.old is None and part.new.reason is None and not self._view.network.lossy
            if failure or deferred or not (fresh or change.proposal.cause is RESTATEMENT):
                cases.look_at([request_id], rewired=bool(failure))
        self._waiting.landed(change)

    async def _find_users(self, changed: dict[Resource, bool]) -> None:
        """`changed` says of each resource whether its wiring has changed too."""
        ledger, look_at = self._core.ledger, self._cases.look_at
        rewired = [resource for resource, ports in changed.items() if ports]
        for instance, users in ledger.instances.items():
            if (server := ("server", instance.server)) in changed:
                look_at(users, changed[server])
        async for request_id, placement in self._loop.paced(list(ledger.placements.items())):
            if not (used := placement.footprint.keys()).isdisjoint(changed.keys()):
                look_at([request_id], not used.isdisjoint(rewired))
        look_at([r for r, case in self._cases.open.items() if case.failures], rewired=True)
        if ledger.reserved:
            self._loop.spawn(self._find_reservations(changed.keys()), bulk=True)

    async def _find_reservations(self, changed: Set[Resource]) -> None:
        servers = {resource[1] for resource in changed if resource[0] == "server"}
        async for request_id, plan in self._loop.paced(list(self._core.ledger.reserved.items())):
            on_server = servers and any(i.server in servers for i in plan.loads)
            if on_server or not plan.footprint.keys().isdisjoint(changed):
                self._cases.look_at([request_id])

    async def _sweep(self) -> None:
        """Look at whatever is amiss and has no case, or is worse off than its case says."""
        await self._core.settled
        view, began = self._view, self._loop.now
        planner = Planner(view, self._damage)
        async for record in self._loop.paced(list(view.records.values())):
            if not view.stands(record):
                continue
            if record.id in self._cases.open:
                amiss = planner.need(record) <= Need.DISPLACED
            else:
                amiss = not (planner.content(record) and self._core.up_to_date(record))
            if amiss or not lapses_noted(self._core, record):
                self._cases.look_at([record.id], rewired=True)
        await self._loop.sleep(min(_SWEEP_REST * (self._loop.now - began), _LONGEST_SWEEP_S))

    # Rounds

    async def _turn(self) -> None:
        await self._core.settled
        await self._cases.woken
        self._cases.woken, self._alarmed, self._busy = Future(), Future(), True
        try:
            await self._work()
            self._failing_since = None
        except Exception:
            # It may have been in the middle of anything, so the next turn begins from the state.
            self._failing_since = self._failing_since or self._loop.now
            self._cases.look_at(self._view.records, rewired=True)
            self._waiting.retry_all()
            raise
        finally:
            self._busy = False

    async def _work(self) -> None:
        if not (self._view.records or self._view.pending):
            self._waiting.begin_retry()  # there is nobody to try, so none is wanted any more
            self._cases.due.clear()
            return
        if changed := self._damage.survey():
            self._repairer.forgive()
            self._waiting.retry_all()
            await self._find_users(changed)
        if self._cases.due:
            await self._round(retrying=False)
        elif self._waiting.ready():
            self._waiting.begin_retry()
            if self._cases.due:
                await self._round(retrying=True)
            self._waiting.end_retry()
        if self._cases.due or self._waiting.ready():
            self._cases.wake()

    async def _round(self, retrying: bool) -> None:
        """Deal with the requests that are due, in order of need and then of worth."""
        revision, planner = self._view.network.revision, Planner(self._view, self._damage)
        self._cases.look_at(planner.shed)
        queue: list[tuple[Need, Record]] = []
        async for request_id in self._loop.paced(list(self._cases.due)):
            try:
                queue += self._triage(planner, request_id, retrying)
            except Exception as error:
                self._cases.due.pop(request_id, None)
                self._repairer.failed(request_id, error)
        queue.sort(key=lambda item: (item[0], planner.rank(item[1])))
        planner.vacate(record for need, record in queue if need <= Need.DISPLACED)
        for place, (need, record) in enumerate(queue):
            await self._loop.pace()
            outdated = revision != self._view.network.revision
            if outdated or (self._alarmed.done and need > Need.DISPLACED):
                return
            # This sets the lane of the change that it begins.
            self._loop.bulk = place >= _MOST_FAST or need == Need.AHEAD
            try:
                await self._deal_with(planner, record, need)
            except Exception as error:
                self._cases.due.pop(record.id, None)
                self._repairer.failed(record.id, error)

    def _triage(
        self, planner: Planner, request_id: str, retrying: bool
    ) -> list[tuple[Need, Record]]:
        """A request's place in this round's queue, unless it has to wait."""
        cases, record = self._cases, self._view.records.get(request_id)
        change = self._core.changes.get(request_id)
        if not (record or change):
            cases.forget(request_id)
            return []
        need = planner.need(record) if record else Need.NONE
        case = cases[request_id]
        if need == Need.BROKEN:
            case.owed_since = case.owed_since or self._loop.now
        if change:
            cases.due.pop(request_id, None)
            case.deferred = True
            if need == Need.BROKEN and not change.proposal.urgent:
                change.interrupt()
            new = self._view.pending[request_id].new
            if retrying and change.proposal.cause is DEGRADATION and isinstance(new, Record):
                return [(Need.DEGRADED, new)]  # it keeps its place in the line
            return []
        case.deferred = False
        if record and (record.placement or retrying):
            return [(need, record)]
        cases.due.pop(request_id, None)
        case.owed_since = None
        self._waiting.line_up(case)  # it must not get ahead of those that are worth more
        return []

    async def _deal_with(self, planner: Planner, record: Record, need: Need) -> None:
        cases, view = self._cases, self._view
        if record.id in view.pending:
            cases.due.pop(record.id, None)
            cases[record.id].deferred = True
            if need == Need.DEGRADED:
                planner.plan(record, need)  # so that cheaper requests leave it its room
            return
        if not view.stands(record) or need != planner.need(record):
            return  # it is due again, as it is now
        cases.due.pop(record.id, None)
        search = self._repairer.repair(planner, record, need)
        if view.stands(record) and not cases[record.id].searching:  # no repair is under way
            note_lapses(self._core, record)
        if need != Need.BROKEN:
            cases[record.id].owed_since = None
        cases.tidy(record.id)
        if search:
            await first(search, self._alarmed, self._loop.sleep(_SEARCH_S))
            pending = view.pending.get(record.id)
            if isinstance(now := pending.new if pending else view.latest(record.id), Record):
                planner.count_in(now)
