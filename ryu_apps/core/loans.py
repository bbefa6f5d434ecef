"""What borrowers may send beyond their bookings. It is neither booked nor stored."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from algorithms.books import Books
from netmodel.placement import Instance, Leg, Resource
from netmodel.queues import Queue
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.records import Record

#: This share of a link is never lent, since meters do not count Ethernet's framing.
UNLENT = 0.02

#: What a loan can run out of: a ledger's slot, an instance's rate, or a tenant's quota by name.
Limit = int | Instance | str


class Draw(NamedTuple):
    """What each kbit/s at a request's meter takes.

    A `queued` link serves all others before borrowers, so what they leave unused can be lent. Of a
    `firm` limit, only what nobody has booked can.
    """

    queued: dict[int, float]
    firm: dict[Limit, float]
    #: The queued links of its backup, which it has booked and does not use.
    standby: dict[int, float]


def draw_of(ledger: Books, network: KnownNetwork, record: Record, reverse: bool) -> Draw:
    """What one direction of an active request draws from links and instances."""
    assert record.installed
    draw, factors = Draw({}, {}, {}), [1.0]
    for function in record.demand.chain:
        factors.append(factors[-1] * function.traffic_ratio)
    for leg in record.installed.route.legs:
        if leg.reverse != reverse:
            continue
        factor = 1.0 if reverse else factors[leg.stage]
        for resource, switch, in_use in _passed(leg):
            if (slot := ledger.slots.get(resource)) is None:
                continue
            if not _is_queued(network, switch):
                draw.firm[slot] = draw.firm.get(slot, 0) + factor
            else:
                links = draw.queued if in_use else draw.standby
                links[slot] = links.get(slot, 0) + factor
        if isinstance(target := leg.targets[0], Instance) and target.max_kbps:
            draw.firm[target] = draw.firm.get(target, 0) + factor
    return draw


def _passed(leg: Leg) -> Iterator[tuple[Resource, str | None, bool]]:
    """Each link of a leg, the switch that sends on it, and whether it is no mere backup."""
    if not isinstance(leg.origin, Instance):
        yield ("uplink", leg.origin.name), None, True
    for arc in leg.links:
        yield ("link", *arc), arc[0], True
    for arc in leg.crankback + leg.backup:
        yield ("link", *arc), arc[0], False
    for target in leg.targets:
        if not isinstance(target, Instance):
            yield ("downlink", target.name), target.switch, True


def _is_queued(network: KnownNetwork, switch: str | None) -> bool:
    """Queues do not order the two directions of a link against each other."""
    if switch is None or network.declared.duplex == "shared":
        return False
    return network.has_queue(switch, Queue.BORROWING)


class Loan(NamedTuple):
    """A meter that is set above its request's rate, or may be."""

    #: The rate that the meter is to have, and the most that its switch may still have for it.
    kbps: int
    at_most_kbps: int
    floor_kbps: int
    firm: Mapping[Limit, float]

    @property
    def lent_kbps(self) -> int:
        """The most that may be passing beyond the booking."""
        return max(0, self.at_most_kbps - self.floor_kbps)


class Loans:
    """Each request's loan, and the sum of those on each firm limit."""

    def __init__(self) -> None:
        self.by_request: dict[str, Loan] = {}
        self.users: dict[Limit, dict[str, None]] = {}
        self._lent: dict[Limit, float] = defaultdict(float)

    def allowed_kbps(self, record: Record) -> int:
        """The rate of an active request's meter."""
        loan = self.by_request.get(record.id)
        return max(record.floor_kbps, loan.kbps if loan else 0)

    def lent_kbps(self, limit: Limit) -> float:
        """What is lent of a firm limit."""
        return self._lent.get(limit, 0)

    def put(self, request_id: str, loan: Loan | None) -> None:
        """Replace a request's loan. One that lends nothing is forgotten."""
        if old := self.by_request.pop(request_id, None):
            for limit, factor in old.firm.items():
                self._lent[limit] -= old.lent_kbps * factor
                del self.users[limit][request_id]
                if not self.users[limit]:
                    del self.users[limit], self._lent[limit]
        if loan and loan.lent_kbps:
            self.by_request[request_id] = loan
            for limit, factor in loan.firm.items():
                self._lent[limit] += loan.lent_kbps * factor
                self.users.setdefault(limit, {})[request_id] = None
