"""Makes room for a request by giving transfers other rates."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from algorithms.moving import Place
from algorithms.preemption import place_one
from algorithms.retiming import retime, ways_in
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import Oust, Proposal, Stale
from ryu_apps.core.records import Record
from ryu_apps.core.state import Pending
from ryu_apps.core.view import View
from ryu_apps.planning.preempt import Proposer

#: A search is repeated when another change outdates it.
_MOST_SEARCHES = 4
#: What the first search is taken to last. Each that follows allows for longer.
_DELAY_S = 0.1
#: So many of the transfers on a request's possible routes are looked at.
_MOST_NEARBY = 256


def may_retime(view: View, reason: Reason) -> bool:
    """Whether a request might have had room if transfers had other rates."""
    return bool(view.transfers) and reason.code in ("bandwidth", "delay")


class Nearby(NamedTuple):
    """Where room might be made for a request; and the transfers there, with what each has left."""

    ways: list[Placement]
    records: dict[str, Record]
    transfers: dict[str, Demand]


class Retime:
    """The request and the transfers change as one, so no transfer is ever left short."""

    def __init__(self, gate: Gate, demand: Demand, place: Place | None = None) -> None:
        self._gate, self._demand = gate, demand
        self._plain: Place = partial(place_one, settings=gate.view.settings)
        self._place = place or self._plain

    async def run(self, proposer: Proposer) -> Proposal | Reason | None:
        """The proposal that has landed, or why it has not; None if there is no room."""
        gate, demand = self._gate, self._demand
        for search_number in range(_MOST_SEARCHES):
            ways, records, transfers = await self.nearby()
            if not transfers:
                return None
            router = gate.view.router(demand)
            router = router._replace(weights=router.weights.copy())
            search = partial(
                retime,
                demand=_ending_later(demand, _DELAY_S * 4**search_number),
                transfers=transfers,
                router=router,
                place=self._place,
                ways=ways,
            )
            found = await gate.explore(search, [demand.id, *demand.apart_from, *transfers])
            if found is None or (proposal := await proposer(found.placement)) is None:
                return None
            retimed = [
                Oust(records[r], replace(records[r], demand=transfers[r]).placed(placement))
                for r, placement in found.retimed.items()
            ]
            proposal = proposal._replace(retimed=retimed, chosen=False)
            landing = gate.submit(proposal)
            failure = landing if isinstance(landing, Reason) else await landing
            if failure is None:
                return proposal
            if failure.code == "policy" or not (failure is landing or isinstance(failure, Stale)):
                return failure
        return None

    async def nearby(self) -> Nearby:
        """The transfers that could be retimed, once they are at rest."""
        gate, demand = self._gate, self._demand
        ledger = gate.view.ledger
        ways = list(ways_in(ledger, demand, self._plain))
        links = {slot for way in ways for slot in ledger.packed(way) if not ledger.is_table[slot]}
        ids = [
            *gate.view.transfers,
            *(r for r, p in gate.view.pending.items() if _is_new_transfer(p)),
        ]
        records: dict[str, Record] = {}
        async for request_id in gate.loop.paced(ids):
            held = gate.view.ledger.booking(request_id)
            if request_id == demand.id or not held or links.isdisjoint(ledger.packed(held)):
                continue
            await gate.idle(request_id)
            record = gate.view.records.get(request_id)
            if record and _is_on_course(record):
                records[request_id] = record
            if len(records) == _MOST_NEARBY:
                break
        return Nearby(ways, records, _sharing_quotas(gate.view, records))


def _ending_later(demand: Demand, seconds: float) -> Demand:
    """A duration counts from the admission, so its end moves on while the search runs."""
    if demand.transfer or demand.window.ahead:
        return demand
    return demand.during(demand.window._replace(end=demand.window.end + seconds))


def _is_new_transfer(part: Pending) -> bool:
    return part.old is None and isinstance(part.new, Record) and bool(part.new.demand.transfer)


def _is_on_course(record: Record) -> bool:
    transfer = record.demand.transfer
    return bool(record.placement and transfer and not (record.troubled or transfer.at_risk))


def _sharing_quotas(view: View, records: dict[str, Record]) -> dict[str, Demand]:
    """Each may have only a share of what its tenant has left, since all may grow at once."""
    sharers, demands = Counter(record.tenant for record in records.values()), {}
    for request_id, record in records.items():
        demand = view.remaining(record)
        assert demand.transfer and record.placement
        if (most_kbps := demand.transfer.most_kbps) is not None:
            own_kbps = max(phase.kbps for phase in record.placement.route.phases)
            most_kbps = own_kbps + max(0, most_kbps - own_kbps) // (sharers[record.tenant] + 1)
            demand = demand.transferring(demand.transfer._replace(most_kbps=most_kbps))
        demands[request_id] = demand
    return demands
