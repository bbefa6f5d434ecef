"""One simulation that waits for an agent's action at each request, and can be copied."""

import copy
from collections import defaultdict
from collections.abc import Sequence

from algorithms.batch import Plan, Problem
from algorithms.books import Books
from algorithms.engine import Engine, deciding_setting
from algorithms.own.chain_chooser import ChainChooser, chain_menu
from algorithms.routing.chooser import Chooser, Menu
from algorithms.routing.features import Layout
from algorithms.settings import Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import InputError
from netmodel.network import Network
from sluice.gym.scenarios import Scenario
from sluice.simulator import Run
from sluice.simulator.timetable import Timetable

_FOR_CHAINS = "chain_policy", "scaling_policy", "replica_policy"


class _Told(Chooser):
    """A policy that returns the outcome of the learning agent's latest action."""

    outcome: Outcome

    def __init__(self, settings: Settings, layout: Layout) -> None:
        super().__init__(settings)
        self.observes, self.routes, self.observes_chains = layout

    def decide(self, ledger: Books, demand: Demand) -> Outcome:
        return self.outcome

    def copy(self, ledger: Books) -> "_Told":
        """One for a copy of the ledger, with weights of its own."""
        twin = copy.copy(self)
        shared = {id(part): part for part in (self.settings, ledger.capacity)}
        twin._weights = copy.deepcopy(self._weights, shared)
        return twin


class _ToldChains(ChainChooser):
    """The same for chains. Its plan is checked like that of any user's policy."""

    def __init__(self, told: _Told) -> None:
        self._told = told

    def __call__(self, problem: Problem) -> Plan:
        return Plan({problem.demands[0].id: self._told.outcome})


class Episode:
    """The agent decides the requests without a chain, and also chains if the layout has them."""

    def __init__(self, scenario: Scenario, settings: Settings, layout: Layout) -> None:
        self._scenario, self._settings, self._layout = scenario, settings, layout
        network, demands, conditions = scenario
        if not demands:
            raise InputError.at("requests", "there is none for the agent to decide")
        if not layout.chains and all(demand.chain for demand in demands):
            raise InputError.at(
                "requests",
                "there is none without a chain for the agent to decide; with chains=True it"
                " places chains too",
            )
        # The agent takes the place of the policies, which may be its own class and not trained yet.
        settings = settings.model_copy(update={"policy": "shortest"})
        self._placed_by_agent: set[str] = set()
        if layout.chains:
            for setting in _FOR_CHAINS:
                settings = settings.with_default(setting)
            self._placed_by_agent = {deciding_setting(d) for d in demands if d.chain}
            demands = _in_order_of_decision(network, demands)
        self._told = _Told(settings, layout)
        self.run = Run(
            network, demands, self._telling(), conditions=conditions, one_by_one=layout.chains
        )
        self.run.engine.policy = self._told
        #: The demands with their stays, which may be hidden from the agent.
        self._in_full = {demand.id: demand for demand in demands}
        #: The actions so far, if a copy has to replay them.
        self._actions: list[int] | None = None if isinstance(self.run.timetable, Timetable) else []
        self._advance()

    def _telling(self) -> Settings:
        """The run's settings, whose policies for chains do as this episode's agent says."""
        policies = dict.fromkeys(self._placed_by_agent, _ToldChains(self._told))
        return self._told.settings.model_copy(update=policies)

    def _next_demand(self) -> Demand | None:
        return next((step for step in self.run.steps if isinstance(step, Demand)), None)

    def _advance(self) -> None:
        #: The request that the next action decides, and what there is to choose from.
        self.demand = self._next_demand()
        self.menu = self._menu(self.demand)

    def _menu(self, demand: Demand | None) -> Menu:
        engine, timetable = self.run.engine, self.run.timetable
        ledger = engine.ledger if isinstance(timetable, Timetable) else timetable.books()
        if demand is None:
            return self._told.blank(ledger)
        if demand.chain:
            room = engine.problem([demand], ledger=ledger).ledger
            return chain_menu(self._layout, room, demand, self._settings)
        return self._told.offer(ledger.room_for(demand), demand)

    def act(self, action: int) -> float:
        """Decide the request that waits, and go on to the next. Returns the reward."""
        assert self.demand
        demand = self._in_full[self.demand.id]
        self._told.outcome = self.menu.outcome(action)
        if self._actions is not None:
            self._actions.append(action)
        self._advance()
        start, end = self.run.span.counted
        admitted = not isinstance(self.run.timetable.outcomes[demand.id], Reason)
        return self._settings.worth(demand) if admitted and start <= demand.slot < end else 0.0

    def copy(self) -> "Episode":
        """One in the same state, which goes on by itself."""
        if self._actions is not None:
            twin = Episode(self._scenario, self._settings, self._layout)
            for action in self._actions:
                twin.act(action)
            return twin
        twin = copy.copy(self)
        twin.run, twin._told = self.run.copy(), self._told.copy(self.run.ledger)
        twin.run.engine.policy, twin.run.engine.settings = twin._told, twin._telling()
        twin._next_demand()  # a copied run yields the demand that waits once more
        return twin


def _in_order_of_decision(network: Network, demands: Sequence[Demand]) -> list[Demand]:
    """As policies get them: of those that arrive together, chains come last and by family."""
    by_slot: dict[float, list[Demand]] = defaultdict(list)
    for demand in demands:
        by_slot[demand.slot].append(demand)
    engine, ordered = Engine(network), list[Demand]()
    for arrivals in by_slot.values():
        ordered += [demand for demand in arrivals if not demand.chain]
        for family in engine.families(arrivals):
            ordered += family
    return ordered
