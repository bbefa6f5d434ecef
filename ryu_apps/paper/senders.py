"""What simulated requests send, as a fluid, and what their meters and links pass of it."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from netmodel.demand import Demand
from ryu_apps.core.channel import Counters
from ryu_apps.core.core import Core
from ryu_apps.core.loans import Draw
from ryu_apps.core.records import Record
from ryu_apps.lending.rounds import Lending

#: What rounding may leave of a transfer, and the share of its rest that one step of time may cover.
_CRUMB_KBIT, _LEAP = 1e-3, 0.1


class Sent(NamedTuple):
    """What a request's sender has got through, and for a transfer when that was all."""

    megabytes: float = 0
    finished_at: float | None = None


def on_periods(demand: Demand) -> Iterator[tuple[float, float]]:
    """When a sender is on, from its arrival. The times are exponential, and follow from its id."""
    if demand.on_off is None:
        yield demand.slot, math.inf
        return
    (on, off), chance, at = demand.on_off, random.Random(demand.id), float(demand.slot)
    if chance.random() < off / (on + off):
        at += chance.expovariate(1 / off)
    while True:
        end = at + chance.expovariate(1 / on)
        yield at, end
        at = end + chance.expovariate(1 / off)


class _Source:
    """One request's sender. While it is on it sends all that it may, with no headers."""

    def __init__(self, record: Record, draw: Draw) -> None:
        self.record, self.draw = record, draw
        self._periods = on_periods(record.demand)
        self.period = next(self._periods)

    def on_s(self, start: float, end: float) -> float:
        """For how long it is on between two times, which never go back."""
        total = 0.0
        while True:
            total += max(0, min(end, self.period[1]) - max(start, self.period[0]))
            if self.period[1] > end:
                return total
            self.period = next(self._periods)


class PaperSenders:
    """Stands in for the meters. Ways back send at their rates."""

    def __init__(self, core: Core, lending: Lending) -> None:
        self._core, self._view, self._lending = core, core.view, lending
        self._sources: dict[str, _Source] = {}
        self.sent: dict[str, Sent] = defaultdict(Sent)
        #: At the latest rates, when some sender next goes on or off, or has sent a good part more.
        self.steady_until = math.inf

    def send(self, start: float, end: float) -> None:
        """Let every active request send between two times, and count that."""
        allowed, self.steady_until = self._view.loans.allowed_kbps, math.inf
        offers = {s: self._kbit(s, allowed(s.record), start, end) for s in self._active()}
        passing = self._shares_passed(offers, end - start)
        for source, kbit in offers.items():
            demand = source.record.demand
            share = (
                min(map(passing.__getitem__, source.draw.queued), default=1)
                if demand.borrows
                else 1
            )
            wants_more = kbit > 0 and allowed(source.record) < (demand.peak_kbps or math.inf)
            done = self._deliver(
                source.record, kbit * share, start, end, allowed(source.record) * share
            )
            counted = Counters(
                bytes=round(kbit * 125), dropped_packets=int(wants_more and not done)
            )
            self._lending.count(demand.id, False, counted)
            turn = source.period[source.period[0] <= end]
            self.steady_until = min(self.steady_until, turn)

    def _active(self) -> list[_Source]:
        sources, self._sources = self._sources, {}
        for record in self._view.records.values():
            if record.installed and record.demand.targets:
                source = sources.get(record.id) or _Source(record, self._view.draw_of(record))
                if source.record is not record:
                    source.record, source.draw = record, self._view.draw_of(record)
                self._sources[record.id] = source
        return list(self._sources.values())

    def _kbit(self, source: _Source, allowed_kbps: int, start: float, end: float) -> float:
        kbit, transfer = allowed_kbps * source.on_s(start, end), source.record.demand.transfer
        return min(kbit, self._left_kbit(source.record)) if transfer else kbit

    def _left_kbit(self, record: Record) -> float:
        assert record.demand.transfer
        return max(
            0, record.demand.transfer.size_bytes / 125 - self.sent[record.id].megabytes * 8000
        )

    def _shares_passed(self, offers: dict[_Source, float], span_s: float) -> dict[int, float]:
        """For each link, the share of what borrowers send that it has room for after the others."""
        first: dict[int, float] = defaultdict(float)
        borrowed: dict[int, float] = defaultdict(float)
        for source, kbit in offers.items():
            record = source.record
            for slot, factor in source.draw.queued.items():
                (borrowed if record.demand.borrows else first)[slot] += kbit * factor
            if back_kbit := record.demand.reverse_kbps * span_s:
                for slot, factor in self._view.draw_of(record, reverse=True).queued.items():
                    first[slot] += back_kbit * factor
        capacity = self._core.ledger.capacity.item
        left = {slot: max(0, capacity(slot) * span_s - first[slot]) for slot in borrowed}
        return {slot: min(1, left[slot] / kbit) if kbit else 1 for slot, kbit in borrowed.items()}

    def _deliver(self, record: Record, kbit: float, start: float, end: float, kbps: float) -> bool:
        """Returns whether it is a transfer with nothing left to send."""
        sent = self.sent[record.id]
        self.sent[record.id] = sent = sent._replace(megabytes=sent.megabytes + kbit / 8000)
        if not (transfer := record.demand.transfer):
            return False
        story, left_kbit = self._core.history.stories[record.id], self._left_kbit(record)
        if left_kbit > _CRUMB_KBIT:
            story.payload_bytes = int(sent.megabytes * 1e6)
            left_s = min(left_kbit / kbps if kbps else math.inf, record.window.end - end)
            self.steady_until = min(self.steady_until, end + left_s * _LEAP)
            return False
        if sent.finished_at is None:
            story.payload_bytes = transfer.size_bytes
            self.sent[record.id] = Sent(
                transfer.size_bytes / 1e6, min(end, start + kbit / max(kbps, 1))
            )
        if not transfer.finished:
            self.steady_until = end
        return True
