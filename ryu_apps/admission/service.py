"""Admission, amendment and release, as clients ask for them."""

import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

from algorithms.availability import Offer
from netmodel.amendment import Amendment
from netmodel.api import RequestFile
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.fields import MAX_MBPS
from netmodel.request import Request
from netmodel.tenants import Tenant, name_of
from netmodel.units import to_kbps
from ryu_apps.admission.amend import Amend, Refusal
from ryu_apps.admission.applying import Applied, Apply
from ryu_apps.admission.atomic import Atomic
from ryu_apps.admission.decisions import Answer, admission
from ryu_apps.admission.drafts import draft, timed
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.new_terms import amended
from ryu_apps.admission.offers import Question, declines, offers, with_offer
from ryu_apps.admission.slot import Decided, Slot
from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.core.gate import DryRun, Gate
from ryu_apps.core.loop import Semaphore, first
from ryu_apps.core.proposal import RELEASE, Stale, propose
from ryu_apps.core.records import Record, Rejected, visible
from ryu_apps.core.verify import verify_terms
from ryu_apps.core.view import View

log = logging.getLogger(__name__)

#: So many of a call's rejections say what would fit, since each takes several more searches.
_MOST_OFFERS = 32
_MOST_RELEASING = 100
#: How long a call waits for others to take up the room that it has freed, or to find new room
#: for what it has taken. So a client's next call meets the books as a simulation would have them.
_AFTER_FREEING_S, _AFTER_TAKING_S = 0.1, 2.0


