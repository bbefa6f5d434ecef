"""Moves requests and reservations without loss: to shorter routes, or by a user's policy."""

import math
from collections.abc import AsyncIterator, Callable
from dataclasses import replace

from algorithms.ledger import Ledger
from algorithms.moving import detours, elsewhere, length
from netmodel.decision import Reason
from netmodel.placement import Arc, link_between
from ryu_apps.core.core import Core
from ryu_apps.core.gate import DryRun, Gate
from ryu_apps.core.proposal import MOVE, propose
from ryu_apps.core.records import Record
from ryu_apps.core.state import book
from ryu_apps.core.view import View
from ryu_apps.recovery.moves import Landings, Moved, is_free
from ryu_apps.recovery.own_moves import own_pass

DEFAULT_REVERT_S = 60
#: Requests are looked at so many times in the time that a route must be steady, within bounds.
_LOOKS, _LEAST_GAP_S, _LONGEST_GAP_S = 6, 0.2, 60
#: The pause after a look is at least so many times as long as the look took.
_REST = 20
#: One may need the room that another leaves, so `optimize` makes up to so many passes.
_MOST_PASSES = 10
_WHY = "that route is shorter"


class Homing:
    """By default every move makes a request cross fewer links, so none can go back and forth."""

    def __init__(self, core: Core, clock: Callable[[], float]) -> None:
        self._core, self._clock = core, clock
        revert_s = core.view.settings.revert_s
        self._revert_s = DEFAULT_REVERT_S if revert_s is None else revert_s
        self._is_own = core.view.settings.is_own("move_policy")
        gap_s = self._revert_s if self._is_own else min(self._revert_s / _LOOKS, _LONGEST_GAP_S)
        self.gap_s = max(gap_s, _LEAST_GAP_S)
        #: Since when each link has been fit for new routes, and each request had a shorter one.
        self._usable_since: dict[Arc, float] = {}
        self._better_since: dict[str, float] = {}
        core.topology.listeners.append(self._follow_links)
        core.drain_listeners.append(self._follow_links)

    def watch(self) -> None:
        """Look for shorter routes from now on."""
        if self._revert_s < math.inf:
            self._core.loop.every(self.gap_s, self._turn, bulk=True)

    async def _turn(self) -> None:
        loop = self._core.loop
        await self._core.settled
        began = loop.now
        await self.look()
        await loop.sleep(min(_REST * (loop.now - began) - self.gap_s, _LONGEST_GAP_S))

    def _follow_links(self) -> None:
        """A link that has gone since the last look begins its time again."""
        self._usable_since = {k: t for k, t in self._usable_since.items() if self._is_usable(k)}

    def _is_usable(self, link: Arc) -> bool:
        network, closed = self._core.topology, self._core.view.closed
        up = network.cable_is_up(link) and all(map(network.switch_is_up, link))
        return up and link not in network.lossy and closed.isdisjoint((link, *link))

    async def look(self) -> None:
        """Move each request that has had a shorter route for long enough, over steady links."""
        if self._is_own:
            await own_pass(self._core)
            return
        now, before, self._better_since = self._clock(), self._better_since, {}
        for link in {link_between(*arc) for arc in self._core.topology.wiring.ports}:
            if link not in self._usable_since and self._is_usable(link):
                self._usable_since[link] = now

        def is_due(move: Moved) -> bool:
            assert move.old.placement and move.new.placement
            since = self._better_since[move.old.id] = before.get(move.old.id, now)
            for link in move.new.placement.crossed() - move.old.placement.crossed():
                since = max(since, self._usable_since.get(link, math.inf))
            return now - since >= self._revert_s

        for move in await _one_pass(self._core, is_due):
            self._better_since.pop(move.old.id, None)

    async def optimize(self, dry_run: bool) -> list[Moved]:
        """Move every request that has a shorter route now."""
        await self._core.settled
        gate, moves = DryRun(self._core) if dry_run else self._core, dict[str, Moved]()
        if self._is_own:
            return await own_pass(gate)
        for _ in range(_MOST_PASSES):
            if not (made := await _one_pass(gate, lambda _: True)):
                break
            for old, new in made:
                moves[old.id] = Moved(moves[old.id].old if old.id in moves else old, new)
        return list(moves.values())


async def _one_pass(gate: Gate, is_due: Callable[[Moved], bool]) -> list[Moved]:
    landings, trial = Landings(), None
    async for record in _on_detours(gate):
        trial = trial or gate.view.ledger.copy()
        new = _shorter(gate.view, trial, record)
        if new is None or not is_due(move := Moved(record, new)):
            continue
        if not isinstance(landing := gate.submit(propose(MOVE, record, new, why=_WHY)), Reason):
            book(trial, new)
            await landings.add(move, landing)
    return await landings.wait(0)


async def _on_detours(gate: Gate) -> AsyncIterator[Record]:
    """The requests at rest that may have a shorter route, the most valuable first."""
    view = gate.view
    is_detour, records = detours(view.ledger.graph), list(view.records.values())
    found = [r async for r in gate.loop.paced(records) if r.placement and is_detour(r.placement)]
    found.sort(key=lambda record: (view.settings.rank(record.demand), record.created_at))
    async for record in gate.loop.paced(found):
        if is_free(gate.view, record):
            yield record


def _shorter(view: View, trial: Ledger, record: Record) -> Record | None:
    held = record.placement
    if held is None or trial.booking(record.id) != held:  # it has changed since the pass began
        return None
    demand = view.remaining(record)
    if demand.transfer and demand.transfer.finished:
        return None
    new = elsewhere(
        trial, demand, lambda room, via: view.home_router(demand, room).place(demand, via)
    )
    if new is None or length(new) >= length(held):
        return None
    return replace(record, demand=demand).placed(new)
