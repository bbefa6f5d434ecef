"""One simulation: arrivals, departures, failures and repairs, in the order of their times."""

import copy
import gc
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from algorithms.engine import Engine
from algorithms.own.finding import check_params
from algorithms.settings import Settings
from netmodel.conditions import Conditions, Failing
from netmodel.demand import Demand
from netmodel.errors import SluiceError
from netmodel.network import Network
from netmodel.window import ALWAYS
from ryu_apps.paper.carriage import end_of
from ryu_apps.paper.controller import PaperController, moves_requests
from ryu_apps.paper.traffic import sends
from sluice.simulator.costs import CostAccount
from sluice.simulator.demands import Requests, to_demands
from sluice.simulator.outages import changes, listed_outages, random_outages
from sluice.simulator.prices import PriceLog
from sluice.simulator.results import Simulation
from sluice.simulator.span import span_of
from sluice.simulator.timetable import Timetable
from sluice.simulator.uncalled import settings_in_use, uncalled

_OBJECTS_PER_COLLECTION = 500_000


@dataclass(slots=True)
class _Moment:
    """What happens at one time, in this order, after the departures that the engine knows of."""

    #: The requests that leave without having said when they would.
    leaving: list[str] = field(default_factory=list)
    #: All that is down from now on, if that changes.
    down: frozenset[Failing] | None = None
    #: The demands that are decided one by one, and those that are then decided together.
    alone: list[Demand] = field(default_factory=list)
    together: list[Demand] = field(default_factory=list)


