"""The price of each resource, and the two rules by which it is learned.

Prices have no unit. A resource's *level* is 1 when a typical request, paying that much on every
resource of this kind that it takes, would spend its whole value.
"""

import math
from collections.abc import Collection, Container, Mapping

import numpy as np

from algorithms.books import Books
from algorithms.compiled import Flags, Floats, Ints, kernel
from algorithms.packed import rows_of
from algorithms.routing.experience import MEMORY, MOST_LEVEL, Typical
from algorithms.routing.search import changed_slots
from netmodel.placement import Resource
from netmodel.units import to_kbps

_LEAST_LEVEL = 1e-3
#: Routing adds a level for each hop, and one that grows with the square of the share booked.
_PER_HOP, _CONGESTION = 0.04, 0.05
#: Spreading load leaves no room anywhere for a request that needs this share of a link. Where such
#: requests come, routing heeds only a part of the price, and only while the link is scarce.
_LARGE, _HEEDED = 0.2, 0.1
#: A resource is scarce from when it is nearly full, or has no room for another request like its
#: last, until it is lightly used.
_NEARLY_FULL, LIGHT = 0.9, 0.6
#: With a horizon nothing leaves, so a resource is scarce from this share on.
_LIGHT_WITH_HORIZON = 0.05

# Steering: a price is the level times exp(slope * (share booked - 1)), and nothing while the
# resource is half empty. The level moves so as to hold the share booked at the target.
_SLOPE, _FREE_SHARE, _TARGET = 4.5, 0.5, 0.95
_STEER_START, _STEER_REST, _STEER_GAIN = 1.5, 1.0, 50.0
#: Prices stop rising when those admitted pay this share of their value. Any higher, and
#: requests that are all alike would be declined for the sake of none better.
_MOST_PAID = 0.85

# Pacing: a price is the level, and nothing while the resource is on course to end half empty.
_PACE_START, _PACE_REST, _PACE_GAIN = 0.4, 0.01, 3.0

# The rows of the table that the kernels share, since each argument costs time on every call.
_LEVEL, _PER_UNIT, _ROUTER_UNIT, _FREE_UP_TO, _SPREADS, _RAN_OUT = range(6)
# Derived from the above, for the residual last seen.
_ASKING, _WEIGHT, _SCARCE = range(6, 9)
# The residual at the last revision, what was booked since, and what recent users paid and offered.
_BEFORE, _TAKEN, _PAID, _WORTH = range(9, 13)
# The rows of the amounts, by kind of resource: a `Typical`, and room to add up one booking.
_LOG, _COUNT, _TOTAL = range(3)
_UNSEEN = np.iinfo(np.int64).min


