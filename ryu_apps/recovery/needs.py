"""What is wrong with a request, and how badly it needs a change."""

from enum import IntEnum

from algorithms.replicas.reliability import Target
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Arc, Instance, Part, Placement, Route, link_between, spell_part
from ryu_apps.core.protocols import Health
from ryu_apps.core.records import Record
from ryu_apps.core.view import View
from ryu_apps.recovery.damage import Damage


class Need(IntEnum):
    """How badly a request needs a change, the most pressing first."""

    #: Its traffic has stopped.
    BROKEN = 0
    #: Its traffic flows, but against a promise or beyond a capacity.
    DISPLACED = 1
    DEGRADED = 2
    #: It lacks a backup, a replica or a receiver, has the other kind of entries, or passes a part
    #: that is silent, loses packets or has a request that it is to stay apart from.
    WEAKENED = 3
    #: It has yet to start, and its plan may need a change.
    AHEAD = 4
    NONE = 5


class Assessment:
    """Judges requests by the damage to the network, the health of instances, and the ledger."""

    def __init__(self, view: View, damage: Damage) -> None:
        self._view, self._damage = view, damage
        #: The requests that must leave a resource which is booked beyond its capacity.
        self.shed: dict[str, None] = {}

    def need(self, record: Record) -> Need:
        """What is wrong with a request."""
        demand, placement, damage = record.demand, record.placement, self._damage
        if record.scheduled:
            return Need.AHEAD
        if placement is None:
            return Need.DEGRADED
        routes = self._worth_keeping(placement.routes)
        if placement.route not in routes and self._health(placement.route) >= Health.DEAD:
            return Need.BROKEN
        if demand.targets and not damage.carries(placement.route):
            return Need.BROKEN
        if record.id in self.shed or any(damage.late(demand, r) for r in placement.routes):
            return Need.DISPLACED
        if routes != placement.routes or record.cut_at or self._short(demand, placement):
            return Need.WEAKENED
        return Need.NONE

    def content(self, record: Record) -> bool:
        """Whether a request, or its plan, has all that it should and no more."""
        if record.troubled or record.demand.invited:
            return False
        if record.scheduled:
            return not self.trouble(record)
        return self.need(record) == Need.NONE and not self.dead(record)

    def trouble(self, record: Record) -> Reason | None:
        """What is the matter with a request's placement or plan, if anything can be named."""
        demand, placement, topology = record.demand, record.placement, self._view.network
        if placement is None:
            return None
        if record.id in self.shed:
            return Reason("bandwidth", "a part of its route is booked beyond its capacity")
        if reason := next(filter(None, map(self._damage.fault, placement.routes)), None):
            return reason
        for server in topology.declared.servers if demand.chain else ():
            if any(i.server == server.name for i in placement.loads):
                if topology.server_is_down(server):
                    return Reason("compute", f"server {server.name} is down")
                if record.scheduled and server.name in self._view.ledger.closed:
                    return Reason("compute", f"server {server.name} is drained")
        if drained := [part for route in placement.routes for part in self._drained(demand, route)]:
            return Reason("unreachable", f"{spell_part(drained[0])} is drained")
        if any(self._damage.late(demand, route) for route in placement.routes):
            return Reason("delay", "its route misses its delay bound")
        if not record.scheduled and (lossy := self._damage.lossy(placement.route)):
            return Reason("unreachable", f"{spell_part(lossy[0])} loses packets")
        for instance in () if record.scheduled else placement.loads:
            if self._view.health(instance) >= Health.DOUBTFUL:
                return Reason(
                    "compute", f"{instance.function} on {instance.server} does not answer"
                )
        return None

    def dead(self, record: Record) -> list[Instance]:
        """The instances to restart in place, since no replica can stand in for them."""
        routes = self._worth_keeping(record.installed.routes) if record.installed else ()
        return [i for r in routes for i in r.instances if self._view.health(i) == Health.DEAD]

    def _health(self, route: Route) -> Health:
        return max(map(self._view.health, route.instances), default=Health.RUNNING)

    def _worth_keeping(self, routes: tuple[Route, ...]) -> tuple[Route, ...]:
        """A doubtful replica is left only for one that is known to work, and a dead one for any."""
        healths = list(map(self._health, routes))
        known = (r for r, h in zip(routes, healths, strict=True) if h == Health.RUNNING)
        if len(routes) > 1 and any(r.legs and self._view.ledger.supports(r) for r in known):
            worst = Health.UNKNOWN
        else:
            worst = Health.DEAD if min(healths, default=0) == Health.DEAD else Health.DOUBTFUL
        return tuple(r for r, health in zip(routes, healths, strict=True) if health <= worst)

    def _short(self, demand: Demand, placement: Placement) -> bool:
        if not demand.targets:  # a simulated request may ask for replicas alone
            return self._too_few(demand, placement)
        damage, legs = self._damage, placement.route.legs
        shares = bool(self._view.ledger.trie_for(demand))
        return (
            not all(
                damage.carries(route) and self._sound(demand, route) for route in placement.routes
            )
            or (demand.protect and not all(leg.backup or not leg.links for leg in legs))
            or (demand.protect_switches and any(leg.shared_switches for leg in legs))
            or any(leg.links and bool(leg.trie) != shares for leg in legs)
            or self._too_few(demand, placement)
            or bool(demand.invited)
        )

    def _sound(self, demand: Demand, route: Route) -> bool:
        damage = self._damage
        amiss = damage.lossy(route) or self._drained(demand, route)
        return damage.sound(route) and not (amiss or links_shared(self._view, demand, route))

    def _drained(self, demand: Demand, route: Route) -> list[Part]:
        """The drained links and switches that it passes, other than those of its own hosts."""
        if not (self._view.ledger.closed and (barred := self._view.ledger.closed_to(demand))):
            return []
        passed = (part for a, b in route.arcs() for part in (link_between(a, b), b))
        return [part for part in passed if part in barred]

    def _too_few(self, demand: Demand, placement: Placement) -> bool:
        return demand.replicated and not Target.of(demand).met_by(
            self._view.network.replica_servers(placement.routes)
        )


def links_shared(view: View, demand: Demand, route: Route) -> list[Arc]:
    """The links that a route has in common with those that its request is to stay apart from."""
    if not (partners := view.ledger.partners(demand)):
        return []
    theirs = set[Arc]().union(*(held.crossed() for held in partners.values()))
    return sorted(theirs.intersection(link_between(*arc) for arc in route.arcs()))
