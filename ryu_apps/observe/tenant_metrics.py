"""The metrics that say whose request it is. The operators' own requests have the tenant ""."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import get_args

from netmodel.decision import FAULT_CODES, Code, FaultCode
from netmodel.units import to_mbps
from ryu_apps.core.channel import Counters
from ryu_apps.core.core import Core
from ryu_apps.core.quotas import use_of
from ryu_apps.core.records import Entry, Record, visible
from ryu_apps.observe.exposition import Family

#: A family that names requests has at most so many series of each tenant: those of its oldest
#: requests. The cap is each tenant's own, so that none can push out another's.
MOST_NAMED = 100

#: Known kinds start at zero, since a rate misses the first step of a series that is new.
_DECISIONS = (("active", ""), ("scheduled", ""), *(("rejected", code) for code in get_args(Code)))
_IN_FORCE = "active", "degraded", "scheduled"
#: The meaning and the labels of each family.
_FAMILIES = {
    "tenant_requests": ("A tenant's requests in force.", "tenant state"),
    "tenant_requests_at_risk": ("Its requests that may not start, or end in time.", "tenant"),
    "tenant_faults": ("Its active requests that have a fault.", "tenant code"),
    "tenant_booked_mbps": ("The rate that counts against its quota now.", "tenant"),
    "tenant_booked_mhz": ("The MHz that count against its quota now.", "tenant"),
    "tenant_quota_mbps": ("Its max_mbps, if it has one.", "tenant"),
    "tenant_quota_mhz": ("Its max_mhz, if it has one.", "tenant"),
    "tenant_quota_requests": ("Its max_requests, if it has one.", "tenant"),
    "tenant_decisions_total": ("Its requests decided.", "tenant state reason"),
    "tenant_carried_bytes_total": ("Its traffic that meters have passed.", "tenant"),
    "tenant_dropped_bytes_total": ("Its traffic dropped for exceeding its rate.", "tenant"),
    "request_degraded": (f"A degraded request; up to {MOST_NAMED} a tenant.", "tenant id code"),
    "request_at_risk": (f"A request at risk; up to {MOST_NAMED} a tenant.", "tenant id code"),
    "request_fault": (f"A request's fault; up to {MOST_NAMED} a tenant.", "tenant id code"),
}

#: A family's name, the values of its labels after the tenant, and the sample.
_Series = tuple[str, tuple[str, ...], float]


class _Tally:
    """What one tenant has in force."""

    def __init__(self) -> None:
        self.states = dict.fromkeys(_IN_FORCE, 0)
        self.faults = dict.fromkeys(FAULT_CODES, 0)
        self.at_risk = self.kbps = self.mhz = 0
        #: For each family that names requests, their ids and codes.
        self.named: dict[str, list[tuple[str, str]]] = defaultdict(list)

    def add(self, record: Record, faults: Iterable[FaultCode], caller: str | None) -> None:
        state = record.state
        self.states[state] += 1
        if state != "scheduled":
            use = use_of(record)
            self.kbps += use.kbps
            self.mhz += use.mhz
        if state == "degraded" and record.reason:
            self._name("request_degraded", record.id_for(caller), record.reason.code)
        if risk := record.risk:
            self.at_risk += 1
            self._name("request_at_risk", record.id_for(caller), risk.code)
        for code in faults:
            self.faults[code] += 1
            self._name("request_fault", record.id_for(caller), code)

    def _name(self, family: str, request_id: str, code: str) -> None:
        if len(self.named[family]) < MOST_NAMED:
            self.named[family].append((request_id, code))

    def series(self) -> Iterator[_Series]:
        for state, count in self.states.items():
            yield "tenant_requests", (state,), count
        for code, count in self.faults.items():
            yield "tenant_faults", (code,), count
        yield "tenant_requests_at_risk", (), self.at_risk
        yield "tenant_booked_mbps", (), to_mbps(self.kbps)
        yield "tenant_booked_mhz", (), self.mhz
        for family, requests in self.named.items():
            for labels in requests:
                yield family, labels, 1


class TenantMetrics:
    """Counts decisions and bytes as they come, and tallies the requests at each scrape.

    A tenant has series for as long as it is listed, or has a request in force.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self._decisions: dict[str | None, Counter[tuple[str, ...]]] = defaultdict(Counter)
        self._all_decisions: Counter[tuple[str, ...]] = Counter()
        self._carried_bytes: Counter[str | None] = Counter()
        self._dropped_bytes: Counter[str | None] = Counter()
        core.usage.listeners.append(self._count_bytes)

    def decided(self, entries: Sequence[Entry]) -> None:
        """Count the decisions of one call, which are all one tenant's."""
        decisions = [(entry.state, entry.reason.code if entry.reason else "") for entry in entries]
        self._decisions[entries[0].tenant].update(decisions)
        self._all_decisions.update(decisions)

    def decisions(self, caller: str | None) -> dict[tuple[str, ...], int]:
        """A tenant's decisions by state and reason, or for an operator everyone's."""
        return _from_zero(self._decisions[caller] if caller else self._all_decisions)

    def _count_bytes(self, request_id: str, _reverse: bool, new: Counters) -> None:
        if new.bytes or new.dropped_bytes:
            tenant = self._core.history.stories[request_id].tenant
            # A switch may count drops ahead of bytes, and Prometheus takes any fall for a restart.
            self._carried_bytes[tenant] += max(0, new.bytes - new.dropped_bytes)
            self._dropped_bytes[tenant] += new.dropped_bytes

    async def families(self, caller: str | None) -> list[Family]:
        """The series of one tenant, or for an operator those of all."""
        samples: dict[str, dict[tuple[str, ...], float]] = {name: {} for name in _FAMILIES}
        tallies = await self._tallies(caller)
        async for tenant, tally in self._core.loop.paced(tallies.items()):
            for name, labels, sample in (*tally.series(), *self._series(tenant)):
                samples[name][tenant or "", *labels] = sample
        return [Family(name, *_FAMILIES[name], samples[name]) for name in _FAMILIES]

    async def _tallies(self, caller: str | None) -> dict[str | None, _Tally]:
        core = self._core
        listed = [caller] if caller else [None, *core.view.tenants]
        tallies: dict[str | None, _Tally] = defaultdict(_Tally)
        async for tenant in core.loop.paced(listed):
            tallies[tenant] = _Tally()
        async for record in core.loop.paced(list(core.view.records.values())):
            if visible(record, caller):
                tallies[record.tenant].add(record, core.faults.of(record.id), caller)
        return tallies

    def _series(self, tenant: str | None) -> Iterator[_Series]:
        for labels, count in _from_zero(self._decisions[tenant]).items():
            yield "tenant_decisions_total", labels, count
        yield "tenant_carried_bytes_total", (), self._carried_bytes[tenant]
        yield "tenant_dropped_bytes_total", (), self._dropped_bytes[tenant]
        limits = self._core.view.limits_of(tenant)
        if limits is None:
            return
        quotas = {"mbps": limits.max_mbps, "mhz": limits.max_mhz, "requests": limits.max_requests}
        for unit, quota in quotas.items():
            if quota is not None:
                yield f"tenant_quota_{unit}", (), quota


def _from_zero(decisions: Mapping[tuple[str, ...], int]) -> dict[tuple[str, ...], int]:
    return {**dict.fromkeys(_DECISIONS, 0), **decisions}
