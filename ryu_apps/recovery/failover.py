"""The first answer to a death: turn to a standby, restart in place, or give the placement up."""

import logging
from collections.abc import Callable

from algorithms.replicas.reliability import Target
from netmodel.decision import Reason
from netmodel.placement import Instance, Placement, Route
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.records import Record
from ryu_apps.framework import spawn
from ryu_apps.recovery.backoff import Backoff
from ryu_apps.recovery.standbys import chains, replica_servers

log = logging.getLogger(__name__)


class Failover:
    """It only ever drops routes, so it needs no room and no solver."""

    def __init__(self, deployer: Deployer, on_loss: Callable[[], None]) -> None:
        self._deployer = deployer
        self._fleet = deployer.fleet
        self._on_loss = on_loss
        self._refusals, self._restarts = Backoff(), Backoff()
        self._starting: set[Instance] = set()

    def run(self) -> None:
        """Drop the routes that are lost, and restart the instances that have no stand-in."""
        if self._changes():
            with self._deployer.changing():
                self._carry_out(self._changes())
            self._on_loss()
        for record in chains(self._deployer):
            routes = self._worth_keeping(record)
            for instance in (instance for route in routes for instance in route.instances):
                if not self._fleet.pid(instance):
                    self._restart(instance)

    def _changes(self) -> list[Record]:
        changes = []
        for record in chains(self._deployer):
            assert record.placement and record.demand
            kept = self._worth_keeping(record)
            if kept == record.placement.routes or not self._refusals.allows(record.id):
                continue
            if kept:
                reliability = Target.of(record.demand).achieved(
                    replica_servers(self._deployer, kept)
                )
                changes.append(record.placed(Placement(kept, reliability)))
            else:
                servers = (instance.server for instance in record.placement.loads)
                down = next(server for server in servers if not self._fleet.is_up(server))
                changes.append(record.degraded(Reason("compute", f"server {down} is down")))
        return changes

    def _worth_keeping(self, record: Record) -> tuple[Route, ...]:
        """The routes that work or, failing any, those that a restart would mend."""
        assert record.placement
        fleet, routes = self._fleet, record.placement.routes
        up = tuple(r for r in routes if all(fleet.is_up(i.server) for i in r.instances))
        return tuple(route for route in up if all(map(fleet.pid, route.instances))) or up

    def _carry_out(self, changes: list[Record]) -> None:
        failures = self._deployer.change(changes)
        self._refusals.note(*failures)
        for record in changes:
            if reason := failures.get(record.id):
                log.warning("%s cannot leave what it has lost: %s", record.id, reason.message)
            elif record.placement:
                self._deployer.installer.repairs["failover"] += 1
                server = record.placement.route.instances[0].server
                log.warning("%s has lost a replica, and runs on %s", record.id, server)
            elif record.reason:
                self._deployer.installer.repairs["degraded"] += 1
                log.warning("%s is degraded: %s", record.id, record.reason.message)

    def _restart(self, instance: Instance) -> None:
        def start() -> None:
            try:
                failure = self._fleet.start([instance]).get(instance)
                log.warning("%s", failure or f"restarted {instance.name} on {instance.server}")
            finally:
                self._restarts.note(instance)
                self._starting.remove(instance)

        # Its rules stay as they are, so a slow start need not hold up other changes.
        if instance not in self._starting and self._restarts.allows(instance):
            self._starting.add(instance)
            spawn(start)
