"""Keeps a client from sending more than its rate by having its meters made anew.

A switch fills a meter's bucket whenever the meter is added or modified, and OpenFlow cannot ask for
less. So the controller follows each bucket by the meter's counters. When a sender has been over its
rate, its next meter is only as deep as what it had left, and grows again as the sender earns that.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

from flowrules.rules import Meter, Rule
from ryu_apps.core.channel import Counters
from ryu_apps.core.records import Record

#: No bucket is shallower than two full frames, nor than this much of its rate.
_LEAST_KBIT, _LEAST_S = 25, 0.02
#: A client may pass its rate by this share, or by this rate if that is more.
_SLACK, _LEAST_SLACK_KBPS = 0.03, 10
#: The share for a loan that no queue holds back, which must stay within what is never lent.
_FIRM_SLACK = 0.01
#: It gets this long's worth of that slack at once.
_ADVANCE_S = 2.0


@dataclass(slots=True)
class _Client:
    """What the meters of one `Record.client` have in common."""

    #: The rates of its meters.
    kbps: int = 0
    #: What meters that are gone had drawn, whether too much, and the rate that repays it.
    drawn_kbit: float = 0
    exceeded: bool = False
    idle_kbps: float = 0
    at: float = 0
    #: When its slack will have paid for the shallowest buckets, which it had not earned.
    paid_at: float = 0

    @property
    def slack_kbps(self) -> float:
        return max(_SLACK * self.kbps, _LEAST_SLACK_KBPS)

    def age(self, now: float) -> None:
        self.drawn_kbit -= (now - self.at) * max(self.idle_kbps, self.slack_kbps)
        self.at = now
        if self.drawn_kbit <= 0:
            self.drawn_kbit, self.exceeded, self.idle_kbps = 0, False, 0


@dataclass(slots=True)
class _Bucket:
    """The bucket that a meter would have if no switch ever refilled it."""

    client: _Client
    #: The meter as it is compiled, and how deep the switch has it.
    full: Meter
    depth_kbit: int
    drawn_kbit: float
    #: Whether its sender has been over the rate since the bucket was last full.
    exceeded: bool
    at: float
    #: When its slack will have paid for the unearned depth that a loan has given it.
    paid_at: float = 0
    slack: float = _SLACK

    @property
    def least_kbit(self) -> int:
        return min(self.full.burst_kbit, max(_LEAST_KBIT, int(self.full.kbps * _LEAST_S)))

    @property
    def earned_kbit(self) -> int:
        """A sender that has kept to its rate must lose nothing, so it gets the whole bucket."""
        return self.full.burst_kbit - int(self.drawn_kbit if self.exceeded else 0)

    @property
    def can_grow(self) -> bool:
        most = self.full.burst_kbit
        return self.depth_kbit < most and self.earned_kbit >= min(most, 2 * self.depth_kbit)


class Buckets:
    """Soft state: after a restart, every meter has its whole bucket."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._clients: dict[Hashable, _Client] = defaultdict(_Client)
        self._buckets: dict[tuple[str, int], _Bucket] = {}
        #: The meters that are not as deep as they were compiled, by switch and id.
        self.shallow: dict[tuple[str, int], None] = {}

    def count(self, switch: str, meter_id: int, new: Counters) -> None:
        """Take note of what has reached a meter since it was last read."""
        if (bucket := self._buckets.get((switch, meter_id))) is None:
            return
        now, full_kbit = self._clock(), bucket.full.burst_kbit
        refill_kbit, bucket.at = (now - bucket.at) * bucket.full.kbps * (1 + bucket.slack), now
        # The first reading after a restart goes back further than the bucket does.
        passed_kbit = min((new.bytes - new.dropped_bytes) / 125, bucket.depth_kbit + refill_kbit)
        bucket.drawn_kbit = max(0, bucket.drawn_kbit + passed_kbit - refill_kbit)
        ran_dry = new.dropped_packets > 0 and bucket.depth_kbit == full_kbit
        if ran_dry:
            bucket.drawn_kbit = max(bucket.drawn_kbit, full_kbit)
        if ran_dry or bucket.drawn_kbit > full_kbit:
            bucket.exceeded = True
        elif not bucket.drawn_kbit:
            bucket.exceeded = False

    def outdated(self, wanted: Iterable[Rule]) -> list[Meter]:
        """The meters that are about to be modified, and so must be read first."""
        meters = (rule for rule in wanted if isinstance(rule, Meter))
        known = ((meter, self._buckets.get(meter[:2])) for meter in meters)
        return [meter for meter, bucket in known if bucket and bucket.full != meter]

    def grown(self, switch: str, meter_id: int) -> Meter | None:
        """A shallow meter with more depth, if its sender has earned enough to be worth that."""
        key = switch, meter_id
        if key not in self.shallow or not (bucket := self._buckets[key]).can_grow:
            return None
        bucket.depth_kbit = bucket.earned_kbit
        return self._as_deep_as_earned(bucket)

    def lent(self, meter: Meter, tops_up: bool) -> Meter:
        """A meter whose rate the controller changes by itself, and so at no cost to the client.

        Its bucket keeps what it had left. With `tops_up`, a larger bucket also gets the difference,
        and one whose rate is halved is filled. That is safe only where borrowers have a queue of
        their own, since their bursts could overflow one that others share.
        """
        bucket = self._buckets[meter.switch, meter.id]
        old = bucket.full
        left_kbit = max(0, min(bucket.depth_kbit, old.burst_kbit - bucket.drawn_kbit))
        if tops_up and 2 * meter.kbps <= old.kbps:  # TCP needs its bucket to recover from the cut
            left_kbit = meter.burst_kbit
        elif tops_up:
            left_kbit += max(0, meter.burst_kbit - old.burst_kbit)
        bucket.client.kbps += meter.kbps - old.kbps
        bucket.full, bucket.drawn_kbit = meter, max(0, meter.burst_kbit - left_kbit)
        bucket.exceeded = bucket.drawn_kbit > 0
        bucket.depth_kbit = max(bucket.least_kbit, bucket.earned_kbit)
        bucket.slack = _SLACK if tops_up else _FIRM_SLACK
        slack_kbps = max(bucket.slack * meter.kbps, _LEAST_SLACK_KBPS)
        bucket.paid_at = self._clock() + (bucket.depth_kbit - bucket.earned_kbit) / slack_kbps
        return self._as_deep_as_earned(bucket)

    def may_refill(self, switch: str, meter_id: int) -> bool:
        """Whether a meter's last loan has been paid for, so that it may have a larger one."""
        bucket = self._buckets.get((switch, meter_id))
        return bucket is not None and bucket.paid_at <= self._clock()

    def wait_s(self, record: Record) -> float:
        """How long its client must wait before another meter is filled."""
        client = self._clients.get(record.client)
        if client is None or not client.paid_at:
            return 0
        return max(0, client.paid_at - _ADVANCE_S - self._clock())

    def fit(self, record: Record, wanted: Sequence[Rule]) -> list[Rule]:
        """A request's rules, with each meter as deep as its sender has earned."""
        return [self._fit(record, rule) if isinstance(rule, Meter) else rule for rule in wanted]

    def _fit(self, record: Record, meter: Meter) -> Meter:
        key = meter.switch, meter.id
        bucket = self._buckets.get(key)
        if bucket is None or bucket.full != meter:
            self._close(key)
            bucket = self._buckets[key] = self._open(self._clients[record.client], meter)
        elif bucket.can_grow:
            bucket.depth_kbit = bucket.earned_kbit
        return self._as_deep_as_earned(bucket)

    def _as_deep_as_earned(self, bucket: _Bucket) -> Meter:
        meter = bucket.full
        key = meter.switch, meter.id
        if bucket.depth_kbit == meter.burst_kbit:
            self.shallow.pop(key, None)
            return meter
        self.shallow[key] = None
        return meter._replace(burst_kbit=bucket.depth_kbit)

    def _open(self, client: _Client, meter: Meter) -> _Bucket:
        now = self._clock()
        client.age(now)
        drawn_kbit = min(client.drawn_kbit, meter.burst_kbit)
        client.drawn_kbit -= drawn_kbit
        client.idle_kbps = max(0, client.idle_kbps - meter.kbps)
        client.kbps += meter.kbps
        bucket = _Bucket(client, meter, 0, drawn_kbit, client.exceeded, now)
        bucket.depth_kbit = max(bucket.least_kbit, bucket.earned_kbit)
        if unearned_kbit := bucket.depth_kbit - bucket.earned_kbit:
            client.paid_at = max(client.paid_at, now) + unearned_kbit / client.slack_kbps
        return bucket

    def _close(self, key: tuple[str, int]) -> None:
        if (bucket := self._buckets.pop(key, None)) is None:
            return
        self.shallow.pop(key, None)
        client = bucket.client
        client.age(self._clock())
        client.kbps -= bucket.full.kbps
        if bucket.drawn_kbit:
            client.drawn_kbit += bucket.drawn_kbit
            client.idle_kbps += bucket.full.kbps
            client.exceeded |= bucket.exceeded

    def in_full(self, installed: Iterable[Rule]) -> list[Rule]:
        """Some rules as they were compiled."""
        return [
            self._buckets[rule[:2]].full
            if isinstance(rule, Meter) and rule[:2] in self.shallow
            else rule
            for rule in installed
        ]

    def retire(self, touched: Iterable[Rule], installed: Iterable[Rule]) -> None:
        """What the meters that are no longer installed have drawn passes to their client."""
        staying = {rule[:2] for rule in installed if isinstance(rule, Meter)}
        for rule in touched:
            if isinstance(rule, Meter) and rule[:2] not in staying:
                self._close(rule[:2])
