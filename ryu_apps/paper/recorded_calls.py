"""The controller's own `Admission` on paper, for calls as clients have made them."""

import math
from collections import Counter
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from algorithms.batch import Plan
from algorithms.engine import Engine
from netmodel.amendment import Amendment
from netmodel.api import RequestFile
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Part
from netmodel.request import Request
from netmodel.tenants import Tenant, name_of
from ryu_apps.admission.drafts import timed
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.service import Admission
from ryu_apps.core.change import Change
from ryu_apps.core.known_network import GRACE_S
from ryu_apps.core.records import Record, Rejected
from ryu_apps.core.state import State
from ryu_apps.paper.edges import VirtualLoop
from ryu_apps.paper.recorded_network import RecordedNetwork
from ryu_apps.paper.run import PaperRun
from ryu_apps.paper.senders import Sent
from ryu_apps.recovery.homing import DEFAULT_REVERT_S

T = TypeVar("T")

#: While recovery waits for something, its time passes in steps of this length.
_STEP_S = 0.25


class RecordedCalls(PaperRun):
    """Its time of day is Unix time. A call that makes no sense raises `InputError`.

    In the results, the second request to have an id is called `id#2`, and so on.
    """

    def __init__(
        self,
        engine: Engine,
        network: RecordedNetwork,
        start: float,
        sending: bool,
        hold_down_s: float,
    ) -> None:
        self._state, self._network, self._ticking = State(engine, network), network, False
        self.now = start  # the loop reads it from the first
        super().__init__(self._state, network, VirtualLoop(lambda: self.now), sending, hold_down_s)
        self.now, core, self._may_fail = start, self._core, True
        self.history = core.history
        #: Each new request, as it was asked for; and the plans that solvers have made.
        self.demands: list[Demand] = []
        self.plans: list[Plan] = []
        #: The most that has been booked in each slot of the ledger.
        self.peak = engine.ledger.used
        self._intake = Intake(core.loop, core.view, core.ids, _all_are_found)
        self._admission = Admission(core, self._intake, lambda _: self._repairs.catch_up(math.inf))
        #: How often each id has been used again, and the name of its last admission.
        self._reuses: Counter[str] = Counter()
        self._names: dict[str, str] = {}
        self._sent_earlier: dict[str, Sent] = {}
        revert_s = engine.settings.revert_s
        self._revert_s = DEFAULT_REVERT_S if revert_s is None else revert_s
        self._look_at = start if self._revert_s < math.inf else math.inf
        self._changed_at, self._grace_ends_at = start, start
        network.listeners.append(self._on_network)

    # Calls

    def submit(
        self, requests: Sequence[Request], tenant: Tenant | None, jointly: bool, atomic: bool
    ) -> None:
        """Decide a request or a batch."""
        first = len(self.demands)
        decided = self._call(self._admission.submit(requests, False, tenant, jointly, atomic))
        self.plans += decided.plans
        places: dict[str, int] = {}
        for place, (record, *_) in enumerate(decided.answers):
            if isinstance(record, Rejected):
                self._note_rejection(record.id, record.request, record.tenant, record.reason)
                places[self.demands[-1].id] = place
            else:
                places[self._names[record.id]] = place
        self.demands[first:] = sorted(self.demands[first:], key=lambda d: places.get(d.id, 0))

    def apply(self, file: RequestFile, tenant: Tenant | None) -> None:
        """Make a caller's requests match a file. If that fails, its new requests are rejected."""
        applied = self._call(self._admission.apply(file, tenant=tenant))
        for request in applied.added:
            if applied.failure and request.id:
                reason = applied.refused.get(request.id, applied.failure)
                self._note_rejection(request.id, request, name_of(tenant), reason)

    def amend(self, request_id: str, amendment: Amendment, tenant: Tenant | None) -> None:
        """Change a request, if it may."""
        self._call(self._admission.amend(request_id, amendment, tenant=tenant))

    def release(self, ids: Sequence[str]) -> None:
        """End some requests at once."""
        self._call(self._admission.release_all(ids))

    def optimize(self) -> None:
        """Move every request that has a shorter route."""
        self._call(self._homing.optimize(dry_run=False))

    def set_drained(self, part: Part, drained: bool) -> None:
        """Drain a part, or open it again."""
        self._call(self._repairs.drain(part) if drained else self._core.set_closed(part, False))
        self._changed_at = self.now

    def set_tenants(self, tenants: Iterable[Tenant]) -> None:
        """Hold tenants to other limits from now on."""
        self._core.set_tenants(tenants)

    def id_of(self, name: str, tenant: str | None) -> str | None:
        """The id here of a tenant's request, or an operator's, if that is in force."""
        record = self._core.named(name, tenant)
        return record.id if record and record.tenant == tenant else None

    def links_of(self, request_id: str) -> list[tuple[str, str]]:
        """The links of a request, if it has any."""
        record = self._state.records.get(request_id)
        return list(record.placement.links) if record and record.placement else []

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        self._settle()
        self._ticking = True
        try:
            return self._loop.run(work)
        finally:
            self._ticking = False
            self._settle()

    # Time

    def _time(self) -> float:
        """Within a call no two readings are equal, since they say which request is older."""
        if self._ticking:
            self.now = math.nextafter(self.now, math.inf)
        return self.now

    def pass_time(self, until: float) -> None:
        """Do all that is due up to a time. Time never goes back."""
        self._settle()
        # Recovery times its pauses by the loop, which otherwise stands still between calls.
        while self.now < until and (self.now < self._grace_ends_at or not self._repairs.finished):
            step_s = min(_STEP_S, until - self.now)
            self._advance(min(self.now + _STEP_S, until))
            self._loop.run(self._sleep(step_s))
            self._settle()
        self._advance(until)

    def _advance(self, until: float) -> None:
        for _ in self.advance(max(until, self.now)):
            pass

    async def _sleep(self, seconds: float) -> None:
        await self._loop.sleep(seconds)

    def _at_rest(self) -> bool:
        """A call does not wait for recovery's pauses."""
        return self._clock.idle and self._repairs.idle and not self._core.changes

    def _on_network(self) -> None:
        self._changed_at, self._grace_ends_at = self.now, self.now + GRACE_S + 2 * _STEP_S

    def _next_look_at(self) -> float:
        """Long after the last change, a look for shorter routes would find nothing new."""
        at = super()._next_look_at()
        return at if at <= self._changed_at + self._revert_s + 3 * self._homing.gap_s else math.inf

    # Results

    @property
    def sent(self) -> Mapping[str, Sent]:
        """What each request has sent, if any borrows."""
        latest = {self._names[request_id]: sent for request_id, sent in super().sent.items()}
        return self._sent_earlier | latest

    def _add_demand(self, demand: Demand) -> str:
        name = demand.id
        while name in self.outcomes:
            self._reuses[demand.id] += 1
            name = f"{demand.id}#{self._reuses[demand.id] + 1}"
        self.demands.append(demand if name == demand.id else replace(demand, id=name))
        return name

    def _note_rejection(
        self, request_id: str, request: Request, tenant: str | None, reason: Reason
    ) -> None:
        demand = timed(self._core.view, request, self._intake.resolve(request_id, request, tenant))
        self.outcomes[self._add_demand(demand)] = reason

    def _note(self, change: Change, failure: Reason | None) -> None:
        self._changed_at = self.now
        if not failure:
            super()._note(change, failure)

    def _settle(self) -> None:
        super()._settle()
        used = self._core.ledger.used
        if len(used) > len(self.peak):
            self.peak = np.pad(self.peak, (0, len(used) - len(self.peak)))
        np.maximum(self.peak, used, out=self.peak)

    def _name(self, request_id: str) -> str:
        return self._names[request_id]

    def _note_admission(self, record: Record) -> None:
        if self._traffic and record.id in self._traffic.senders.sent:
            self._sent_earlier[self._names[record.id]] = self._traffic.senders.sent.pop(record.id)
        self._names[record.id] = self._add_demand(record.demand)


async def _all_are_found(names: Iterable[str]) -> None:
    pass
