"""Works out what a route can promise a strict request."""

import math
from typing import NamedTuple

import numpy as np

from algorithms.booked_windows import Stay
from algorithms.books import Books
from algorithms.compiled import Floats
from algorithms.queues.calculus import STRETCH
from algorithms.queues.strict import occupancies_of
from algorithms.routing.legs import longest_us, too_slow
from algorithms.shortfalls import MAKES_ANOTHER_LATE
from netmodel.bursts import JUMBO_MTU
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Bound, Placement, Resource, Route

#: A promise leaves room for those who come later: as much as the bound allows, up to this, or up
#: to the time in which the request earns its burst. By then others like it have filled the link.
_SPARE_US = 10_000
_MOST_ROUNDS = 40
#: The shares of that room to try. More room makes its own burst grow more, which delays others.
_SHARES = (1, 0.5, 0.25)
#: The weight of a link that a search should stay off. It is longer than any bound.
SHUNNED_US = 1e10


class Unbounded(NamedTuple):
    """Why a route will not do, and the parts of it that another should stay off."""

    reason: Reason
    blamed: frozenset[Resource] = frozenset()


def bounded(ledger: Books, demand: Demand, route: Route) -> Route | Unbounded:
    """The route with a bound that is within the demand's, and breaks no other request's."""
    if not route.legs:
        return route
    if lacking := sorted(route.switches() & ledger.strict.lacking):
        return Unbounded(no_queues(lacking[0]), frozenset(("table", name) for name in lacking))
    return _Bounding(ledger, demand, route).run()


def no_queues(switch: str) -> Reason:
    """Why a switch cannot carry a strict request."""
    return Reason(
        "switch",
        f"switch {switch} has no strict queue, so nothing bounds the wait there; give its ports "
        "the queues that the manual describes, or leave strict_delay out",
    )


class _Trial(NamedTuple):
    """What follows if a route may wait for so long."""

    route: Route
    needs_us: float
    #: The queues that it shares with the requests that it would make late.
    harms: frozenset[Resource]


class _Bounding:
    def __init__(self, ledger: Books, demand: Demand, route: Route) -> None:
        assert demand.max_delay_us is not None
        self._strict, self._demand, self._route = ledger.strict, demand, route
        self._fixed_us, self._most_us = longest_us(ledger.graph, demand, route), demand.max_delay_us
        links: list[Resource] = [("link", *arc) for arc in route.arcs()]
        queues = links or [("downlink", host.name) for host in demand.hosts]
        wires = filter(None, map(self._strict.wires.get, queues))
        self._mtu = max((wire.mtu for wire in wires), default=JUMBO_MTU)

    def run(self) -> Route | Unbounded:
        slack_us, trial = self._most_us - self._fixed_us, self._try(0)
        if trial.needs_us <= slack_us and not trial.harms:
            least_us = math.ceil(trial.needs_us)
            spare_us = min(slack_us - least_us, max(_SPARE_US, self._burst_us()))
            for share in _SHARES:
                wait_us = least_us + int(spare_us * share)
                roomy = self._try(wait_us)
                if roomy.needs_us <= wait_us and not roomy.harms:
                    return roomy.route
        # Its burst grows with the wait that it is allowed, so the least wait is a fixed point.
        for _ in range(_MOST_ROUNDS):
            if trial.needs_us > slack_us or trial.harms:
                break
            wait_us = min(slack_us, math.ceil(trial.needs_us * 1.01))
            trial = self._try(wait_us)
            if trial.needs_us <= wait_us and not trial.harms:
                return trial.route
        return self._refusal(trial, slack_us)

    def _burst_us(self) -> int:
        frame_ms = 8 * self._mtu / self._demand.kbps
        return round(1000 * max(self._demand.burst_ms, frame_ms))

    def _try(self, wait_us: int) -> _Trial:
        demand = self._demand
        bound = Bound(wait_us, self._fixed_us + wait_us, demand.processing_us, self._mtu)
        route = self._route._replace(bound=bound)
        (occupancy,) = occupancies_of([Stay(Placement((route,)), demand.window)])
        own = {feed.queue for feed in occupancy.feeds}
        needs_us, harms = 0.0, set[Resource]()
        for (name, way), wait in self._strict.waits(demand.id, [occupancy]).items():
            if name == demand.id:
                needs_us = max(needs_us, wait)
            elif wait > way.wait_us:
                harms.update(own.intersection(way.queues))
        return _Trial(route, needs_us, frozenset(harms))

    def _refusal(self, trial: _Trial, slack_us: int) -> Unbounded:
        if trial.needs_us == math.inf:
            why = f"strict requests may take only {1 / STRETCH:.0%} of a link, and it would be more"
            return Unbounded(Reason("bandwidth", why), trial.harms)
        if trial.harms and trial.needs_us <= slack_us:
            return Unbounded(MAKES_ANOTHER_LATE, trial.harms)
        takes_us = self._fixed_us + max(math.ceil(trial.needs_us), slack_us + 1)
        what = "with the wait in queues, the best route found"
        return Unbounded(too_slow(what, takes_us, self._most_us), trial.harms)


def quickest_weights(ledger: Books, demand: Demand) -> Floats:
    """For each link, about the most that it would delay the demand, in microseconds."""
    weights, waits = np.zeros(len(ledger.resources)), ledger.strict.wait_at(demand.window)
    bits = demand.kbps * demand.burst_ms
    for arc, delay_us in ledger.graph.delay_us.items():
        queue = ("link", *arc)
        wire = ledger.strict.wires[queue]
        own_us = 1000 * (max(bits, wire.frame_bits) + wire.frame_bits) / wire.kbps
        too_fast = STRETCH * demand.kbps > wire.kbps
        wait_us = math.inf if too_fast else waits.get(queue, 0)
        weights[ledger.slots[queue]] = delay_us + min(own_us + wait_us, SHUNNED_US)
    return weights
