"""Moves requests off links, switches and ports that have failed, and brings degraded ones back."""

import logging
from collections import Counter
from collections.abc import Sequence

from netmodel.decision import Reason
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.records import Record
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.framework import every
from ryu_apps.recovery.backoff import Backoff
from ryu_apps.recovery.damage import Damage
from ryu_apps.recovery.loop import Loop
from ryu_apps.recovery.replan import Replan

log = logging.getLogger(__name__)

_SEARCH_INTERVAL_S = 2


class Rerouter:
    """Looks at requests only when the network has changed, or room that one wants is freed."""

    def __init__(self, deployer: Deployer, hosts: HostDiscovery | None = None) -> None:
        self._deployer = deployer
        self._damage = Damage(deployer.topology)
        self._unfinished = False
        self._wanting = False
        self._room = deployer.ledger.residual.copy()
        #: The requests whose last change a switch or a server refused.
        self._refused: set[str] = set()
        self._attempts = Backoff()
        Loop(deployer.topology, self.run)
        if hosts:
            every(_SEARCH_INTERVAL_S, lambda: hosts.locate(self._lost_hosts()))

    def run(self) -> None:
        """Bring every request into line with the network, if anything calls for that."""
        if self._deployer.topology.settling or not self._due():
            return
        deployer = self._deployer
        with deployer.changing():
            self._unfinished = True
            if self._damage.outdated:  # after a change, what was refused may work
                self._attempts = Backoff()
            self._damage.survey()
            admitted = deployer.registry.admitted
            waiting = {r for r in self._refused if r in admitted and not self._attempts.allows(r)}
            plan = Replan(deployer, self._damage)
            plan.make([record for record in admitted.values() if record.id not in waiting])
            self._room = plan.room
            failures = self._carry_out(list(plan.changes.values()))
            # One refusal may be a switch on its way down. After two, the record must say so.
            lost = (failures.keys() & self._refused) & plan.displaced.keys()
            self._carry_out([admitted[r].degraded(failures[r]) for r in lost])
            self._attempts.note(*failures)
            self._refused = waiting | failures.keys()
            self._wanting = bool(plan.wanting)
            if not self._refused:
                self._damage.followed()
            self._unfinished = False

    def _due(self) -> bool:
        if self._unfinished or self._damage.outdated:
            return True
        if any(map(self._attempts.allows, self._refused)):
            return True
        residual = self._deployer.ledger.residual
        return self._wanting and (
            len(residual) != len(self._room) or bool((residual > self._room).any())
        )

    def _lost_hosts(self) -> set[str]:
        """The hosts that degraded requests wait for. One that has moved may not speak first."""
        down = {resource[1] for resource in self._damage.down if resource[0] == "uplink"}
        if not down:
            return down
        records = self._deployer.registry.admitted.values()
        demands = (record.demand for record in records if record.demand and not record.placement)
        return down & {host.name for d in demands for host in (d.source, *d.receivers)}

    def _carry_out(self, changes: list[Record]) -> dict[str, Reason]:
        """Make before break for all that have the room, which may free room for the others."""
        admitted = self._deployer.registry.admitted
        before = {record.id: admitted[record.id] for record in changes}
        failures: dict[str, Reason] = {}
        while changes:
            ready, changes = self._with_room_to_overlap(changes)
            if not ready:
                failures |= self._break_before_make(changes)
                break
            failures |= self._deployer.change(ready)
        for request_id, reason in failures.items():
            log.warning("%s could not be rerouted: %s", request_id, reason.message)
        self._report([(old, admitted[r]) for r, old in before.items() if admitted[r] is not old])
        return failures

    def _with_room_to_overlap(self, changes: list[Record]) -> tuple[list[Record], list[Record]]:
        trial = self._deployer.ledger.copy()
        ready: list[Record] = []
        others: list[Record] = []
        for record in changes:
            held, wanted = trial.placements.get(record.id), record.placement
            short = wanted and trial.reserve(record.id, held.overlap(wanted) if held else wanted)
            (others if short else ready).append(record)
        return ready, others

    def _break_before_make(self, changes: list[Record]) -> dict[str, Reason]:
        ledger, admitted = self._deployer.ledger, self._deployer.registry.admitted
        # All let go first, since two requests may each need what the other holds.
        for record in changes:
            ledger.release(record.id)
        try:
            return self._deployer.change(changes, overlap=False)
        finally:
            for record in changes:
                if (held := admitted[record.id].placement) and record.id not in ledger.placements:
                    ledger.reserve(record.id, held)

    def _report(self, changed: Sequence[tuple[Record, Record]]) -> None:
        kinds: Counter[str] = Counter()
        for old, new in changed:
            if new.placement:
                kinds["reroute" if old.placement else "restored"] += 1
            elif old.placement and new.reason:
                kinds["degraded"] += 1
                log.warning("%s is degraded: %s", new.id, new.reason.message)
        self._deployer.installer.repairs.update(kinds)
        if kinds["reroute"] or kinds["restored"]:
            log.info("requests rerouted: %d; restored: %d", kinds["reroute"], kinds["restored"])
