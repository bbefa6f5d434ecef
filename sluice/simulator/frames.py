"""A simulation's results as pandas frames. Only this module needs the `frames` extra."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np

from algorithms.compiled import Floats
from algorithms.ledger import Ledger
from netmodel.decision import Decision
from netmodel.demand import Demand
from netmodel.errors import InputError, SluiceError, quote
from netmodel.placement import Instance
from netmodel.units import to_kbps, to_mbps
from ryu_apps.paper.carriage import Carriage, flowing_kbps
from sluice.simulator.span import Span
from sluice.version import VERSION

try:
    from pandas import DataFrame
except ModuleNotFoundError:
    raise SluiceError("frames() needs pandas: pip install 'sluice-sdn[frames]'") from None

#: Unless told otherwise, a frame has at most so many times.
_USUAL_TIMES = 1000
_MOST_ROWS = 20_000_000
_REQUEST_COLUMNS = (
    "id", "slot", "slots", "source", "destinations", "mbps", "payment", "chain", "reliability",
    "counted", "admitted", "state", "reason", "hops", "delay_ms", "servers", "availability",
)  # fmt: skip


class Frames(dict[str, DataFrame]):
    """`requests`, `traffic`, `links`, `servers` and `prices`, as keys and as attributes."""

    def __init__(self, **frames: DataFrame) -> None:
        super().__init__(frames)
        for frame in frames.values():
            frame.attrs["sluice_version"] = VERSION

    def __getattr__(self, name: str) -> DataFrame:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def requests_frame(
    demands: Sequence[Demand], decisions: Iterable[Decision], span: Span
) -> DataFrame:
    """A row for each request."""
    rows = [
        (
            demand.id,
            demand.slot,
            demand.slots,
            demand.source.name,
            tuple(target.name for target in demand.targets),
            to_mbps(demand.kbps + demand.reverse_kbps),
            demand.payment,
            tuple(function.name for function in demand.chain),
            demand.reliability,
            span.counts(demand),
            "reason" not in decision,
            decision["state"],
            decision["reason"]["code"] if "reason" in decision else None,
            len(decision["links"]) if "links" in decision else None,
            decision.get("delay_ms"),
            tuple(decision.get("servers", ())),
            decision.get("availability"),
        )
        for demand, decision in zip(demands, decisions, strict=True)
    ]
    numbers = dict.fromkeys(("slots", "reliability", "hops", "delay_ms", "availability"), float)
    return DataFrame(rows, columns=_REQUEST_COLUMNS).astype(numbers)


class Samples:
    """What was booked at even times, each once all that happens then is over."""

    def __init__(
        self,
        demands: Sequence[Demand],
        carriage: Carriage,
        ledger: Ledger,
        span: Span,
        every: float | None,
    ) -> None:
        self._ledger, self._origin = ledger, span.origin
        self._times = _times(span, every, len(ledger.resources))
        #: By time: how much more of each slot is booked than before, and likewise the requests
        #: that have a route and the kbit/s that flow.
        self._booked = np.zeros((len(self._times) + 1, len(ledger.resources)), np.int64)
        self._totals = np.zeros((len(self._times) + 1, 2), np.int64)
        self._in_use: dict[Instance, list[tuple[int, int]]] = defaultdict(list)
        for demand in demands:
            self._add(demand, carriage)
        self._add_instances()

    def _add(self, demand: Demand, carriage: Carriage) -> None:
        for stint in carriage.stints(demand):
            first, last = np.searchsorted(self._times + self._origin, stint[:2]).tolist()
            if stint.placement is None or first == last:
                continue
            slots, amounts = self._ledger.packed(stint.placement).rows
            totals = 1, flowing_kbps(demand, stint)
            self._booked[first, slots] += amounts
            self._booked[last, slots] -= amounts
            self._totals[first] += totals
            self._totals[last] -= totals
            for instance in stint.placement.loads:
                self._in_use[instance].append((first, last))

    def _add_instances(self) -> None:
        """An instance counts once, for as long as it has any user."""
        for instance, uses in self._in_use.items():
            slot, counted_to = self._ledger.slots["server", instance.server], 0
            for first, last in sorted(uses):
                if last > counted_to:
                    self._booked[max(first, counted_to), slot] += instance.mhz
                    self._booked[last, slot] -= instance.mhz
                    counted_to = last

    def frames(self, prices: Sequence[tuple[float, Floats]]) -> dict[str, DataFrame]:
        """The frames that have a row for each time, or for each time and part."""
        booked, (requests, kbps) = self._booked[:-1].cumsum(0), self._totals[:-1].cumsum(0).T
        return {
            "traffic": DataFrame(
                {"slot": self._times, "requests": requests, "mbps": kbps / to_kbps(1)}
            ),
            "links": self._by_part(booked, "link", ("a", "b"), "mbps", to_kbps(1)),
            "servers": self._by_part(booked, "server", ("server",), "mhz", 1),
            "prices": self._prices(prices),
        }

    def _by_part(
        self, booked: Floats, kind: str, names: tuple[str, ...], unit: str, scale: int
    ) -> DataFrame:
        resources, times = self._ledger.resources, len(self._times)
        slots = [slot for slot, resource in enumerate(resources) if resource[0] == kind]
        used, capacity = booked[:, slots].ravel(), np.tile(self._ledger.capacity[slots], times)
        columns = {
            name: [resources[s][i] for s in slots] * times for i, name in enumerate(names, 1)
        }
        return DataFrame(
            {
                "slot": np.repeat(self._times, len(slots)),
                **columns,
                f"booked_{unit}": used / scale,
                f"capacity_{unit}": capacity / scale,
                "utilisation": used / np.maximum(capacity, 1),
            }
        )

    def _prices(self, samples: Sequence[tuple[float, Floats]]) -> DataFrame:
        ledger = self._ledger
        units = ledger.by_kind(kbps=to_kbps(1), mhz=1)
        names = list(map(ledger.name, range(len(ledger.resources))))
        return DataFrame(
            {
                "slot": np.repeat([slot for slot, _ in samples], len(names)),
                "kind": [resource[0] for resource in ledger.resources] * len(samples),
                "resource": names * len(samples),
                "price": np.ravel([prices * units for _, prices in samples]),
            }
        )


def _times(span: Span, every: float | None, resources: int) -> Floats:
    length = max(span.measured.end, span.end) - span.origin
    if every is None:
        every = length / max(1, min(_USUAL_TIMES, _MOST_ROWS // max(1, resources)))
        every = math.ceil(every) if span.whole_slots else every
    elif not (isinstance(every, Real) and 0 < every < math.inf):
        raise InputError.at("every", f"must be a number of slots above 0, not {quote(every)}")
    elif length / every * resources > _MOST_ROWS:
        raise InputError.at("every", f"is too short: the frames may have {_MOST_ROWS:,} rows")
    count = math.ceil(round(length / every, 9))
    return np.round(np.arange(count, dtype=np.float64) * every, 9)