class Prices:
    """Prices for the slots that a ledger has now, in typical request values per ledger unit."""

    def __init__(
        self,
        ledger: Books,
        levels: Mapping[Resource, float],
        ran_out: Collection[Resource],
        amounts: Mapping[str, Typical],
        elapsed: float | None,
    ) -> None:
        """`elapsed` is the share of the horizon that has passed, or None without one."""
        self.capacity = ledger.capacity
        self._resources = list(ledger.resources)
        self._pacing = elapsed is not None
        kinds = ["link" if r[0] in ("uplink", "downlink") else r[0] for r in self._resources]
        self._kinds = sorted(set(kinds))
        self._kind = np.array([self._kinds.index(kind) for kind in kinds], dtype=np.int64)
        self._amounts = np.zeros((_TOTAL + 1, len(self._kinds)))
        for number, kind in enumerate(self._kinds):
            if kind in amounts:
                self._amounts[[_LOG, _COUNT], number] = amounts[kind].log, amounts[kind].count
        self._table = np.zeros((_WORTH + 1, len(kinds)))
        start = _PACE_START if self._pacing else _STEER_START
        self._table[_LEVEL] = [levels.get(resource, start) for resource in self._resources]
        self._table[_RAN_OUT] = [resource in ran_out for resource in self._resources]
        self._is_link = np.array([kind == "link" for kind in kinds], dtype=np.bool_)
        self._seen = np.full(len(kinds), _UNSEEN)
        self._table[_ROUTER_UNIT] = np.where(ledger.is_table, 1, to_kbps(1))
        self._table[_BEFORE] = ledger.residual
        self._table[_FREE_UP_TO] = elapsed / 2 if elapsed is not None else _FREE_SHARE
        #: What admission charges for each slot, as of the last call of `weights`.
        self.asking: Floats = self._table[_ASKING]
        self._weights: Floats = self._table[_WEIGHT]

    def levels(self) -> dict[Resource, float]:
        """Each resource's level."""
        return dict(zip(self._resources, self._table[_LEVEL].tolist(), strict=True))

    def ran_out(self) -> set[Resource]:
        """The resources that have run out since they were last lightly used."""
        return {self._resources[slot] for slot in np.flatnonzero(self._table[_RAN_OUT])}

    def begin(self, ledger: Books, just_booked: Mapping[int, int]) -> None:
        """Count use from the moment before a booking."""
        self._table[_BEFORE] = ledger.residual
        for slot, amount in just_booked.items():
            self._table[_BEFORE, slot] += amount

    def amounts(self) -> dict[str, Typical]:
        """What an admitted request takes in all, for each kind of resource that one has taken."""
        rows = zip(self._kinds, *self._amounts[:_TOTAL].tolist(), strict=True)
        return {kind: Typical(log, int(count)) for kind, log, count in rows if count}

    def cost_if_scarce(self, charge: Mapping[int, int]) -> float:
        """What a charge cost at the last call of `weights`, or 0 if none of it was scarce."""
        return _cost_if_scarce(self._table, rows_of(charge))

    def rescale(self, largest_kbps: float) -> None:
        """Bring prices into line with the typical `amounts`, and with the largest rate of late."""
        _rescale(
            self._table,
            self._kind,
            self._amounts,
            self._is_link,
            self.capacity,
            float(largest_kbps),
        )
        self._seen[:] = _UNSEEN

    def weights(self, ledger: Books) -> Floats:
        """What to route on: the price, and a little for congestion. Links are per Mbit/s."""
        _refresh(self._table, self._seen, ledger.residual, self.capacity, self._pacing)
        return self._weights

    def weights_where_scarce(self, ledger: Books) -> Floats:
        """Like `weights`, with just the weight of a hop for whatever is not scarce."""
        weights, table = self.weights(ledger), self._table
        return np.where(
            table[_SCARCE] > 0, weights, _PER_HOP * table[_PER_UNIT] * table[_ROUTER_UNIT]
        )

    def quoted(self, room: Ints) -> tuple[Floats, frozenset[int]]:
        """What admission would charge for each slot with so much room, and the scarce slots."""
        table, seen = self._table.copy(), np.full_like(self._seen, _UNSEEN)
        _refresh(table, seen, room, self.capacity, self._pacing)
        return table[_ASKING].copy(), frozenset(np.flatnonzero(table[_SCARCE]).tolist())

    def record(self, room: Ints, charge: Mapping[int, int], worth: float, markdown: float) -> None:
        """Note an admission, which has left so much room."""
        table, rows = self._table, rows_of(charge)
        _record(table, self._seen, room, self.capacity, self._pacing, rows, worth, markdown)
        _add_amounts(self._amounts, self._kind, rows)

    def steer(self, room: Ints) -> None:
        """Raise the levels of resources that are nearly full, and lower the others."""
        _steer(self._table, room, self.capacity)

    def pace(self, room: Ints, period: float, elapsed: float) -> None:
        """Raise the levels of resources that would run out early, and lower the others.

        `period` is the time since the last call, and like `elapsed` a share of the horizon.
        """
        _pace(self._table, room, self.capacity, period, elapsed)


def with_spare_mhz(ledger: Books, typical_kbps: int, slots: Container[int] | None = None) -> Ints:
    """The residuals, with the part of each shared instance that more requests could use as free.

    An instance keeps its MHz until its last user leaves, so booked MHz overstate the load. Given
    `slots`, only the servers among them are counted so.
    """
    room = ledger.residual.copy()
    for instance, users in ledger.instances.items():
        if instance.shared and instance.max_kbps:
            slot = ledger.slots["server", instance.server]
            if slots is None or slot in slots:
                spare = max(0, instance.max_kbps - sum(users.values()) - typical_kbps)
                room[slot] += instance.mhz * spare // instance.max_kbps
    return room


@kernel
def _derive(table: Floats, slot: int, residual: int, capacity: int, pacing: bool) -> None:
    booked = 1 - max(residual, 0) / max(capacity, 1)
    price, heeded = table[_LEVEL, slot], 1.0
    scarce = booked > _LIGHT_WITH_HORIZON
    if not pacing:
        price *= math.exp(_SLOPE * (booked - 1))
        scarce = booked > LIGHT and table[_RAN_OUT, slot] > 0
        heeded = 1.0 if table[_SPREADS, slot] else _HEEDED * scarce
    asking = price if booked > table[_FREE_UP_TO, slot] else 0.0
    weight = _PER_HOP + heeded * (price + _CONGESTION * booked**2)
    table[_SCARCE, slot] = scarce
    table[_ASKING, slot] = asking * table[_PER_UNIT, slot]
    table[_WEIGHT, slot] = weight * table[_PER_UNIT, slot] * table[_ROUTER_UNIT, slot]


@kernel
def _refresh(table: Floats, seen: Ints, residual: Ints, capacity: Ints, pacing: bool) -> None:
    for slot in changed_slots(seen, residual):
        _derive(table, slot, residual[slot], capacity[slot], pacing)


