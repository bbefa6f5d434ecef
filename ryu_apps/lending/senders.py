"""What each request really sends, as its meter counts it."""

import math
from dataclasses import dataclass

from flowrules import numbering
from ryu_apps.core.channel import Counters
from ryu_apps.core.loans import Draw
from ryu_apps.core.records import Record

#: A borrower that sends this share of what it may is taken to want more.
_NEARLY_ALL = 0.95
#: A lender whose rate rises by this share of its booking is taken to be about to use all of it.
_WAKING = 0.15
#: A borrower that is back at its limit this soon had only stalled. For so long afterwards, its
#: pauses are taken for stalls too.
_STALL_S, _PRONE_S = 2.2, 10.0
#: Counters that are read closer together than this say too little of a rate.
_LEAST_S = 0.1


@dataclass(slots=True)
class Sender:
    """One direction of an active request. Until it is measured, it uses all that it has booked."""

    record: Record
    reverse: bool
    draw: Draw
    floor_kbps: int
    #: The rate that it is expected to send at, and the one that it last did.
    use_kbps: float = math.inf
    last_kbps: float = math.inf
    #: Whether it would send more if it could, and when it last sent all that it may.
    hungry: bool = False
    hungry_at: float = -math.inf
    #: When it last came back from a stall.
    stalled_at: float = -math.inf
    #: What has passed and been dropped between two readings of its meter.
    passed_bytes: int = 0
    dropped: bool = False
    since: float | None = None
    read_at: float = 0

    @property
    def borrows(self) -> bool:
        """Whether it may be lent to. A way back never is."""
        return self.record.demand.borrows and not self.reverse

    @property
    def meter(self) -> tuple[str, int]:
        """Its meter's switch and id."""
        demand = self.record.demand
        host = demand.targets[0] if self.reverse else demand.source
        return host.switch, numbering.meter_id(self.record.circuit.serial, self.reverse)

    def count(self, new: Counters, now: float) -> None:
        """Take in a reading."""
        if self.since is None:  # it is not known how far back the first one goes
            self.since = now
        else:
            self.passed_bytes += new.bytes - new.dropped_bytes
            self.dropped |= new.dropped_packets > 0
        self.read_at = now

    def estimate(self, allowed_kbps: int) -> None:
        """Work out its rate from the readings since the last call."""
        if self.since is None or self.read_at - self.since < _LEAST_S:
            return
        kbps = self.passed_bytes / 125 / (self.read_at - self.since)
        if self.borrows:
            self.use_kbps = kbps
            self._judge_hunger(self.dropped or kbps >= _NEARLY_ALL * allowed_kbps, self.since)
        elif kbps > self.last_kbps + _WAKING * self.floor_kbps:
            self.use_kbps = self.floor_kbps
        else:  # a sender may pause between two bursts
            self.use_kbps = max(kbps, self.last_kbps)
        self.last_kbps, self.since = kbps, self.read_at
        self.passed_bytes, self.dropped = 0, False

    def _judge_hunger(self, at_its_limit: bool, since: float) -> None:
        """TCP stalls after a loss. If its room were lent meanwhile, it would only lose again."""
        now = self.read_at
        lately = now - self.hungry_at < _STALL_S
        if at_its_limit and lately and self.hungry_at < since:
            self.stalled_at = now
        self.hungry = at_its_limit or (lately and now - self.stalled_at < _PRONE_S)
        if at_its_limit:
            self.hungry_at = now

    def forget(self) -> None:
        """Its meter is no longer read."""
        self.use_kbps = self.last_kbps = math.inf
        self.since, self.passed_bytes, self.dropped = None, 0, False
