"""What each tenant has in force at each instant, against what it may have."""

from collections.abc import Iterable

from algorithms.timeline import Steps, Timeline, steps_of
from netmodel.decision import Reason
from netmodel.tenants import Tenant
from netmodel.units import to_kbps, to_mbps
from netmodel.window import Window
from ryu_apps.core.records import Record

_KBPS, _REQUESTS = range(2)


class Quotas:
    """A request counts for all of its window, even while degraded, and in both directions."""

    def __init__(self, tenants: Iterable[Tenant] = ()) -> None:
        self._tenants = {tenant.name: tenant for tenant in tenants}
        self._timelines = {name: Timeline(2) for name in self._tenants}

    def hold(self, *versions: Record) -> None:
        """Count one request as the most that any version of it asks for."""
        if timeline := self._timelines.get(versions[0].tenant or ""):
            timeline.put({versions[0].id: _steps(versions)})

    def used(self, tenant: str, window: Window) -> tuple[int, int]:
        """The most kbit/s, and the most requests, that a tenant has at once within a window."""
        kbps, requests = self._timelines[tenant].peaks(window).tolist()
        return kbps, requests

    def left_kbps(self, tenant: Tenant, window: Window) -> int | None:
        """The largest rate that one more request may have within a window; None for any."""
        kbps, requests = self.used(tenant.name, window)
        if tenant.max_requests is not None and requests >= tenant.max_requests:
            return 0
        return None if tenant.max_mbps is None else max(0, to_kbps(tenant.max_mbps) - kbps)

    def refusal(self, record: Record) -> Reason | None:
        """Why a request may not become this. What is beyond a quota already may stay, or shrink."""
        if (tenant := self._tenants.get(record.tenant or "")) is None or record.demand is None:
            return None
        timeline, window = self._timelines[tenant.name], record.window
        before = self.used(tenant.name, window)
        undo = timeline.put({record.id: _steps([record])})
        kbps, requests = self.used(tenant.name, window)
        timeline.put(undo)
        whose = f"tenant {tenant.name} may have"
        if tenant.max_requests is not None and requests > max(tenant.max_requests, before[1]):
            return Reason(
                "quota", f"{whose} {tenant.max_requests} requests at once, and has {requests - 1}"
            )
        if tenant.max_mbps is not None and kbps > max(to_kbps(tenant.max_mbps), before[0]):
            own = record.demand.kbps + record.demand.reverse_kbps
            return Reason(
                "quota",
                f"{whose} {tenant.max_mbps:.10g} Mbit/s at once; its other requests have "
                f"{to_mbps(kbps - own):.10g}, and this one needs {to_mbps(own):.10g}",
            )
        return None


def _steps(versions: Iterable[Record]) -> Steps:
    spans = (
        (record.window, {_KBPS: record.demand.kbps + record.demand.reverse_kbps, _REQUESTS: 1})
        for record in versions
        if record.demand
    )
    return steps_of({}, spans)
