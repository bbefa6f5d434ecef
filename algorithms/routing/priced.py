"""Admit a request when its value covers the learned prices of what it takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from algorithms.books import Books
from algorithms.compiled import Floats, Ints
from algorithms.read_only import behind
from algorithms.routing.experience import LEAST_VALUE, MEMORY, OUTLYING, Experience, Saved, Typical
from algorithms.routing.idle import IdleNetwork
from algorithms.routing.policy import Policy
from algorithms.routing.prices import LIGHT, Prices, with_spare_mhz
from algorithms.routing.router import Candidate, Router
from algorithms.settings import Objective, Settings, value_under
from algorithms.toll import Bid, Toll, usage
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Resource
from netmodel.window import TICK_S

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
#: Under `volume` the value grows with the stay, and that power would favour the longest too much.
_STAY_POWER_FOR_VOLUME = 0.95
#: A search for requests to move takes as long as dozens of decisions, so those that fail are
#: rationed. Each decision earns a part of one, and the second figure is the most that are saved up.
_SEARCHES_EARNED, _MOST_SEARCHES = 0.02, 16
#: It looks at every booking, so among more than these it counts as several.
_BOOKINGS_PER_SEARCH = 1000


class Priced(Policy):
    """Route on a learned price per resource, and decline what is worth less than its route.

    With a horizon, prices make each resource last until the final request. Without one, or
    past it, they keep a little room on busy resources for the requests that use them best.
    """

    per_tenant = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._experience = Experience()
        #: Whether there is a horizon, and it is still ahead.
        self._pacing = bool(settings.horizon)
        self._prices: Prices | None = None
        #: The same prices, laid out for a network that has changed since the last decision.
        self._draft: Prices | None = None
        self._idle: IdleNetwork | None = None
        self._last: tuple[object, ...] = ()
        self._repeats = 0
        self._outliers_in_a_row = 0
        #: How many more searches for requests to move may fail.
        self._searches: float = _MOST_SEARCHES

    @property
    def decisions(self) -> int:
        """How many it has learned from."""
        return self._experience.decisions

    def _prices_for(self, ledger: Books) -> Prices:
        """Only `learn` keeps a new layout, so that it does not matter who asked first."""
        if self._prices and self._prices.capacity is ledger.capacity:
            return self._prices
        if not (self._draft and self._draft.capacity is ledger.capacity):
            self._draft = self._lay_out(ledger, *self._learned())
        return self._draft

    def _learned(self) -> tuple[dict[Resource, float], set[Resource]]:
        return (self._prices.levels(), self._prices.ran_out()) if self._prices else ({}, set())

    def _lay_out(
        self, ledger: Books, levels: dict[Resource, float], ran_out: set[Resource]
    ) -> Prices:
        experience, horizon = self._summed_up(), self.settings.horizon
        elapsed = experience.decisions / horizon if horizon and self._pacing else None
        prices = Prices(ledger, levels, ran_out, experience.amounts, elapsed)
        prices.rescale(experience.largest_kbps)
        return prices

    def _summed_up(self) -> Experience:
        """The experience, with the amounts that the prices have been keeping for it."""
        recent = self._prices.amounts() if self._prices else {}
        return replace(self._experience, amounts=self._experience.amounts | recent)

    def _stay(self, duration: float | None) -> float:
        """The factor on a request's price. One that states no duration counts as typical."""
        typical = self._experience.stay
        if self._pacing or not (duration and typical.count):
            return 1.0
        power = _STAY_POWER_FOR_VOLUME if self.settings.objective == "volume" else _STAY_POWER
        return math.exp(power * (math.log(duration) - typical.log))

    def _worth(self, demand: Demand) -> tuple[Objective, float, Typical]:
        """The objective that a demand goes by, its value under that, and the typical value."""
        settings, experience = self.settings, self._experience
        objective = settings.objective_for(demand)
        value = value_under(objective, demand)
        if objective == "volume" and not demand.duration:
            value *= math.exp(experience.stay.log)
        if objective == settings.objective:
            return objective, value, experience.value
        if objective == "revenue":
            return objective, value, experience.payment
        return objective, value, Typical(0.0, 1)  # by count, every request is worth 1

    def router(self, ledger: Books) -> Router:
        books = behind(ledger)
        return Router(ledger, self._prices_for(books).weights(books), self.tree, True)

    def home_router(self, ledger: Books) -> Router:
        """A shorter route is better unless a part of it is scarce, so only those have a price."""
        books = behind(ledger)
        return Router(ledger, self._prices_for(books).weights_where_scarce(books), self.tree, True)

    def may_move(self, demand: Demand) -> bool:
        return self._searches >= 1

    def _markdown(self) -> float:
        overdue = self._experience.declines_in_a_row - _PATIENCE
        if overdue <= 0 or self._pacing:  # prices fall by themselves as the horizon nears
            return 1.0
        return _MARKDOWN**overdue

    def _may_decline(self) -> bool:
        experience = self._experience
        return experience.decisions >= _WARM_UP and (experience.overflowed or self._pacing)

    def _bid(self, demand: Demand) -> Bid | None:
        """None for a request that has nothing to be compared with."""
        objective, value, typical = self._worth(demand)
        if not typical.count or (self._repeats >= _UNRIVALLED and _likeness(demand) == self._last):
            return None
        unit = math.exp(typical.log) * self._markdown() * self._stay(demand.duration)
        return Bid(value, unit, objective)

    def decline(self, router: Router, demand: Demand, candidate: Candidate) -> str | None:
        if not self._may_decline():
            return None
        prices = self._prices_for(behind(router.ledger))
        cost = prices.cost_if_scarce(candidate.charge)
        bid = self._bid(demand) if cost else None
        if bid is None or cost * bid.unit <= bid.value:
            return None
        return bid.objection(router.ledger, prices.asking.item, candidate.charge)

    def toll(self, ledger: Books, chains: Sequence[Demand]) -> Toll | None:
        if not self._may_decline():
            return None
        ledger = behind(ledger)
        asking, scarce = self._prices_for(ledger).quoted(self._room(ledger))
        bids = {demand.id: bid for demand in chains if (bid := self._bid(demand))}
        return Toll(asking, scarce, bids) if scarce else None

    def asking_prices(self, ledger: Books) -> Floats:
        """For a typical stay, what a unit of each slot costs in the objective's unit."""
        asking, _ = self._prices_for(ledger).quoted(self._room(ledger))
        return asking * math.exp(self._experience.value.log)

    def _room(self, ledger: Books, slots: Mapping[int, int] | None = None) -> Ints:
        return with_spare_mhz(ledger, int(self._experience.largest_kbps / 2), slots)

    def learn_chain(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        self.learn(ledger, demand, outcome)

    def learn(self, ledger: Books, demand: Demand, outcome: Outcome) -> None:
        ledger, experience, duration = behind(ledger), self._experience, demand.duration
        if isinstance(outcome, Reason) and outcome.code != "policy" and self.may_move(demand):
            self._searches -= max(1, len(ledger.placements) / _BOOKINGS_PER_SEARCH)
        self._searches = min(self._searches + _SEARCHES_EARNED, _MOST_SEARCHES)
        _, value, typical = self._worth(demand)
        evidence = experience.evidence_against(typical, value, duration)
        if self._is_junk(ledger, demand, outcome, value) or (evidence and self._doubts(evidence)):
            if self._pacing:  # a horizon counts every request
                self._count(ledger, self._adopt(ledger, {}))
            return
        if not evidence:
            self._outliers_in_a_row = 0
        charge = {} if isinstance(outcome, Reason) else usage(ledger, outcome)
        prices, likeness = self._adopt(ledger, charge), _likeness(demand)
        if duration:
            experience.stay.add(duration)
        faded = experience.largest_kbps * (1 - 1 / MEMORY)
        experience.largest_kbps = faded if faded > demand.kbps else demand.kbps
        self._repeats = self._repeats + 1 if likeness == self._last else 1
        self._last = likeness
        if not isinstance(outcome, Reason):
            typical.add(value)
            worth = min(value / math.exp(typical.log) / self._stay(duration), OUTLYING)
            room = self._room(ledger, charge) if demand.chain else ledger.residual
            prices.record(room, charge, worth, self._markdown())
            experience.declines_in_a_row = 0
        elif outcome.code == "policy":
            experience.declines_in_a_row += 1
        elif outcome.code != "delay" and not experience.overflowed:
            experience.overflowed = not _lightly_used(ledger)
        self._count(ledger, prices)

    def _is_junk(self, ledger: Books, demand: Demand, outcome: Outcome, value: float) -> bool:
        """Whether a request has absurd terms, or could not fit an idle network."""
        idle = self._idle
        if idle is None or idle.capacity is not ledger.capacity:
            idle = self._idle = IdleNetwork(ledger)
        too_brief = demand.duration_s is not None and demand.duration_s < TICK_S
        if too_brief or 0 < value < LEAST_VALUE or demand.kbps > idle.widest_kbps:
            return True
        return isinstance(outcome, Reason) and not idle.would_take(ledger, demand, outcome)

    def _doubts(self, evidence: int) -> bool:
        """Count an outlier, and say whether to ignore it. A run longer than `evidence` counts."""
        self._outliers_in_a_row += 1
        return self._outliers_in_a_row <= evidence

    def _adopt(self, ledger: Books, just_booked: Mapping[int, int]) -> Prices:
        """The prices for a ledger, which are about to learn, so that any draft goes stale."""
        prices = self._prices_for(ledger)
        if prices is not self._prices:
            prices.begin(ledger, just_booked)
        self._prices, self._draft = prices, None
        return prices

    def _count(self, ledger: Books, prices: Prices) -> None:
        experience = self._experience
        experience.decisions += 1
        if self._pacing and experience.decisions == self.settings.horizon:
            self._pacing = False
            self._prices = self._lay_out(ledger, {}, prices.ran_out())
        elif experience.decisions % _PERIOD == 0:
            self._revise(ledger, prices)
        elif experience.decisions < _PERIOD:
            prices.rescale(experience.largest_kbps)

    def _revise(self, ledger: Books, prices: Prices) -> None:
        experience, horizon = self._experience, self.settings.horizon
        if horizon and self._pacing:
            prices.pace(self._room(ledger), _PERIOD / horizon, experience.decisions / horizon)
        else:
            prices.steer(self._room(ledger))
        prices.rescale(experience.largest_kbps)
        if experience.overflowed and _lightly_used(ledger):
            experience.overflowed = False

    def state(self) -> dict[str, Any]:
        """What has been learned, fit for JSON and keyed by resource."""
        levels, ran_out = self._learned()
        return {
            "format": 2,
            "objective": self.settings.objective,
            "history": asdict(self._summed_up()),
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
        saved, ledger = Saved.parse(state, strict=False), behind(ledger)
        if saved.objective == self.settings.objective:
            self._experience, entries = saved.without_junk(IdleNetwork(ledger).widest_kbps)
            levels = {entry.resource: entry.level for entry in entries}
            ran_out = {entry.resource for entry in entries if entry.ran_out}
            self._pacing = self._experience.decisions < (self.settings.horizon or 0)
            self._prices = self._draft = None
            self._prices = self._lay_out(ledger, levels, ran_out)


def _lightly_used(ledger: Books) -> bool:
    return not (ledger.residual < (1 - LIGHT) * ledger.capacity).any()


def _likeness(demand: Demand) -> tuple[object, ...]:
    asked = demand.kbps, demand.chain, demand.replicas, demand.payment, demand.duration
    return *asked, demand.source, demand.targets