@kernel
def _cost_if_scarce(table: Floats, booking: Ints) -> float:
    cost, scarce = 0.0, False
    for i in range(booking.shape[1]):
        cost += table[_ASKING, booking[0, i]] * booking[1, i]
        scarce |= table[_SCARCE, booking[0, i]] > 0
    return cost if scarce else 0.0


@kernel
def _record(
    table: Floats,
    seen: Ints,
    residual: Ints,
    capacity: Ints,
    pacing: bool,
    booking: Ints,
    worth: float,
    markdown: float,
) -> None:
    paid = 0.0
    for i in range(booking.shape[1]):
        slot, amount = booking[0, i], booking[1, i]
        # It paid the price from just before it was booked, whatever was asked for since.
        _derive(table, slot, residual[slot] + amount, capacity[slot], pacing)
        seen[slot] = _UNSEEN
        paid += table[_ASKING, slot] * amount
        if residual[slot] < max(amount, (1 - _NEARLY_FULL) * capacity[slot]):
            table[_RAN_OUT, slot] = 1
        elif residual[slot] + amount > (1 - LIGHT) * capacity[slot]:
            table[_RAN_OUT, slot] = 0
        table[_TAKEN, slot] += amount
        table[_LEVEL, slot] = max(table[_LEVEL, slot] * markdown, _LEAST_LEVEL)
    for slot in booking[0]:
        table[_PAID, slot] += paid
        table[_WORTH, slot] += worth


@kernel
def _add_amounts(amounts: Floats, kind: Ints, booking: Ints) -> None:
    """Take a booking's total of each kind into the running geometric mean of those."""
    amounts[_TOTAL] = 0
    for i in range(booking.shape[1]):
        amounts[_TOTAL, kind[booking[0, i]]] += booking[1, i]
    for k in range(amounts.shape[1]):
        if amounts[_TOTAL, k]:
            count = amounts[_COUNT, k] = min(amounts[_COUNT, k] + 1, MEMORY)
            amounts[_LOG, k] += (math.log(amounts[_TOTAL, k]) - amounts[_LOG, k]) / count


@kernel
def _rescale(
    table: Floats, kind: Ints, amounts: Floats, is_link: Flags, capacity: Ints, largest_kbps: float
) -> None:
    per_unit = np.zeros(amounts.shape[1])
    for k in range(len(per_unit)):
        if amounts[_COUNT, k]:
            per_unit[k] = 1 / max(1.0, math.exp(amounts[_LOG, k]))
    for slot in range(len(kind)):
        table[_PER_UNIT, slot] = per_unit[kind[slot]]
        table[_SPREADS, slot] = not is_link[slot] or largest_kbps < _LARGE * capacity[slot]


@kernel
def _move(table: Floats, slot: int, step: float, rest: float, most_paid: float) -> None:
    """Multiply a level by e^step, down to `rest`. Lower it instead if its users pay too much."""
    level, paid = table[_LEVEL, slot], table[_PAID, slot]
    affordable = most_paid * table[_WORTH, slot]
    least = min(level, rest)
    if paid > affordable:
        step, least = min(step, -abs(step) * (1 - affordable / paid)), _LEAST_LEVEL
    level *= math.exp(min(max(step, -0.5), 0.5))
    table[_LEVEL, slot] = min(max(level, least), MOST_LEVEL)
    if table[_TAKEN, slot]:
        table[_PAID, slot] *= 0.8
        table[_WORTH, slot] *= 0.8
    table[_TAKEN, slot] = 0


@kernel
def _steer(table: Floats, residual: Ints, capacity: Ints) -> None:
    for slot in range(len(residual)):
        size = max(capacity[slot], 1)
        released = max(0.0, table[_TAKEN, slot] + residual[slot] - table[_BEFORE, slot])
        # Steps scale with the share booked and released, so the rule suits any request duration.
        turnover = min((table[_TAKEN, slot] + released) / size, 0.2)
        excess = max(1 - max(residual[slot], 0) / size - _TARGET, -0.05)
        table[_BEFORE, slot] = residual[slot]
        if residual[slot] > (1 - LIGHT) * size:
            table[_RAN_OUT, slot] = 0
        if turnover:
            _move(table, slot, _STEER_GAIN * turnover * excess, _STEER_REST, _MOST_PAID)


@kernel
def _pace(table: Floats, residual: Ints, capacity: Ints, period: float, elapsed: float) -> None:
    # Large steps find the right level early, and small ones then average out the noise.
    gain = _PACE_GAIN / math.sqrt(elapsed + 0.005)
    for slot in range(len(residual)):
        before = max(table[_BEFORE, slot], 0.0)
        allowance = before * period / (1 - elapsed + period)
        used = table[_BEFORE, slot] - residual[slot]
        scale = max(math.sqrt(before * capacity[slot]), 0.05 * capacity[slot], 1.0)
        table[_BEFORE, slot] = residual[slot]
        table[_FREE_UP_TO, slot] = elapsed / 2
        _move(table, slot, gain * (used - allowance) / scale, _PACE_REST, 1.0)
