"""The record of a simulated demand."""

from functools import lru_cache

from flowrules.circuit import NO_PACKETS
from netmodel.demand import Demand
from netmodel.request import Request
from netmodel.window import ALWAYS
from ryu_apps.admission.drafts import UNDECIDED
from ryu_apps.core.records import Record


def paper_record(demand: Demand, created_at: float) -> Record:
    """A record that is still to be placed. It ends with its demand's window."""
    request = _request(demand.priority, tuple(function.name for function in demand.chain))
    expires_at = demand.window.end if demand.window.end < ALWAYS.end else None
    return Record(demand.id, request, created_at, None, NO_PACKETS, demand, UNDECIDED, expires_at)


@lru_cache(maxsize=1024)
def _request(priority: int, chain: tuple[str, ...]) -> Request:
    """The terms that the core reads from a request, and not from its demand."""
    return Request.model_construct(
        source="", destinations=(), mbps=0, priority=priority, chain=chain
    )
