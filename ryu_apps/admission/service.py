"""Admission and release: parse, decide, reserve, install, confirm, reply."""

import logging
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

from flowrules import numbering
from flowrules.circuit import Circuit, circuit_for
from netmodel.decision import Reason
from netmodel.demand import Demand, resolve
from netmodel.errors import InputError
from netmodel.request import Request
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.records import Record
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.framework import every, sleep

log = logging.getLogger(__name__)

_EXPIRY_CHECK_S = 0.05
#: A long batch gives the hub a turn this often.
_DECISIONS_PER_TURN = 200


class Answer(NamedTuple):
    """A record, and whether it stood already."""

    record: Record
    repeated: bool = False


class Admission:
    """Takes requests from clients, and ends them when asked or when their time is up."""

    def __init__(self, deployer: Deployer, hosts: HostDiscovery) -> None:
        self.deployer = deployer
        self.registry = deployer.registry
        self.topology = deployer.topology
        self.hosts = hosts
        every(_EXPIRY_CHECK_S, self._expire)

    def submit(self, requests: Sequence[Request], dry_run: bool = False) -> list[Answer]:
        """Decide requests as one time slot, and install those admitted.

        Bad input raises `InputError`, located by the request's index, before anything changes.
        """
        self.hosts.locate(name for r in requests for name in (r.source, *r.destinations))
        with self.deployer.changing():
            demands = self._resolve(requests)
            answers = []
            for request, demand in zip(requests, demands, strict=True):
                answers.append(self._decide(request, demand, dry_run))
                if len(answers) % _DECISIONS_PER_TURN == 0:
                    sleep(0)
            return answers if dry_run else self._carry_out(answers)

    def _resolve(self, requests: Sequence[Request]) -> list[Demand]:
        demands: dict[str, Demand] = {}
        for i, request in enumerate(requests):
            request_id = request.id or f"r-{secrets.token_hex(6)}"
            if request_id in demands:
                raise InputError.at((i, "id"), f"{request_id} is in this batch twice")
            try:
                demands[request_id] = resolve(
                    request_id, request, self.hosts.endpoint, self.topology.declared.catalogue
                )
            except InputError as error:
                raise error.within(i) from None
        return list(demands.values())

    def _decide(self, request: Request, demand: Demand, dry_run: bool) -> Answer:
        now = time.time()
        standing = self.registry.admitted.get(demand.id)
        if standing and standing.request == request:
            return Answer(standing, repeated=True)
        circuit = self._circuit(request, demand)
        if isinstance(circuit, Reason):
            return Answer(Record(demand.id, request, now, reason=circuit))
        engine = self.deployer.engine
        outcome = engine.preview(demand) if dry_run else engine.admit(demand)
        if isinstance(outcome, Reason):
            return Answer(Record(demand.id, request, now, reason=outcome))
        expires_at = now + request.duration_s if request.duration_s else None
        record = Record(demand.id, request, now, "active", circuit, outcome, None, expires_at)
        if not dry_run:
            self.registry.hold(record)
        return Answer(record)

    def _circuit(self, request: Request, demand: Demand) -> Circuit | Reason:
        """The request's identity in the data plane, or why it cannot have one."""
        if demand.id in self.registry.admitted:
            return Reason("conflict", f"the id {demand.id} belongs to another request in force")
        for endpoint in (demand.source, *demand.targets):
            if not self.topology.host_is_up(endpoint.name):
                message = f"host {endpoint.name} is not up on {endpoint.switch}"
                return Reason("unreachable", message)
        serial = self.registry.next_serial()
        if serial is None:
            return Reason("tcam", f"all {numbering.MAX_SERIAL} labels are in use")
        circuit = circuit_for(serial, request, demand, self.topology.wiring)
        if holder := self.registry.claims.holder(circuit.claims):
            return Reason("conflict", f"its match overlaps request {holder[0]} ({holder[1]})")
        return circuit

    def _carry_out(self, answers: list[Answer]) -> list[Answer]:
        failures = self.deployer.install([a.record for a in answers if not a.repeated])
        for i, (record, repeated) in enumerate(answers):
            if record.id in failures:
                record = record.rejected(failures[record.id])
                answers[i] = Answer(record)
            if record.reason and not repeated and record.id not in self.registry.admitted:
                self.registry.put(record)
            if len(answers) == 1 and not repeated:
                log.info(
                    "%s is %s%s",
                    record.id,
                    record.state,
                    f": {record.reason.message}" if record.reason else "",
                )
        return answers

    def release(self, request_id: str) -> list[str]:
        """End a request, if it is in force. Returns the switches that could not be told."""
        with self.deployer.changing():
            record = self.registry.admitted.get(request_id)
            return self.deployer.remove([record]) if record else []

    def _expire(self) -> None:
        if self.registry.expired(time.time()):
            with self.deployer.changing():
                self.deployer.remove(self.registry.expired(time.time()))
