"""Proposes a repair for each need."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from algorithms.booked_windows import needs
from algorithms.engine import place_quickly
from algorithms.ledger import Ledger
from algorithms.routing.refit import Refit, refit
from netmodel.decision import NO_ROOM, Reason
from netmodel.demand import Demand
from ryu_apps.core.proposal import (
    DEGRADATION,
    EXTENSION,
    FAILOVER,
    GRAFTING,
    PRUNING,
    REPLANNING,
    REPLICA_LOSS,
    REROUTE,
    RESCUE,
    RESTATEMENT,
    RESTORATION,
    RISK,
    Cause,
    Proposal,
    Swap,
    propose,
)
from ryu_apps.core.records import Record
from ryu_apps.core.state import book
from ryu_apps.core.view import View
from ryu_apps.planning.preempt import may_preempt
from ryu_apps.planning.restating import with_functions
from ryu_apps.recovery.damage import Damage
from ryu_apps.recovery.needs import Need
from ryu_apps.recovery.receivers import audiences
from ryu_apps.recovery.routes import Routes

_PARKED = Reason("conflict", "")


class Repair(NamedTuple):
    """What to do for a request now, if anything."""

    proposal: Proposal | None = None
    #: It still lacks something, so it is worth another try when the network or the room changes.
    short: bool = False
    #: A search off the loop may give it that: new instances, or the room of lower priorities.
    search: bool = False
    #: Why it could do no better.
    obstacle: Reason | None = None


class Planner(Routes):
    """One round of repairs, which all fit together once the changes under way have landed."""

    def __init__(self, view: View, damage: Damage) -> None:
        super().__init__(view, damage)
        self._vacating: list[Record] = []
        #: By priority, the trial without the requests below it.
        self._emptied: dict[int, Ledger] = {}
        self.shed = self._shed() if (view.ledger.room() < 0).any() else {}
        self.shed |= self._shed_strict()

    def rank(self, record: Record) -> tuple[float, ...]:
        """The highest priority comes first, then the most valuable request, then the oldest."""
        return *self._view.settings.rank(record.demand), record.created_at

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
        trial = self._view.ledger.copy()
        for pending in self._view.pending.values():
            if pending.gives_way or pending.proposal.urgent:
                book(trial, pending.new)
        return trial

    def _shed(self) -> dict[str, None]:
        """The least valuable users of whatever is booked beyond its capacity, now or later."""
        trial, shed = self._landed(), dict[str, None]()
        for record in self._view.records.values():  # spare routes are about to go in any case
            if record.spare and record.id not in self._view.pending:
                book(trial, record.without_spare())
        over = set(np.flatnonzero(trial.room() < 0).tolist())
        booked = (trial.placements | trial.reserved) if over else {}
        records = filter(None, map(self._view.records.get, booked))
        for record in sorted(records, key=self.rank, reverse=True):
            slots = list(over.intersection(needs(trial, booked[record.id]))) if over else []
            if slots and trial.room(trial.window(record.id))[slots].min() < 0:
                trial.release(record.id)
                shed[record.id] = None
                over.intersection_update(np.flatnonzero(trial.room() < 0).tolist())
        return shed

    def _shed_strict(self) -> dict[str, None]:
        """The least valuable strict requests, if a link has changed so that some could be late."""
        strict, shed = self._view.ledger.strict, dict[str, None]()
        if not strict.broken():
            return shed
        strict = self._landed().strict
        while records := [r for r in map(self._view.records.get, sorted(strict.broken())) if r]:
            least = max(records, key=self.rank)
            strict.put(least.id, ())
            shed[least.id] = None
        return shed

    def count_in(self, record: Record) -> None:
        """Have the requests that are planned after this one leave it what its record says."""
        book(self.trial, record)
        for priority, emptied in self._emptied.items():
            if record.demand.priority >= priority:
                book(emptied, record)

    def plan(self, record: Record, need: Need) -> Repair:
        """The best that can be had for a request, after those planned before it."""
        if need in (Need.BROKEN, Need.WEAKENED) and (repair := self._regrow(record, need)):
            return repair
        if need == Need.BROKEN:
            return self._move(record, RESCUE, FAILOVER)
        if need == Need.DISPLACED:
            return self._move(record, REROUTE, REPLICA_LOSS)
        if need == Need.DEGRADED:
            return self._restore(record)
        if need == Need.WEAKENED:
            return self._strengthen(record)
        return self._replan(record) if need == Need.AHEAD else Repair()

    def _regrow(self, record: Record, need: Need) -> Repair | None:
        """A tree loses or regains receivers in place, if nothing else is amiss with it."""
        old, held, working = record.demand, record.installed, need == Need.WEAKENED
        if not held or len(old.audience) < 2 or old.backends or self._located(record) is not record:
            return None
        wanted = next(audiences(self._view, self._view.ledger, record, working))
        if wanted is old or record.spare or record.id in self.shed:
            return None
        if wanted.transfer:
            wanted = self._view.remaining(replace(record, demand=wanted))
        self.count_in(record)
        found = refit(self._view.router(wanted, self.trial), held, wanted)
        if not (isinstance(found, Refit) and found.in_place):
            return None
        new = replace(record, demand=wanted).placed(found.placement)
        if self.need(new) <= Need.DISPLACED:
            return None
        self.count_in(new)
        proposal = Proposal(GRAFTING if working else PRUNING, [Swap(record, new)], in_place=True)
        return Repair(proposal, self._lacks(new))

    def _move(self, record: Record, reroute: Cause, failover: Cause) -> Repair:
        """It cannot stay where it is."""
        new = self._place(record, working=False)
        if isinstance(new, Reason):
            return self._give_up(DEGRADATION, record, new)
        return self._switch(record, new, reroute, failover)

    def _strengthen(self, record: Record) -> Repair:
        """It works, and stays as it is unless there is something better."""
        new = self._place(record, working=True)
        if isinstance(new, Reason):
            self.count_in(record)
            return Repair(short=True, obstacle=new)
        return self._switch(record, new, REROUTE, REPLICA_LOSS)

    def _restore(self, record: Record) -> Repair:
        """It has no route."""
        new = self._place(record, working=False)
        if isinstance(new, Reason):
            return self._go_on_waiting(record, new)
        return Repair(propose(RESTORATION, record, new), self._lacks(new))

    def _replan(self, record: Record) -> Repair:
        """It has yet to start."""
        trouble, plan = self.trouble(record), record.placement
        if plan and not (trouble or record.cut_at or record.demand.invited):
            return Repair(
                propose(REPLANNING, record, record.placed(plan)) if record.reason else None
            )
        new = self._place(record, working=bool(plan and not trouble))
        if isinstance(new, Record):
            proposal = (
                None if new == record else propose(REPLANNING, record, new, why=_text(trouble))
            )
            return Repair(proposal, self._lacks(new))
        if plan is None:
            return self._go_on_waiting(record, new)
        cause = RESTATEMENT if record.reason else RISK
        if record.id in self.shed or self._located(record) is not record:
            return self._give_up(cause, record, new)
        search = bool(trouble) and self._worth_a_search(record, new)
        self.count_in(record)  # the trouble may pass, so it keeps the room that it has
        if trouble == record.reason:
            return Repair(None, True, search, new)
        if trouble is None:
            return Repair(propose(REPLANNING, record, record.placed(plan)), True, search, new)
        return Repair(propose(cause, record, record.at_risk(trouble)), True, search, new)

    def _place(self, record: Record, working: bool) -> Record | Reason:
        """The record on the best placement that is left, which the trial then holds."""
        record = self._located(record)
        self.count_in(record.degraded(_PARKED))
        refusals = []
        for demand in audiences(self._view, self.trial, record, working):
            terms = record if demand is record.demand else replace(record, demand=demand)
            new = self._place_as(terms, working)
            if isinstance(new, Reason) and not working and terms.loosened() is not terms:
                new = self._place_as(terms.loosened(), working)
            if isinstance(new, Record):
                return new
            refusals.append(new)
        return refusals[0]

    def _place_as(self, record: Record, working: bool) -> Record | Reason:
        if hopeless := self._hopeless(record):
            return hopeless
        demand, outcome = self.longest(self.trial, record, working)
        if isinstance(outcome, Reason):
            return outcome
        if refusal := self.trial.book(demand, outcome):
            return refusal
        placement = outcome.after(record.placement) if record.placement else outcome
        new = replace(record, demand=demand).placed(placement)
        self.count_in(new)
        return new

    def _switch(self, old: Record, new: Record, reroute: Cause, failover: Cause) -> Repair:
        """From one placement to another, which may turn out to be the same."""
        was, now = old.placement, new.placement
        assert was and now
        if (now, new.demand) == (was, old.demand):
            search = self._too_few(new.demand, now) and self._view.movable(old.id)
            return Repair(None, self._lacks(new), search)
        cause = reroute
        if len(now.routes) < len(was.routes):
            cause = failover
        elif now == was:
            cause = EXTENSION
        return Repair(propose(cause, old, new, why=_text(self.trouble(old))), self._lacks(new))

    def _give_up(self, cause: Cause, record: Record, obstacle: Reason) -> Repair:
        new = self._located(record).degraded(obstacle)
        proposal = propose(cause, record, new, why=_text(self.trouble(record)))
        return Repair(proposal, short=True, obstacle=obstacle)

    def _go_on_waiting(self, record: Record, obstacle: Reason) -> Repair:
        new = self._located(record)
        if (demand := next(audiences(self._view, self.trial, new, False))) is not new.demand:
            new = replace(new, demand=demand)  # a search goes by the record
        search = self._worth_a_search(new, obstacle)
        # Of a chain, only the search can say what is in its way.
        if not (record.demand.chain and search) and restates(record, obstacle):
            new = new.degraded(obstacle)
        proposal = None if new is record else propose(RESTATEMENT, record, new)
        return Repair(proposal, True, search, obstacle)

    def _located(self, record: Record) -> Record:
        demand = self._damage.located(record.demand)
        return record if demand is record.demand else replace(record, demand=demand)

    def _hopeless(self, record: Record) -> Reason | None:
        """What no route could get round."""
        demand, view = record.demand, self._view
        ends = demand.source, *demand.receivers  # a balancer's own address needs no host
        if demand.chain and isinstance(unusable := with_functions(view.network, record), Reason):
            return unusable
        return view.out_of_reach(ends, record.holding)

    def _lacks(self, record: Record) -> bool:
        if record.cut_at or not record.placement:
            return True
        return self._short(record.demand, record.placement)

    def _worth_a_search(self, record: Record, obstacle: Reason) -> bool:
        if self._hopeless(record):
            return False
        demand = self._view.remaining(record)
        if demand.chain:
            return True
        if not may_preempt(self._view, demand, obstacle):
            return False
        return self._fits_over_lower(demand if record.placement else demand.unprotected())

    def _fits_over_lower(self, demand: Demand) -> bool:
        """Whether it would fit if every lower priority were gone. One copy serves the round."""
        if demand.priority not in self._emptied:
            emptied = self._emptied[demand.priority] = self.trial.copy()
            for request_id in [*emptied.placements, *emptied.reserved]:
                other = self._view.latest(request_id)
                if other and other.request.priority < demand.priority:
                    emptied.release(request_id)
        room = self._emptied[demand.priority].room_for(demand)
        return not isinstance(place_quickly(room, demand, self._view.settings), Reason)


def restates(record: Record, reason: Reason) -> bool:
    """Whether to replace a record's reason. `preempted` outlasts a lack of room or a delay."""
    if record.reason is None:
        return True
    if record.reason.code == "preempted":
        return reason.code not in (*NO_ROOM, "delay")
    # What a full part has left changes all the time, and is not worth a commit.
    return _without_amounts(reason) != _without_amounts(record.reason)


def _without_amounts(reason: Reason) -> tuple[str, str]:
    if reason.code in NO_ROOM:
        return reason.code, reason.message.partition(" has ")[0]
    return reason


def _text(trouble: Reason | None) -> str:
    return trouble.message if trouble else ""
