"""From what is booked and what is known, to what each request should change to."""

from collections.abc import Iterable
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from algorithms.ledger import Ledger
from algorithms.openings import longest_stay
from algorithms.replicas.reliability import Target
from algorithms.routing.router import Router
from algorithms.stays import needs
from netmodel.decision import NO_ROOM, Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Instance, Part, Placement, Route, link_between, spell_part
from netmodel.window import TICK_S
from ryu_apps.admission.preempt import may_preempt
from ryu_apps.core.fleet import Health
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core, book
from ryu_apps.recovery.damage import Damage

#: Room that is promised to others sooner than this is not worth moving into.
LEAST_STAY_S = 1.0
_PARKED = Reason("conflict", "")


class Need(IntEnum):
    """How badly a request needs a change, the most pressing first."""

    #: Its traffic has stopped.
    BROKEN = 0
    #: Its traffic flows, but against a promise or beyond a capacity.
    DISPLACED = 1
    DEGRADED = 2
    #: It lacks a backup or a replica, has the other kind of entries, or passes a silent part.
    WEAKENED = 3
    #: It has yet to start, and its plan may need a change.
    AHEAD = 4
    NONE = 5


class Repair(NamedTuple):
    """The record to change to; with `solve`, only a solver can give it the instances it lacks.

    One that is `short` of something is worth another try when the network or the room changes.
    """

    record: Record
    short: bool = False
    solve: bool = False
    #: Why it could do no better, if it stays where it is.
    obstacle: Reason | None = None


