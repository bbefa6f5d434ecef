"""Holdings that also book the queues of links."""

import math
from collections.abc import Sequence

import numpy as np

from algorithms.booked_windows import Stay, hull
from algorithms.compiled import Ints
from algorithms.holdings import Holdings
from algorithms.queues.buffers import PER_KBIT, Buffers, in_tenths, spans_of
from algorithms.queues.strict import StrictQueues
from algorithms.shortfalls import MAKES_ANOTHER_LATE, lacking_buffer
from algorithms.slots import Charge
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.placement import Placement
from netmodel.sharing import Entries
from netmodel.window import ALWAYS, Window

IN_WINDOW = ", at the busiest time of its window"
_LATE = Reason("delay", "its wait in queues could be longer than its bound allows")


class QueuedHoldings(Holdings):
    """Queues have no slots, so policies neither weigh nor price them.

    For one demand a buffer is just a limit on its rate, so the view that it is decided on has that
    *folded* into the bandwidth. Strict requests are checked against each other's bounds.
    """

    def __init__(self, entries: Entries) -> None:
        super().__init__(entries)
        #: The bookings whose windows have yet to open. They are not among the `placements`.
        self.reserved: dict[str, Placement] = {}
        #: The requests that hold something now, and are promised more or less for later.
        self.varying: frozenset[str] = frozenset()
        #: Each request's placements with their windows. Absent for a booking without time limits.
        self.stays: dict[str, Sequence[Stay]] = {}
        self._buffers, self.strict = Buffers(), StrictQueues()
        #: On a view, the window that it is for.
        self._window: Window | None = None
        #: On a folded view: the demand's burst, and the kbit/s that its buffer took off each slot.
        self._folded: tuple[int, Ints] | None = None

    def _number(self, network: Network) -> bool:
        newly_limited = super()._number(network)
        self._buffers.declare(self)
        self.strict.declare(network)
        return newly_limited

    @property
    def books_ahead(self) -> bool:
        """Whether some slot may have less free later than it has now."""
        return bool(self.reserved or self.varying)

    def spare(self, burst_ms: float) -> Ints:
        """What each slot has free now for traffic with a burst, as far as its buffer allows."""
        if not self.counts_bursts(burst_ms):
            return self.residual.copy()
        return np.minimum(self.residual, self._buffered_kbps("", Window(end=0), burst_ms))

    def _buffered_kbps(self, request_id: str, window: Window, burst_ms: float) -> Ints:
        """For each slot, the rate whose burst fits what the other requests leave of its buffer."""
        allowed = self._buffers.free(self, request_id, window) // in_tenths(burst_ms)
        return np.where(self._buffers.capacity > 0, allowed, self.capacity)

    def counts_bursts(self, burst_ms: float) -> bool:
        """Whether a request with this burst could find a buffer full."""
        return self._window is None and self._buffers.matter(burst_ms)

    def _queue(self, request_id: str, held: Placement | None, stays: Sequence[Stay] = ()) -> None:
        """Follow a booking, or with None a release."""
        if self._window is None:
            self._buffers.put(self, request_id, held, stays)
        if request_id in self.strict.occupancies or (held and held.worst_us is not None):
            self.strict.put(request_id, self._spans(held, stays) if held else ())

    def _spans(self, held: Placement, stays: Sequence[Stay]) -> Sequence[Stay]:
        return spans_of(held, stays) if stays else [Stay(held, self._window or ALWAYS)]

    def queue_refusal(
        self, request_id: str, placement: Placement, stays: Sequence[Stay]
    ) -> Reason | None:
        """Why the queues cannot take a placement in place of what the request holds."""
        if self.counts_bursts(placement.burst_ms):
            lack = self._buffers.lack(self, request_id, placement, stays)
            if lack:
                reason = self._lacking_buffer(*lack)
                when = IN_WINDOW if self.books_ahead or hull(stays).ahead else ""
                return reason.reworded(reason.message + when)
        if placement.worst_us is None:
            return None
        late = self.strict.overruns(request_id, self._spans(placement, stays))
        if any(overrun.request_id == request_id for overrun in late):
            return _LATE
        return MAKES_ANOTHER_LATE if late else None

    def quote(self, placement: Placement, request_id: str | None = None) -> Charge | Reason:
        charge = super().quote(placement, request_id)
        if isinstance(charge, Reason) or placement.worst_us is None:
            return charge
        return self.queue_refusal(request_id or "", placement, ()) or charge

    def queue_excess(self, demand: Demand, window: Window) -> Charge:
        """For a demand that is booked by force: the links whose queues are over, in its kbit/s."""
        excess: Charge = {}
        if self.counts_bursts(demand.burst_ms):
            burst, free = in_tenths(demand.burst_ms), self._buffers.free(self, "", window)
            over = np.flatnonzero(free < 0).tolist()
            excess = {slot: -(free.item(slot) // burst) for slot in over}
        if demand.strict:
            for overrun in self.strict.overruns_of(demand.id, window):
                slots = [self.slots[q] for q in overrun.way.queues if q in self.slots]
                excess.update(dict.fromkeys(slots, demand.kbps))
        return excess

    def queue_ends(self, demand: Demand) -> list[float]:
        """Each time at which the queues may gain room for a demand, in order."""
        ends = self._buffers.falls(self) if self.counts_bursts(demand.burst_ms) else set()
        if demand.strict:
            for occupancies in self.strict.occupancies.values():
                ends.update(occupancy.window.end for occupancy in occupancies)
        return sorted(ends - {math.inf})

    def _fold(self, view: "QueuedHoldings", demand: Demand) -> None:
        """Leave a view no more of each link than the buffer lets the demand have."""
        burst, held = in_tenths(demand.burst_ms), self.placements.get(demand.id)
        allowed = self._buffers.free(self, demand.id, demand.window) // burst
        if held and not demand.window.ahead:
            for slot, kbps in self.takes(held).items():
                allowed[slot] -= kbps
        gone = np.where(self._buffers.capacity > 0, np.maximum(view.residual - allowed, 0), 0)
        view.residual, view._folded = view.residual - gone, (burst, gone)

    def lacking(self, slot: int, free: int, need: int) -> Reason:
        if self._folded:
            burst, gone = self._folded
            if need <= free + gone.item(slot):
                return self._lacking_buffer(slot, free * burst, need * burst)
            free += gone.item(slot)
        return super().lacking(slot, free, need)

    def _lacking_buffer(self, slot: int, free: int, need: int) -> Reason:
        amounts = free, self._buffers.capacity.item(slot), need
        kbit = (amount / PER_KBIT for amount in amounts)
        return lacking_buffer(self.bottleneck(slot), self.name(slot), *kbit)
