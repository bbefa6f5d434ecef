"""The longest that a strict packet can take to get onto one link, by network calculus.

docs/algorithms.md derives it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from netmodel.bursts import HEADER_BYTES
from netmodel.placement import Resource

#: The preamble, the checksum and the gap, which a meter does not count.
_OVERHEAD_BYTES = 24
_SMALLEST_BYTES = 60
#: The most wire that a metered bit can take, which is in the smallest frames.
STRETCH = (_SMALLEST_BYTES + _OVERHEAD_BYTES) / _SMALLEST_BYTES
#: The controller has at most one probe of its own in a strict queue.
_PROBE_BITS = 8 * (_SMALLEST_BYTES + _OVERHEAD_BYTES)


class Wire(NamedTuple):
    """One direction of a link."""

    kbps: int
    mtu: int

    @property
    def frame_bits(self) -> int:
        """What its largest frame takes of it."""
        return 8 * (self.mtu + HEADER_BYTES + _OVERHEAD_BYTES)


class Inflow(NamedTuple):
    """Traffic that brings at most `bits + kbps * t` in any t milliseconds, as meters count it."""

    bits: int
    kbps: int


def wait_us(
    wire: Wire, inflows: Mapping[Resource | None, Inflow], wires: Mapping[Resource, Wire]
) -> float:
    """From a packet's arrival until its last bit has left. Infinite if the queue can grow for ever.

    `inflows` are by the link that they come in on, which holds them to its own rate; or under None.
    """
    if STRETCH * sum(inflow.kbps for inflow in inflows.values()) > wire.kbps:
        return math.inf
    # What can have arrived is concave in time, and bends where an input's burst has all come in.
    backlog, slope, bends = 0.0, -float(wire.kbps), []
    for via, inflow in inflows.items():
        bits, kbps, way_in = STRETCH * inflow.bits, STRETCH * inflow.kbps, via and wires.get(via)
        if way_in and way_in.frame_bits < bits:
            backlog, slope = backlog + way_in.frame_bits, slope + way_in.kbps
            if (faster_kbps := way_in.kbps - kbps) > 0:
                bends.append(((bits - way_in.frame_bits) / faster_kbps, faster_kbps))
        else:
            backlog, slope = backlog + bits, slope + kbps
    now_ms = 0.0
    for at_ms, slower_kbps in sorted(bends):
        if slope <= 0:
            break
        backlog += slope * (at_ms - now_ms)
        now_ms, slope = at_ms, slope - slower_kbps
    # A frame of a lower class may have just begun, and is not interrupted.
    return 1000 * (backlog + wire.frame_bits + _PROBE_BITS) / wire.kbps
