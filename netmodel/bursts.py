"""How much a request may send at once: the depth of its meter."""

import math

#: TCP needs a burst of about a quarter of a second to reach a policed rate.
DEFAULT_BURST_MS = 250
#: Any host may send packets as large as this, whatever is known of the links.
JUMBO_MTU = 9216
#: An Ethernet header, with a VLAN tag.
HEADER_BYTES = 18

#: Open vSwitch refills a bucket by whole milliseconds, and for at most as many as it holds. So a
#: depth under `_FEW_MS` is rounded up to whole milliseconds, and to at least `_LEAST_MS`.
_FEW_MS, _LEAST_MS = 50, 2


def depth_kbit(kbps: int, burst_ms: float, mtu: int = JUMBO_MTU, strict: bool = False) -> int:
    """The depth of a meter that passes a burst, and any one frame.

    A strict request's is a millisecond deeper, so that it loses nothing between two refills.
    """
    frame_bits = 8 * (mtu + HEADER_BYTES)
    if strict:
        return math.ceil(kbps * (math.ceil(max(frame_bits / kbps, burst_ms)) + 1) / 1000)
    kbit = max(math.ceil(frame_bits / 1000), int(kbps * burst_ms / 1000))
    whole_ms = math.ceil(kbit * 1000 / kbps)
    if whole_ms < _FEW_MS:
        return math.ceil(kbps * max(whole_ms, _LEAST_MS) / 1000)
    return kbit
