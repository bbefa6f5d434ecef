"""Admit a request when its value covers the learned prices of what it takes."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from algorithms.books import Books
from algorithms.routing.policy import Policy
from algorithms.routing.prices import LIGHT, MOST_LEVEL, Prices
from algorithms.routing.router import Candidate, Router
from algorithms.settings import Settings
from algorithms.toll import Bid, Toll, usage
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.fields import Many, Model
from netmodel.placement import Resource

#: Decisions to see before the first decline.
_WARM_UP = 64
#: Decisions between two revisions of the prices.
_PERIOD = 32
#: After this many identical requests in a row, the next is not declined: no better one competes.
_UNRIVALLED = 16
#: After this many declines with no admission, each further one lowers the asking price.
_PATIENCE, _MARKDOWN = 24, 0.8
#: A price grows with this power of the stay. It is under 1 because congestion passes, so the later
#: part of a long stay costs less than the price of the moment.
_STAY_POWER = 0.75
#: About how many requests the typical value and amounts are averaged over.
_MEMORY = 2000

_Count = Annotated[int, Field(ge=0, le=10**18)]
_Log = Annotated[float, Field(ge=-750, le=100)]


@dataclass(slots=True)
class _Typical:
    """A running geometric mean, which one enormous payment or rate hardly moves."""

    log: _Log = 0.0
    count: _Count = 0

    def add(self, value: float) -> None:
        if value > 0:
            self.count += self.count < _MEMORY
            self.log += (math.log(value) - self.log) / self.count


@dataclass(slots=True)
class _History:
    decisions: _Count = 0
    declines_in_a_row: _Count = 0
    #: Whether a request has failed to fit since the network was last lightly used.
    overflowed: bool = False
    value: _Typical = field(default_factory=_Typical)
    #: The typical value of replicated chains, which go by revenue unless an objective is given.
    payment: _Typical = field(default_factory=_Typical)
    #: Over all requests, admitted or not: the typical duration, and a decaying maximum rate.
    stay: _Typical = field(default_factory=_Typical)
    largest_kbps: Annotated[float, Field(ge=0, le=1e18)] = 0.0
    #: What an admitted request takes in all, by kind of resource.
    amounts: dict[str, _Typical] = field(default_factory=dict)


class _Level(Model):
    resource: Many[str]
    level: Annotated[float, Field(gt=0, le=MOST_LEVEL)]
    ran_out: bool = False


class _State(Model):
    objective: str
    history: _History
    levels: Many[_Level]


class Priced(Policy):
    """Route on a learned price per resource, and decline what is worth less than its route.

    With a horizon, prices make each resource last until the final request. Without one, or
    past it, they keep a little room on busy resources for the requests that use them best.
    """

    per_tenant = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._history = _History()
        self._prices: Prices | None = None
        self._last: tuple[object, ...] = ()
        self._repeats = 0

    @property
    def decisions(self) -> int:
        """How many it has learned from."""
        return self._history.decisions

    @property
    def _pacing(self) -> bool:
        return self._history.decisions < (self.settings.horizon or 0)

    def _prices_for(self, ledger: Books) -> Prices:
        prices = self._prices
        if prices is None or prices.capacity is not ledger.capacity:
            learned = (prices.levels(), prices.ran_out()) if prices else ({}, set())
            prices = self._prices = self._lay_out(ledger, *learned)
        return prices

    def _lay_out(
        self, ledger: Books, levels: dict[Resource, float], ran_out: set[Resource]
    ) -> Prices:
        horizon = self.settings.horizon
        elapsed = self._history.decisions / horizon if horizon and self._pacing else None
        prices = Prices(ledger, levels, ran_out, elapsed)
        self._rescale(prices)
        return prices

    def _rescale(self, prices: Prices) -> None:
        amounts = {kind: math.exp(amount.log) for kind, amount in self._history.amounts.items()}
        prices.rescale(amounts, self._history.largest_kbps)

    def _stay(self, demand: Demand) -> float:
        """The factor on a request's price. One that states no duration counts as typical."""
        typical = self._history.stay
        if self._pacing or not (demand.duration and typical.count):
            return 1.0
        return math.exp(_STAY_POWER * (math.log(demand.duration) - typical.log))

    def _value(self, demand: Demand) -> float:
        if self.settings.objective == "volume" and not demand.duration:
            return self.settings.value(demand) * math.exp(self._history.stay.log)
        return self.settings.worth(demand)

    def router(self, ledger: Books) -> Router:
        return Router(ledger, self._prices_for(ledger).weights(ledger), self.tree, True)

    def _markdown(self) -> float:
        if self._pacing:  # prices fall by themselves as the horizon nears
            return 1.0
        return _MARKDOWN ** max(0, self._history.declines_in_a_row - _PATIENCE)

    @property
    def _may_decline(self) -> bool:
        history = self._history
        return history.decisions >= _WARM_UP and (history.overflowed or self._pacing)

    def _bid(self, demand: Demand) -> Bid | None:
        """None for a request that has nothing to be compared with."""
        objective = self.settings.objective_for(demand)
        typical = self._typical_value(objective)
        if not typical.count or (self._repeats >= _UNRIVALLED and _likeness(demand) == self._last):
            return None
        unit = math.exp(typical.log) * self._markdown() * self._stay(demand)
        return Bid(self._value(demand), unit, objective)

    def _typical_value(self, objective: str) -> _Typical:
        if objective == self.settings.objective:
            return self._history.value
        return self._history.payment if objective == "revenue" else _Typical(0.0, 1)

    def decline(self, router: Router, demand: Demand, candidate: Candidate) -> str | None:
        if not self._may_decline:
            return None
        prices = self._prices_for(router.ledger)
        bid = self._bid(demand) if prices.any_scarce(candidate.charge) else None
        return bid and bid.objection(router.ledger, prices.asking.item, candidate.charge)

    def toll(self, ledger: Books, chains: Sequence[Demand]) -> Toll | None:
        if not self._may_decline:
            return None
        prices = self._prices_for(ledger)
        prices.note_instances(ledger, int(self._history.largest_kbps / 2))
        prices.weights(ledger)
        bids = {demand.id: bid for demand in chains if (bid := self._bid(demand))}
        scarce = prices.scarce()
        return Toll(prices.asking.copy(), scarce, bids) if scarce else None

    def learn_chain(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        self.learn(ledger, demand, outcome)

    def learn(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        history, prices = self._history, self._prices_for(ledger)
        value, likeness = self._value(demand), _likeness(demand)
        history.stay.add(demand.duration or 0)
        history.largest_kbps = max(demand.kbps, history.largest_kbps * (1 - 1 / _MEMORY))
        self._repeats = self._repeats + 1 if likeness == self._last else 1
        self._last = likeness
        if not isinstance(outcome, Reason):
            typical = self._typical_value(self.settings.objective_for(demand))
            typical.add(value)
            charge = usage(ledger, outcome)
            booking = np.fromiter((*charge, *charge.values()), np.int64, 2 * len(charge))
            worth = value / max(math.exp(typical.log), 1e-300)
            totals = prices.record(ledger, booking, worth / self._stay(demand), self._markdown())
            for kind, total in zip(prices.kinds, totals, strict=True):
                if total:
                    if kind not in history.amounts:
                        history.amounts[kind] = _Typical()
                    history.amounts[kind].add(total)
            history.declines_in_a_row = 0
        elif outcome.code == "policy":
            history.declines_in_a_row += 1
        elif outcome.code not in ("unreachable", "delay") and not history.overflowed:
            # A request too large for an idle network is no sign of scarcity.
            history.overflowed = not _lightly_used(ledger)
        history.decisions += 1
        if history.decisions == self.settings.horizon:
            self._prices = self._lay_out(ledger, {}, prices.ran_out())
        elif history.decisions % _PERIOD == 0:
            self._revise(ledger, prices)
        elif history.decisions < _PERIOD:
            self._rescale(prices)

    def _revise(self, ledger: Books, prices: Prices) -> None:
        history, horizon = self._history, self.settings.horizon
        if horizon and self._pacing:
            prices.pace(ledger, _PERIOD / horizon, history.decisions / horizon)
        else:
            prices.steer(ledger)
        self._rescale(prices)
        if _lightly_used(ledger):
            history.overflowed = False

    def state(self) -> dict[str, Any]:
        """What has been learned, fit for JSON and keyed by resource."""
        prices = self._prices
        levels, ran_out = (prices.levels(), prices.ran_out()) if prices else ({}, set())
        return {
            "objective": self.settings.objective,
            "history": asdict(self._history),
            "levels": [
                {"resource": list(r), "level": level, "ran_out": r in ran_out}
                for r, level in levels.items()
            ],
        }

    def restore(self, state: dict[str, Any], ledger: Books) -> None:
        """Carry on from `state`, or raise `InputError` and change nothing.

        Call it once the ledger holds its bookings. Resources that the ledger lacks are dropped,
        and so is all that was learned for another objective.
        """
        saved = _State.parse(state, strict=False)
        if saved.objective == self.settings.objective:
            self._history = saved.history
            levels = {entry.resource: entry.level for entry in saved.levels}
            ran_out = {entry.resource for entry in saved.levels if entry.ran_out}
            self._prices = self._lay_out(ledger, levels, ran_out)


def _lightly_used(ledger: Books) -> bool:
    return not (ledger.residual < (1 - LIGHT) * ledger.capacity).any()


def _likeness(demand: Demand) -> tuple[object, ...]:
    asked = demand.kbps, demand.chain, demand.replicas, demand.payment, demand.duration
    return *asked, demand.source, demand.targets
