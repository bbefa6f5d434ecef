"""A request with its names resolved and its amounts in the ledger's units."""

from collections.abc import Callable
from dataclasses import dataclass

from netmodel.errors import InputError
from netmodel.placement import Endpoint
from netmodel.request import Arrival, Request
from netmodel.units import to_kbps, to_us


@dataclass(frozen=True, slots=True)
class Demand:
    """What a policy is asked to place."""

    id: str
    source: Endpoint
    targets: tuple[Endpoint, ...]
    kbps: int
    reverse_kbps: int = 0
    max_delay_us: int | None = None
    payment: float = 1.0
    #: When it arrives in a simulation, and how long it stays. Online policies look at neither.
    slot: int = 0
    slots: int | None = None


def resolve(request_id: str, request: Request, locate: Callable[[str], Endpoint]) -> Demand:
    """Turn a request into a demand. `locate` raises `LookupError` for a name it does not know."""

    def endpoint(name: str, *location: str | int) -> Endpoint:
        try:
            return locate(name)
        except LookupError as error:
            raise InputError.at(location, error.args[0]) from None

    source = endpoint(request.source, "source")
    targets: dict[Endpoint, None] = {}
    for i, name in enumerate(request.destinations):
        target = endpoint(name, "destinations", i)
        if target == source or target in targets:
            role = "the source" if target == source else "listed twice"
            raise InputError.at(("destinations", i), f"{name} is {target.name}, which is {role}")
        targets[target] = None
    return Demand(
        request_id,
        source,
        tuple(targets),
        to_kbps(request.mbps),
        to_kbps(request.reverse_mbps or 0),
        to_us(request.max_delay_ms) if request.max_delay_ms else None,
        request.payment,
        *((request.slot, request.slots) if isinstance(request, Arrival) else ()),
    )