class Admission:
    """Takes calls from clients. `catch_up` waits for recovery, for at most so many seconds."""

    def __init__(
        self, core: Core, intake: Intake, catch_up: Callable[[float], Awaitable[object]]
    ) -> None:
        self._core, self._intake, self._catch_up = core, intake, catch_up
        #: Each caller applies one file at a time, so that a comparison stays true.
        self._applying: dict[str | None, Semaphore] = defaultdict(lambda: Semaphore(1))
        #: Told of each call that may change something, as it is about to be decided.
        self.on_call: Callable[[Mapping[str, object]], object] | None = None

    def note_call(self, call: str, tenant: str | None, **terms: object) -> None:
        """Tell of a call, with those of its terms that are given."""
        if self.on_call:
            asked = {"kind": "asked", "call": call, "tenant": tenant, **terms}
            self.on_call({name: value for name, value in asked.items() if value})

    def _gate(self, dry_run: bool) -> Gate:
        return DryRun(self._core) if dry_run else self._core

    async def submit(
        self,
        requests: Sequence[Request],
        dry_run: bool = False,
        tenant: Tenant | None = None,
        jointly: bool = False,
        atomic: bool = False,
    ) -> Decided:
        """Decide requests as one time slot, and install those admitted.

        Bad input raises `InputError`, located by the request's index, before anything changes.
        """
        core, patience_s = self._core, 0 if dry_run else _AFTER_TAKING_S
        await core.settled
        if any(request.max_delay_ms is not None for request in requests):
            await core.topology.measure_new_links()
        async with self._intake.demands(requests, tenant) as demands:
            by_id = {demand.id: request for demand, request in zip(demands, requests, strict=True)}

            def drafted(view: View, demand: Demand) -> Record | Rejected:
                request = by_id[demand.id]
                return draft(view, request, timed(view, request, demand), core.loop.steady())

            gate, catch_up = self._gate(dry_run), partial(self._catch_up, patience_s)
            if self.on_call and not dry_run:
                self.note_call(
                    "submit", name_of(tenant), ids=list(by_id), requests=_plain(requests),
                    jointly=jointly, atomic=atomic,
                )  # fmt: skip
            if atomic:
                decided = await Atomic(gate, drafted).admit(demands)
            else:
                decided = await Slot(gate, demands, drafted, catch_up, jointly).decide()
            if decided.crowded_out:
                decided = await self._with_offers(decided)
            if not dry_run:
                await self._note(decided.answers)
        return decided

    async def apply(
        self, file: RequestFile, dry_run: bool = False, tenant: Tenant | None = None
    ) -> Applied:
        """Make a caller's requests match a file: all of it, or nothing."""
        core = self._core
        await core.settled
        if any(request.max_delay_ms is not None for request in file.requests):
            await core.topology.measure_new_links()
        async with self._applying[name_of(tenant)]:
            if self.on_call and not dry_run:
                terms = {"name": file.name, "requests": _plain(file.requests), "prune": file.prune}
                self.note_call("apply", name_of(tenant), **terms)
            applied = await Apply(core, self._gate(dry_run), self._intake, tenant).run(file)
        if not (dry_run or applied.failure):
            await self._catch_up(_AFTER_FREEING_S)
        return applied

    async def _with_offers(self, decided: Decided) -> Decided:
        core, demands = self._core, decided.crowded_out[:_MOST_OFFERS]
        answers = {answer.record.id: answer for answer in decided.answers}
        windows = {demand.id: demand.window for demand in demands}

        async def judge(demand: Demand) -> Reason | None:
            if demand.window != windows[demand.id]:  # quotas and packets differ then
                later = draft(core.view, answers[demand.id].record.request, demand, 0)
                if isinstance(later, Rejected):
                    return later.reason
                if refusal := verify_terms(core.view, admission(later)):
                    return refusal
            return await declines(core, demand)

        questions = [Question(d, d.kbps - 1, start=True, end=True, terms=True) for d in demands]
        found = await offers(core, questions, judge)
        for demand, offer in zip(demands, found, strict=True):
            if isinstance(rejected := answers[demand.id].record, Rejected):
                reason = with_offer(rejected.reason, demand, offer)
                answers[demand.id] = Answer(rejected.rejected(reason), offer=offer)
        return decided._replace(answers=list(answers.values()))

    async def _note(self, answers: list[Answer]) -> None:
        for answer in answers:
            if isinstance(answer.record, Rejected):
                await self._core.loop.pace()
                self._core.reject(answer.record)
                self._note_refusal(answer.record)
        if len(answers) == 1 and not answers[0].repeated:
            record = answers[0].record
            why = f": {record.reason.message}" if record.reason else ""
            log.info("%s is %s%s", record.id, record.state, why)

    def _note_refusal(self, rejected: Rejected) -> None:
        """A rejection has no event if its id is in force, since that history is another's."""
        if self.on_call and self._core.view.latest(rejected.id):
            line = {"kind": "refused", "request": rejected.id, "created_at": rejected.created_at}
            whose = {"tenant": rejected.tenant, "labels": rejected.request.labels}
            given = {name: value for name, value in whose.items() if value}
            self.on_call({**line, **given, "code": rejected.reason.code})

    async def amend(
        self,
        request_id: str,
        amendment: Amendment,
        dry_run: bool = False,
        tenant: Tenant | None = None,
    ) -> Answer | Refusal:
        """Change a request in force, or leave it as it was and say why.

        Raises `InputError` for a change that makes no sense.
        """
        core = self._core
        hosts = ((name, "destinations") for name in amendment.destinations or ())
        self._intake.permit(tenant, hosts, amendment.priority or 0)
        await core.settled
        if amendment.destinations and (standing := core.view.records.get(request_id)):
            staying = set(standing.request.destinations)
            await self._intake.locate(n for n in amendment.destinations if n not in staying)
        if amendment.max_delay_ms:
            await core.topology.measure_new_links()
        if not dry_run:
            self.note_call("amend", name_of(tenant), request=request_id, changes=amendment.changes)
        while True:
            await core.idle(request_id)
            entry = core.find(request_id)
            if not (isinstance(entry, Record) and visible(entry, name_of(tenant))):
                state = "rejected" if isinstance(entry, Rejected) else "released"
                name = entry.name if entry else request_id
                return Refusal(Reason("conflict", f"{name} is {state}, so it cannot change"))
            if isinstance(new := amended(core, self._intake, entry, amendment), Reason):
                return Refusal(new)
            outcome = await Amend(self._gate(dry_run), entry).to(new)
            if isinstance(outcome, Answer) and not dry_run:
                await self._catch_up(_AFTER_TAKING_S if outcome.displaced else _AFTER_FREEING_S)
            if isinstance(outcome, Answer) or not isinstance(outcome.reason, Stale):
                return outcome

    async def release(self, request_id: str, tenant: str | None = None) -> list[str]:
        """End a request, if it is in force. Returns the switches that could not be told."""
        missed = await self._release(request_id, tenant)
        await self._catch_up(_AFTER_FREEING_S)
        return sorted(set(missed))

    async def release_all(self, ids: Sequence[str], tenant: str | None = None) -> list[str]:
        """Like `release`, for many. They share commits and barriers."""
        loop, missed = self._core.loop, set[str]()
        for at in range(0, len(ids), _MOST_RELEASING):
            some = ids[at : at + _MOST_RELEASING]
            releases = [loop.spawn(self._release(request_id, tenant)) for request_id in some]
            for release in releases:
                await first(release)
            for release in releases:
                missed.update(release.result())
        await self._catch_up(_AFTER_FREEING_S)
        return sorted(missed)

    async def _release(self, request_id: str, tenant: str | None) -> list[str]:
        core = self._core
        await core.idle(request_id, interrupt=True)
        entry = core.find(request_id)
        if not (entry and visible(entry, tenant)):
            return []
        if not isinstance(entry, Record):
            if not isinstance(entry, Rejected):
                await core.make_end_final(request_id)
            return []
        self.note_call("release", tenant, request=request_id)
        change = core.submit(propose(RELEASE, entry, entry.released()))
        assert isinstance(change, Change), "no rule keeps an idle request from ending"
        await change
        return change.missed

    async def availability(
        self, request: Request, tenant: Tenant | None, rate_given: bool
    ) -> Offer:
        """The largest rate that fits in a request's window and, if asked, its earliest start."""
        view = self._core.view
        await self._core.settled
        async with self._intake.demands([request], tenant) as (demand,):
            demand = timed(view, request, demand)
        if view.out_of_reach(demand.hosts, None):
            return Offer(0, None)
        most_kbps = to_kbps(MAX_MBPS)
        if tenant and (left := view.left_kbps(tenant, demand.window)) is not None:
            most_kbps = min(most_kbps, left)
        (offer,) = await offers(self._core, [Question(demand, most_kbps, start=rate_given)])
        return offer


def _plain(requests: Sequence[Request]) -> list[dict[str, object]]:
    """Leaving out what is unset first saves comparing it with its default."""
    return [r.model_dump(mode="json", exclude_unset=True, exclude_defaults=True) for r in requests]
