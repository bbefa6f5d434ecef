"""Admission and release, as clients ask for them."""

import logging
import time
from collections.abc import Sequence

from netmodel.amendment import Amendment
from netmodel.decision import Reason
from netmodel.request import Request
from ryu_apps.admission.amend import amend
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.records import Record
from ryu_apps.admission.slot import Decided, Slot
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.framework import every

log = logging.getLogger(__name__)

_EXPIRY_CHECK_S = 0.05


class Admission:
    """Takes requests from clients, and ends them when asked or when their time is up."""

    def __init__(self, deployer: Deployer, hosts: HostDiscovery) -> None:
        self.deployer = deployer
        self.registry = deployer.registry
        self.intake = Intake(self.registry, hosts)
        every(_EXPIRY_CHECK_S, self._expire)

    def submit(self, requests: Sequence[Request], dry_run: bool = False) -> Decided:
        """Decide requests as one time slot, and install those admitted.

        Bad input raises `InputError`, located by the request's index, before anything changes.
        """
        decided = Slot(self.deployer, self.intake, requests, dry_run).decide()
        if len(requests) == 1 and not (dry_run or decided.answers[0].repeated):
            record = decided.answers[0].record
            why = f": {record.reason.message}" if record.reason else ""
            log.info("%s is %s%s", record.id, record.state, why)
        return decided

    def amend(
        self, request_id: str, amendment: Amendment, dry_run: bool = False
    ) -> Record | Reason:
        """Change a request in force, or leave it as it was and say why.

        Raises `KeyError` for an unknown id, and `InputError` for a change that makes no sense.
        """
        if amendment.destinations and (standing := self.registry.admitted.get(request_id)):
            staying = set(standing.request.destinations)
            self.intake.hosts.locate(n for n in amendment.destinations if n not in staying)
        with self.deployer.changing():
            record = self.registry.get(request_id)
            if record is None:
                raise KeyError(request_id)
            if record.circuit is None:
                return Reason("conflict", f"{request_id} is {record.state}, so it cannot change")
            return amend(self.deployer, self.intake, record, amendment, dry_run)

    def release(self, request_id: str) -> list[str]:
        """End a request, if it is in force. Returns the switches that could not be told."""
        with self.deployer.changing():
            record = self.registry.admitted.get(request_id)
            return self.deployer.remove([record]) if record else []

    def reopen(self, server: str) -> None:
        """Let a drained server take instances again. Nothing moves back."""
        with self.deployer.changing():
            self.deployer.set_drained(self.deployer.ledger.closed - {server})

    def _expire(self) -> None:
        if self.registry.expired(time.time()):
            with self.deployer.changing():
                self.deployer.remove(self.registry.expired(time.time()), regardless=True)
