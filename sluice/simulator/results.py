"""What a simulation has found."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from itertools import groupby
from statistics import fmean
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from algorithms.booked_windows import Stay
from algorithms.compiled import Floats, Ints
from algorithms.ledger import Ledger
from algorithms.settings import Settings
from netmodel.decision import Decision, Outcome, Reason, describe
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.units import to_kbps, to_mbps
from netmodel.window import Window
from ryu_apps.paper.carriage import Carriage, flowing_kbps
from ryu_apps.paper.senders import Sent
from sluice.simulator.costs import Period
from sluice.simulator.span import Span

if TYPE_CHECKING:
    from sluice.simulator.frames import Frames


class SizeClass(NamedTuple):
    """How requests between two rates fared."""

    min_mbps: float
    max_mbps: float
    offered: int
    admitted: int


@dataclass(frozen=True)
class Simulation:
    """Each demand's outcome, in input order. `peak` is the most ever booked on each resource.

    Every figure leaves the warm-up out. `demands`, `outcomes` and `decisions` have all of them.
    """

    settings: Settings
    demands: Sequence[Demand]
    outcomes: Sequence[Outcome]
    ledger: Ledger
    peak: Ints
    seconds: float
    #: For each slot that an exact solver decided: its bound, and whether it reached that.
    bounds: Sequence[tuple[float, bool]] = ()
    #: The costs of shared instances, up to the last arrival. Empty if no request shares any.
    costs: Sequence[Period] = ()
    #: The ids that were ever pre-empted. `outcomes` says which were never restored.
    preempted: Collection[str] = ()
    #: The placements that each request moved from, by id. `outcomes` has its last one.
    earlier: Mapping[str, Sequence[Stay]] = field(default_factory=dict)
    #: What each request has sent, by id, if any borrows, is a transfer or goes on and off.
    sent: Mapping[str, Sent] = field(default_factory=dict)
    _: KW_ONLY
    span: Span
    carriage: Carriage
    #: What `priced` asked for each of the ledger's slots, at some times.
    prices: Sequence[tuple[float, Floats]] = ()
    had_failures: bool = False
    #: What the user should know, such as that a policy was never called.
    notices: Sequence[str] = ()

    @cached_property
    def counted(self) -> Sequence[tuple[Demand, Outcome]]:
        """The demands that arrive after the warm-up, with their outcomes."""
        pairs = zip(self.demands, self.outcomes, strict=True)
        return [(demand, outcome) for demand, outcome in pairs if self.span.counts(demand)]

    @property
    def offered(self) -> int:
        """How many requests are counted."""
        return len(self.counted)

    @property
    def moves(self) -> int:
        """How often a request moved to another route."""
        return sum(len(self.earlier.get(demand.id, ())) for demand, _ in self.counted)

    @property
    def sent_megabytes(self) -> float:
        """What all requests have sent."""
        return sum(self.sent[d.id].megabytes for d, _ in self.counted if d.id in self.sent)

    def late(self) -> list[str]:
        """The ids of the transfers that were admitted, and did not finish by their deadlines."""
        transfers = (demand.id for demand in self.carried() if demand.transfer)
        return [r for r in transfers if self.sent.get(r, Sent()).finished_at is None]

    @property
    def total_cost(self) -> float:
        """The service, link, setup and migration costs of every slot."""
        return sum(period.total for period in self.costs)

    def decisions(self) -> Iterator[Decision]:
        """Each decision in the form that REST gives, as any move or pre-emption has left it."""
        for demand, outcome in zip(self.demands, self.outcomes, strict=True):
            decision = describe(demand.id, outcome)
            if isinstance(outcome, Reason):
                decision["state"] = "degraded" if outcome.code == "preempted" else "rejected"
            elif demand.window.ahead:
                decision["state"] = "scheduled"
            if earlier := self.earlier.get(demand.id):
                decision["earlier_routes"] = [
                    {"until": window.end, "links": [list(arc) for arc in placement.links]}
                    for placement, window in earlier
                ]
            if sent := self.sent.get(demand.id):
                decision["sent_megabytes"] = round(sent.megabytes, 6)
            if self.had_failures and (share := self.availability_of(demand)) is not None:
                decision["availability"] = round(share, 9)
            yield decision

    def carried(self) -> Iterator[Demand]:
        """The demands that were admitted."""
        return (demand for demand, outcome in self.counted if not isinstance(outcome, Reason))

    @property
    def admitted(self) -> int:
        """How many requests were admitted."""
        return sum(1 for _ in self.carried())

    @property
    def carried_mbps(self) -> float:
        """The rates of the admitted requests, summed: the thesis's accumulated bandwidth."""
        return mbps_of(self.carried())

    @property
    def mean_mbps(self) -> float:
        """The traffic in the network: the rates that are booked and served, averaged over time."""
        return self._means[0]

    @property
    def utilisation(self) -> float:
        """The share of all links' capacity that is booked, averaged over time."""
        return self._means[1]

    @cached_property
    def _means(self) -> tuple[float, float]:
        window, traffic, on_links = self.span.measured, 0.0, 0.0
        for demand in self.demands:
            for stint in self.carriage.stints(demand, window):
                traffic += (stint.end - stint.start) * flowing_kbps(demand, stint)
                if stint.placement:
                    on_links += (stint.end - stint.start) * _link_kbps(stint.placement)
        ledger, length = self.ledger, window.end - window.start
        links = [resource[0] == "link" for resource in ledger.resources]
        capacity = max(1, int(ledger.capacity[links].sum()))
        return traffic / length / to_kbps(1), on_links / length / capacity

    @property
    def mean_hops(self) -> float:
        """How many links an admitted request crosses forwards, on average."""
        hops = [len(o.links) for _, o in self.counted if not isinstance(o, Reason)]
        return fmean(hops) if hops else 0.0

    @property
    def fairness(self) -> float:
        """Jain's index of the share of its Mbit/s that each pair of switches has had admitted.

        It is 1 if all get the same share, and 1/n if only one of n gets any.
        """
        asked, got = Counter[Hashable](), Counter[Hashable]()
        for demand, outcome in self.counted:
            pair = demand.source.switch, *(target.switch for target in demand.targets[:1])
            size = max(1, demand.kbps + demand.reverse_kbps)
            asked[pair] += size
            got[pair] += 0 if isinstance(outcome, Reason) else size
        shares = [got[pair] / asked[pair] for pair in asked]
        squares = len(shares) * sum(share**2 for share in shares)
        return sum(shares) ** 2 / squares if squares else 1.0

    def availability_of(self, demand: Demand) -> float | None:
        """The share of its time in force for which a request was served; None if it had no time."""
        served, in_force = self._times(demand)
        return served / in_force if in_force else None

    def availability(self, demands: Iterable[Demand] | None = None) -> float:
        """The same for some requests' times together; by default for all that are counted."""
        demands = (demand for demand, _ in self.counted) if demands is None else demands
        times = list(map(self._times, demands))
        in_force = sum(whole for _, whole in times)
        return sum(served for served, _ in times) / in_force if in_force else 1.0

    def _times(self, demand: Demand) -> tuple[float, float]:
        stints = list(self.carriage.stints(demand, Window(end=self.span.end)))
        served = sum(stint.end - stint.start for stint in stints if stint.served)
        return served, sum(stint.end - stint.start for stint in stints)

    def frames(self, every: float | None = None) -> "Frames":
        """The requests, and the network at `every` so many slots, as pandas frames.

        They include the warm-up. By default there are at most 1,000 times.

        - `requests`: each one's terms, `counted`, `admitted`, `reason`, `hops`, `delay_ms`,
          `servers` and `availability`.
        - `traffic`: at each time, the `requests` that have a route, and their `mbps`.
        - `links`, `servers`: at each time, what is booked of each, its capacity and `utilisation`.
        - `prices`: under `priced`, the `price` of a Mbit/s, an entry or a MHz for a typical stay,
          in the objective's unit. They are sampled during the run, at most 1,000 times.
        """
        from sluice.simulator import frames

        requests = frames.requests_frame(self.demands, self.decisions(), self.span)
        samples = frames.Samples(self.demands, self.carriage, self.ledger, self.span, every)
        return frames.Frames(requests=requests, **samples.frames(self.prices))

    @property
    def revenue(self) -> float:
        """The payments of the admitted requests, summed."""
        return sum(demand.payment for demand in self.carried())

    @property
    def value(self) -> float:
        """What the admitted requests add up to, in the unit of the objective."""
        return sum(map(self.settings.value, self.carried()))

    def rejections(self) -> dict[str, int]:
        """Rejections by code, the commonest first."""
        codes = Counter(o.code for _, o in self.counted if isinstance(o, Reason))
        return dict(codes.most_common())

    def acceptance_by_size(self, classes: int = 5) -> list[SizeClass]:
        """Acceptance in up to `classes` ranges of rate, each with a like share of the requests."""
        rates = sorted(demand.kbps for demand, _ in self.counted)
        floors = sorted({rates[len(rates) * i // classes] for i in range(classes)} if rates else ())
        admitted = Counter(bisect_right(floors, demand.kbps) for demand in self.carried())
        sizes = []
        for number, members in groupby(rates, lambda kbps: bisect_right(floors, kbps)):
            same = list(members)
            least, most = to_mbps(same[0]), to_mbps(same[-1])
            sizes.append(SizeClass(least, most, len(same), admitted[number]))
        return sizes

    def busiest(self, count: int = 5) -> list[tuple[str, float]]:
        """The resources that came closest to full, with the share booked at their peak."""
        share = self.peak / np.maximum(self.ledger.capacity, 1)
        slots = np.argsort(-share, kind="stable")[:count].tolist()
        return [(self.ledger.name(slot), share.item(slot)) for slot in slots if share[slot]]


def mbps_of(demands: Iterable[Demand]) -> float:
    """The sum of their rates, in both directions."""
    return to_mbps(sum(demand.kbps + demand.reverse_kbps for demand in demands))


def _link_kbps(placement: Placement) -> int:
    if len(placement.routes) > 1:
        return sum(kbps for resource, kbps in placement.footprint.items() if resource[0] == "link")
    return sum(leg.kbps * len(leg.arcs) for leg in placement.route.legs)
