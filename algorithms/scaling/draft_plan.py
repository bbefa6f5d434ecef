"""A plan in the making, which is feasible after every step."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from algorithms.batch import Migration, Plan, Problem, placements_in
from algorithms.deadline import NEVER, Deadline
from algorithms.ledger import Ledger
from algorithms.routing.exponential import ExponentialWeights
from algorithms.routing.router import Candidate, Router
from algorithms.routing.trees import TREES
from algorithms.scaling.costs import hops_of, launch_cost
from algorithms.scaling.least_delays import LeastDelays, allowance_us
from algorithms.scaling.link_counts import LinkCounts
from algorithms.scaling.migration import carry_out, plan_migration
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Instance, Placement
from netmodel.units import to_kbps, to_mbps

_MOST_CACHED = 64
#: What is left of the weights of busy links and tables when they only break ties.
_TIE = 1e-6


class Slot:
    """What all the drafts for one problem have in common."""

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


class Draft:
    """Migrations, and the new requests that fit after them.

    A plan's migrations come before its outcomes, so there are two ledgers: `base` has the running
    requests after the migrations, and `ledger` has the new requests too. The problem's own
    ledger is never booked into.
    """

    def __init__(self, slot: Slot) -> None:
        self.slot, self.base, self.ledger = slot, slot.problem.ledger, slot.problem.ledger.copy()
        self.migrations: tuple[Migration, ...] = ()
        self.admitted: dict[str, Placement] = {}
        #: The links that the admitted requests cross, and that the migrations add to the others.
        self.hops = 0

    @classmethod
    def of(cls, slot: Slot, plan: Plan) -> "Draft":
        """The draft that a plan for the slot amounts to."""
        draft = cls(slot)
        fits = all(map(draft._add, plan.migrations))
        refusals = [draft.book(*booking) for booking in placements_in(plan.outcomes).items()]
        assert fits and not any(refusals), "a plan fits the ledger that it was made on"
        return draft

    def copy(self) -> "Draft":
        """A draft to try something on."""
        twin = copy.copy(self)
        twin.ledger, twin.admitted = self.ledger.copy(), dict(self.admitted)
        return twin

    @property
    def waiting(self) -> list[Demand]:
        """The new demands that are not admitted, in order of arrival."""
        return [demand for demand in self.slot.problem.demands if demand.id not in self.admitted]

    @property
    def launches(self) -> list[Instance]:
        """The instances that only new requests use."""
        return [i for i in self.ledger.instances if i not in self.base.instances]

    @property
    def worth(self) -> float:
        """What the admitted requests are worth together."""
        return self.slot.worths.total(self.admitted)

    @property
    def outlay(self) -> float:
        """What the launches and migrations add to the slot's cost (section 4.1.7)."""
        costs = [launch_cost(self.slot.functions[instance.function]) for instance in self.launches]
        return math.fsum([*costs, *(migration.cost for migration in self.migrations)])

    @property
    def merit(self) -> tuple[float, float, int]:
        """Greater for more worth, then for less added cost, and then for fewer hops."""
        return self.worth, -self.outlay - self.slot.hop_cost * self.hops, -self.hops

    def spare_kbps(self, instance: Instance) -> float:
        """What more an instance can carry."""
        return (
            np.inf if instance.max_kbps is None else instance.max_kbps - self.ledger.load(instance)
        )

    def book(self, request_id: str, placement: Placement) -> Reason | None:
        """Admit a request on a placement, or say why it does not fit."""
        if not (reason := self.ledger.reserve(request_id, placement)):
            self.admitted[request_id] = placement
            self.hops += hops_of(placement)
        return reason

    def admit(self, demand: Demand, instances: Iterable[Instance]) -> Reason | None:
        """Admit a demand through `instances`, or say why no route fits."""
        self.slot.routes_left -= 1
        found = self.slot.router(self.ledger).route(demand, tuple(instances))
        return self.book(demand.id, found.placement) if isinstance(found, Candidate) else found

    def withdraw(self, request_id: str) -> None:
        """Take an admission back."""
        self.ledger.release(request_id)
        self.hops -= hops_of(self.admitted.pop(request_id))

    def destinations(self, instance: Instance) -> list[tuple[float, Server]]:
        """Where its users' delay bounds let an instance go, room aside, each with the cost.

        An instance migrates once in a slot at most. One that is yet to be launched moves for free.
        """
        slot, ledger = self.slot, self.ledger
        if instance.number in slot.pinned or any(m.new == instance for m in self.migrations):
            return []
        names = slot.servers.keys() - {instance.server}
        for user in ledger.instances[instance]:
            names &= slot.reach(user, ledger.placements[user].route.instances, instance)
            if not names:
                return []
        mbps = to_mbps(self.base.load(instance))
        return [
            (mbps * slot.hops.between(instance.switch, server.switch), server)
            for name, server in slot.servers.items()
            if name in names
        ]

    def moved(self, instance: Instance, server: Server) -> "Draft | None":
        """This draft with an instance, and all its users, on another server, if that fits."""
        twin = self.copy()
        users = [user for user in self.ledger.instances[instance] if user in self.admitted]
        for user in users:
            twin.withdraw(user)
        if instance in self.base.instances and not twin._migrate(instance, server):
            return None
        swap = {instance: relocated(instance, server)}
        refused = any(twin._readmit(user, self.admitted[user], swap) for user in users)
        return None if refused else twin

    def without(self, unwanted: Migration) -> "Draft | None":
        """This draft less a migration and the requests that need it; None if a later one does."""
        twin = Draft(self.slot)
        for migration in self.migrations:
            server = self.slot.servers[migration.new.server]
            if migration is not unwanted and not twin._migrate(migration.old, server):
                return None
        for request_id, placement in self.admitted.items():
            if unwanted.new in placement.route.instances or twin.book(request_id, placement):
                twin._readmit(request_id, placement, {unwanted.new: unwanted.old})
        return twin

    def _readmit(
        self, request_id: str, held: Placement, swap: Mapping[Instance, Instance]
    ) -> Reason | None:
        instances = [swap.get(instance, instance) for instance in held.route.instances]
        if any(instance.server not in self.slot.servers for instance in instances):
            return Reason("compute", "an instance is on a server that takes no more requests")
        return self.admit(self.slot.demands[request_id], instances)

    def _migrate(self, instance: Instance, server: Server) -> bool:
        """Add a migration. On failure the draft may be half changed, and must be discarded."""
        migration = plan_migration(self.base, self.slot.problem.running, instance, server)
        return not isinstance(migration, Reason) and self._add(migration)

    def _add(self, migration: Migration) -> bool:
        self.base = self.base.copy()
        if carry_out(self.base, migration):
            return False
        self.migrations += (migration,)
        for user, placement in migration.placements.items():
            self.hops += hops_of(placement) - hops_of(self.ledger.placements[user])
            self.ledger.release(user)
        return not any(self.ledger.reserve(*booking) for booking in migration.placements.items())


def relocated(instance: Instance, server: Server) -> Instance:
    """What an instance becomes on another server."""
    return instance._replace(server=server.name, switch=server.switch)


def loads_kbps(demand: Demand) -> list[int]:
    """What a demand sends into each instance of its chain, in the busier direction."""
    loads = [max(kbps, demand.reverse_kbps) for kbps in demand.rates[:-1]]
    loads[-1] = max(loads[-1], demand.reverse_kbps * len(demand.backends))
    return loads


def fresh_kbps(max_mbps: float | None) -> float:
    """What a new instance can carry."""
    return to_kbps(max_mbps) if max_mbps else np.inf
