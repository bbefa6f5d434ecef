"""So many bytes by a deadline: what is left to book for them, and the rates that are booked."""

import math
from collections.abc import Sequence
from typing import NamedTuple

#: A sender may pass its stated size by this share, as a protocol's own bytes make it do.
_OVERRUN = 0.03
#: What is booked for each byte: headers take 5%, and TCP leaves some of a policed rate unused.
_BOOKED, _WITH_HEADERS = 1.12, 1.05
#: Ethernet, IPv4 and UDP. TCP's headers are longer, so progress errs on the high side.
_LEAST_HEADER_BYTES = 42
#: TCP can be slow to follow a rise. BBR keeps to a policed rate for 48 round trips, in which it
#: sends about so much. With no rate at all, Linux tries again within two minutes.
_LAG_KBIT, _LONGEST_LAG_S = 6000, 120
#: From this rate, TCP follows a rise within 10 s.
BRISK_KBPS = 600
_BYTES_PER_KBIT = 125


class Transfer(NamedTuple):
    """How a transfer stood when it was last planned."""

    size_bytes: int
    #: The time from which the rest is to be sent.
    since: float = 0
    sent_bytes: int = 0
    #: Whether it has all been sent, and its sender has stopped.
    finished: bool = False
    #: Whether less is booked for it than the rest takes.
    at_risk: bool = False
    #: The most that its tenant's quota lets it book at once.
    most_kbps: int | None = None

    @property
    def kbit(self) -> float:
        """What to book for the rest, margin included."""
        left_bytes = (1 + _OVERRUN) * self.size_bytes - self.sent_bytes
        return 0 if self.finished else max(0, left_bytes) * _BOOKED / _BYTES_PER_KBIT

    @property
    def bare_kbit(self) -> float:
        """What the rest takes on the wire with no margin."""
        return max(0, self.size_bytes - self.sent_bytes) * _WITH_HEADERS / _BYTES_PER_KBIT


def payload_bytes(frame_bytes: int, frames: int) -> int:
    """The most that some frames can have carried."""
    return max(0, frame_bytes - _LEAST_HEADER_BYTES * frames)


class Phase(NamedTuple):
    """A rate that is booked from the end of the phase before."""

    until: float
    kbps: int


def lag_s(kbps: float) -> float:
    """How long TCP may keep to a rate after it could go faster."""
    return min(_LONGEST_LAG_S, _LAG_KBIT / max(kbps, 1))


def lag_kbit(phases: Sequence[Phase], since: float) -> float:
    """How much of some phases TCP may leave unused, by following each rise late."""
    total = 0.0
    # TCP sends at `used_kbps`, and does not follow a rise before `free_at`.
    used_kbps, free_at = None, since
    for until, kbps in phases:
        if until <= since:
            continue
        if used_kbps is None or kbps <= used_kbps:
            used_kbps, free_at = kbps, since
        else:
            if free_at <= since:
                free_at = since + lag_s(used_kbps)
            total += (kbps - used_kbps) * (min(until, free_at) - since)
            if free_at <= until:
                used_kbps = kbps
        since = until
    return total


def may_lag(transfer: Transfer, phases: Sequence[Phase]) -> bool:
    """Whether a transfer's rate rises so steeply that TCP might not finish in time."""
    lag = lag_kbit(phases, transfer.since)
    return lag > 0 and kbit_in(phases, transfer.since) - lag < transfer.bare_kbit


def kbit_in(phases: Sequence[Phase], since: float) -> float:
    """What some phases carry from a time on."""
    total = 0.0
    for until, kbps in phases:
        if until > since:
            total += kbps * (until - since)
            since = until
    return total


def end_of(phases: Sequence[Phase], since: float, kbit: float) -> float:
    """When some phases have carried so much; infinity if they never do."""
    for until, kbps in phases:
        if until > since:
            if kbps and kbps * (until - since) >= kbit:
                return since + kbit / kbps
            kbit -= kbps * (until - since)
            since = until
    return math.inf
