"""Plans new instances in place of those that the network file has outdated."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from algorithms.routing.router import Router
from netmodel.decision import Reason
from netmodel.definitions import Definition
from netmodel.functions import Function, LoadBalancer, Nat
from netmodel.placement import Instance, Placement, Route
from ryu_apps.core.proposal import MOVE, Handover, Proposal, Swap
from ryu_apps.core.records import Record
from ryu_apps.core.view import View
from ryu_apps.planning.restating import remeasured, sized

#: A request as it is, and with its new terms on the same placement.
Restated = tuple[Record, Record]


def must_go(view: View, old: Record, new: Record) -> list[Instance]:
    """A request's instances that its new terms have no use for, even if they were restarted."""
    servers = {server.name for server in view.network.declared.servers}
    other_backends = set(old.demand.audience) != set(new.demand.audience)
    return [
        instance
        for instance, was, now in _visits(old, new)
        if instance.server not in servers
        or sized(instance, now) != instance
        or (_balances(was, now) and (other_backends or was.behaviour != now.behaviour))
    ]


def outdated(view: View, old: Record, new: Record) -> list[Instance]:
    """Those, and the instances that run another definition than the file's."""
    redefined = [
        instance
        for instance, was, now in _visits(old, new)
        if view.is_outdated(instance)
        or (was != now and Definition.of(was, {}) != Definition.of(now, {}))
    ]
    return list(dict.fromkeys([*must_go(view, old, new), *redefined]))


def _visits(old: Record, new: Record) -> Iterable[tuple[Instance, Function, Function]]:
    for route in old.holding.routes if old.holding else ():
        yield from zip(route.instances, old.demand.chain, new.demand.chain, strict=True)


def _balances(*functions: Function) -> bool:
    return any(isinstance(function.behaviour, LoadBalancer) for function in functions)


def _keeps_state(was: Function, now: Function) -> bool:
    """Whether an old instance's connections still hold in a new one."""
    old, new = was.behaviour, now.behaviour
    if isinstance(old, LoadBalancer) and isinstance(new, LoadBalancer):
        return set(old.backends) <= set(new.backends)
    return isinstance(old, Nat) and old == new


class Succession:
    """Each new instance runs beside the old one until the traffic has turned."""

    def __init__(self, view: View, users: Sequence[Restated], leaving: Iterable[Instance]) -> None:
        self._view, self._users, self._leaving = view, users, set(leaving)
        self._trial = view.ledger.copy()
        self._taken_mhz: dict[str, int] = {}
        #: The instance that takes the place of each old one.
        self.heirs: dict[Instance, Instance] = {}

    def proposal(self, why: str) -> Proposal | Reason:
        """The change for all the users at once, or why there is no room for it."""
        swaps, handovers = [], dict[Handover, None]()
        for old, new in self._users:
            if isinstance(placement := self._place(old, new), Reason):
                return placement
            swaps.append(Swap(old, new.placed(placement)))
            for instance, was, now in _visits(old, new):
                heir = self.heirs.get(instance)
                if heir and _keeps_state(was, now):
                    handovers[instance, heir] = None
        return Proposal(MOVE, swaps, handovers=list(handovers), why=why)

    def _place(self, old: Record, new: Record) -> Placement | Reason:
        assert old.placement and new.placement
        view, routes = self._view, list(new.placement.routes)
        if new.demand.replicated:  # recovery adds one for each that has lost its server
            servers = {server.name for server in view.network.declared.servers}
            routes = [route for route in routes if route.instances[0].server in servers] or routes
        stays = len(routes) > 1 or new.demand.replicated
        self._trial.release(old.id)
        for place, route in enumerate(routes):
            for instance, function in zip(route.instances, new.demand.chain, strict=True):
                if instance in self._leaving and instance not in self.heirs:
                    if isinstance(heir := self._heir(instance, function, stays), Reason):
                        return heir
                    self.heirs[instance] = heir
            if isinstance(found := self._route(old, new, route, self.heirs), Reason):
                return found
            routes[place] = found
        placement = remeasured(view.network, new.demand, Placement(tuple(routes)))
        self._trial.book(new.demand, placement, force=True)
        return placement

    def _heir(self, instance: Instance, function: Function, stays: bool) -> Instance | Reason:
        """On the same server if that has room for both, and otherwise on the one that has most."""
        ledger = self._view.ledger
        free = {
            server: ledger.free_mhz(server.name) - self._taken_mhz.get(server.name, 0)
            for server in ledger.open_servers()
            if server.name == instance.server or not stays
        }
        fitting = [server for server, mhz in free.items() if mhz >= function.mhz]
        if not fitting:
            return Reason("compute", f"no server has room for a second {function.name}")
        server = max(fitting, key=lambda server: (server.name == instance.server, free[server]))
        self._taken_mhz[server.name] = self._taken_mhz.get(server.name, 0) + function.mhz
        return ledger.new_instance(function, server, instance.shared)

    def _route(
        self, old: Record, new: Record, route: Route, heirs: Mapping[Instance, Instance]
    ) -> Route | Reason:
        instances = tuple(heirs.get(instance, instance) for instance in route.instances)
        moved = any(a.switch != b.switch for a, b in zip(route.instances, instances, strict=True))
        if not (moved or _balances(*old.demand.chain, *new.demand.chain)):
            return route.through(instances)
        room = self._trial.room_for(new.demand)
        found = Router(room, np.zeros(len(room.resources))).route(new.demand, instances)
        return found if isinstance(found, Reason) else found.placement.route
