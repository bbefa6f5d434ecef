"""Keeps the store up with the controller."""

import logging
from collections.abc import Iterable, Mapping

from pydantic_core import to_json

from algorithms.engine import Engine
from algorithms.routing.priced import Priced
from ryu_apps.admission.records import Record, Registry
from ryu_apps.discovery.topology import Topology
from ryu_apps.framework import Lock
from ryu_apps.store import schema
from ryu_apps.store.base import Changes, Store, StoreError
from ryu_apps.store.network import snapshot
from ryu_apps.store.requests import encode

log = logging.getLogger(__name__)


class Journal:
    """A change is either written before it is made, or noted once it has been.

    Each commit carries all that is still owed, and the network as it is known, so the store
    always holds a state that the controller has been in. With no store, nothing is kept.
    """

    def __init__(self, engine: Engine, topology: Topology, registry: Registry) -> None:
        self._engine = engine
        self._topology = topology
        self._registry = registry
        self._store: Store | None = None
        self._lock = Lock()
        self._owed: dict[str, bytes | None] = {}
        #: What the store holds apart from requests, so that only differences are written.
        self._held: dict[str, bytes] = {}
        self._revision = -1
        self._last_instance = 0
        self._failing = False

    def open(self, store: Store, held: Mapping[str, bytes], last_instance: int) -> None:
        """Write to a store from now on. `held` is what it has loaded."""
        self._store, self._last_instance = store, last_instance
        self._held = {k: v for k, v in held.items() if not k.startswith(schema.REQUEST)}

    def write(self, records: Iterable[Record]) -> None:
        """Store records, or raise `StoreError`. One that is finished leaves the store."""
        if changes := self._changes(records):
            self._commit(changes)

    def write_drained(self, servers: frozenset[str]) -> None:
        """Store which servers are drained, or raise `StoreError`."""
        self._commit({schema.DRAINED: to_json(sorted(servers))})

    def owe(self, records: Iterable[Record]) -> None:
        """Have records go with the next commit."""
        self._owed.update(self._changes(records))

    def note(self, records: Iterable[Record]) -> None:
        """Store records now if that is possible, and otherwise as soon as it is."""
        self.owe(records)
        if self._owed:
            self._try({})

    def catch_up(self) -> None:
        """Store what is owed, what discovery has found and what the policy has learned."""
        policy = self._engine.policy
        self._try({schema.PRICES: to_json(policy.state())} if isinstance(policy, Priced) else {})

    def _changes(self, records: Iterable[Record]) -> Changes:
        changes: dict[str, bytes | None] = {}
        for record in records if self._store else ():
            changes[schema.REQUEST + record.id] = encode(record) if record.circuit else None
            for route in record.placement.routes if record.placement else ():
                for instance in route.instances:
                    self._last_instance = max(self._last_instance, instance.number)
        return changes

    def _try(self, changes: Changes) -> None:
        try:
            self._commit(changes)
        except StoreError as error:
            if not self._failing:
                log.warning("%s", error)
            self._failing = True

    def _commit(self, changes: Changes) -> None:
        if self._store is None:
            return
        with self._lock:
            owed, revision = dict(self._owed), self._revision
            due = {**owed, **changes}
            # Until the switches are back, the store knows the network better than discovery.
            if revision != self._topology.revision and not self._topology.settling:
                revision = self._topology.revision
                due |= self._network()
            if any(key.startswith(schema.REQUEST) for key in due):
                counters = {"serial": self._registry.last_serial, "instance": self._last_instance}
                due[schema.COUNTERS] = to_json(counters)
            due = {k: v for k, v in due.items() if v is None or v != self._held.get(k)}
            if due:
                self._store.commit(due)
                self._failing = False
            self._revision = revision
            self._settle(owed, due)

    def _network(self) -> Changes:
        gone = dict.fromkeys(key for key in self._held if key.startswith(schema.SWITCH))
        switches = snapshot(self._topology).items()
        return {**gone, **{schema.SWITCH + name: to_json(switch) for name, switch in switches}}

    def _settle(self, owed: Changes, written: Changes) -> None:
        for key, value in owed.items():
            if self._owed[key] is value:  # or it changed again while the commit was under way
                del self._owed[key]
        for key, value in written.items():
            if value is None:
                self._held.pop(key, None)
            elif not key.startswith(schema.REQUEST):
                self._held[key] = value
