"""Works out, on a copy of the ledger, where the requests that damage has touched should go."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from algorithms.compiled import Ints
from algorithms.replicas.reliability import Target
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Instance, Placement, Route
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.records import Record
from ryu_apps.framework import sleep
from ryu_apps.recovery.damage import Damage, absent_host
from ryu_apps.recovery.standbys import replica_servers

_ROUTES_PER_TURN = 200


class Replan:
    """One plan. `changes` has the new records, which all fit together, most valuable first."""

    def __init__(self, deployer: Deployer, damage: Damage) -> None:
        self._deployer = deployer
        self._damage = damage
        self._trial = deployer.ledger.copy()
        self.changes: dict[str, Record] = {}
        #: The requests whose present placement does not carry their traffic, or may not stay.
        self.displaced: dict[str, Record] = {}
        #: The requests that more room could help.
        self.wanting: set[str] = set()
        self._exposed: dict[str, Record] = {}

    def make(self, records: Iterable[Record]) -> None:
        """Plan for the records that need it."""
        touched = self._damage.down | self._damage.rewired
        for record in records:
            placement, demand = record.placement, record.demand
            assert demand
            if placement is None or demand.protect or not touched.isdisjoint(placement.footprint):
                self._triage(record, demand)
        for request_id in self.displaced:
            self._trial.release(request_id)
        self._shed()
        # Traffic that is not carried at all comes before a backup for traffic that is.
        for group, step in ((self.displaced, self._place), (self._exposed, self._protect)):
            for count, record in enumerate(sorted(group.values(), key=self._rank), 1):
                step(record)
                if count % _ROUTES_PER_TURN == 0:
                    sleep(0)

    @property
    def room(self) -> Ints:
        """What is left of each resource once the plan is carried out."""
        return self._trial.residual

    def _rank(self, record: Record) -> tuple[float, float, float]:
        assert record.demand
        value = self._deployer.engine.settings.value(record.demand)
        return -value, -record.demand.payment, record.created_at

    def _triage(self, record: Record, demand: Demand) -> None:
        deployer, damage, placement = self._deployer, self._damage, record.placement
        if placement is None and demand.chain:  # it needs instances, which the Replenisher finds
            if (located := damage.located(demand)) is not demand:
                self.changes[record.id] = replace(record, demand=located)
            return
        if (
            placement is None
            or absent_host(deployer.topology, demand)
            or not all(map(damage.carries, placement.routes))
        ):
            self.displaced[record.id] = record
            return
        if demand.protect and not (damage.intact(placement.route) and _protected(placement)):
            self._exposed[record.id] = record
        if not damage.rewired.isdisjoint(placement.footprint):
            assert record.circuit
            if set(deployer.rules(record)) != set(
                deployer.installer.rules_of(record.circuit.serial)
            ):
                self.changes[record.id] = record

    def _shed(self) -> None:
        """Displace the least valuable users of whatever is booked beyond its capacity."""
        trial, admitted = self._trial, self._deployer.registry.admitted
        if not (trial.residual < 0).any():
            return
        over = set(np.flatnonzero(trial.residual < 0).tolist())
        held = [admitted[request_id] for request_id in trial.placements if request_id in admitted]
        for record in sorted(held, key=self._rank, reverse=True):
            placement = trial.placements[record.id]
            servers = (trial.slots["server", instance.server] for instance in placement.loads)
            if not over.isdisjoint([*trial.charge(placement.footprint), *servers]):
                trial.release(record.id)
                self.displaced[record.id] = record
                self._exposed.pop(record.id, None)
                if not (over := {slot for slot in over if trial.residual[slot] < 0}):
                    return

    def _place(self, record: Record) -> None:
        assert record.demand
        demand = self._damage.located(record.demand)
        outcome = absent_host(self._deployer.topology, demand) or self._find(record, demand)
        if not isinstance(outcome, Reason):
            outcome = self._trial.reserve(record.id, outcome) or outcome
        new = record if demand is record.demand else replace(record, demand=demand)
        if isinstance(outcome, Reason):
            if new is not record or outcome != record.reason:
                self.changes[record.id] = new.degraded(outcome)
            if not demand.chain:
                self.wanting.add(record.id)
        else:
            self.changes[record.id] = new.placed(outcome)
            if demand.protect and not _protected(outcome):
                self.wanting.add(record.id)

    def _find(self, record: Record, demand: Demand) -> Outcome:
        if demand.chain:
            assert record.placement
            return self._through_instances(record.placement, demand, demand is not record.demand)
        outcome = self._route(demand)
        if isinstance(outcome, Reason) and demand.protect:
            return self._route(demand.unprotected())
        return outcome

    def _route(self, demand: Demand, instances: tuple[Instance, ...] = ()) -> Outcome:
        found = self._deployer.engine.policy.router(self._trial).route(demand, instances)
        return found if isinstance(found, Reason) else found.placement

    def _through_instances(self, held: Placement, demand: Demand, moved: bool) -> Outcome:
        """Each replica that can still be reached and has room, the primary first."""
        routes: tuple[Route, ...] = ()
        reasons = []
        for route in held.routes:
            if not moved and self._damage.intact(route) and not self._refusal((*routes, route)):
                routes += (route,)
                continue
            found = self._route(demand, route.instances)
            if isinstance(found, Reason):
                reasons.append(found)
            elif reason := self._refusal((*routes, found.route)):
                reasons.append(reason)
            else:
                routes += (found.route,)
        if not routes:
            return reasons[0]
        if held.reliability is None:
            return Placement(routes)
        servers = replica_servers(self._deployer, routes)
        return Placement(routes, Target.of(demand).achieved(servers))

    def _refusal(self, routes: tuple[Route, ...]) -> Reason | None:
        quote = self._trial.quote(Placement(routes))
        return quote if isinstance(quote, Reason) else None

    def _protect(self, record: Record) -> None:
        """Find a new disjoint pair for a request that is down to one path, or leave it be."""
        assert record.demand
        assert record.placement
        self._trial.release(record.id)
        pair = self._route(record.demand)
        if isinstance(pair, Reason) or self._trial.reserve(record.id, pair):
            self._trial.reserve(record.id, record.placement)
            self.wanting.add(record.id)
        else:
            self.changes[record.id] = record.placed(pair)


def _protected(placement: Placement) -> bool:
    return all(leg.backup or not leg.links for leg in placement.route.legs)
