"""Makes the switches, the ledger and the records agree on a change, or undoes it in all three."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from algorithms.engine import Engine
from flowrules.compiler import compile_rules
from flowrules.rules import Rule
from netmodel.decision import Reason
from ryu_apps.admission.records import Record, Registry
from ryu_apps.discovery.topology import Topology
from ryu_apps.openflow.installer import Installer


class Deployer:
    """Carries out what has been decided. Its methods are called inside `changing()`."""

    def __init__(self, engine: Engine, topology: Topology, installer: Installer) -> None:
        self.engine = engine
        self.ledger = engine.ledger
        self.topology = topology
        self.installer = installer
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
        wanted = {serial: self.rules(record) for serial, record in by_serial.items()}
        failures = self.installer.apply(wanted).failures
        for serial, record in by_serial.items():
            if serial in failures:
                self._forget(record)
            else:
                self.registry.put(record)
        return {by_serial[serial].id: reason for serial, reason in failures.items()}

    def remove(self, records: Sequence[Record]) -> list[str]:
        """Release requests. Returns the switches that will lose the rules when they reconnect."""
        applied = self.installer.apply({r.circuit.serial: () for r in records if r.circuit})
        for record in records:
            self._forget(record)
            self.registry.put(record.released())
        return applied.pending

    def _forget(self, record: Record) -> None:
        self.engine.release(record.id)
        self.registry.let_go(record)
