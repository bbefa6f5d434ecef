"""Waiting to lead, for controllers that share an etcd."""

import logging

from ryu_apps.openflow.switches import Switches
from ryu_apps.store.election import Election, Leader, Term
from ryu_apps.store.etcd import EtcdStore
from ryu_apps.store.etcd_keys import EtcdUnavailable

log = logging.getLogger(__name__)


class Standby:
    """Keeps the switches connected as a slave, so that taking over needs no reconnection."""

    def __init__(self, url: str, address: str, lease_s: int, switches: Switches) -> None:
        self._election = Election(url, address, lease_s)
        self._switches = switches
        self.leader: Leader | None = None
        #: Why there is no election, if there is none.
        self.trouble: str | None = None

    def contest(self) -> EtcdStore | None:
        """Take the lead, and with it the store, if it is free."""
        try:
            result = self._election.contest()
        except EtcdUnavailable as error:
            if self.trouble is None:
                log.warning("%s; still trying", error)
            self.leader, self.trouble = None, str(error)
            return None
        self.trouble = None
        if isinstance(result, Term):
            return EtcdStore(result)
        if result and result != self.leader:
            log.warning("standing by for the leader at %s", result.address)
            self._switches.follow(result.generation)
        self.leader = result
        return None

    @property
    def status(self) -> str:
        """Why this controller takes no requests, in words."""
        if self.leader:
            return f"this controller is a standby; the leader is at {self.leader.address}"
        return self.trouble or "no controller leads yet"