class Run:
    """A simulation that advances as `steps` is iterated, so callers can inspect it midway.

    With `one_by_one`, chains too are decided each by itself, in their order of arrival.
    """

    def __init__(
        self,
        network: Network,
        requests: Requests,
        settings: Settings | None = None,
        jointly: bool = False,
        conditions: Conditions | None = None,
        one_by_one: bool = False,
    ) -> None:
        self.network, self.demands = network, to_demands(network, requests)
        self.engine = Engine(network, settings)
        self.ledger, self.jointly = self.engine.ledger, jointly
        self.conditions = conditions or Conditions()
        self.span = span_of(self.demands, self.conditions)
        told = self.demands  # as the policy is told of them
        if self.conditions.hide_stays:
            told = list(map(_without_stay, told))
        self.timetable = self._timetable(told)
        self._agenda = self._plan(told, one_by_one)
        #: How far it has got: in the agenda, and among that moment's demands (-1 before it begins).
        self._place, self._decided = 0, -1
        sharing = any(demand.shared for demand in self.demands)
        self._costs = CostAccount(self.span.whole_slots) if sharing else None
        self._prices = PriceLog(self.span.measured.end, len(self.ledger.resources))
        self._bounds: list[tuple[float, bool]] = []
        self._lowest = self.ledger.residual.copy()
        self._seconds = 0.0
        #: Yields each demand that is decided by itself, just before it is; and each event time
        #: once all of its events have run.
        self.steps = self._steps()

    def _timetable(self, demands: Sequence[Demand]) -> Timetable | PaperController:
        """Whatever makes one request wait for another, or depend on it, needs the real core."""
        fails = self.conditions.has_failures
        plain = not (self.jointly or fails or moves_requests(self.engine.settings))
        if plain and not any(
            d.priority or d.window != ALWAYS or d.apart_from or sends(d) for d in demands
        ):
            return Timetable(self.engine)
        return PaperController(self.engine, demands, self.jointly, fails)

    def _plan(self, told: Sequence[Demand], one_by_one: bool) -> list[tuple[float, _Moment]]:
        agenda: dict[float, _Moment] = defaultdict(_Moment)
        for demand in told:
            moment = agenda[demand.slot]
            together = self.jointly or (demand.chain and not one_by_one)
            (moment.together if together else moment.alone).append(demand)
        conditions, last = self.conditions, max(agenda, default=0)
        if conditions.until or conditions.has_failures:
            last = max(last, self.span.end)
            agenda.setdefault(last, _Moment())
        functions = {function.name for demand in told for function in demand.chain}
        outages = listed_outages(self.network, conditions.events)
        outages += random_outages(self.network, conditions, functions, last)
        for at, down in changes(outages):
            if at <= last:
                agenda[at].down = down
        if not isinstance(self.timetable, Timetable):
            last = math.inf  # what is still to start or to send is followed past the last arrival
        for demand, as_told in zip(self.demands, told, strict=True):
            is_hidden = as_told is not demand
            if is_hidden and end_of(demand) <= last:
                agenda[end_of(demand)].leaving.append(demand.id)
        return sorted(agenda.items())

    def copy(self) -> "Run":
        """A run that goes on by itself from here, with the same policy objects.

        Its first step is the demand that this one has last yielded, if that is still undecided.
        """
        if not isinstance(self.timetable, Timetable):
            raise SluiceError("a run on the controller's core cannot be copied")
        twin = copy.copy(self)
        twin.engine = self.engine.copy()
        twin.ledger, twin.timetable = twin.engine.ledger, self.timetable.copy(twin.engine)
        # Each numbers its own instances, so that a launch in one renames none in the other.
        twin.ledger.numbers = copy.copy(self.ledger.numbers)
        twin._costs, twin._prices = self._costs and self._costs.copy(), self._prices.copy()
        twin._bounds, twin._lowest = list(self._bounds), self._lowest.copy()
        twin.steps = twin._steps()
        return twin

    def _steps(self) -> Iterator[Demand | float]:
        timetable, started = self.timetable, time.process_time()
        while self._place < len(self._agenda):
            now, moment = self._agenda[self._place]
            if self._decided < 0:
                for then in timetable.advance(now):
                    if then < now:
                        yield self._passed(then)
                self._begin(moment)
            while self._decided < len(moment.alone):
                demand = moment.alone[self._decided]
                yield demand
                self._decide([demand])
                self._decided += 1
            if moment.together:
                self._decide(moment.together)
            self._place, self._decided = self._place + 1, -1
            self._prices.sample(now, self.engine)
            yield self._passed(now)
        yield from map(self._passed, timetable.finish())
        self._seconds = time.process_time() - started

    def _begin(self, moment: _Moment) -> None:
        timetable, self._decided = self.timetable, 0
        leaving = moment.leaving and list(filter(timetable.is_in_force, moment.leaving))
        if leaving:
            timetable.release(*leaving)
        if moment.down is not None and isinstance(timetable, PaperController):
            timetable.set_down(moment.down)

    def _decide(self, demands: Sequence[Demand]) -> None:
        for plan in self.timetable.decide(demands):
            if plan.bound is not None:
                self._bounds.append((plan.bound, bool(plan.proven)))
            if self._costs:
                self._costs.migrations += plan.migrations

    def _passed(self, moment: float) -> float:
        if self._costs:
            self._costs.note(moment, self.ledger)
        if moment >= self.conditions.warmup:
            np.minimum(self._lowest, self.ledger.residual, out=self._lowest)
        return moment

    def finish(self) -> Simulation:
        """Run the remaining steps, and return the results."""
        with _fewer_collections():
            for _ in self.steps:
                pass
        timetable, settings = self.timetable, self.engine.settings
        in_use = settings_in_use(self.demands, self.jointly)
        if timetable.looks:
            in_use.add("move_policy")
        return Simulation(
            settings,
            self.demands,
            [timetable.outcomes[demand.id] for demand in self.demands],
            self.ledger,
            self.ledger.capacity - self._lowest,
            self._seconds,
            self._bounds,
            self._costs.periods(self.span.measured) if self._costs else (),
            {d.id for d in self.demands if d.id in timetable.preempted and self.span.counts(d)},
            timetable.earlier,
            dict(timetable.sent),
            span=self.span,
            carriage=timetable.carriage,
            prices=self._prices.samples,
            had_failures=self.conditions.has_failures,
            notices=list(uncalled(settings, in_use).values()),
        )


def _without_stay(demand: Demand) -> Demand:
    """A reservation and a transfer are nothing without their times, so those keep them."""
    if demand.window.ahead or demand.transfer or end_of(demand) == math.inf:
        return demand
    return replace(demand, slots=None, duration_s=None, window=ALWAYS)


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
    network: Network,
    requests: Requests,
    settings: Settings | None = None,
    jointly: bool = False,
    **conditions: Any,
) -> Simulation:
    """Decide requests in order of arrival. Each moment begins with the departures due by then.

    Then its plain requests are decided one by one or `jointly`, and its chains together (Algorithm
    3.3). `conditions` are the fields of `Conditions`, such as `warmup`. A policy that is never
    called gets a warning.
    """
    check_params([settings or Settings()])
    run = Run(network, requests, settings, jointly, Conditions.parse(conditions)).finish()
    for notice in run.notices:
        warnings.warn(notice, stacklevel=2)
    return run
