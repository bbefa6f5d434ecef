"""Plans the new placement of each request that needs a repair."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from algorithms.availability import longest_stay
from algorithms.booked_windows import needs
from algorithms.ledger import Ledger
from algorithms.replicas.reliability import Target
from algorithms.routing.router import Router
from netmodel.decision import NO_ROOM, Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement, Route
from netmodel.window import TICK_S
from ryu_apps.admission.preempt import may_preempt
from ryu_apps.core.fleet import Health
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core, book
from ryu_apps.recovery.damage import Damage
from ryu_apps.recovery.needs import Assessment, Need

#: Room that is promised to others sooner than this is not worth moving into.
LEAST_STAY_S = 1.0
_PARKED = Reason("conflict", "")


class Repair(NamedTuple):
    """The record to change to; with `solve`, only a solver can give it the instances it lacks.

    One that is `short` of something is worth another try when the network or the room changes.
    """

    record: Record
    short: bool = False
    solve: bool = False
    #: Why it could do no better, if it stays where it is.
    obstacle: Reason | None = None


class Planner(Assessment):
    """One round of repairs, which all fit together once the changes under way have landed."""

    def __init__(self, core: Core, damage: Damage, ledger: Ledger | None = None) -> None:
        """A dry run gives a `ledger` of its own."""
        super().__init__(core, damage, ledger or core.ledger)
        self._vacating: list[Record] = []
        self.shed = self._shed() if (self._ledger.room() < 0).any() else {}

    def rank(self, record: Record) -> tuple[float, ...]:
        """The highest priority comes first, then the most valuable request, then the oldest."""
        assert record.demand
        return *self._core.engine.settings.rank(record.demand), record.created_at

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
            # A working placement is never traded for one that ends sooner.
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


def restates(record: Record, reason: Reason) -> bool:
    """Whether to replace a record's reason. `preempted` outlasts a lack of room or a delay."""
    preempted = record.reason and record.reason.code == "preempted"
    return reason != record.reason and not (preempted and reason.code in (*NO_ROOM, "delay"))
