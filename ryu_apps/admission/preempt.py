"""Takes room for a request from those of lower priority."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from algorithms.preemption import FOR_WANT_OF_ROOM, Place, Preemption, Room, taken_by
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.window import Window
from ryu_apps.admission.plan_checks import bookable
from ryu_apps.core.change import INTERRUPTED, Change, Kind
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core

#: Retry limit. A search is repeated after it moves requests, or when another change outdates it.
_MOST_SEARCHES = 16

#: The record that a request would have on a placement; None if it no longer wants one.
Draft = Callable[[Placement], Awaitable[Record | None]]


class Displaced(NamedTuple):
    """The requests that were moved out of the way, and those that lost their room."""

    moved: list[Record]
    ousted: list[Record]


def may_preempt(core: Core, demand: Demand, outcome: Outcome) -> bool:
    """Whether an outcome might have been better without the requests of lower priority."""
    if not (demand.priority and isinstance(outcome, Reason) and outcome.code in FOR_WANT_OF_ROOM):
        return False
    return bool(core.changes) or any(core.registry.priorities[p] for p in range(demand.priority))


class Preempt:
    """Moves come first, since they do no harm. The request and the ousted then change as one."""

    def __init__(self, core: Core, demand: Demand, place: Place | None = None) -> None:
        self._core, self._demand, self._place = core, demand, place
        self._pinned: set[str] = set()
        self.displaced = Displaced([], [])

    async def run(self, kind: Kind, draft: Draft, dry_run: bool = False) -> Record | Reason | None:
        """The request's new record, or why it failed on the switches; None if there is no room."""
        core, taken = self._core, taken_by(self._demand)
        for _ in range(_MOST_SEARCHES):
            lower = self._lower()
            if (room := await self._search(lower)) is None:
                return None
            victims = [lower[request_id] for request_id in (*room.moved, *room.ousted)]
            if not dry_run and (busy := [v.id for v in victims if v.id in core.changes]):
                for request_id in busy:
                    await core.idle(request_id)
                continue
            if (record := await draft(room.placement)) is None:
                return None
            ousted = [_ousted(lower[r], head, taken) for r, head in room.ousted.items()]
            if dry_run:
                self.displaced = Displaced([lower[r] for r in room.moved], ousted)
                return record
            if not (
                all(map(core.stands, victims)) and bookable(core, self._demand, room.placement)
            ):
                continue
            if room.moved:
                await self._move(room, lower, record)
                continue
            old = core.registry.admitted.get(record.id)
            moves = core.inherited(old, room.placement) if old else []
            change = core.begin(
                kind,
                [record],
                moves,
                in_place=kind == "amendment",
                ousted=ousted,
                why=taken.message,
            )
            if change.done or (failure := await change) == INTERRUPTED:
                continue
            if not failure:
                self.displaced.ousted.extend(ousted)
            return failure or record
        return None

    def _lower(self) -> dict[str, Record]:
        """The requests of lower priority that hold room, and whose switches are all connected."""
        core, priority = self._core, self._demand.priority
        arriving = (s.new for change in core.changes.values() for s in change.shares if not s.old)
        unknown = {name for name, switch in core.topology.switches.items() if not switch.up}
        return {
            record.id: record
            for record in (*core.registry.admitted.values(), *arriving)
            if record.request.priority < priority
            and record.id != self._demand.id
            and core.ledger.booking(record.id)
            and not (unknown and record.installed and unknown & record.installed.entries.keys())
        }

    async def _search(self, lower: dict[str, Record]) -> Room | None:
        core, engine = self._core, self._core.engine
        core.refresh()
        router = engine.router(self._demand)
        router = router._replace(weights=router.weights.copy())  # the policy goes on changing them
        demands = {r: record.demand for r, record in lower.items() if record.demand}
        return await core.explore(
            lambda ledger: Preemption(
                ledger, demands, router, engine.settings, self._pinned
            ).make_room(self._demand, self._place)
        )

    async def _move(self, room: Room, lower: dict[str, Record], record: Record) -> None:
        """Reroute the victims. One that needs another's room is left to the next search."""
        core, changes = self._core, dict[str, Change]()
        why = f"a request of priority {record.request.priority} needs its room"
        for request_id, placement in room.moved.items():
            old = lower[request_id]
            if old.demand and bookable(core, old.demand, placement):
                moves = core.inherited(old, placement)
                change = core.begin("migration", [old.placed(placement)], moves, why=why)
                if not change.done:
                    changes[request_id] = change
        if not changes:
            self._pinned.update(room.moved)
        for request_id, change in changes.items():
            if await change:
                self._pinned.add(request_id)
            else:
                self.displaced.moved.append(lower[request_id])


def _ousted(victim: Record, head: Window | None, reason: Reason) -> Record:
    return victim.during(head) if head else victim.ousted(reason)
