"""Admission, amendment and release, as clients ask for them."""

import logging
from collections.abc import Sequence

from algorithms.availability import Offer
from netmodel.amendment import Amendment
from netmodel.decision import Reason
from netmodel.fields import MAX_MBPS
from netmodel.request import Request
from netmodel.tenants import Tenant, name_of
from netmodel.units import to_kbps
from ryu_apps.admission.amend import Refusal, amend
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.offers import offers
from ryu_apps.admission.schedule import Schedule
from ryu_apps.admission.slot import Answer, Decided, Slot
from ryu_apps.core.change import INTERRUPTED
from ryu_apps.core.records import visible

log = logging.getLogger(__name__)


class Admission:
    """Takes requests from clients, and ends them when asked or when their time is up."""

    def __init__(self, intake: Intake) -> None:
        self.intake, self.core = intake, intake.core
        Schedule(intake)

    async def submit(
        self, requests: Sequence[Request], dry_run: bool = False, tenant: Tenant | None = None
    ) -> Decided:
        """Decide requests as one time slot, and install those admitted.

        Bad input raises `InputError`, located by the request's index, before anything changes.
        """
        await self.core.settled
        demands = await self.intake.demands(requests, tenant)
        decided = await Slot(self.intake, requests, demands, dry_run, name_of(tenant)).decide()
        if len(requests) == 1 and not (dry_run or decided.answers[0].repeated):
            record = decided.answers[0].record
            why = f": {record.reason.message}" if record.reason else ""
            log.info("%s is %s%s", record.id, record.state, why)
        return decided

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
        core = self.core
        hosts = ((name, "destinations") for name in amendment.destinations or ())
        self.intake.permit(tenant, hosts, amendment.priority or 0)
        await core.settled
        if amendment.destinations and (standing := core.registry.admitted.get(request_id)):
            staying = set(standing.request.destinations)
            await self.intake.locate(n for n in amendment.destinations if n not in staying)
        while True:
            await core.idle(request_id)
            record = core.registry.get(request_id)
            if not (record and record.circuit and visible(record, name_of(tenant))):
                state = "rejected" if record and record.state == "rejected" else "released"
                name = record.name if record else request_id
                return Refusal(Reason("conflict", f"{name} is {state}, so it cannot change"))
            outcome = await amend(self.intake, record, amendment, dry_run)
            if isinstance(outcome, Answer) or outcome.reason != INTERRUPTED:
                return outcome

    async def release(self, request_id: str, tenant: str | None = None) -> list[str]:
        """End a request, if it is in force. Returns the switches that could not be told."""
        await self.core.idle(request_id, interrupt=True)
        record = self.core.registry.get(request_id) or self.core.registry.expired.get(request_id)
        if not (record and visible(record, tenant)):
            return []
        if record.circuit is None:
            if stored := self.core.forget_expiry(request_id):
                await stored
            return []
        await (change := self.core.begin("release", [record.released()]))
        return sorted(set(change.missed))

    async def availability(
        self, request: Request, tenant: Tenant | None, rate_given: bool
    ) -> Offer:
        """The largest rate that fits in a request's window and, if asked, its earliest start."""
        core, intake = self.core, self.intake
        await core.settled
        (demand,) = await intake.demands([request], tenant)
        if intake.out_of_reach(demand := intake.timed(request, demand)):
            return Offer(0, None)
        ceiling = to_kbps(MAX_MBPS)
        if tenant and (left := core.quotas.left_kbps(tenant, demand.window)) is not None:
            ceiling = min(ceiling, left)
        (offer,) = await offers(core, [(demand, ceiling, rate_given)])
        return offer
