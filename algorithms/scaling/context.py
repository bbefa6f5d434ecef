"""What all the drafts for one problem have in common: its limits, and what is worth caching."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from algorithms.batch import Problem
from algorithms.deadline import NEVER, Deadline
from algorithms.ledger import Ledger
from algorithms.routing.exponential import ExponentialWeights
from algorithms.routing.router import Router
from algorithms.routing.trees import TREES
from algorithms.scaling.least_delays import LeastDelays, allowance_us
from algorithms.scaling.link_counts import LinkCounts
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Instance

_MOST_CACHED = 64
#: What is left of the weights of busy links and tables when they only break ties.
_TIE = 1e-6


class Context:
    """A problem, the effort that is left for it, and distances in its network."""

    def __init__(self, problem: Problem, deadline: Deadline = NEVER) -> None:
        self.deadline, self.worths = deadline, problem.worths()
        #: How many more routes may be laid before a search has to settle for what it has.
        self.routes_left = np.inf
        #: Whether routes go round busy links and tables, or take the fewest links with room.
        self.steers = True
        self.problem, self.graph = problem, problem.ledger.graph
        self.hop_cost = problem.ledger.network.hop_cost
        self.demands = {**problem.running, **{demand.id: demand for demand in problem.demands}}
        self.servers = {server.name: server for server in problem.ledger.open_servers()}
        self.functions = {f.name: f for demand in self.demands.values() for f in demand.chain}
        self.delays = LeastDelays(self.graph, self.graph.delays.astype(float))
        self.hops = LinkCounts(self.graph, self.delays.lengths)
        self._weights = ExponentialWeights(problem.settings)
        self._least_delays: dict[bytes, LeastDelays] = {}
        self._link_counts = {self.delays: self.hops}
        self._near: dict[str, list[Server]] = {}
        self._reach: dict[tuple[str, int, tuple[str, ...]], frozenset[str]] = {}

    @property
    def spent(self) -> bool:
        """Whether the search is out of effort, or of time."""
        return self.routes_left <= 0 or not self.deadline.left()

    def router(self, ledger: Ledger) -> Router:
        """A router that minds how busy links and tables are."""
        weights = self._weights(ledger) * (1 if self.steers else _TIE) + 1
        return Router(ledger, weights, TREES[self.problem.settings.tree])

    def delays_with_room(self, ledger: Ledger, kbps: int) -> LeastDelays:
        """Delays over the links that can take a rate, into switches with an entry to spare."""
        graph, residual = self.graph, ledger.residual
        full = (residual[graph.link_slots] < kbps) | (residual[graph.table_slots] < 1)
        if not full.any():
            return self.delays
        if (key := full.tobytes()) not in self._least_delays:
            if len(self._least_delays) == _MOST_CACHED:
                self._least_delays.clear()
                self._link_counts.clear()
            self._least_delays[key] = LeastDelays(graph, np.where(full, np.inf, graph.delays))
        return self._least_delays[key]

    def hops_over(self, delays: LeastDelays) -> LinkCounts:
        """Counts of the links that some `delays_with_room` may use."""
        if delays not in self._link_counts:
            self._link_counts[delays] = LinkCounts(self.graph, delays.lengths)
        return self._link_counts[delays]

    def near(self, demand: Demand) -> list[Server]:
        """The servers that a demand can visit within its delay bound."""
        if demand.id not in self._near:
            self._near[demand.id] = [
                server
                for server in self.servers.values()
                if self.delays.through(demand, (server.switch,)) <= allowance_us(demand)
            ]
        return self._near[demand.id]

    def reach(
        self, request_id: str, instances: Sequence[Instance], one: Instance
    ) -> frozenset[str]:
        """The servers that `one` of a request's instances could be on, within its delay bound."""
        stage, stops = instances.index(one), tuple(instance.switch for instance in instances)
        if (key := (request_id, stage, stops)) not in self._reach:
            demand, before, after = self.demands[request_id], stops[:stage], stops[stage + 1 :]
            allowance = allowance_us(demand)
            self._reach[key] = frozenset(
                name
                for name, server in self.servers.items()
                if self.delays.through(demand, (*before, server.switch, *after)) <= allowance
            )
        return self._reach[key]

    @cached_property
    def pinned(self) -> frozenset[int]:
        """The numbers of the running instances that no policy may move."""
        ledger, running = self.problem.ledger, self.problem.running
        return frozenset(
            instance.number
            for instance, users in ledger.instances.items()
            if not all(r in running and len(ledger.placements[r].routes) == 1 for r in users)
            or not (instance.shared and self.functions[instance.function].movable)
        )
