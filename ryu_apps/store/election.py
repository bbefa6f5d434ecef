"""One leader among the controllers that share an etcd: whoever holds the leased `leader` key."""

import logging
import threading
import time
from contextlib import suppress
from typing import NamedTuple

from ryu_apps.store.base import FORMAT, StoreError
from ryu_apps.store.etcd_keys import Entry, EtcdUnavailable, Keys, Operation

log = logging.getLogger(__name__)

#: Several renewals may be lost, or fall in an election among etcd's members.
_RENEWALS_PER_LEASE = 10
#: How long a member has to answer, and how long a write goes on trying before it ends the term.
_ANSWER_S, _PATIENCE_S = 5, 30


class Deposed(StoreError):
    """This controller no longer leads."""


class Leader(NamedTuple):
    """Another controller's REST address, and the OpenFlow generation of its term."""

    address: str
    generation: int


class Term:
    """This controller's time as leader. Once `over`, it never resumes.

    A missed renewal does not end it. While the lease is overdue the term is in `doubt`, and it goes
    on if etcd turns out to have kept the lease.
    """

    def __init__(
        self, url: str, claim: Operation, lease_s: int, since: float, created: int, epoch: int
    ) -> None:
        self.keys = Keys(url, _ANSWER_S, lambda spent_s: spent_s < _PATIENCE_S and not self.over)
        #: Larger for each new leader, so that switches can refuse an earlier one.
        self.generation = epoch + created
        self._lease, self._lease_s = claim["request_put"]["lease"], lease_s
        self._claim, self._created, self._version = claim, created, 1
        self._writing = threading.RLock()
        self._valid_until = since + lease_s
        self._trouble: str | None = None
        self._ended = threading.Event()
        # A native thread, so that a long step on the hub does not cost the lease.
        threading.Thread(target=self._renew, daemon=True).start()

    @property
    def over(self) -> bool:
        """Whether the lead is lost."""
        return self._ended.is_set()

    @property
    def doubt(self) -> str | None:
        """Why another controller may be leading by now. It holds at once after a long pause."""
        if self.over:
            return "this controller is no longer the leader"
        if time.monotonic() < self._valid_until:
            return None
        return f"this controller may have lost the lead: {self._trouble or 'its lease is overdue'}"

    def check(self) -> None:
        """Raise `Deposed` unless this controller is sure to lead."""
        if doubt := self.doubt:
            raise Deposed(doubt)

    def _renew(self) -> None:
        keys = Keys(self.keys.url, self._lease_s / 4)
        while not self._ended.wait(self._lease_s / _RENEWALS_PER_LEASE):
            asked_at, version = time.monotonic(), self._version
            try:
                renewed = keys.call("lease/keepalive", ID=self._lease).get("result", {})
                # The key's version goes back if etcd is restored from a backup.
                leader = keys.get("leader") if int(renewed.get("TTL", 0)) > 0 else None
            except EtcdUnavailable as error:
                if self._trouble != str(error):
                    log.warning("the lease was not renewed: %s", error)
                self._trouble = str(error)
                continue
            if leader and leader.created == self._created and leader.version >= version:
                self._valid_until, self._trouble = asked_at + self._lease_s, None
            else:
                self._ended.set()

    def write(self, operations: list[Operation]) -> None:
        """Apply operations, provided that etcd still has this controller as the leader.

        Each write puts the leader's key again, and depends on its version. So one that is tried
        twice is applied once, and never after a later one. A failure ends the term, since the
        write may yet have been made: the next leader reads what is really there.
        """
        with self._writing:
            try:
                created, version = self._created, self._version
                if self.over or not (
                    self.keys.transact("leader", created, [*operations, self._claim], version)
                    or (self.keys.get("leader") or ())[1:] == (created, version + 1)
                ):
                    raise Deposed("this controller is no longer the leader")
            except StoreError:
                self._ended.set()
                raise
            self._version += 1

    def outrank(self, seen: int) -> int:
        """A generation after one that a switch has seen, for this leader and all later ones.

        The write shows that no later leader gave the switch that one, so etcd has gone back.
        """
        with self._writing:
            if 0 < (ahead := (seen - self.generation) % 2**64) <= 2**63:
                epoch = self.generation + ahead + 1 - self._created
                self.write([self.keys.put("epoch", str(epoch).encode())])
                self.generation = epoch + self._created
            return self.generation

    def resign(self) -> None:
        """End the term, so that a standby need not wait for the lease to run out."""
        self._ended.set()
        with suppress(EtcdUnavailable):
            Keys(self.keys.url, 1).call("kv/lease/revoke", ID=self._lease)


class Election:
    """One controller's part in choosing the leader."""

    def __init__(self, url: str, address: str, lease_s: int) -> None:
        self._keys = Keys(url, _ANSWER_S)
        self._address, self._lease_s = address, lease_s
        self._leader: tuple[Entry, Leader] | None = None

    def _prepare(self) -> int:
        """Check the format, or stamp an empty store with it. Gives the epoch.

        Generations count from the time of that stamp, so that they keep growing for switches
        that have known an earlier etcd.
        """
        keys = self._keys
        now_ms = str(time.time_ns() // 10**6).encode()
        if keys.get("format") is None:
            keys.transact(
                "format", 0, [keys.put("format", str(FORMAT).encode()), keys.put("epoch", now_ms)]
            )
        found, epoch = keys.get("format"), keys.get("epoch")
        if found and found.value.isdigit() and int(found.value) > FORMAT:
            raise StoreError(
                f"the store in etcd at {keys.url} has format {int(found.value)}, which is newer "
                f"than this Sluice's {FORMAT}; upgrade Sluice"
            )
        if not (found and found.value.isdigit() and epoch and epoch.value.isdigit()):
            raise StoreError(
                f"the store in etcd at {keys.url} is corrupt: it has no format or epoch"
            )
        return int(epoch.value)

    def contest(self) -> Term | Leader | None:
        """Take the lead if it is free. Otherwise say who has it; None if it was just taken."""
        keys = self._keys
        leader = keys.get("leader")
        if leader and self._leader and self._leader[0] == leader:
            return self._leader[1]
        epoch = self._prepare()  # each time: the last leader may have been a newer Sluice
        if leader:
            found = Leader(leader.value.decode(errors="replace"), epoch + leader.created)
            self._leader = leader, found
            return found
        asked_at = time.monotonic()
        lease = int(keys.call("lease/grant", TTL=self._lease_s)["ID"])
        claim, created = keys.put("leader", self._address.encode(), lease), None
        try:
            created = keys.transact("leader", 0, [claim])
        finally:
            if not created:  # a try whose answer was lost may have taken the key all the same
                with suppress(EtcdUnavailable):
                    keys.call("kv/lease/revoke", ID=lease)
        return Term(keys.url, claim, self._lease_s, asked_at, created, epoch) if created else None
