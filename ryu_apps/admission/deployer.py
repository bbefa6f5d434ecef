"""Makes servers, switches, ledger and store agree on a change, or undoes it in them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from algorithms.engine import Engine
from flowrules.compiler import compile_rules
from flowrules.rules import Rule
from netmodel.decision import Reason
from ryu_apps.admission.changeover import Changeover, Move, Side, Step, drain_time_s
from ryu_apps.admission.records import Record, Registry
from ryu_apps.discovery.topology import Topology
from ryu_apps.framework import sleep
from ryu_apps.openflow.installer import Installer
from ryu_apps.servers.fleet import Fleet
from ryu_apps.store.base import StoreError
from ryu_apps.store.journal import Journal

_SETTLING_POLL_S = 0.01


class Deployer:
    """Carries out what has been decided. Its methods are called inside `changing()`.

    What a client asks for is stored first, and fails if it cannot be. A `change` is stored
    afterwards, so that traffic is moved even when the store cannot be written.
    """

    def __init__(
        self, engine: Engine, topology: Topology, installer: Installer, fleet: Fleet
    ) -> None:
        self.engine = engine
        self.ledger = engine.ledger
        self.topology = topology
        self.installer = installer
        self.fleet = fleet
        self.registry = Registry()
        self.journal = Journal(engine, topology, self.registry)
        self._revision = -1

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Take the turn to change things, with the ledger routing on what is up now."""
        while self.topology.settling:
            sleep(_SETTLING_POLL_S)
        with self.installer.lock:
            self.refresh()
            yield

    def refresh(self) -> None:
        """Bring the ledger's network up to date with discovery."""
        if self._revision != self.topology.revision:
            self._revision = self.topology.revision
            self.ledger.update(self.topology.usable())

    def rules(self, record: Record) -> Sequence[Rule]:
        """The rules that a record should have."""
        if record.circuit is None or record.placement is None:
            return ()
        return compile_rules(record.circuit, record.placement, self.topology.wiring)

    def install(self, records: Sequence[Record]) -> dict[str, Reason]:
        """Install new requests that are booked and held. Returns those that were rolled back."""
        by_serial = {record.circuit.serial: record for record in records if record.circuit}
        try:
            self.journal.write(by_serial.values())
        except StoreError:
            for record in by_serial.values():
                self._forget(record)
            raise
        failures = self._start_instances(by_serial)
        wanted = {n: self.rules(record) for n, record in by_serial.items() if n not in failures}
        failures |= self.installer.apply(wanted).failures
        self._commit([record for serial, record in by_serial.items() if serial not in failures])
        for serial in failures:
            self._forget(by_serial[serial])
        if failures:
            self.fleet.prune()
            # No request is called rejected while a restart would bring it back.
            rejected = [by_serial[serial].rejected(why) for serial, why in failures.items()]
            self.journal.owe(rejected)
            self.journal.write(rejected)
        return {by_serial[serial].id: reason for serial, reason in failures.items()}

    def _start_instances(self, by_serial: dict[int, Record]) -> dict[int, Reason]:
        needs = [(n, i) for n, r in by_serial.items() if r.placement for i in r.placement.loads]
        failed = self.fleet.start(instance for _, instance in needs)
        return {n: Reason("compute", failed[i]) for n, i in reversed(needs) if i in failed}

    def change(
        self,
        records: Sequence[Record],
        moved: Sequence[Move] = (),
        together: bool = False,
        overlap: bool = True,
    ) -> dict[str, Reason]:
        """Put records in place of the admitted ones with their ids. Returns those that failed.

        Either placement may be None. State is copied along `moved` before and after traffic turns.
        A failure keeps its old record, working; with `together`, one failure is everyone's.
        Without `overlap` the old placement goes first, and a failure that cannot have it back is
        left degraded.
        """
        standing = {record.id: self.registry.admitted[record.id] for record in records}
        wanted = {record.id: _numbered(record, standing[record.id]) for record in records}
        steps = {r: self._step(standing[r], record) for r, record in wanted.items()}
        changeover = Changeover(self.installer, self.fleet, steps, together)
        (changeover.make_before_break if overlap else changeover.break_before_make)(moved)
        failures = changeover.failures
        changed = [record for record in wanted.values() if record.id not in failures]
        changed += [standing[r].degraded(failures[r]) for r in changeover.lost]
        self._commit(changed)
        for record in changed:
            self._reindex(standing[record.id], record)
        self.journal.note(changed)
        if any(record.request.chain for record in (*standing.values(), *records)):
            self.fleet.prune()
        return failures

    def amend(self, old: Record, new: Record, in_place: bool) -> Reason | None:
        """Carry out a client's change, which is known to fit, or leave all as it was."""
        self.journal.write([new])
        if new.placement and new.placement != old.placement:
            step = self._step(old, new)
            drain_s = 0 if in_place else drain_time_s(step)
            applied = self.installer.apply({step.serial: step.new.rules}, drain_s)
            reason = applied.failures.get(step.serial) or self.ledger.reserve(new.id, new.placement)
            if reason:
                self.installer.apply({step.serial: step.old.rules})
                self.installer.expect({step.serial: step.old.rules})
                self.journal.note([old])
                return reason
        self._commit([new])
        self._reindex(old, new)
        return None

    def _step(self, old: Record, new: Record) -> Step:
        assert old.circuit
        serial = old.circuit.serial
        return Step(
            serial,
            Side(old.placement, self.installer.rules_of(serial)),
            Side(new.placement, self.rules(new)),
        )

    def _reindex(self, old: Record, new: Record) -> None:
        if new.circuit != old.circuit:
            self.registry.let_go(old)
            self.registry.hold(new)
        if new.placement and new.demand and new.demand.chain:
            self.engine.running[new.id] = new.demand
        else:
            self.engine.running.pop(new.id, None)

    def remove(self, records: Sequence[Record], regardless: bool = False) -> list[str]:
        """Release requests. Returns the switches that will lose the rules when they reconnect.

        With `regardless`, they go even if the store cannot be told yet.
        """
        released = [record.released() for record in records]
        (self.journal.note if regardless else self.journal.write)(released)
        applied = self.installer.apply({r.circuit.serial: () for r in records if r.circuit})
        self._commit(released)
        for record in records:
            self._forget(record)
        if any(record.request.chain for record in records):
            self.fleet.prune()
        return applied.pending

    def set_drained(self, servers: frozenset[str]) -> None:
        """Close these servers to new instances, and open all others."""
        self.journal.write_drained(servers)
        self.ledger.closed = servers

    def _commit(self, records: Sequence[Record]) -> None:
        for record in records:
            self.registry.put(record)

    def _forget(self, record: Record) -> None:
        self.engine.release(record.id)
        self.registry.let_go(record)


def _numbered(record: Record, standing: Record) -> Record:
    """The record, with labels that the standing one's other routes do not use."""
    if record.placement is None or standing.placement is None:
        return record
    return replace(record, placement=record.placement.after(standing.placement))
