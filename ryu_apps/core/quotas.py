"""What each tenant has in force, against what it may have."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

from algorithms.timeline import Steps, Timeline, steps_of
from netmodel.decision import Reason
from netmodel.tenants import Tenant
from netmodel.units import to_kbps, to_mbps
from netmodel.window import Window, spell_time
from ryu_apps.core.records import Record

#: How much of the controller's memory the terms of one tenant's requests in force may take.
MOST_BYTES = 256_000_000
_DAY_S = 86_400


class _Use(NamedTuple):
    """What counts at each instant."""

    kbps: int
    requests: int
    mhz: int


class _Kept(NamedTuple):
    """What counts whatever the windows are."""

    scheduled: int = 0
    size: int = 0


class _Account:
    def __init__(self, tenant: Tenant) -> None:
        self.tenant, self.timeline = tenant, Timeline(len(_Use._fields))
        self.kept: dict[str, _Kept] = {}
        self.total = _Kept()

    def copy(self) -> "_Account":
        twin = copy.copy(self)
        twin.timeline, twin.kept = self.timeline.copy(), dict(self.kept)
        return twin

    def use(self, window: Window, besides: str | None = None) -> _Use:
        undo = self.timeline.put({besides: None})
        peaks = _Use(*self.timeline.peaks(window).tolist())
        self.timeline.put(undo)
        return peaks


class Quotas:
    """A request counts for all of its window, even while degraded, and in both directions."""

    def __init__(self, tenants: Iterable[Tenant] = ()) -> None:
        self._accounts: dict[str | None, _Account] = {t.name: _Account(t) for t in tenants}

    @property
    def tenants(self) -> list[str]:
        """The name of each tenant."""
        return [account.tenant.name for account in self._accounts.values()]

    def limits_of(self, tenant: str | None) -> Tenant | None:
        """A tenant with its limits, if it is listed."""
        account = self._accounts.get(tenant)
        return account.tenant if account else None

    def copy(self) -> "Quotas":
        """An independent copy."""
        twin = Quotas()
        twin._accounts = {name: account.copy() for name, account in self._accounts.items()}
        return twin

    def hold(self, request_id: str, tenant: str | None, *versions: Record) -> None:
        """Count one request as the most that any version of it asks for. With none, it is gone."""
        if (account := self._accounts.get(tenant)) is None:
            return
        account.timeline.put({request_id: _steps(versions)})
        was, now = account.kept.pop(request_id, _Kept()), _Kept()
        if versions:
            now = _Kept(any(v.scheduled for v in versions), max(v.size for v in versions))
            account.kept[request_id] = now
        account.total = _Kept(*(t - a + b for t, a, b in zip(account.total, was, now, strict=True)))

    def left_kbps(self, tenant: Tenant, window: Window, now: float) -> int | None:
        """The largest rate that one more request may have within a window; None for any."""
        if (account := self._accounts.get(tenant.name)) is None:  # a reload has just removed it
            return 0
        use = account.use(window)
        if tenant.max_requests is not None and use.requests >= tenant.max_requests:
            return 0
        if _too_far_ahead(account, window, now):
            return 0
        return self.most_kbps(tenant.name, window)

    def limits_rate(self, tenant: str) -> bool:
        """Whether a tenant has a `max_mbps`."""
        return tenant in self._accounts and self._accounts[tenant].tenant.max_mbps is not None

    def most_kbps(self, tenant: str, window: Window, besides: str | None = None) -> int | None:
        """What a tenant's other requests leave of its rate within a window; None for any."""
        account = self._accounts.get(tenant)
        if account is None or account.tenant.max_mbps is None:
            return None
        return max(0, to_kbps(account.tenant.max_mbps) - account.use(window, besides).kbps)

    def refusal(self, old: Record | None, new: Record, now: float) -> Reason | None:
        """Why a request may not become this. What is beyond a quota already may stay, or shrink."""
        if (account := self._accounts.get(new.tenant)) is None:
            return None
        why = _too_much(account, new) or _too_large(account, new)
        if not (old and old.window.start >= new.window.start):
            why = _too_far_ahead(account, new.window, now) or why
        return Reason("quota", f"tenant {new.tenant} may {why}") if why else None


def _too_far_ahead(account: _Account, window: Window, now: float) -> str | None:
    tenant = account.tenant
    if window.start > now + tenant.max_days_ahead * _DAY_S:
        latest = spell_time(round(now + tenant.max_days_ahead * _DAY_S))
        return f"book {tenant.max_days_ahead:.10g} days ahead, so it must start by {latest}"
    if window.ahead and account.total.scheduled >= tenant.max_scheduled:
        return f"have {tenant.max_scheduled} requests scheduled, and has {account.total.scheduled}"
    return None


def _too_large(account: _Account, new: Record) -> str | None:
    more = new.size - account.kept.get(new.id, _Kept()).size
    if more > 0 and account.total.size + more > MOST_BYTES:
        return f"have requests that take {MOST_BYTES // 10**6} MB of memory, and has that many"
    return None


def _too_much(account: _Account, new: Record) -> str | None:
    tenant, own, before = account.tenant, use_of(new), account.use(new.window)
    others = account.use(new.window, besides=new.id) if new.id in account.kept else before
    most_kbps = None if tenant.max_mbps is None else to_kbps(tenant.max_mbps)
    limits = most_kbps, tenant.max_requests, tenant.max_mhz
    too_fast, too_many, too_heavy = (
        limit is not None and theirs + its > max(limit, was)
        for limit, theirs, its, was in zip(limits, others, own, before, strict=True)
    )
    if too_many:
        return f"have {tenant.max_requests} requests at once, and has {others.requests}"
    if too_fast:
        return (
            f"have {tenant.max_mbps:.10g} Mbit/s at once; its other requests have "
            f"{to_mbps(others.kbps):.10g}, and this one needs {to_mbps(own.kbps):.10g}"
        )
    if too_heavy:
        return (
            f"have {tenant.max_mhz} MHz at once; its other requests have {others.mhz}, and this "
            f"one needs {own.mhz}"
        )
    return None


def use_of(record: Record) -> _Use:
    """Each function counts in full, even if it is shared, and once for each replica.

    A transfer counts at its highest rate throughout.
    """
    demand, placement = record.demand, record.placement
    replicas = max(demand.replicas or 1, len(placement.routes) if placement else 1)
    phases = placement.route.phases if placement else ()
    kbps = max((phase.kbps for phase in phases), default=demand.kbps)
    return _Use(kbps + demand.reverse_kbps, 1, demand.mhz * replicas)


def _steps(versions: Iterable[Record]) -> Steps:
    return steps_of({}, ((record.window, dict(enumerate(use_of(record)))) for record in versions))
