"""Lends borrowers what is idle, in rounds."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from netmodel.decision import Reason
from ryu_apps.core.change import Change
from ryu_apps.core.channel import Counters
from ryu_apps.core.core import Core
from ryu_apps.core.loop import Future, first
from ryu_apps.core.records import Record
from ryu_apps.lending.senders import Sender
from ryu_apps.lending.shares import allowances

ROUND_S = 0.5
#: A change of a borrower calls for a round out of turn, but no sooner than this after the last.
_LEAST_GAP_S = 0.05
#: So many meters of requests that do not borrow are read. Smaller ones count as fully used.
_MOST_LENDERS = 2000
#: A meter is left alone if it is within this share of what it should be: if its sender wants more,
#: and if it does not.
_NEAR_WHEN_HUNGRY, _NEAR_WHEN_CONTENT = 0.03, 0.1

#: A request's id, and whether it is the way back.
Key = tuple[str, bool]


class Lending:
    """Reads what requests send, and sets borrowers' meters. Without borrowers it costs nothing."""

    def __init__(self, core: Core, clock: Callable[[], float]) -> None:
        self._core, self._view, self._clock = core, core.view, clock
        self.borrowers: dict[str, Sender] = {}
        #: The requests whose unused room can be lent, and whose meters are therefore read.
        self.lenders: list[Sender] = []
        self._senders: dict[Key, Sender] = {}
        self._on_slot: dict[int, dict[Key, Sender]] = defaultdict(dict)
        #: The requests whose senders are out of date, and the network that the rest are right for.
        self._changed = {r.id: None for r in self._view.records.values() if r.demand.borrows}
        self._revision: int | None = None
        self._read_at = core.loop.now
        self._woken: Future[None] = Future()
        core.listeners.append(self._on_landed)
        core.usage.listeners.append(self.count)

    def watch(self) -> None:
        """Read meters and lend from now on."""
        self._core.loop.every(_LEAST_GAP_S, self._turn, bulk=True)

    async def _turn(self) -> None:
        core, loop = self._core, self._core.loop
        await core.settled
        if self.borrowers or self._changed:
            await first(self._woken, loop.sleep(self._read_at + ROUND_S - loop.now))
        else:
            await self._woken
        self._woken = Future()
        await self.catch_up()
        if loop.now >= self._read_at + ROUND_S - _LEAST_GAP_S:
            self._read_at = loop.now
            await core.usage.poll(s.meter for s in (*self.borrowers.values(), *self.lenders))
            self.estimate()
        await self.lend()

    def _on_landed(self, change: Change, _: Reason | None) -> None:
        for part in change.parts:
            borrows = isinstance(part.new, Record) and part.new.demand.borrows
            if borrows or self.borrowers:
                self._changed[part.new.id] = None
            if borrows or part.new.id in self.borrowers:
                self._woken.set(None)

    def count(self, request_id: str, reverse: bool, new: Counters) -> None:
        """Take in a reading of a meter."""
        if sender := self._senders.get((request_id, reverse)):
            sender.count(new, self._clock())

    async def catch_up(self) -> None:
        """Follow the requests that have changed, and choose the lenders to read."""
        view = self._view
        if (self._changed or self.borrowers) and self._revision != view.network.revision:
            self._changed.update(dict.fromkeys(view.records))
        if not self._changed:
            return
        changed, self._changed, self._revision = self._changed, {}, view.network.revision
        async for request_id in self._core.loop.paced(changed):
            self._follow(request_id)
        if not self.borrowers:
            self._senders.clear()
            self._on_slot.clear()
            self._revision = None
        self._choose_lenders()

    def _follow(self, request_id: str) -> None:
        before = {}
        for key in (request_id, False), (request_id, True):
            if old := self._senders.pop(key, None):
                before[key] = old
                for slot in {*old.draw.queued, *old.draw.standby}:
                    del self._on_slot[slot][key]
        self.borrowers.pop(request_id, None)
        for sender in self._senders_of(self._view.records.get(request_id)):
            key = request_id, sender.reverse
            old = before.get(key)
            if old and old.meter == sender.meter and old.borrows == sender.borrows:
                sender = replace(
                    old, record=sender.record, draw=sender.draw, floor_kbps=sender.floor_kbps
                )
            self._senders[key] = sender
            for slot in {*sender.draw.queued, *sender.draw.standby}:
                self._on_slot[slot][key] = sender
            if sender.borrows:
                self.borrowers[request_id] = sender

    def _senders_of(self, record: Record | None) -> Iterator[Sender]:
        if not (record and record.installed and record.installed.route.legs):
            return
        view, demand = self._view, record.demand
        sender = Sender(record, False, view.draw_of(record), record.floor_kbps)
        if demand.transfer and not demand.transfer.finished:  # it sends, or is about to
            sender.hungry, sender.hungry_at = True, self._clock()
        yield sender
        if demand.reverse_kbps and not demand.backends:  # whose replies have a meter on each switch
            yield Sender(record, True, view.draw_of(record, True), demand.reverse_kbps)

    def _choose_lenders(self) -> None:
        slots = {slot for sender in self.borrowers.values() for slot in sender.draw.queued}
        near = {
            key: s
            for slot in sorted(slots)
            for key, s in self._on_slot[slot].items()
            if not s.borrows
        }
        chosen = dict(heapq.nlargest(_MOST_LENDERS, near.items(), lambda item: item[1].floor_kbps))
        for sender in self.lenders:
            key = sender.record.id, sender.reverse
            if key not in chosen and key in self._senders and not self._senders[key].borrows:
                self._senders[key].forget()
        self.lenders = list(chosen.values())

    def estimate(self) -> None:
        """End a round of readings."""
        for sender in self.borrowers.values():
            sender.estimate(self._view.loans.allowed_kbps(sender.record))
        for sender in self.lenders:
            sender.estimate(sender.floor_kbps)

    async def lend(self) -> None:
        """Give each borrower that is at rest its share."""
        view, rates = self._view, {}
        borrowers = list(self.borrowers.values())
        if not borrowers:
            return
        shares = allowances(view, borrowers, self.lenders, self._clock())
        for sender, kbps in zip(borrowers, shares, strict=True):
            allowed_kbps = view.loans.allowed_kbps(sender.record)
            exact = kbps == sender.floor_kbps or (sender.draw.firm and kbps < allowed_kbps)
            near = _NEAR_WHEN_HUNGRY if sender.hungry else _NEAR_WHEN_CONTENT
            if abs(kbps - allowed_kbps) > (0 if exact else near * allowed_kbps):
                rates[sender.record.id] = sender.record, kbps
        await self._core.meters.lend(rates)
