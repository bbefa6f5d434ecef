"""What the controller needs of a store."""

from collections.abc import Mapping
from typing import Protocol

from ryu_apps.core.protocols import StoreError as StoreError

#: The version of the keys and values. A store of a later version is refused, and left as it is.
#: One of an earlier version is marked as this one with its first commit, and not before.
FORMAT = 3

#: New values by key; None deletes.
Changes = Mapping[str, bytes | None]


class Store(Protocol):
    """Values by key, for one controller at a time."""

    def load(self) -> dict[str, bytes]:
        """Everything that has been committed."""

    def commit(self, changes: Changes) -> None:
        """Make all of the changes, or raise `StoreError` and make none."""

    def close(self) -> None:
        """Let another controller have the store."""
