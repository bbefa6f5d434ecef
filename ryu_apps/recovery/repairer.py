"""Does for one request what its need calls for, as far as its recent failures allow."""

import logging
from collections import Counter
from functools import partial

from netmodel.decision import Reason
from ryu_apps.core.backoff import Backoff
from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.core.gate import Landing
from ryu_apps.core.loop import Future, first
from ryu_apps.core.proposal import DEGRADATION, RESTATEMENT, RISK, UPKEEP, Proposal, propose
from ryu_apps.core.records import Record
from ryu_apps.core.state import Pending
from ryu_apps.recovery.cases import Case, Cases
from ryu_apps.recovery.lapses import note_lapses
from ryu_apps.recovery.needs import Need
from ryu_apps.recovery.planner import Planner
from ryu_apps.recovery.searches import Search

log = logging.getLogger(__name__)

#: How long a search waits for the earlier repairs that would change what it finds.
_MOVING_S = 0.25
#: What the metrics call each event that is a repair.
_COUNTED = {
    "rerouted": "reroute", "failover": "failover", "degraded": "degraded", "restored": "restored",
}  # fmt: skip


class Repairer:
    """Submits what the planner proposes, and keeps count of how that goes."""

    def __init__(self, core: Core, cases: Cases, hold_down_s: float) -> None:
        self._core, self._cases, self._hold_down_s = core, cases, hold_down_s
        self._loop, self._view = core.loop, core.view
        self._attempts = Backoff(lambda: self._loop.now)
        #: What has been done, by kind.
        self.counts: Counter[str] = Counter()
        #: How many of its changes and searches are under way, and when a change last succeeded.
        self.under_way = 0
        self.progress_at = core.loop.now
        #: Those of the changes that hold an old placement, or keep a shared instance from moving.
        self._moving: dict[Landing, None] = {}

    def forgive(self) -> None:
        """The network has changed, so what was refused may work now."""
        self._attempts.clear()

    def repair(self, planner: Planner, record: Record, need: Need) -> Future[None] | None:
        """Take the next step for a request that is idle. Gives its search, if it begins one."""
        case = self._cases[record.id]
        for instance in planner.dead(record):
            self._core.fleet.revive(instance)
        stopped = need in (Need.BROKEN, Need.DEGRADED, Need.AHEAD)
        failures = [why for urgent, why in case.failures if urgent == stopped]
        if need <= Need.DISPLACED and len(failures) > 1:
            # One refusal may be a switch on its way down. After two, the record must say so.
            self._submit(propose(DEGRADATION, record, record.degraded(failures[-1])))
            return None
        if self._hold_down_is_over(record, case) and record.reason:
            case.deferred = True
            self._submit(propose(RESTATEMENT, record, record.ousted(record.reason)))
            return None
        wait_s = self._attempts.wait_s(record.id) if failures or need > Need.DISPLACED else 0
        if wait_s and failures:
            self._cases.look_later(record.id, wait_s)
            return None
        repair = planner.plan(record, need)
        case.short = repair.short
        if repair.proposal and self._carry_out(planner, record, need, repair.proposal):
            case.deferred |= repair.search
            return None
        if self._keep_up(record, case) or not repair.search:
            return None
        if case.searching:
            case.search_again = True
            return None
        if wait_s:
            self._cases.look_later(record.id, wait_s)
            return None
        case.searching = True
        self.under_way += 1
        return self._loop.spawn(self._search(record, case))

    def _carry_out(self, planner: Planner, record: Record, need: Need, proposal: Proposal) -> bool:
        """Whether the request is changing now."""
        if (refusal := self._submit(proposal)) is None:
            return True
        self._cases[record.id].short = True
        if need > Need.DISPLACED and record.id not in planner.shed:
            return False
        # Another request still holds the room, and has yet to move.
        cause = RISK if record.scheduled else DEGRADATION
        return not self._submit(propose(cause, record, record.degraded(refusal), why=proposal.why))

    def _keep_up(self, record: Record, case: Case) -> bool:
        """Drop spare routes, and bring rules up to date. Says whether that takes a change."""
        core, placement = self._core, record.placement
        rewired, case.rewired = case.rewired, False
        if placement is None:  # its guards may name a host that has changed
            case.deferred = core.installer.best_effort and not core.up_to_date(record)
            return case.deferred and not self._submit(propose(RESTATEMENT, record, record))
        if record.spare and not all(map(self._view.ledger.supports, placement.routes)):
            case.short = True
            return False
        if record.spare or (rewired and not core.up_to_date(record)):
            return not self._submit(propose(UPKEEP, record, record.placed(placement)))
        case.failures.clear()
        return False

    def _hold_down_is_over(self, record: Record, case: Case) -> bool:
        if record.placement or not record.spare:
            case.parked_until = None
            return False
        if case.parked_until is None:
            case.parked_until = self._loop.now + self._hold_down_s
        if (left_s := case.parked_until - self._loop.now) > 0:
            self._cases.look_later(record.id, left_s + 0.001)
        return left_s <= 0

    async def _search(self, record: Record, case: Case) -> None:
        try:
            await self._let_moves_end()
            proposal = await Search(self._core, record).run()
            if proposal and proposal.swaps[0].new.placement:
                self._attempts.note(record.id)  # in case its new instances die too
            refused = proposal and self._submit(proposal)
            if refused or case.search_again or self._changed_otherwise(record):
                self._cases.look_at([record.id])
            elif self._view.stands(record):
                note_lapses(self._core, record)
        except Exception as error:
            self.failed(record.id, error)
        finally:
            case.searching = case.search_again = False
            self.under_way -= 1
            self._cases.tidy(record.id)

    async def _let_moves_end(self) -> None:
        if self._moving:
            patience = self._loop.sleep(_MOVING_S)
            for moving in list(self._moving):
                await first(moving, patience)

    def _changed_otherwise(self, record: Record) -> bool:
        return self._view.records.get(record.id, record) is not record

    def _submit(self, proposal: Proposal) -> Reason | None:
        landing = self._core.submit(proposal)
        if isinstance(landing, Reason):
            return landing
        self.under_way += 1
        if any(old and (old.placement or old.demand.shared) for old, _ in proposal.swaps):
            self._moving[landing] = None
        landing.then(partial(self._count_down, landing))
        return None

    def _count_down(self, landing: Landing) -> None:
        self.under_way -= 1
        self._moving.pop(landing, None)

    def failed(self, request_id: str, error: Exception) -> None:
        """Something that no code expects has gone wrong. The request is tried again later."""
        case = self._cases[request_id]
        case.owed_since = case.owed_since or self._loop.now
        self._attempts.note(request_id)
        self._cases.look_later(request_id, self._attempts.wait_s(request_id))
        self._loop.report(error)

    def landed(self, change: Change, part: Pending, failure: Reason | None) -> None:
        """Take note of how a change of a request in force has ended."""
        request_id, cause = part.new.id, part.proposal.cause
        if part.new.reason and part.new.reason.code == "preempted" and not failure:
            self._attempts.forget(request_id)  # it is no fault of its own that it needs room again
        if failure is None:
            if case := self._cases.open.get(request_id):
                case.failures.clear()
            if cause.repair:
                self.progress_at = self._loop.now
            if not part.retimed:
                self._report("degraded" if part.ousted else cause.event, part)
        elif cause.repair and not (part.gives_way or change.interrupted.done):
            log.warning("%s could not be repaired: %s", request_id, failure.message)
            case = self._cases[request_id]
            case.failures = [*case.failures[-1:], (cause.urgent, failure)]
            self._attempts.note(request_id)

    def _report(self, event: str | None, part: Pending) -> None:
        new = part.new
        only_later = part.ousted and new.placement
        if event not in _COUNTED or new.scheduled or only_later:
            return
        self.counts[_COUNTED[event]] += 1
        if new.reason:
            log.warning("%s is degraded: %s", new.id, new.reason.message)
        elif event == "failover" and new.placement:
            server = new.placement.route.instances[0].server
            log.warning("%s has lost a replica, and runs on %s", new.id, server)
        else:
            log.info("%s is %s", new.id, event)
