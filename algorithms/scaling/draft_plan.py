"""A plan in the making, which is feasible after every step."""

import copy
import math
from collections.abc import Iterable, Mapping

import numpy as np

from algorithms.batch import Migration, Plan, placements_in
from algorithms.routing.router import Candidate
from algorithms.scaling.context import Context
from algorithms.scaling.costs import hops_of, launch_cost
from algorithms.scaling.migration import carry_out, plan_migration, relocated
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Instance, Placement
from netmodel.units import to_kbps, to_mbps


class Draft:
    """Migrations, and the new requests that fit after them.

    A plan's migrations come before its outcomes, so there are two ledgers: `base` has the running
    requests after the migrations, and `ledger` has the new requests too. The problem's own
    ledger is never booked into.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.base = context.problem.ledger
        self.ledger = self.base.copy()
        self.migrations: tuple[Migration, ...] = ()
        self.admitted: dict[str, Placement] = {}
        #: The links that the admitted requests cross, and that the migrations add to the others.
        self.hops = 0

    @classmethod
    def of(cls, context: Context, plan: Plan) -> "Draft":
        """The draft that a plan for the slot amounts to."""
        draft = cls(context)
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
        return [demand for demand in self.context.problem.demands if demand.id not in self.admitted]

    @property
    def launches(self) -> list[Instance]:
        """The instances that only new requests use."""
        return [i for i in self.ledger.instances if i not in self.base.instances]

    @property
    def worth(self) -> float:
        """What the admitted requests are worth together."""
        return self.context.worths.total(self.admitted)

    @property
    def outlay(self) -> float:
        """What the launches and migrations add to the slot's cost (section 4.1.7)."""
        functions = self.context.functions
        costs = [launch_cost(functions[instance.function]) for instance in self.launches]
        return math.fsum([*costs, *(migration.cost for migration in self.migrations)])

    @property
    def merit(self) -> tuple[float, float, int]:
        """Greater for more worth, then for less added cost, and then for fewer hops."""
        return self.worth, -self.outlay - self.context.hop_cost * self.hops, -self.hops

    def spare_kbps(self, instance: Instance) -> float:
        """What more an instance can carry."""
        if instance.max_kbps is None:
            return np.inf
        return instance.max_kbps - self.ledger.load(instance)

    def book(self, request_id: str, placement: Placement) -> Reason | None:
        """Admit a request on a placement, or say why it does not fit."""
        if not (reason := self.ledger.reserve(request_id, placement)):
            self.admitted[request_id] = placement
            self.hops += hops_of(placement)
        return reason

    def admit(self, demand: Demand, instances: Iterable[Instance]) -> Reason | None:
        """Admit a demand through `instances`, or say why no route fits."""
        self.context.routes_left -= 1
        found = self.context.router(self.ledger).route(demand, tuple(instances))
        return self.book(demand.id, found.placement) if isinstance(found, Candidate) else found

    def withdraw(self, request_id: str) -> None:
        """Take an admission back."""
        self.ledger.release(request_id)
        self.hops -= hops_of(self.admitted.pop(request_id))

    def destinations(self, instance: Instance) -> list[tuple[float, Server]]:
        """Where its users' delay bounds let an instance go, room aside, each with the cost.

        An instance migrates once in a slot at most. One that is yet to be launched moves for free.
        """
        context, ledger = self.context, self.ledger
        if instance.number in context.pinned or any(m.new == instance for m in self.migrations):
            return []
        names = context.servers.keys() - {instance.server}
        for user in ledger.instances[instance]:
            names &= context.reach(user, ledger.placements[user].route.instances, instance)
            if not names:
                return []
        mbps = to_mbps(self.base.load(instance))
        return [
            (mbps * context.hops.between(instance.switch, server.switch), server)
            for name, server in context.servers.items()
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
        twin = Draft(self.context)
        for migration in self.migrations:
            server = self.context.servers[migration.new.server]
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
        if any(instance.server not in self.context.servers for instance in instances):
            return Reason("compute", "an instance is on a server that takes no more requests")
        return self.admit(self.context.demands[request_id], instances)

    def _migrate(self, instance: Instance, server: Server) -> bool:
        """Add a migration. On failure the draft may be half changed, and must be discarded."""
        migration = plan_migration(self.base, self.context.problem.running, instance, server)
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


def loads_kbps(demand: Demand) -> list[int]:
    """What a demand sends into each instance of its chain, in the busier direction."""
    loads = [max(kbps, demand.reverse_kbps) for kbps in demand.rates[:-1]]
    loads[-1] = max(loads[-1], demand.reverse_kbps * len(demand.backends))
    return loads


def fresh_kbps(max_mbps: float | None) -> float:
    """What a new instance can carry."""
    return to_kbps(max_mbps) if max_mbps else np.inf
