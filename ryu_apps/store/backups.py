"""A backup is a store in SQLite, whichever kind it was taken from."""

from collections.abc import Mapping
from pathlib import Path

from ryu_apps.store import contents, schema
from ryu_apps.store.base import Store, StoreError
from ryu_apps.store.sqlite import SqliteFile


class _Backup(SqliteFile):
    def corrupt(self, why: str) -> StoreError:
        return StoreError(f"{self.path} is not a whole backup: {why}")


def read(path: Path) -> dict[str, bytes]:
    """The values in a backup. Raises `StoreError` unless a controller could use them all."""
    backup = _Backup(path.absolute())
    backup.check()
    values = backup.load()
    contents.read(values, {})
    return values


def restore(store: Store, values: Mapping[str, bytes], replace: bool) -> int:
    """Have a store hold just these values, in one commit. Returns how many are requests."""
    held = store.load()
    count = _requests_in(held)
    if count and not replace:
        raise StoreError(
            f"the store has requests already ({count:,}); give --replace to lose them, "
            "or restore to another store"
        )
    store.commit({**dict.fromkeys(held), **values})
    return _requests_in(values)


def _requests_in(values: Mapping[str, bytes]) -> int:
    return sum(key.startswith(schema.REQUEST) for key in values)
