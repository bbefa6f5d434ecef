"""One leader among the controllers that share an etcd: whoever holds the leased `leader` key."""

import threading
import time
from contextlib import suppress
from typing import NamedTuple

from ryu_apps.store.base import FORMAT, StoreError
from ryu_apps.store.etcd_keys import EtcdUnavailable, Keys, Operation

_RENEWALS_PER_LEASE = 4


class Deposed(StoreError):
    """This controller no longer leads."""


class Leader(NamedTuple):
    """Another controller's REST address, and the OpenFlow generation of its term."""

    address: str
    generation: int


class Term:
    """This controller's time as leader. Once `over`, it never resumes."""

    def __init__(
        self, keys: Keys, lease: int, lease_s: int, since: float, created: int, epoch: int
    ) -> None:
        self.keys = keys
        #: Larger for each new leader, so that switches can refuse an earlier one.
        self.generation = epoch + created
        self._lease, self._lease_s, self._created = lease, lease_s, created
        self._valid_until = since + lease_s
        self._ended = threading.Event()
        # A native thread, so that a long step on the hub does not cost the lease.
        threading.Thread(target=self._renew, daemon=True).start()

    @property
    def over(self) -> bool:
        """Whether another controller may be leading by now. True at once after a long pause."""
        if time.monotonic() >= self._valid_until:
            self._ended.set()
        return self._ended.is_set()

    def check(self) -> None:
        """Raise `Deposed` unless the term still runs."""
        if self.over:
            raise Deposed("this controller is no longer the leader")

    def _renew(self) -> None:
        interval_s = self._lease_s / _RENEWALS_PER_LEASE
        keys = Keys(self.keys.url, 2 * interval_s)
        while not self._ended.wait(interval_s) and not self.over:
            asked_at = time.monotonic()
            with suppress(EtcdUnavailable):
                if (
                    int(
                        keys.call("lease/keepalive", ID=self._lease).get("result", {}).get("TTL", 0)
                    )
                    <= 0
                ):
                    self._ended.set()
                elif not self.over:
                    self._valid_until = asked_at + self._lease_s

    def write(self, operations: list[Operation]) -> None:
        """Apply operations, provided that etcd still has this controller as the leader.

        Any failure ends the term, since the write may yet have been made: the next leader
        reads what is really there.
        """
        self.check()
        try:
            if self.keys.transact("leader", self._created, operations) is None:
                raise Deposed("this controller is no longer the leader")
        except StoreError:
            self._ended.set()
            raise

    def resign(self) -> None:
        """End the term, so that a standby need not wait for the lease to run out."""
        self._ended.set()
        with suppress(EtcdUnavailable):
            self.keys.call("kv/lease/revoke", ID=self._lease)


class Election:
    """One controller's part in choosing the leader."""

    def __init__(self, url: str, address: str, lease_s: int) -> None:
        self._keys = Keys(url, timeout_s=max(lease_s, 5))
        self._address, self._lease_s = address, lease_s
        self._epoch: int | None = None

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
        if self._epoch is not None and (leader := keys.get("leader")):
            return Leader(leader.value.decode(errors="replace"), self._epoch + leader.created)
        self._epoch = self._prepare()  # each time: the last leader may have been a newer Sluice
        asked_at = time.monotonic()
        granted = keys.call("lease/grant", TTL=self._lease_s)
        lease = int(granted["ID"])
        created = keys.transact("leader", 0, [keys.put("leader", self._address.encode(), lease)])
        return Term(keys, lease, self._lease_s, asked_at, created, self._epoch) if created else None
