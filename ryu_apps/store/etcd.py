"""The store in etcd, for a leader with standbys."""

import json
from base64 import b64decode, b64encode
from collections.abc import Iterator
from itertools import islice

from ryu_apps.store.base import FORMAT, Changes, StoreError
from ryu_apps.store.election import Election, Term
from ryu_apps.store.etcd_keys import Operation

#: etcd's default limits on one transaction are 128 operations and 1.5 MiB.
_MOST_OPERATIONS = 120
_MOST_BYTES = 1_000_000


class EtcdStore:
    """Every write is a transaction that only the leader can make.

    A commit too large for one is first written in parts to a journal, and counts from when the
    journal is sealed. If the leader dies after that, the next one finishes it.
    """

    def __init__(self, term: Term) -> None:
        self.term = term
        self._keys, self._marked = term.keys, False

    @classmethod
    def acquire(cls, url: str, address: str, lease_s: int) -> "EtcdStore":
        """The store, if no other controller leads."""
        term = Election(url, address, lease_s).contest()
        if not isinstance(term, Term):
            raise StoreError(f"the store in etcd at {url} is in use by another controller")
        return cls(term)

    def load(self) -> dict[str, bytes]:
        """Everything that has been committed."""
        if journal := self._keys.folder("journal"):
            sealed = journal.pop("sealed", None) is not None
            self._apply(self._read(b"".join(journal.values())) if sealed else {})
        return self._keys.folder("data")

    def commit(self, changes: Changes) -> None:
        """Make all of the changes or none. After an error, only the next leader knows which."""
        first_two = list(islice(self._transactions(changes), 2))
        if len(first_two) < 2:
            self._write(first_two[0] if first_two else [])
            return
        text = {
            key: None if value is None else b64encode(value).decode()
            for key, value in changes.items()
        }
        journal = json.dumps(text).encode()
        for start in range(0, len(journal), _MOST_BYTES):
            self._write(
                [self._keys.put(f"journal/{start:012}", journal[start : start + _MOST_BYTES])]
            )
        self.term.write([self._keys.put("journal/sealed", b"")])
        self._apply(changes)

    def _write(self, operations: list[Operation]) -> None:
        """The first write of a term marks the store with this format."""
        mark = [] if self._marked else [self._keys.put("format", str(FORMAT).encode())]
        self.term.write([*operations, *mark])
        self._marked = True

    def close(self) -> None:
        """Hand the lead over."""
        self.term.resign()

    def _read(self, journal: bytes) -> Changes:
        try:
            return {
                key: None if text is None else b64decode(text)
                for key, text in json.loads(journal).items()
            }
        except (ValueError, AttributeError, TypeError):
            raise StoreError(
                f"the store in etcd at {self._keys.url} is corrupt: bad journal"
            ) from None

    def _apply(self, changes: Changes) -> None:
        for operations in self._transactions(changes):
            self.term.write(operations)
        self.term.write([self._keys.clear("journal")])

    def _transactions(self, changes: Changes) -> Iterator[list[Operation]]:
        if any(len(value or b"") > _MOST_BYTES for value in changes.values()):
            raise StoreError(f"a record of over {_MOST_BYTES} bytes is too large for etcd")
        operations: list[Operation] = []
        size = 0
        for key, value in changes.items():
            weight = len(key) + len(value or b"")
            if operations and (len(operations) == _MOST_OPERATIONS or size + weight > _MOST_BYTES):
                yield operations
                operations, size = [], 0
            operations.append(self._keys.put(f"data/{key}", value))
            size += weight
        if operations:
            yield operations
