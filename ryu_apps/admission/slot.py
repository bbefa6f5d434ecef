"""One call's requests, decided as a time slot."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from algorithms.availability import Offer
from algorithms.batch import Migration, Plan
from algorithms.engine import solve
from algorithms.scaling.costs import SlotCosts, account, numbers
from flowrules.traffic import Claims
from netmodel.decision import NO_ROOM, Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.request import Request
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.offers import offers, with_offer
from ryu_apps.admission.plan_checks import Snapshot, bookable
from ryu_apps.admission.preempt import Displaced, Preempt, may_preempt
from ryu_apps.core.change import Change
from ryu_apps.core.loop import first
from ryu_apps.core.records import Record, visible
from ryu_apps.core.state import Core

log = logging.getLogger(__name__)

#: A batch books no more than this ahead of what the switches have confirmed.
_MOST_UNCONFIRMED = 500
#: Retry limit for stale plans. Only heavy contention between calls reaches it.
_MOST_SOLVES = 32
#: So many of a call's rejections say what would fit, since each takes several more searches.
_MOST_OFFERS = 32
#: The replica policies that refuse input outside their special case.
_SPECIAL_CASES = ("pairs", "uniform")


class Answer(NamedTuple):
    """The decision on one request: if it is a repeat, whom it displaced, or what would fit."""

    record: Record
    repeated: bool = False
    displaced: Displaced | None = None
    offer: Offer | None = None


class Decided(NamedTuple):
    """An answer for each request, in order, and each plan that a solver made on the way.

    A slot with shared chains has `costs`.
    """

    answers: list[Answer]
    plans: list[Plan]
    costs: SlotCosts | None


class Slot:
    """Works in rounds: plain requests one by one, then each family of chains together.

    Policies know nothing of matches, so a request that overlaps an earlier undecided one waits
    for a later round, when it is known whether that one has taken the packets.
    """

    def __init__(
        self,
        intake: Intake,
        requests: Sequence[Request],
        demands: list[Demand],
        dry_run: bool,
        tenant: str | None,
    ) -> None:
        self._core: Core = intake.core
        self._intake, self._demands, self._dry_run = intake, demands, dry_run
        self._tenant = tenant
        self._requests = {d.id: r for d, r in zip(demands, requests, strict=True)}
        self._answers: dict[str, Answer] = {}
        #: The admissions that are under way, the oldest first.
        self._changes: dict[str, Change] = {}
        #: The demands that wait for each undecided one.
        self._behind: dict[str, list[Demand]] = defaultdict(list)
        #: The demands that found no room, and are still to be told what would fit.
        self._crowded_out: list[Demand] = []
        self._plans: list[Plan] = []
        self._migrations: list[Migration] = []
        self._launched: set[int] = set()
        #: What a dry run's plan would cost.
        self._foreseen: SlotCosts | None = None

    async def decide(self) -> Decided:
        """Decide every request, and install those admitted. A call that fails leaves nothing."""
        order = {request_id: i for i, request_id in enumerate(self._requests)}
        await self._check_special_case()
        try:
            due = self._demands
            while due:
                for family in self._core.engine.families(await self._decide_plain(due)):
                    await self._decide_together(family)
                await self._confirm(0)
                freed = (self._behind.pop(d.id, ()) for d in due if d.id in self._answers)
                due = sorted((d for group in freed for d in group), key=lambda d: order[d.id])
            await self._conclude()
        except Exception:
            await self._take_back()
            raise
        return Decided([self._answers[d.id] for d in self._demands], self._plans, self._costs())

    async def _conclude(self) -> None:
        core, answers, demands = self._core, self._answers, self._crowded_out
        for answer in list(answers.values()):
            for victim in chain(*answer.displaced) if answer.displaced else ():
                if victim.id in answers and (now := core.registry.get(victim.id)):
                    answers[victim.id] = answers[victim.id]._replace(record=now)
        found = await offers(core, [(d, d.kbps - 1, True) for d in demands]) if demands else []
        for demand, offer in zip(demands, found, strict=True):
            record = answers[demand.id].record
            assert record.reason
            self._reject(record.rejected(with_offer(record.reason, demand, offer)), offer)

    async def _take_back(self) -> None:
        core, releases = self._core, []
        for change in self._changes.values():
            await first(change)
        async for record, repeated, *_ in core.loop.paced(self._answers.values()):
            if record.circuit and not (repeated or self._dry_run):
                await core.idle(record.id, interrupt=True)
                standing = core.registry.admitted.get(record.id)
                if standing and standing.created_at == record.created_at:
                    releases.append(
                        core.begin(
                            "expiry", [standing.released()], urgent=True, why="its call failed"
                        )
                    )
        for release in releases:
            await release

    async def _check_special_case(self) -> None:
        """Let a policy raise its `InputError` now, before any part of the batch is carried out."""
        core = self._core
        if len(self._demands) > 1 and core.engine.settings.replica_policy in _SPECIAL_CASES:
            demands = [
                d for d in self._demands if d.replicated and d.id not in core.registry.admitted
            ]
            if demands:
                await core.solve(solve, core.problem(demands))

    def _costs(self) -> SlotCosts | None:
        if not any(demand.shared and demand.chain for demand in self._demands):
            return None
        ledger = self._core.ledger
        return self._foreseen or account(ledger, numbers(ledger) - self._launched, self._migrations)

    async def _decide_plain(self, demands: Sequence[Demand]) -> list[Demand]:
        """Decide the requests without a chain. Returns the chains that are ready to be solved."""
        engine, chains, undecided = self._core.engine, [], Claims(self._core.topology.place_of)
        for demand in demands:
            if (draft := await self._screen(demand)) is None:
                continue
            assert draft.circuit and draft.demand
            if earlier := undecided.holder(draft.circuit.claims, draft.window):
                self._behind[earlier[0]].append(demand)
            elif demand.chain:
                chains.append(draft.demand)
            else:
                self._core.refresh()
                outcome = engine.preview(demand := draft.demand)
                if isinstance(outcome, Placement):
                    outcome = self._admit(draft.placed(outcome)) or outcome
                if isinstance(outcome, Reason):
                    outcome = await self._try_harder(draft, outcome)
                if not self._dry_run:
                    engine.learn(demand, outcome)
                continue
            undecided.add(demand.id, draft.circuit.claims, draft.window)
        return chains

    async def _decide_together(self, demands: list[Demand]) -> None:
        """Book what still holds of a plan, and solve again for the rest."""
        core, failure = self._core, None
        for attempt in range(_MOST_SOLVES):
            if attempt:
                log.info("solving again for %d requests whose plan went stale", len(demands))
                demands = [self._intake.timed(self._requests[d.id], d) for d in demands]
            snapshot = Snapshot(core, core.problem(demands))
            problem = core.engine.tolled(snapshot.problem)
            if failure or attempt > 2:  # what moves nothing does not depend on other requests
                still = problem.settings.model_copy(update={"scaling_policy": "launch-only"})
                problem = problem._replace(settings=still) if demands[0].shared else problem
            plan = await core.solve(solve, problem)
            if self._dry_run:
                if demands[0].shared and (trial := snapshot.rehearse(plan)):
                    self._foreseen = account(trial, numbers(core.ledger), plan.migrations)
            elif plan.migrations:
                # Nothing is moved for the sake of a plan that holds only in part.
                wanted = [demand for demand in demands if await self._screen(demand)]
                if wanted != demands or not snapshot.rehearse(plan):
                    if demands := wanted:
                        continue
                    return
                if why := await self._migrate(snapshot, plan):
                    failure = plan, why
                    continue
            if not (
                demands := await self._book(demands, _blamed(plan, *failure) if failure else plan)
            ):
                return
        for demand in demands:
            if draft := await self._screen(demand):
                why = Reason("conflict", "other calls kept taking the room planned for it")
                self._reject(draft.rejected(why))

    async def _migrate(self, snapshot: Snapshot, plan: Plan) -> Reason | None:
        for migration in plan.migrations:
            if why := await snapshot.migrate(migration):
                return why
            self._migrations.append(migration)
        return None

    async def _book(self, demands: Sequence[Demand], plan: Plan) -> list[Demand]:
        """Carry a plan's outcomes out. Returns the demands for which it no longer holds."""
        self._plans.append(plan)
        core, stale, rejected = self._core, [], []
        for demand in demands:
            if isinstance(outcome := plan.outcomes[demand.id], Reason):
                rejected.append((demand, outcome))
            elif (draft := await self._screen(demand)) and draft.demand:
                new = {i.number for i in outcome.loads if i not in core.ledger.instances}
                if not (self._dry_run or bookable(core, demand, outcome)) or self._admit(
                    draft.placed(outcome)
                ):
                    stale.append(demand)
                elif not self._dry_run:
                    self._launched |= new
                    core.engine.learn(draft.demand, outcome)
        for demand, reason in rejected:
            if (draft := await self._screen(demand)) and draft.demand:
                outcome = await self._try_harder(draft, reason)
                if not self._dry_run:
                    core.engine.learn(draft.demand, outcome)
        return stale

    async def _screen(self, demand: Demand) -> Record | None:
        """A record to place, valid until the next `await`; None if it is a repeat or rejected."""
        core, request, intake = self._core, self._requests[demand.id], self._intake
        await self._confirm(_MOST_UNCONFIRMED)
        await core.loop.pace()
        while True:
            holder, draft = intake.draft(request, intake.timed(request, demand), self._tenant)
            # Another call may be about to give up the id or the packets.
            change = core.changes.get(holder) if holder else None
            if not (change and change.may_let_go) or holder in self._changes:
                break
            await change.landed
        standing = core.registry.admitted.get(demand.id)
        if standing and standing.request == request and visible(standing, self._tenant):
            self._answers[demand.id] = Answer(standing, repeated=True)
        elif draft.reason:
            self._reject(draft)
        else:
            return draft
        return None

    def _admit(self, record: Record) -> Reason | None:
        """Give the answer, and begin to carry it out; or say why the ledger has no room for it."""
        if not self._dry_run:
            if (change := self._core.begin("admission", [record])).done:
                return change.result()
            self._changes[record.id] = change
        self._answers[record.id] = Answer(record)
        return None

    def _reject(self, record: Record, offer: Offer | None = None) -> None:
        if not self._dry_run:
            self._core.reject(record)
        self._answers[record.id] = Answer(record, offer=offer)

    async def _try_harder(self, draft: Record, reason: Reason) -> Outcome:
        """Answer a request that the policy has rejected: by pre-emption, or with what would fit."""
        demand = draft.demand
        assert demand

        async def redraft(placement: Placement) -> Record | None:
            return (fresh := await self._screen(demand)) and fresh.placed(placement)

        if may_preempt(self._core, demand, reason):
            preempt = Preempt(self._core, demand)
            outcome = await preempt.run("admission", redraft, self._dry_run)
            if isinstance(outcome, Record) and outcome.placement:
                self._answers[demand.id] = Answer(outcome, displaced=preempt.displaced)
                return outcome.placement
            if isinstance(outcome, Reason):
                self._answers[demand.id] = Answer(draft.rejected(outcome))
            if demand.id in self._answers:
                return reason
        if reason.code in NO_ROOM and len(self._crowded_out) < _MOST_OFFERS:
            self._crowded_out.append(demand)
            self._answers[demand.id] = Answer(draft.rejected(reason))
        else:
            self._reject(draft.rejected(reason))
        return reason

    async def _confirm(self, most_left: int) -> None:
        while len(self._changes) > most_left:
            request_id, change = next(iter(self._changes.items()))
            if failure := await change:
                self._answers[request_id] = Answer(change.shares[0].new.rejected(failure))
            del self._changes[request_id]


def _blamed(plan: Plan, failed: Plan, why: Reason) -> Plan:
    """A plan that moves nothing, with the migration that failed named in what it has to reject."""
    outcomes = dict(plan.outcomes)
    for request_id, outcome in outcomes.items():
        if isinstance(outcome, Reason) and isinstance(failed.outcomes[request_id], Placement):
            outcomes[request_id] = Reason(why.code, f"{outcome.message}; and {why.message}")
    return Plan(outcomes)
