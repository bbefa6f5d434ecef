"""Closes a server, a switch or a link, and takes its traffic elsewhere without loss."""

from typing import NamedTuple

from algorithms.engine import solve
from netmodel.decision import Reason
from netmodel.placement import Instance, Part, spell_part
from ryu_apps.core.fleet import Move
from ryu_apps.core.records import Record
from ryu_apps.recovery.evacuation import Evacuation, Stage
from ryu_apps.recovery.needs import Need
from ryu_apps.recovery.planner import Planner
from ryu_apps.recovery.repairs import Repairs


class Drained(NamedTuple):
    """The instances that left and those that could not; and the same for requests."""

    moved: list[Move]
    stuck: dict[Instance, Reason]
    rerouted: list[Record]
    stranded: list[tuple[Record, Reason]]


class Drain:
    """Instances go first, and then routes. Recovery goes on trying for a route that has to stay."""

    def __init__(self, repairs: Repairs, part: Part, dry_run: bool = False) -> None:
        self._repairs, self._core, self._part, self._dry_run = repairs, repairs.core, part, dry_run
        self._servers = [
            server.name
            for server in self._core.topology.declared.servers
            if part in (server.name, server.switch)
        ]

    async def run(self) -> Drained:
        """Move what can move. A dry run only says what would."""
        core, part = self._core, self._part
        await core.settled
        if not self._dry_run:
            await core.set_closed(part, True)
        stage = self._stage = Stage(core, part, self._dry_run)
        users, drained = await self._users(), Drained([], {}, [], [])
        for server in self._servers:
            moved, stuck = await Evacuation(stage, server).run()
            drained.moved.extend(moved)
            drained.stuck.update(stuck)
        # One may need the room that another leaves, so it goes on for as long as any moves.
        reasons, left = dict[str, Reason](), len(users) + 1
        while left > (left := len(staying := await self._users())) > 0:
            users |= staying
            reasons |= await self._reroute(staying)
        for request_id in users:
            if (record := stage.record(request_id)) and record.placement:
                if request_id not in staying:
                    drained.rerouted.append(record)
                else:
                    drained.stranded.append((record, reasons.get(request_id, stage.changed)))
        if not self._dry_run:
            self._repairs.look_at(staying)
        return drained

    async def _users(self) -> dict[str, None]:
        """The requests on the part, once they are at rest. A server has only its reservations."""
        ledger, part, users = self._stage.ledger, self._part, dict[str, None]()
        booked = ledger.reserved | ({} if part in self._servers else ledger.placements)
        async for request_id, placement in self._core.loop.paced(booked.items()):
            if part in placement.parts():
                if not self._dry_run:
                    await self._core.idle(request_id)
                record = self._stage.record(request_id)
                if record and record.placement and part in record.placement.parts():
                    users[request_id] = None
        return users

    async def _reroute(self, request_ids: dict[str, None]) -> dict[str, Reason]:
        core, stage = self._core, self._stage
        planner, changes, reasons = self._repairs.planner(stage.ledger), {}, {}
        records = [r for r in map(stage.record, request_ids) if r and r.placement]
        records.sort(key=planner.rank)
        async for record in core.loop.paced(sorted(records, key=lambda r: r.scheduled)):
            if isinstance(new := await self._elsewhere(planner, record), Reason):
                reasons[record.id] = new
            else:
                changes[record.id] = stage.change([record], [new])
        for request_id, change in changes.items():
            if failure := await change:
                reasons[request_id] = failure
        return reasons

    async def _elsewhere(self, planner: Planner, record: Record) -> Record | Reason:
        core, part, demand = self._core, self._part, record.demand
        assert demand and record.placement
        if part not in self._stage.ledger.closed:
            return Reason("policy", f"{spell_part(part)} was reopened")
        for name, switch in demand.hosts:
            if switch == part:
                return Reason("unreachable", f"its host {name} is on {switch}")
        for i in record.installed.loads if record.installed else ():
            if i.switch == part:
                return Reason("compute", f"its {i.function} cannot leave {i.server}")
        repair = planner.plan(record, Need.AHEAD if record.scheduled else Need.WEAKENED)
        if repair.record.placement and part not in repair.record.placement.parts():
            return repair.record
        if record.scheduled and demand.chain:
            plan = await core.solve(solve, core.problem([demand], planner.trial))
            if isinstance(outcome := plan.outcomes[record.id], Reason):
                return outcome
            return planner.trial.book(demand, outcome) or record.placed(outcome)
        return repair.obstacle or Reason("unreachable", "no other route has room for it")
