"""Carries on from a store, so that switches and servers keep what they have."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace

from algorithms.routing.priced import Priced
from flowrules.circuit import circuit_for
from flowrules.rules import Rule
from flowrules.wiring import Attachment, Wiring
from netmodel.decision import Reason
from netmodel.errors import InputError
from netmodel.placement import Placement
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.records import Record
from ryu_apps.discovery.topology import Topology
from ryu_apps.framework import every, sleep, spawn
from ryu_apps.servers.fleet import withdrawn
from ryu_apps.store import schema
from ryu_apps.store.base import Store
from ryu_apps.store.contents import Contents, read
from ryu_apps.store.network import recall

log = logging.getLogger(__name__)

_CATCH_UP_S = 1.0
#: Open vSwitch tries to reconnect at least every 8 s.
_SWITCHES_S = 10.0
_SERVERS_S = 3.0
#: A round of LLDP and ARP, for links and hosts whose ports are not the ones stored.
_DISCOVERY_S = 1.5
_POLL_S = 0.01


def restore(deployer: Deployer, store: Store) -> None:
    """Load a store, and write to it from now on. One that is refused has not been written to.

    Call it before switches can connect, and before the fleet's first turn on the hub.
    """
    topology, ledger = deployer.topology, deployer.ledger
    deployer.fleet.paused = True  # or it would stop every instance, since none is booked yet
    values = store.load()
    contents = read(values, topology.declared.catalogue)
    placed = (record.placement for record in contents.records if record.placement)
    needed = {switch for placement in placed for switch in placement.entries}
    # With no requests to keep, the network may be another altogether: only prices need the old.
    last_known = topology if contents.records else Topology(topology.declared)
    recall(last_known, contents.switches, needed)
    if contents.switches:
        ledger.update(last_known.known())
    ledger.closed = contents.drained & {server.name for server in topology.declared.servers}
    ledger.number_after(contents.last_instance)
    deployer.registry.last_serial = contents.last_serial
    changed = _adopt(deployer, contents.records)
    if contents.prices and isinstance(policy := deployer.engine.policy, Priced):
        try:
            policy.restore(contents.prices, ledger)
        except InputError as error:
            raise schema.corrupt(schema.PRICES, error) from None
    deployer.journal.open(store, values, contents.last_instance)
    deployer.journal.owe(changed)
    deployer.fleet.paused = False
    every(_CATCH_UP_S, deployer.journal.catch_up)
    if contents.records:
        log.info("restored %d requests", len(contents.records))
        topology.settling = True
        spawn(_settle, deployer, contents, deepcopy(topology.wiring))


def flush(deployer: Deployer) -> None:
    """Store what is otherwise written only once a second."""
    deployer.journal.catch_up()


def _adopt(deployer: Deployer, stored: list[Record]) -> list[Record]:
    """Book the records, the most valuable first. Returns those that could not stay as stored."""
    engine, topology = deployer.engine, deployer.topology
    addresses = _addresses(topology)
    adopted: dict[str, Record] = {}
    for record in sorted(stored, key=lambda r: -engine.settings.value(r.demand) if r.demand else 0):
        current = _readdressed(record, addresses)
        if reason := _missing_function(topology, record) or _book(deployer, current):
            log.warning("%s is degraded: %s", record.id, reason.message)
            current = current.degraded(reason)
        adopted[record.id] = current
    for record in (adopted[record.id] for record in stored):
        deployer.registry.hold(record)
        deployer.registry.put(record)
    return [adopted[record.id] for record in stored if adopted[record.id] is not record]


def _addresses(topology: Topology) -> Wiring:
    """Each host's address, whether or not it has been found."""
    declared = {n: Attachment("", 0, ip, "") for n, ip in topology.declared.addresses.items()}
    return Wiring(hosts=declared | topology.wiring.hosts)


def _readdressed(record: Record, addresses: Wiring) -> Record:
    """The record, matching the addresses that the network file gives now."""
    assert record.circuit and record.demand
    try:
        circuit = circuit_for(record.circuit.serial, record.request, record.demand, addresses)
    except KeyError:  # a host is gone
        return record
    return record if circuit == record.circuit else replace(record, circuit=circuit)


def _missing_function(topology: Topology, record: Record) -> Reason | None:
    for name in record.request.chain:
        if why := withdrawn(topology.declared, name):
            return Reason("compute", why)
    return None


def _book(deployer: Deployer, record: Record) -> Reason | None:
    """Book a record's placement and expect its rules, or say why it no longer holds."""
    assert record.circuit and record.demand
    if record.placement is None:
        return None
    reason = next(_gone(deployer.topology, record, record.placement), None)
    if reason := reason or deployer.ledger.reserve(record.id, record.placement):
        return reason
    deployer.installer.expect({record.circuit.serial: deployer.rules(record)})
    if record.demand.chain:
        deployer.engine.running[record.id] = record.demand
    return None


def _gone(topology: Topology, record: Record, placement: Placement) -> Iterator[Reason]:
    assert record.demand
    wiring = topology.wiring
    for name, switch in (record.demand.source, *record.demand.receivers):
        if name not in wiring.hosts or wiring.hosts[name].switch != switch:
            yield Reason("unreachable", f"host {name} is not up on {switch}")
    for instance in placement.loads:
        places = ((server.name, server.switch) for server in topology.declared.servers)
        if (
            instance.server,
            instance.switch,
        ) not in places or instance.server not in wiring.servers:
            yield Reason("compute", f"server {instance.server} is not on {instance.switch}")
    for route in placement.routes:
        for a, b in route.arcs():
            if (a, b) not in wiring.ports:
                yield Reason("unreachable", f"link {a} - {b} is gone")


def _settle(deployer: Deployer, contents: Contents, recalled: Wiring) -> None:
    """Hold changes back until what was up is up again, or has had its time."""
    topology = deployer.topology
    stored = {n: s for n, s in contents.switches.items() if n in topology.switches}
    arcs = list(filter(topology.cable_is_up, recalled.ports))
    hosts = list(filter(topology.host_is_up, recalled.hosts))
    answering = {n for s in stored.values() for n, server in s["servers"].items() if server["up"]}
    servers = [server for server in topology.declared.servers if server.name in answering]
    try:
        _wait(lambda: all(topology.switches[name].up for name in stored), _SWITCHES_S)
        _wait(lambda: all(map(topology.server_is_up, servers)), _SERVERS_S)
        _wait(
            lambda: all(map(topology.cable_is_up, arcs)) and all(map(topology.host_is_up, hosts)),
            _DISCOVERY_S,
        )
        if topology.wiring != recalled:
            with deployer.installer.lock:
                deployer.installer.apply(_rewired(deployer))
    finally:
        topology.settling = False
        topology.changed()


def _rewired(deployer: Deployer) -> Mapping[int, list[Rule]]:
    """The rules of the requests whose routes stand, but on other ports than were stored."""
    wanted = {
        record.circuit.serial: list(deployer.rules(record))
        for record in deployer.registry.admitted.values()
        if record.circuit
        and record.placement
        and not any(_gone(deployer.topology, record, record.placement))
    }
    return {n: rules for n, rules in wanted.items() if rules != deployer.installer.rules_of(n)}


def _wait(condition: Callable[[], bool], timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition() and time.monotonic() < deadline:
        sleep(_POLL_S)
