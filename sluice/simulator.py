"""The controller's engine, run on requests that arrive and leave slot by slot."""

import gc
import math
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from algorithms.batch import Migration
from algorithms.booked_windows import Stay
from algorithms.compiled import Ints
from algorithms.engine import Engine
from algorithms.ledger import Ledger
from algorithms.scaling.costs import SlotCosts, account, numbers
from algorithms.settings import Settings
from netmodel.decision import Decision, Outcome, Reason, describe
from netmodel.demand import Demand, check_parts, endpoints_of, resolve
from netmodel.errors import InputError, Problem, SluiceError, quote, unknown
from netmodel.files.requests import read_requests
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.request import Arrival
from netmodel.units import to_mbps
from netmodel.window import ALWAYS, Window
from ryu_apps.paper.controller import PaperController
from ryu_apps.paper.senders import Sent
from ryu_apps.paper.traffic import sends
from sluice.timetable import Timetable

Requests = Iterable[Demand | Arrival | Mapping[str, Any]]

_OBJECTS_PER_COLLECTION = 500_000


class Period(NamedTuple):
    """What shared instances cost in a slot. The next `slots - 1` repeat its service cost."""

    slot: int
    slots: int
    costs: SlotCosts


class SizeClass(NamedTuple):
    """How requests between two rates fared."""

    min_mbps: float
    max_mbps: float
    offered: int
    admitted: int


