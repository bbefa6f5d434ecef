"""The record of a simulated demand."""

from functools import lru_cache

from flowrules.circuit import NO_PACKETS
from netmodel.demand import Demand
from netmodel.request import Request
from netmodel.units import to_ms
from netmodel.window import ALWAYS
from ryu_apps.admission.drafts import UNDECIDED
from ryu_apps.core.records import Record


def paper_record(demand: Demand, created_at: float) -> Record:
    """A record that is still to be placed. It ends with its demand's window."""
    chain = tuple(function.name for function in demand.chain)
    request = _request(demand.priority, chain, demand.max_delay_us if demand.strict else None)
    expires_at = demand.window.end if demand.window.end < ALWAYS.end else None
    return Record(demand.id, request, created_at, None, NO_PACKETS, demand, UNDECIDED, expires_at)


@lru_cache(maxsize=1024)
def _request(priority: int, chain: tuple[str, ...], strict_us: int | None) -> Request:
    """The terms that the core reads from a request, and not from its demand."""
    bound_ms = to_ms(strict_us) if strict_us else None
    return Request.model_construct(
        source="", destinations=(), mbps=0, priority=priority, chain=chain, max_delay_ms=bound_ms
    )
