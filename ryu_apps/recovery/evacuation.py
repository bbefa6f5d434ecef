"""Empties a server of its instances while their traffic goes on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.ledger import Ledger
from algorithms.replicas.replica_sites import add_replicas
from algorithms.routing.router import Router
from algorithms.scaling.migration import plan_migration
from netmodel.decision import Reason
from netmodel.network import Server
from netmodel.placement import Instance, Part, Placement, spell_part
from netmodel.window import Window
from ryu_apps.admission.plan_checks import not_moved, possible
from ryu_apps.core.fleet import Move
from ryu_apps.core.loop import Future
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core, book

_NOWHERE = Reason("compute", "no other server is up and open")


class Stage:
    """Where a drain makes its changes: the core, or for a dry run a copy of ledger and records."""

    changed = Reason("conflict", "its requests changed meanwhile")

    def __init__(self, core: Core, part: Part, dry_run: bool) -> None:
        core.refresh()
        self.core, self.part, self.dry_run = core, part, dry_run
        self.ledger = core.ledger.copy() if dry_run else core.ledger
        self._records = dict(core.registry.admitted) if dry_run else core.registry.admitted
        if dry_run:
            self.ledger.closed |= {part}
            for request_id in core.changes:  # it goes by the requests as they have been so far
                self.ledger.release(request_id)
                if record := self.record(request_id):
                    book(self.ledger, record)

    def record(self, request_id: str) -> Record | None:
        """A request in force."""
        return self._records.get(request_id)

    def change(
        self, olds: Sequence[Record], news: Sequence[Record], moves: Sequence[Move] = ()
    ) -> Future[Reason | None]:
        """Set off a change, all or nothing, unless the requests or the network have changed."""
        core, ledger, done = self.core, self.ledger, Future[Reason | None]()
        core.refresh()
        placed = [(new, new.placement) for new in news if new.placement]
        if not (self.dry_run or all(map(core.stands, olds))) or not all(
            possible(ledger, new.demand, placement) for new, placement in placed
        ):
            done.set(self.changed)
        elif self.dry_run:
            overlaps = (
                ledger.reserve(new.id, (ledger.booking(new.id) or p).overlap(p))
                for new, p in placed
            )
            done.set(refusal := next(filter(None, overlaps), None))
            for record in olds if refusal else news:
                book(ledger, record)
                self._records[record.id] = record
        else:
            return core.begin("migration", news, moves, why=f"{spell_part(self.part)} is drained")
        return done


class Evacuation:
    """Moves what it can off one server. Each move holds only the requests that it moves."""

    def __init__(self, stage: Stage, server: str) -> None:
        self._stage, self._core, self._ledger, self._server = (
            stage,
            stage.core,
            stage.ledger,
            server,
        )
        self._moved: list[Move] = []

    async def run(self) -> tuple[list[Move], dict[Instance, Reason]]:
        """What left, and why the rest could not. The largest goes first: it has fewest choices."""
        core, ledger, stuck = self._core, self._ledger, {}
        here = [instance for instance in ledger.instances if instance.server == self._server]
        for instance in sorted(here, key=lambda instance: (-instance.mhz, instance.number)):
            while busy := [r for r in ledger.instances.get(instance, ()) if r in core.changes]:
                await core.idle(busy[0])
            if instance in ledger.instances and (reason := await self._move(instance)):
                stuck[instance] = reason
        return self._moved, {i: why for i, why in stuck.items() if i in ledger.instances}

    async def _move(self, instance: Instance) -> Reason | None:
        stage, ledger = self._stage, self._ledger
        self._core.refresh()
        if stage.part not in ledger.closed:
            return Reason("policy", f"{spell_part(stage.part)} was reopened")
        records = list(filter(None, map(stage.record, ledger.instances[instance])))
        for record in records:
            if record.placement is None:
                return Reason("conflict", f"it is kept for {record.id}, which is degraded")
            if record.spare or not all(map(ledger.supports, record.placement.routes)):
                return Reason("unreachable", f"a switch or server of {record.id} cannot be reached")
        record = records[0]
        assert record.placement and record.demand
        if record.demand.replicated:
            return await self._replace_replica(record, record.placement)
        if not instance.shared and await self._move_chain(record, record.placement):
            return None
        return await self._move_alone(instance, records)

    async def _move_alone(self, instance: Instance, records: list[Record]) -> Reason | None:
        """Take the cheapest migration that works, within the room that all its users have."""
        running = {record.id: record.demand for record in records if record.demand}
        if self._ledger.instances.get(instance, {}).keys() != running.keys():
            return self._stage.changed
        first, *_ = demands = list(running.values())
        everyone = replace(
            first,
            targets=tuple(host for demand in demands for host in demand.hosts),
            window=reduce(Window.hull, (demand.window for demand in demands)),
            avoid=first.avoid.union(*(demand.avoid for demand in demands)),
        )
        room, migrations, reasons = self._ledger.room_for(everyone).copy(), [], []
        async for server in self._core.loop.paced(_roomiest(room)):
            found = plan_migration(room, running, instance, server)
            if isinstance(found, Reason):
                reasons.append(found)
            else:
                migrations.append(found)
        for old, new, placements, _ in sorted(migrations, key=lambda migration: migration.cost):
            if self._ledger.instances.get(instance, {}).keys() != running.keys():
                return self._stage.changed
            news = [record.placed(placements[record.id]) for record in records]
            if (failure := await self._stage.change(records, news, [(old, new)])) is None:
                self._moved.append((old, new))
                return None
            reasons.insert(0, not_moved(old, new, failure))
        return reasons[0] if reasons else _NOWHERE

    async def _change(self, old: Record, placement: Placement, moves: list[Move]) -> Reason | None:
        return await self._stage.change([old], [old.placed(placement)], moves)

    async def _move_chain(self, record: Record, held: Placement) -> bool:
        """Move a dedicated chain's instances at once, which spares a detour between them."""
        if sum(instance.server == self._server for instance in held.loads) < 2:
            return False
        choices = [p async for p in self._core.loop.paced(self._elsewhere(record, held))]
        for placement in sorted(choices, key=lambda p: len(p.links)):
            pairs = zip(held.route.instances, placement.route.instances, strict=True)
            moved = [(old, new) for old, new in pairs if old != new]
            if not await self._change(record, placement, moved):
                self._moved += moved
                return True
        return False

    def _elsewhere(self, record: Record, held: Placement) -> Iterator[Placement]:
        assert record.demand
        trial = self._ledger.room_for(record.demand).copy()
        trial.release(record.id)
        router = Router(trial, np.zeros(len(trial.resources)))
        for server in _roomiest(trial):
            instances = tuple(
                i._replace(server=server.name, switch=server.switch)
                if i.server == self._server
                else i
                for i in held.route.instances
            )
            if not isinstance(found := router.route(record.demand, instances), Reason):
                yield found.placement

    async def _replace_replica(self, record: Record, held: Placement) -> Reason | None:
        """Replace the replica on this server. If it is the primary, a spare replica takes over."""
        demand = record.demand
        assert demand
        (leaving,) = (route for route in held.routes if route.instances[0].server == self._server)
        kept = [route for route in held.routes if route is not leaving]

        def replace(problem: Problem) -> Plan:
            return Plan({demand.id: add_replicas(problem.ledger, demand, kept)})

        plan = await self._core.solve(replace, self._core.problem([demand], self._ledger))
        if isinstance(placement := plan.outcomes[demand.id], Reason):
            return placement
        added = [route for route in placement.routes if route.instances[0] not in held.loads]
        heirs = dict.fromkeys(r for r in (placement.route, *added) if r != held.route)
        moves = [move for route in heirs for move in record.stateful(held.route, route)]
        if failure := await self._change(record, placement, moves):
            return failure
        # The others may meet the target with no new replica.
        successor = added[0] if added else placement.route
        self._moved += zip(leaving.instances, successor.instances, strict=True)
        return None


def _roomiest(ledger: Ledger) -> list[Server]:
    return sorted(ledger.open_servers(), key=lambda server: -ledger.free_mhz(server.name))
