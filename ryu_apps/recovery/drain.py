"""Closes a server, a switch or a link, and takes its traffic elsewhere without loss."""

from typing import NamedTuple

from netmodel.decision import FaultCode, Reason
from netmodel.placement import Instance, Part, Placement, spell_part
from ryu_apps.core.gate import Gate, Landing
from ryu_apps.core.proposal import CHANGED, MOVE, REPLANNING, Handover, propose
from ryu_apps.core.records import Record
from ryu_apps.planning.chains import place_again
from ryu_apps.recovery.damage import Damage
from ryu_apps.recovery.evacuation import Evacuation
from ryu_apps.recovery.lapses import lapses
from ryu_apps.recovery.needs import Need
from ryu_apps.recovery.planner import Planner


class Drained(NamedTuple):
    """The instances that left and those that could not; and the same for requests."""

    moved: list[Handover]
    stuck: dict[Instance, Reason]
    rerouted: list[Record]
    stranded: list[tuple[Record, Reason]]
    #: What each request that left is going without now.
    faults: dict[str, dict[FaultCode, str]]


class Drain:
    """Instances go first, and then routes."""

    def __init__(self, gate: Gate, damage: Damage, part: Part) -> None:
        self._gate, self._damage, self._part = gate, damage, part
        servers = gate.view.network.declared.servers
        self._servers = [s.name for s in servers if part in (s.name, s.switch)]

    async def run(self) -> Drained:
        """Move what can move."""
        gate, drained = self._gate, Drained([], {}, [], [], {})
        await gate.set_closed(self._part, True)
        users = await self._users()
        for server in self._servers:
            moved, stuck = await Evacuation(gate, self._part, server).run()
            drained.moved.extend(moved)
            drained.stuck.update(stuck)
        # One may need the room that another leaves, so it goes on for as long as any moves.
        staying, reasons = await self._users(), dict[str, Reason]()
        while staying:
            users |= staying
            reasons |= await self._reroute(staying)
            before, staying = staying, await self._users()
            if len(staying) >= len(before):
                break
        for record in filter(None, map(gate.view.records.get, users | staying)):
            if record.id in staying:
                drained.stranded.append((record, reasons.get(record.id, CHANGED)))
            elif record.placement:
                drained.rerouted.append(record)
                drained.faults[record.id] = lapses(gate.view, record)
        return drained

    async def _users(self) -> dict[str, None]:
        """The requests on the part, once they are at rest. A server has only its reservations."""
        gate, part, users = self._gate, self._part, dict[str, None]()
        ledger = gate.view.ledger
        booked = {**ledger.reserved, **({} if part in self._servers else ledger.placements)}
        async for request_id, placement in gate.loop.paced(booked.items()):
            if part in placement.parts():
                await gate.idle(request_id)
                record = gate.view.records.get(request_id)
                if record and record.placement and part in record.placement.parts():
                    users[request_id] = None
        return users

    async def _reroute(self, request_ids: dict[str, None]) -> dict[str, Reason]:
        """Returns why each of those that stay could not move."""
        gate, why = self._gate, f"{spell_part(self._part)} is drained"
        planner, landings, reasons = Planner(gate.view, self._damage), dict[str, Landing](), {}
        records = [r for r in map(gate.view.records.get, request_ids) if r and r.placement]
        records.sort(key=lambda record: (record.scheduled, planner.rank(record)))
        async for record in gate.loop.paced(records):
            new = self._obstacle(record) or await self._elsewhere(planner, record)
            if isinstance(new, Reason):
                reasons[record.id] = new
                continue
            landing = gate.submit(
                propose(REPLANNING if new.scheduled else MOVE, record, new, why=why)
            )
            if isinstance(landing, Reason):
                reasons[record.id] = landing
            else:
                landings[record.id] = landing
        for request_id, landing in landings.items():
            if failure := await landing:
                reasons[request_id] = failure
        return reasons

    def _obstacle(self, record: Record) -> Reason | None:
        """What keeps a request on the part, whatever room there is elsewhere."""
        part = self._part
        if part not in self._gate.view.closed:
            return Reason("policy", f"{spell_part(part)} was reopened")
        for name, switch in record.demand.hosts:
            if switch == part:
                return Reason("unreachable", f"its host {name} is on {switch}")
        for instance in record.installed.loads if record.installed else ():
            if instance.switch == part:
                return Reason("compute", f"its {instance.function} cannot leave {instance.server}")
        return None

    async def _elsewhere(self, planner: Planner, record: Record) -> Record | Reason:
        gate, demand = self._gate, record.demand
        repair = planner.plan(record, Need.AHEAD if record.scheduled else Need.WEAKENED)
        new = repair.proposal.swaps[0].new if repair.proposal else record
        if isinstance(new, Record) and new.placement and self._part not in new.placement.parts():
            return new
        if not (record.scheduled and demand.chain):
            return repair.obstacle or Reason("unreachable", "no other route has room for it")
        plan = await place_again(gate, gate.view.problem([demand], planner.trial))
        outcome = plan.outcomes[record.id]
        if isinstance(outcome, Placement):
            return planner.trial.book(demand, outcome) or record.placed(outcome)
        return outcome
