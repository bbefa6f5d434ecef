"""Gives requests back what they have lost, when there is room: a placement, or replicas."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from algorithms.engine import families, solve
from algorithms.replicas.placing import add_replicas
from algorithms.replicas.reliability import Target
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from ryu_apps.admission.changeover import Move
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.migrations import migrate
from ryu_apps.admission.records import Record
from ryu_apps.framework import off_hub, sleep
from ryu_apps.recovery.backoff import Backoff
from ryu_apps.recovery.damage import absent_host
from ryu_apps.recovery.standbys import replica_servers, state_moves

log = logging.getLogger(__name__)


class Replenisher:
    """A request that found no room is tried again only once something has changed."""

    def __init__(self, deployer: Deployer) -> None:
        self._deployer = deployer
        self._admitted = deployer.registry.admitted
        self._attempts = Backoff()
        self._tried_on: object = None
        self._no_room: set[str] = set()
        self._content_with: object = None

    def run(self) -> None:
        """Try each request that is short of something, the most valuable first."""
        # Counters, not amounts: another request may come to hold just what an earlier one did.
        books = self._deployer.topology.revision, self._deployer.installer.revision
        if books == self._content_with:
            return
        short = [record for record in self._admitted.values() if self._is_short(record)]
        if not short:
            # In the middle of a change, the records lag behind the ledger.
            self._content_with = None if self._deployer.installer.lock.locked() else books
            return
        if (now := self._circumstances()) != self._tried_on:
            self._tried_on, self._no_room = now, set()
        due = [
            record.demand
            for record in short
            if record.demand and record.id not in self._no_room and self._attempts.allows(record.id)
        ]
        due.sort(key=self._deployer.engine.settings.value, reverse=True)
        # Traffic that is not carried at all comes before a spare for traffic that is.
        down = [demand for demand in due if self._is_degraded(demand)]
        spares = [demand for demand in due if not self._is_degraded(demand)]
        for demand in down:
            if demand.replicated:
                self._top_up(demand)
        for family in families(demand for demand in down if not demand.replicated):
            self._place(family)
        for demand in spares:
            self._top_up(demand)

    def _is_short(self, record: Record) -> bool:
        demand, placement = record.demand, record.placement
        if demand is None or not demand.chain:
            return False
        return placement is None or (
            demand.replicated
            and not Target.of(demand).met_by(replica_servers(self._deployer, placement.routes))
        )

    def _circumstances(self) -> object:
        ledger = self._deployer.ledger
        return self._deployer.topology.revision, ledger.closed, dict(ledger.placements)

    def _record(self, demand: Demand) -> Record | None:
        """The demand's record, unless it has been released or mended meanwhile."""
        record = self._admitted.get(demand.id)
        return record if record and record.demand is demand and self._is_short(record) else None

    def _is_degraded(self, demand: Demand) -> bool:
        record = self._record(demand)
        return bool(record and record.placement is None)

    def _top_up(self, demand: Demand) -> None:
        sleep(0)  # a failover that waits for the turn takes it here
        with self._deployer.changing():
            if record := self._record(demand):
                outcome = absent_host(self._deployer.topology, demand) or self._more_replicas(
                    record, demand
                )
                self._settle({demand.id: outcome})

    def _more_replicas(self, record: Record, demand: Demand) -> Outcome:
        """As many as it asked for or, failing that, one more than it has."""
        ledger, kept = self._deployer.ledger, record.placement.routes if record.placement else ()
        settings = self._deployer.engine.settings
        outcome = add_replicas(ledger, demand, kept, settings)
        if isinstance(outcome, Reason):
            one_more = replace(demand, reliability=None, replicas=len(kept) + 1)
            return add_replicas(ledger, one_more, kept, settings)
        return outcome

    def _place(self, demands: Sequence[Demand]) -> None:
        deployer = self._deployer
        with deployer.changing():
            before, problem = self._circumstances(), deployer.engine.problem(demands)
        plan = off_hub(solve, problem)
        with deployer.changing():
            wanted = list(filter(self._is_degraded, demands))
            if not wanted:
                return
            if before != self._circumstances() or len(wanted) < len(demands):
                plan = off_hub(solve, deployer.engine.problem(wanted))
            if not any(migrate(deployer, migration) for migration in plan.migrations):
                self._settle(
                    {d.id: absent_host(deployer.topology, d) or plan.outcomes[d.id] for d in wanted}
                )
            else:
                self._attempts.note(*plan.outcomes)

    def _settle(self, outcomes: dict[str, Outcome]) -> None:
        records: list[Record] = []
        moves: list[Move] = []
        refusals = {r: outcome for r, outcome in outcomes.items() if isinstance(outcome, Reason)}
        self._no_room.update(refusals)
        for request_id, outcome in outcomes.items():
            if not isinstance(outcome, Reason):
                record = self._admitted[request_id]
                records.append(record.placed(outcome))
                if held := record.placement:
                    moves += [m for m in state_moves(record, outcome) if m[1] not in held.loads]
        if records:
            refusals |= self._deployer.change(records, moves)
            self._attempts.note(*(record.id for record in records))
        for record in records:
            if reason := refusals.get(record.id):
                log.warning("%s could not be restored: %s", record.id, reason.message)
            elif record.placement:
                self._deployer.installer.repairs["restored"] += 1
                servers = dict.fromkeys(instance.server for instance in record.placement.loads)
                log.info("%s is now on %s", record.id, ", ".join(servers))
        refused = ((self._admitted[request_id], why) for request_id, why in refusals.items())
        if restated := [r.degraded(why) for r, why in refused if r.reason and r.reason != why]:
            self._deployer.change(restated)
