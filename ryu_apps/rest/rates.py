"""Holds each tenant to its `max_calls_per_s`."""

from collections.abc import Callable
from math import ceil

from netmodel.tenants import Tenant
from ryu_apps.rest.errors import HttpError

#: A tiny rate would otherwise give a wait too long to write down.
_MOST_RETRY_S = 86_400


class CallRates:
    """A token bucket for each tenant, which holds a second's worth of calls, and at least one."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        #: By tenant: the calls that it had left, and when.
        self._buckets: dict[str, tuple[float, float]] = {}

    def count(self, tenant: Tenant) -> HttpError | None:
        """Count a call, or give the error that refuses it. A refused one does not count."""
        now, rate = self._clock(), tenant.max_calls_per_s
        burst = max(1.0, rate)
        left, then = self._buckets.get(tenant.name, (burst, now))
        left = min(burst, left + (now - then) * rate)
        if left >= 1:
            self._buckets[tenant.name] = left - 1, now
            return None
        wait_s = ceil(min((1 - left) / rate, _MOST_RETRY_S))
        message = (
            f"tenant {tenant.name} is over its max_calls_per_s of {rate:g}; "
            f"call again in {wait_s} s"
        )
        return HttpError(429, message, None, **{"Retry-After": str(wait_s)})