class Planner:
    """One round of repairs, which all fit together once the changes under way have landed."""

    def __init__(self, core: Core, damage: Damage, ledger: Ledger | None = None) -> None:
        """A dry run gives a `ledger` of its own."""
        self._core, self._damage, self._ledger = core, damage, ledger or core.ledger
        self._vacating: list[Record] = []
        self.shed = self._shed() if (self._ledger.room() < 0).any() else {}

    def rank(self, record: Record) -> tuple[float, ...]:
        """The highest priority comes first, then the most valuable request, then the oldest."""
        assert record.demand
        return *self._core.engine.settings.rank(record.demand), record.created_at

    def need(self, record: Record) -> Need:
        """What is wrong with a request."""
        demand, placement, damage = record.demand, record.placement, self._damage
        assert demand
        if record.scheduled:
            return Need.AHEAD
        if placement is None:
            return Need.DEGRADED
        routes = self._worth_keeping(placement.routes)
        if placement.route not in routes and self._health(placement.route) >= Health.DEAD:
            return Need.BROKEN
        if not damage.carries(placement.route):
            return Need.BROKEN
        if record.id in self.shed or any(damage.late(demand, r) for r in placement.routes):
            return Need.DISPLACED
        if routes != placement.routes or record.cut_at or self._short(demand, placement):
            return Need.WEAKENED
        return Need.NONE

    def vacate(self, records: Iterable[Record]) -> None:
        """Count the room of these requests as free, so that the most valuable can have it."""
        self._vacating += records

    @cached_property
    def trial(self) -> Ledger:
        """The ledger as it will be."""
        trial = self._landed()
        for record in self._vacating:
            book(trial, record.degraded(_PARKED))
        return trial

    def _landed(self) -> Ledger:
        trial = self._ledger.copy()
        for change in dict.fromkeys(self._core.changes.values()):
            for share in (*change.ousted, *(change.shares if change.urgent else ())):
                book(trial, share.new)
        return trial

    def _shed(self) -> dict[str, None]:
        """The least valuable users of whatever is booked beyond its capacity, now or later."""
        trial, admitted = self._landed(), self._core.registry.admitted
        shed: dict[str, None] = {}
        over = set(np.flatnonzero(trial.room() < 0).tolist())
        booked = (trial.placements | trial.reserved) if over else {}
        for record in sorted(filter(None, map(admitted.get, booked)), key=self.rank, reverse=True):
            slots = list(over.intersection(needs(trial, booked[record.id]))) if over else []
            if slots and trial.room(trial.window(record.id))[slots].min() < 0:
                trial.release(record.id)
                shed[record.id] = None
                over.intersection_update(np.flatnonzero(trial.room() < 0).tolist())
        return shed

    def trouble(self, record: Record) -> Reason | None:
        """What is the matter with a request's placement or plan, if anything can be named."""
        demand, placement, topology = record.demand, record.placement, self._core.topology
        if demand is None or placement is None:
            return None
        if record.id in self.shed:
            return Reason("bandwidth", "a part of its route is booked beyond its capacity")
        if reason := next(filter(None, map(self._damage.fault, placement.routes)), None):
            return reason
        for server in topology.declared.servers if demand.chain else ():
            if any(i.server == server.name for i in placement.loads):
                if topology.server_is_down(server):
                    return Reason("compute", f"server {server.name} is down")
                if record.scheduled and server.name in self._ledger.closed:
                    return Reason("compute", f"server {server.name} is drained")
        if drained := [part for route in placement.routes for part in self._drained(demand, route)]:
            return Reason("unreachable", f"{spell_part(drained[0])} is drained")
        if any(self._damage.late(demand, route) for route in placement.routes):
            return Reason("delay", "its route misses its delay bound")
        for instance in () if record.scheduled else placement.loads:
            if self._core.fleet.health(instance) >= Health.DOUBTFUL:
                return Reason(
                    "compute", f"{instance.function} on {instance.server} does not answer"
                )
        return None

    def dead(self, record: Record) -> list[Instance]:
        """The instances to restart in place, since no replica can stand in for them."""
        routes = self._worth_keeping(record.installed.routes) if record.installed else ()
        return [i for r in routes for i in r.instances if self._core.fleet.health(i) == Health.DEAD]

    def plan(self, record: Record, need: Need) -> Repair:
        """The best that can be had for a request, after those planned before it."""
        if need == Need.NONE:
            return Repair(record)
        assert record.demand
        topology, located = self._core.topology, self._damage.located(record.demand)
        trouble = self.trouble(record) if need == Need.AHEAD else None
        if need == Need.AHEAD and record.placement and not (trouble or record.cut_at):
            return Repair(record.placed(record.placement) if record.reason else record)
        new = record if located is record.demand else replace(record, demand=located)
        hopeless = topology.withdrawn(located) or topology.absent(located.hosts)
        book(self.trial, new.degraded(_PARKED))
        demand, outcome = (located, hopeless) if hopeless else self._longest(new, need, trouble)
        if isinstance(outcome, Placement):
            outcome = self.trial.book(demand, outcome) or outcome
        if isinstance(outcome, Placement):
            settled = (outcome, demand, None) == (record.placement, record.demand, record.reason)
            new = record if settled else replace(new, demand=demand).placed(outcome)
            solve = settled and self._too_few(demand, outcome) and self._core.movable(record.id)
            return Repair(new, bool(new.cut_at) or self._short(demand, outcome), solve)
        may_solve = not hopeless and bool(demand.chain or may_preempt(self._core, demand, outcome))
        if need == Need.AHEAD and record.placement and new is record and record.id not in self.shed:
            book(self.trial, record)  # the trouble may pass, so it keeps the room that it has
            kept = record if trouble == record.reason else replace(record, reason=trouble)
            return Repair(kept, True, bool(trouble) and may_solve, outcome)
        if need == Need.WEAKENED:
            book(self.trial, record)
            return Repair(record, short=True, obstacle=outcome)
        if record.placement is None and demand.chain and not hopeless:
            return Repair(new, short=True, solve=True)
        unchanged = new is record and not (record.placement or restates(record, outcome))
        return Repair(record if unchanged else new.degraded(outcome), True, may_solve, outcome)

    def _longest(
        self, record: Record, need: Need, trouble: Reason | None
    ) -> tuple[Demand, Outcome]:
        """A placement for all of its window, or else for as long as reservations leave it one."""
        assert record.demand
        demand = record.demand.during(record.window)
        outcome = self._find(record, demand, need)
        if isinstance(outcome, Placement) or not self.trial.reserved:
            return demand, outcome
        beyond = self._core.time() + LEAST_STAY_S
        if record.placement and (need == Need.WEAKENED or (need == Need.AHEAD and not trouble)):
            # What works gives up none of its time.
            beyond = record.demand.window.end - TICK_S * self._short(demand, record.placement)
        if beyond < demand.window.end and (
            cut := longest_stay(
                demand, beyond, lambda d: isinstance(self._find(record, d, need), Placement)
            )
        ):
            return cut, self._find(record, cut, need)
        return demand, outcome

    def _find(self, record: Record, demand: Demand, need: Need) -> Outcome:
        room, held = self.trial.room_for(demand), record.placement
        router = self._core.engine.policy.router(room)
        if demand.chain and need == Need.AHEAD:
            instances = held.route.instances if held else ()
            servers = {s.name for s in room.open_servers()}
            if not (instances and servers >= {instance.server for instance in instances}):
                return Reason("compute", "it has no instances")
            return router.place(demand, instances)
        if demand.chain:
            return self._through_instances(router, record, demand)
        working = bool(held and need == Need.WEAKENED and not self._drained(demand, held.route))
        if held and working and self._damage.sound(held.route):
            if not self._short(demand, held) and isinstance(room.quote(held), dict):
                return held  # only its time was short
            if demand.may_share and not record.cut_at:
                # Only the kind of its entries is amiss, so it keeps its links.
                if not room.supports(held.route):
                    return Reason("switch", "a switch on its path is not connected")
                found = router.assemble(demand, (), [leg.links for leg in held.route.legs])
                return found if isinstance(found, Reason) else found.placement
        outcome = router.place(demand)
        if isinstance(outcome, Reason) and demand.protect and not working:
            return router.place(demand.unprotected())
        return outcome

    def _through_instances(self, router: Router, record: Record, demand: Demand) -> Outcome:
        """Each replica that can still be reached and has room, the primary first."""
        damage, held = self._damage, record.placement.routes if record.placement else record.spare
        routes: tuple[Route, ...] = ()
        lost = (i for r in held for i in r.instances if self._core.fleet.health(i) == Health.LOST)
        reasons = [Reason("compute", f"server {instance.server} is down") for instance in lost]
        for route in self._worth_keeping(held):
            choices = [route] if damage.carries(route) and not damage.late(demand, route) else []
            if (
                not (choices and self._sound(demand, route) and record.id not in self.shed)
                or record.cut_at
            ):
                found = router.place(demand, route.instances)
                if isinstance(found, Reason):
                    reasons.insert(0, found)
                else:
                    sound = choices and self._sound(demand, route) and record.id not in self.shed
                    choices.insert(bool(sound), found.route)
            for choice in choices:
                quote = router.ledger.quote(Placement((*routes, choice)), record.id)
                if not isinstance(quote, Reason):
                    routes += (choice,)
                    break
                reasons.append(quote)
        if not routes:
            return reasons[0] if reasons else Reason("compute", "it has no instances")
        if not demand.replicated:
            return Placement(routes)
        servers = self._core.topology.replica_servers(routes)
        return Placement(routes, Target.of(demand).achieved(servers))

    def _health(self, route: Route) -> Health:
        return max(map(self._core.fleet.health, route.instances), default=Health.RUNNING)

    def _worth_keeping(self, routes: tuple[Route, ...]) -> tuple[Route, ...]:
        """A doubtful replica is left only for one that is known to work, and a dead one for any."""
        healths = list(map(self._health, routes))
        known = (r for r, h in zip(routes, healths, strict=True) if h == Health.RUNNING)
        if len(routes) > 1 and any(r.legs and self._core.ledger.supports(r) for r in known):
            worst = Health.UNKNOWN
        else:
            worst = Health.DEAD if min(healths, default=0) == Health.DEAD else Health.DOUBTFUL
        return tuple(r for r, health in zip(routes, healths, strict=True) if health <= worst)

    def _short(self, demand: Demand, placement: Placement) -> bool:
        damage, legs = self._damage, placement.route.legs
        shares = bool(self._core.ledger.trie_for(demand))
        return (
            not all(
                damage.carries(route) and self._sound(demand, route) for route in placement.routes
            )
            or (demand.protect and not all(leg.backup or not leg.links for leg in legs))
            or any(leg.links and bool(leg.trie) != shares for leg in legs)
            or self._too_few(demand, placement)
        )

    def _sound(self, demand: Demand, route: Route) -> bool:
        return self._damage.sound(route) and not self._drained(demand, route)

    def _drained(self, demand: Demand, route: Route) -> list[Part]:
        """The drained links and switches that it passes, other than those of its own hosts."""
        if not (self._ledger.closed and (barred := self._ledger.barred(demand))):
            return []
        passed = (part for a, b in route.arcs() for part in (link_between(a, b), b))
        return [part for part in passed if part in barred]

    def _too_few(self, demand: Demand, placement: Placement) -> bool:
        return demand.replicated and not Target.of(demand).met_by(
            self._core.topology.replica_servers(placement.routes)
        )


def restates(record: Record, reason: Reason) -> bool:
    """Whether a reason is news for a request without room. One that was pre-empted still is."""
    preempted = record.reason and record.reason.code == "preempted"
    return reason != record.reason and not (preempted and reason.code in (*NO_ROOM, "delay"))