@dataclass(frozen=True)
class Simulation:
    """Each demand's outcome, in input order. `peak` is the most ever booked on each resource."""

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

    @property
    def moves(self) -> int:
        """How often a request moved to another route."""
        return sum(map(len, self.earlier.values()))

    @property
    def sent_megabytes(self) -> float:
        """What all requests have sent."""
        return sum(sent.megabytes for sent in self.sent.values())

    def late(self) -> list[str]:
        """The ids of the transfers that were admitted, and did not finish by their deadlines."""
        transfers = (demand.id for demand in self.carried() if demand.transfer)
        return [r for r in transfers if self.sent.get(r, Sent()).finished_at is None]

    @property
    def total_cost(self) -> float:
        """The service, setup and migration costs of every slot."""
        return sum(p.costs.total + (p.slots - 1) * p.costs.service for p in self.costs)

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
            yield decision

    def carried(self) -> Iterator[Demand]:
        """The demands that were admitted."""
        pairs = zip(self.demands, self.outcomes, strict=True)
        return (demand for demand, outcome in pairs if not isinstance(outcome, Reason))

    @property
    def admitted(self) -> int:
        """How many requests were admitted."""
        return sum(1 for _ in self.carried())

    @property
    def carried_mbps(self) -> float:
        """The rates of the admitted requests, summed: the thesis's accumulated bandwidth."""
        return mbps_of(self.carried())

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
        codes = Counter(o.code for o in self.outcomes if isinstance(o, Reason))
        return dict(codes.most_common())

    def acceptance_by_size(self, classes: int = 5) -> list[SizeClass]:
        """Acceptance in up to `classes` ranges of rate, each with a like share of the requests."""
        rates = sorted(demand.kbps for demand in self.demands)
        floors = sorted({rates[len(rates) * i // classes] for i in range(classes)} if rates else ())
        admitted = Counter(bisect_right(floors, demand.kbps) for demand in self.carried())
        return [
            SizeClass(to_mbps(same[0]), to_mbps(same[-1]), len(same), admitted[number])
            for number, members in groupby(rates, lambda kbps: bisect_right(floors, kbps))
            for same in [list(members)]
        ]

    def busiest(self, count: int = 5) -> list[tuple[str, float]]:
        """The resources that came closest to full, with the share booked at their peak."""
        share = self.peak / np.maximum(self.ledger.capacity, 1)
        slots = np.argsort(-share, kind="stable")[:count].tolist()
        return [(self.ledger.name(slot), share.item(slot)) for slot in slots if share[slot]]


def mbps_of(demands: Iterable[Demand]) -> float:
    """The sum of their rates, in both directions."""
    return to_mbps(sum(demand.kbps + demand.reverse_kbps for demand in demands))


def to_demands(network: Network, requests: Requests) -> list[Demand]:
    """Check requests against a network. An `InputError` is located by the request's index.

    Endpoints are hosts, their addresses, or switches. In a name, `_` may stand for a space.
    A `start_at` or a `deadline` counts in slots. If any request has one, so does a `duration_s`.
    """
    endpoints, aliases = endpoints_of(network)

    def locate(name: str) -> Endpoint:
        if endpoint := endpoints.get(name) or aliases.get(name):
            return endpoint
        raise LookupError(unknown("host or switch", name, list(endpoints)))

    switches, links = endpoints.keys() - network.addresses, {(k.a, k.b) for k in network.links}
    demands: dict[str, Demand] = {}
    durations: dict[str, float] = {}
    for index, request in enumerate(requests):
        try:
            if not isinstance(request, Demand):
                arrival = request if isinstance(request, Arrival) else Arrival.parse(dict(request))
                request = resolve(arrival.id or f"#{index + 1}", arrival, locate, network.catalogue)
                if request.avoid or request.path:
                    check_parts(arrival, request, switches, links)
                if arrival.start_at is not None or arrival.deadline is not None:
                    request = _in_its_window(request, arrival)
                if arrival.duration_s:
                    durations[request.id] = arrival.duration_s
            if request.id in demands:
                raise InputError.at("id", f"{request.id} is the id of an earlier request")
        except InputError as error:
            raise error.within(index) from None
        demands[request.id] = request
    for index, demand in enumerate(demands.values()):
        for i, other in enumerate(demand.apart_from):
            if other not in demands:
                raise InputError.at(
                    (index, "apart_from", i), f"no request has the id {quote(other)}"
                )
    if all(demand.window == ALWAYS for demand in demands.values()):
        return list(demands.values())
    return [_timed(demand, durations.get(demand.id)) for demand in demands.values()]


def _timed(demand: Demand, duration_s: float | None) -> Demand:
    """A demand of a run with reservations, in which every stay is a window."""
    if duration_s:
        demand = replace(demand, duration_s=duration_s)
    if demand.window != ALWAYS:
        return demand
    return demand.during(Window.of(demand.slot, None, demand.slots or duration_s))


def _in_its_window(demand: Demand, arrival: Arrival) -> Demand:
    window = Window.of(arrival.slot, arrival.start_at, arrival.slots or arrival.duration_s)
    if arrival.deadline is not None:
        window = Window(window.start, round(arrival.deadline, 3))
    if window.end <= arrival.slot:
        name = "start_at" if arrival.deadline is None else "deadline"
        raise InputError.at(name, f"its window ends at {window.end:g}, before it arrives")
    demand, since = demand.during(window), max(arrival.slot, window.start)
    return demand.transferring(demand.transfer._replace(since=since)) if demand.transfer else demand


def load_requests(network: Network, path: Path | str) -> list[Demand]:
    """Read a request file, and check it against a network."""
    rows = read_requests(Path(path), Arrival)
    try:
        return to_demands(network, (request for _, request in rows))
    except InputError as error:
        (index, *where), message = error.problems[0]
        problem = Problem(tuple(where), message)
        raise SluiceError(f"{path}: line {rows[int(index)][0]}: {problem}") from None


def _timetable(
    engine: Engine, demands: Sequence[Demand], jointly: bool
) -> Timetable | PaperController:
    """Whatever makes one request wait for another, or depend on it, needs the controller's core."""
    plain = not jointly and engine.settings.revert_s in (None, math.inf)
    if plain and not any(
        d.priority or d.window != ALWAYS or d.apart_from or sends(d) for d in demands
    ):
        return Timetable(engine)
    return PaperController(engine, demands, jointly)


class Run:
    """A simulation that advances as `steps` is iterated, so callers can inspect it midway."""

    def __init__(
        self,
        network: Network,
        requests: Requests,
        settings: Settings | None = None,
        jointly: bool = False,
    ) -> None:
        self.network, self.demands = network, to_demands(network, requests)
        self.engine = Engine(network, settings)
        self.ledger, self.jointly = self.engine.ledger, jointly
        self.timetable = _timetable(self.engine, self.demands, jointly)
        self._sharing = any(demand.shared for demand in self.demands)
        self._bounds: list[tuple[float, bool]] = []
        self._costs: dict[int, SlotCosts] = {}
        self._lowest = self.ledger.residual.copy()
        self._seconds = 0.0
        #: Yields each demand without a chain just before it is decided, and each event time
        #: once all of its events have run.
        self.steps = self._steps()

    def _steps(self) -> Iterator[Demand | float]:
        ledger, timetable, started = self.ledger, self.timetable, time.process_time()
        for slot, due in groupby(sorted(self.demands, key=lambda d: d.slot), lambda d: d.slot):
            for then in timetable.advance(slot):
                if self._sharing and math.ceil(then) < slot:
                    self._costs[math.ceil(then)] = account(ledger, numbers(ledger), ())
                if then < slot:
                    yield self._passed(then)
            yield from self._decide(slot, list(due))
            yield self._passed(slot)
        yield from map(self._passed, timetable.finish())
        self._seconds = time.process_time() - started

    def _decide(self, slot: float, arrivals: list[Demand]) -> Iterator[Demand]:
        before = numbers(self.ledger) if self._sharing else set()
        together, migrations = list[Demand](), list[Migration]()
        for demand in arrivals:
            if demand.chain or self.jointly:
                together.append(demand)
            else:
                yield demand
                self.timetable.decide([demand])
        for plan in self.timetable.decide(together) if together else ():
            migrations += plan.migrations
            if plan.bound is not None:
                self._bounds.append((plan.bound, bool(plan.proven)))
        if self._sharing:
            self._costs[math.ceil(slot)] = account(self.ledger, before, migrations)

    def _passed(self, moment: float) -> float:
        np.minimum(self._lowest, self.ledger.residual, out=self._lowest)
        return moment

    def finish(self) -> Simulation:
        """Run the remaining steps, and return the results."""
        with _fewer_collections():
            for _ in self.steps:
                pass
        costs, timetable = self._costs, self.timetable
        ends = [*costs, max(costs, default=0) + 1][1:]
        return Simulation(
            self.engine.settings,
            self.demands,
            [timetable.outcomes[demand.id] for demand in self.demands],
            self.ledger,
            self.ledger.capacity - self._lowest,
            self._seconds,
            self._bounds,
            [Period(slot, end - slot, costs[slot]) for slot, end in zip(costs, ends, strict=True)],
            timetable.preempted,
            timetable.earlier,
            dict(timetable.sent),
        )


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """Every placement is kept, so the collector would walk them again and again in vain."""
    young, *older = thresholds = gc.get_threshold()
    gc.set_threshold(young and max(young, _OBJECTS_PER_COLLECTION), *older)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def simulate(
    network: Network, requests: Requests, settings: Settings | None = None, jointly: bool = False
) -> Simulation:
    """Decide requests in order of arrival. Each slot begins with the departures due by then.

    Then its plain requests are decided one by one or `jointly`, and its chains together (Algorithm
    3.3).
    """
    return Run(network, requests, settings, jointly).finish()
