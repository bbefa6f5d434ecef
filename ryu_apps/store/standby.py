"""Waiting to lead, for controllers that share an etcd."""

import logging

from ryu_apps.store.election import Deposed, Election, Leader, Term
from ryu_apps.store.etcd import EtcdStore
from ryu_apps.store.etcd_keys import EtcdUnavailable

log = logging.getLogger(__name__)


class Standby:
    """A controller that does not lead yet. Its calls block, so none is made on the hub."""

    def __init__(self, url: str, address: str, lease_s: int) -> None:
        self._election = Election(url, address, lease_s)
        self.leader: Leader | None = None
        #: Why there is no election, if there is none.
        self.trouble: str | None = None

    def contest(self) -> tuple[EtcdStore, dict[str, bytes]] | None:
        """Take the lead if it is free, and with it the store and all that it holds."""
        store = None
        try:
            result = self._election.contest()
            if isinstance(result, Term):
                store = EtcdStore(result)
                return store, store.load()
        except (EtcdUnavailable, Deposed) as error:
            if store:
                store.close()
            if self.trouble != str(error):
                log.warning("%s; still trying", error)
            self.leader, self.trouble = None, str(error)
            return None
        self.trouble = None
        if result and result != self.leader:
            log.warning("standing by for the leader at %s", result.address)
        self.leader = result
        return None

    @property
    def status(self) -> str:
        """Why this controller takes no requests, in words."""
        if self.leader:
            return f"this controller is a standby; the leader is at {self.leader.address}"
        return self.trouble or "no controller leads yet"
