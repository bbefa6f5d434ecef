"""Empties a server of its instances while their traffic goes on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from algorithms.replicas.placing import add_replicas
from algorithms.routing.router import Router
from algorithms.scaling.migration import plan_migration
from netmodel.decision import Reason
from netmodel.network import Server
from netmodel.placement import Instance, Placement
from ryu_apps.admission.changeover import Move
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.migrations import migrate
from ryu_apps.admission.records import Record

_NOWHERE = Reason("compute", "no other server is up and open")


class Drained(NamedTuple):
    """What left the server, and why the rest could not."""

    moved: list[Move]
    stuck: dict[Instance, Reason]


class Drain:
    """Closes a server and moves what it can. It takes a turn for each move, so others may go on."""

    def __init__(self, deployer: Deployer, server: str) -> None:
        self._deployer = deployer
        self._ledger = deployer.ledger
        self._server = server
        self._moved: list[Move] = []

    def run(self) -> Drained:
        """Try each instance, the largest first, since it has the fewest places to go."""
        ledger, stuck = self._ledger, {}
        with self._deployer.changing():
            self._deployer.set_drained(ledger.closed | {self._server})
            here = [instance for instance in ledger.instances if instance.server == self._server]
        for instance in sorted(here, key=lambda instance: (-instance.mhz, instance.number)):
            with self._deployer.changing():
                if instance in ledger.instances and (reason := self._move(instance)):
                    stuck[instance] = reason
        return Drained(self._moved, {i: why for i, why in stuck.items() if i in ledger.instances})

    def _move(self, instance: Instance) -> Reason | None:
        if self._server not in self._ledger.closed:
            return Reason("policy", f"{self._server} was reopened")
        record = self._deployer.registry.admitted[next(iter(self._ledger.instances[instance]))]
        assert record.placement
        assert record.demand
        if record.demand.replicated:
            return self._replace_replica(record, record.placement)
        if not instance.shared and self._move_chain(record, record.placement):
            return None
        return self._move_alone(instance)

    def _move_alone(self, instance: Instance) -> Reason | None:
        """Take the cheapest migration that works."""
        running, migrations, reasons = self._deployer.engine.running, [], []
        for server in self._roomiest():
            found = plan_migration(self._ledger, running, instance, server)
            if isinstance(found, Reason):
                reasons.append(found)
            else:
                migrations.append(found)
        for migration in sorted(migrations, key=lambda migration: migration.cost):
            if (failure := migrate(self._deployer, migration)) is None:
                self._moved.append((migration.old, migration.new))
                return None
            reasons.insert(0, failure)
        return reasons[0] if reasons else _NOWHERE

    def _roomiest(self) -> list[Server]:
        return sorted(self._ledger.open_servers(), key=lambda s: -self._ledger.free_mhz(s.name))

    def _move_chain(self, record: Record, held: Placement) -> bool:
        """Move a dedicated chain's instances at once, which spares a detour between them."""
        if sum(instance.server == self._server for instance in held.loads) < 2:
            return False
        for placement in sorted(self._elsewhere(record, held), key=lambda p: len(p.links)):
            pairs = zip(held.route.instances, placement.route.instances, strict=True)
            moved = [(old, new) for old, new in pairs if old != new]
            if not self._deployer.change([record.placed(placement)], moved):
                self._moved += moved
                return True
        return False

    def _elsewhere(self, record: Record, held: Placement) -> Iterator[Placement]:
        assert record.demand
        trial = self._ledger.copy()
        trial.release(record.id)
        router = Router(trial, np.zeros(len(trial.resources)))
        for server in self._roomiest():
            instances = tuple(
                i._replace(server=server.name, switch=server.switch)
                if i.server == self._server
                else i
                for i in held.route.instances
            )
            if not isinstance(found := router.route(record.demand, instances), Reason):
                yield found.placement

    def _replace_replica(self, record: Record, held: Placement) -> Reason | None:
        """Put a new replica in place of the one here. If that is the primary, a standby leads."""
        assert record.demand
        (leaving,) = (route for route in held.routes if route.instances[0].server == self._server)
        kept = [route for route in held.routes if route is not leaving]
        placement = add_replicas(self._ledger, record.demand, kept)
        if isinstance(placement, Reason):
            return placement
        added = [route for route in placement.routes if route.instances[0] not in held.loads]
        state = {
            pair: None
            for route in (placement.route, *added)
            for pair in zip(held.route.instances, route.instances, strict=True)
            if pair[0] != pair[1]
        }
        if failures := self._deployer.change([record.placed(placement)], list(state)):
            return failures[record.id]
        # The others may meet the target with no new replica.
        successor = added[0] if added else placement.route
        self._moved += zip(leaving.instances, successor.instances, strict=True)
        return None
