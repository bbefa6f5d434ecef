"""Takes room for a request from those of lower priority."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from algorithms.moving import Place
from algorithms.preemption import FOR_WANT_OF_ROOM, Preemption, Room, taken_by
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.core.gate import Gate, Landing
from ryu_apps.core.proposal import MOVE, REPLANNING, Oust, Proposal, Stale, propose
from ryu_apps.core.records import Record
from ryu_apps.core.view import View

#: Retry limit. A search is repeated after it moves requests, or when another change outdates it.
_MOST_SEARCHES = 16

#: What a request would propose on a placement, as things stand; None if it no longer wants one.
Proposer = Callable[[Placement], Awaitable[Proposal | None]]


class Displaced(NamedTuple):
    """The requests that were moved out of the way, and those that lost their room."""

    moved: list[Record]
    ousted: list[Record]


def may_preempt(view: View, demand: Demand, reason: Reason) -> bool:
    """Whether a demand might have had room without the requests of lower priority."""
    wants_room = bool(demand.priority) and reason.code in FOR_WANT_OF_ROOM
    return wants_room and view.has_lower(demand.priority)


class Preempt:
    """Moves come first, since they do no harm. The request and the ousted then change as one."""

    def __init__(self, gate: Gate, demand: Demand, place: Place | None = None) -> None:
        self._gate, self._demand, self._place = gate, demand, place
        #: The requests that could not be moved.
        self._pinned: set[str] = set()
        self.displaced = Displaced([], [])

    async def run(self, proposer: Proposer) -> Proposal | Reason | None:
        """The proposal that has landed, or why it failed; None if there is no room."""
        with self._gate.making_room():
            return await self._run(proposer)

    async def _run(self, proposer: Proposer) -> Proposal | Reason | None:
        gate = self._gate
        for _ in range(_MOST_SEARCHES):
            lower = self._lower()
            if (room := await self._search(lower)) is None:
                return None
            if busy := [r for r in (*room.moved, *room.ousted) if r in gate.view.pending]:
                for request_id in busy:
                    await gate.idle(request_id)
                continue
            if (proposal := await proposer(room.placement)) is None:
                return None
            if room.moved:
                await self._move(room, lower)
                continue
            proposal = self._ousting(proposal, room, lower)
            landing = gate.submit(proposal)
            if isinstance(landing, Reason):
                if landing.code == "quota":  # no other placement would help
                    return landing
                continue
            if (failure := await landing) is None:
                self.displaced.ousted.extend(oust.new for oust in proposal.ousted)
            if not isinstance(failure, Stale):
                return failure or proposal
        return None

    def _lower(self) -> dict[str, Record]:
        """The requests of lower priority that hold room, and whose switches are all connected."""
        view, demand = self._gate.view, self._demand
        arriving = [p.new for p in view.pending.values() if not p.old and isinstance(p.new, Record)]
        unknown = {name for name, switch in view.network.switches.items() if not switch.up}
        ledger, lower = view.ledger, []
        for record in (*view.records.values(), *arriving):
            if record.demand.priority >= demand.priority or record.id == demand.id:
                continue
            cut_off = unknown and record.installed and unknown & record.installed.entries.keys()
            if ledger.booking(record.id) and not cut_off:
                lower.append(record)
        # Of equals the newest gives way, in whatever order the switches have confirmed them.
        lower.sort(key=lambda record: record.created_at)
        return {record.id: record for record in lower}

    async def _search(self, lower: dict[str, Record]) -> Room | None:
        view = self._gate.view
        router = view.router(self._demand)
        router = router._replace(weights=router.weights.copy())  # the policy goes on changing them
        demands = {request_id: record.demand for request_id, record in lower.items()}
        self._pinned.update(r for r, demand in demands.items() if demand.transfer)
        return await self._gate.explore(
            lambda ledger: Preemption(
                ledger, demands, router, view.settings, self._pinned
            ).make_room(self._demand, self._place)
        )

    def _ousting(self, proposal: Proposal, room: Room, lower: dict[str, Record]) -> Proposal:
        taken, ousted = taken_by(self._demand), []
        for request_id, head in room.ousted.items():
            victim = lower[request_id]
            ousted.append(Oust(victim, victim.during(head) if head else victim.ousted(taken)))
        return proposal._replace(ousted=ousted, why=taken.message)

    async def _move(self, room: Room, lower: dict[str, Record]) -> None:
        """Reroute the victims. One that needs another's room is left to the next search."""
        gate, landings, stale = self._gate, dict[str, Landing](), False
        why = f"a request of priority {self._demand.priority} needs its room"
        for request_id, placement in room.moved.items():
            old = lower[request_id]
            cause = REPLANNING if old.scheduled else MOVE
            handovers = gate.view.inherited(old, placement)
            landing = gate.submit(propose(cause, old, old.placed(placement), handovers, why))
            stale |= isinstance(landing, Stale)
            if not isinstance(landing, Reason):
                landings[request_id] = landing
        if not (landings or stale):
            self._pinned.update(room.moved)
        for request_id, landing in landings.items():
            if await landing:
                self._pinned.add(request_id)
            else:
                self.displaced.moved.append(lower[request_id])
