"""Empties a server of its instances while their traffic goes on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.books import Books
from algorithms.replicas.replica_sites import add_replicas
from algorithms.routing.router import Router
from algorithms.scaling.migration import plan_migration
from netmodel.decision import Reason
from netmodel.network import Server
from netmodel.placement import Instance, Part, Placement, spell_part
from netmodel.window import Window
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import CHANGED, MOVE, Handover, Proposal, Swap
from ryu_apps.core.records import Record
from ryu_apps.planning.migrations import not_moved

_NOWHERE = Reason("compute", "no other server is up and open")


class Evacuation:
    """Moves what it can off one server of a drained part. Each move holds only its own requests."""

    def __init__(self, gate: Gate, part: Part, server: str) -> None:
        self._gate, self._part, self._server = gate, part, server
        self._moved: list[Handover] = []

    @property
    def _ledger(self) -> Books:
        return self._gate.view.ledger

    async def run(self) -> tuple[list[Handover], dict[Instance, Reason]]:
        """What left, and why the rest could not. The largest goes first: it has fewest choices."""
        stuck = {}
        here = [instance for instance in self._ledger.instances if instance.server == self._server]
        for instance in sorted(here, key=lambda instance: (-instance.mhz, instance.number)):
            while busy := self._users(instance).keys() & self._gate.view.pending.keys():
                await self._gate.idle(min(busy))
            if self._users(instance) and (reason := await self._move(instance)):
                stuck[instance] = reason
        return self._moved, {i: why for i, why in stuck.items() if self._users(i)}

    def _users(self, instance: Instance) -> Mapping[str, int]:
        return self._ledger.instances.get(instance, {})

    async def _move(self, instance: Instance) -> Reason | None:
        ledger = self._ledger
        if self._part not in ledger.closed:
            return Reason("policy", f"{spell_part(self._part)} was reopened")
        records = [self._gate.view.records[request_id] for request_id in self._users(instance)]
        for record in records:
            if record.placement is None:
                return Reason("conflict", f"it is kept for {record.id}, which is degraded")
            if record.spare or not all(map(ledger.supports, record.placement.routes)):
                return Reason("unreachable", f"a switch or server of {record.id} cannot be reached")
        record, held = records[0], ledger.placements[records[0].id]
        if record.demand.replicated:
            return await self._replace_replica(record, held)
        if not instance.shared and await self._move_chain(record, held):
            return None
        return await self._move_alone(instance, records)

    async def _move_alone(self, instance: Instance, records: list[Record]) -> Reason | None:
        """Take the cheapest migration that works, within the room that all its users have."""
        running = {record.id: record.demand for record in records}
        if self._users(instance).keys() != running.keys():
            return CHANGED
        first, *_ = demands = list(running.values())
        everyone = replace(
            first,
            targets=tuple(host for demand in demands for host in demand.hosts),
            window=reduce(Window.hull, (demand.window for demand in demands)),
            avoid=first.avoid.union(*(demand.avoid for demand in demands)),
        )
        room, migrations, reasons = self._ledger.room_for(everyone).copy(), [], []
        async for server in self._gate.loop.paced(_roomiest(room)):
            found = plan_migration(room, running, instance, server)
            if isinstance(found, Reason):
                reasons.append(found)
            else:
                migrations.append(found)
        for old, new, placements, _ in sorted(migrations, key=lambda migration: migration.cost):
            swaps = [Swap(record, record.placed(placements[record.id])) for record in records]
            if (failure := await self._carry_out(swaps, [(old, new)])) is None:
                self._moved.append((old, new))
                return None
            reasons.insert(0, not_moved(old, new, failure))
        return reasons[0] if reasons else _NOWHERE

    async def _change(
        self, old: Record, placement: Placement, handovers: list[Handover]
    ) -> Reason | None:
        return await self._carry_out([Swap(old, old.placed(placement))], handovers)

    async def _carry_out(self, swaps: list[Swap], handovers: list[Handover]) -> Reason | None:
        why = f"{spell_part(self._part)} is drained"
        return await self._gate.carry_out(Proposal(MOVE, swaps, handovers=handovers, why=why))

    async def _move_chain(self, record: Record, held: Placement) -> bool:
        """Move a dedicated chain's instances at once, which spares a detour between them."""
        if sum(instance.server == self._server for instance in held.loads) < 2:
            return False
        choices = [p async for p in self._gate.loop.paced(self._elsewhere(record, held))]
        for placement in sorted(choices, key=lambda p: len(p.links)):
            pairs = zip(held.route.instances, placement.route.instances, strict=True)
            moved = [(old, new) for old, new in pairs if old != new]
            if not await self._change(record, placement, moved):
                self._moved += moved
                return True
        return False

    def _elsewhere(self, record: Record, held: Placement) -> Iterator[Placement]:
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
        (leaving,) = (route for route in held.routes if route.instances[0].server == self._server)
        kept = [route for route in held.routes if route is not leaving]

        def replace(problem: Problem) -> Plan:
            return Plan({demand.id: add_replicas(problem.ledger, demand, kept)})

        plan = await self._gate.solve(replace, self._gate.view.problem([demand]))
        if isinstance(placement := plan.outcomes[demand.id], Reason):
            return placement
        added = [route for route in placement.routes if route.instances[0] not in held.loads]
        heirs = dict.fromkeys(r for r in (placement.route, *added) if r != held.route)
        handovers = [handover for route in heirs for handover in record.stateful(held.route, route)]
        if failure := await self._change(record, placement, handovers):
            return failure
        # The others may meet the target with no new replica.
        successor = added[0] if added else placement.route
        self._moved += zip(leaving.instances, successor.instances, strict=True)
        return None


def _roomiest(ledger: Books) -> list[Server]:
    return sorted(ledger.open_servers(), key=lambda server: -ledger.free_mhz(server.name))
