"""Makes servers, switches, ledger and records agree on a change, or undoes it in them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from algorithms.engine import Engine
from flowrules.compiler import compile_rules
from flowrules.rules import Rule
from netmodel.decision import Reason
from ryu_apps.admission.records import Record, Registry
from ryu_apps.discovery.topology import Topology
from ryu_apps.openflow.installer import Installer
from ryu_apps.servers.fleet import Fleet


class Deployer:
    """Carries out what has been decided. Its methods are called inside `changing()`."""

    def __init__(
        self, engine: Engine, topology: Topology, installer: Installer, fleet: Fleet
    ) -> None:
        self.engine = engine
        self.ledger = engine.ledger
        self.topology = topology
        self.installer = installer
        self.fleet = fleet
        self.registry = Registry()
        self._revision = -1

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Take the turn to change things, with the ledger routing on what is up now."""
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
        failures = self._start_instances(by_serial)
        wanted = {n: self.rules(record) for n, record in by_serial.items() if n not in failures}
        failures |= self.installer.apply(wanted).failures
        for serial, record in by_serial.items():
            if serial in failures:
                self._forget(record)
            else:
                self.registry.put(record)
        if failures:
            self.fleet.prune()
        return {by_serial[serial].id: reason for serial, reason in failures.items()}

    def _start_instances(self, by_serial: dict[int, Record]) -> dict[int, Reason]:
        needs = [(n, i) for n, r in by_serial.items() if r.placement for i in r.placement.loads]
        failed = self.fleet.start(instance for _, instance in needs)
        return {n: Reason("compute", failed[i]) for n, i in reversed(needs) if i in failed}

    def remove(self, records: Sequence[Record]) -> list[str]:
        """Release requests. Returns the switches that will lose the rules when they reconnect."""
        applied = self.installer.apply({r.circuit.serial: () for r in records if r.circuit})
        for record in records:
            self._forget(record)
            self.registry.put(record.released())
        if any(record.request.chain for record in records):
            self.fleet.prune()
        return applied.pending

    def _forget(self, record: Record) -> None:
        self.engine.release(record.id)
        self.registry.let_go(record)
