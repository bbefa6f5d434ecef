"""A backup fills either kind of store, or is refused whole."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ryu_apps.store import backups
from ryu_apps.store.base import StoreError
from ryu_apps.store.sqlite import FILE, SqliteStore, dump


@pytest.fixture
def values(tmp_path_factory):
    """Those of the store that the first release wrote."""
    folder = tmp_path_factory.mktemp("old")
    with closing(sqlite3.connect(folder / FILE)) as connection:
        connection.executescript(Path(__file__).with_name("store-format-1.sql").read_text())
    return backups.read(folder / FILE)


def test_a_store_takes_a_backup_whole_but_not_over_its_requests(store, values, tmp_path):
    (file := tmp_path / "backup").write_bytes(dump(values))
    store.commit({"drained": b"[]", "switch/other": b"{}"})
    assert backups.restore(store, backups.read(file), replace=False) > 1
    assert store.load() == values
    with pytest.raises(StoreError, match="--replace"):
        backups.restore(store, {}, replace=False)
    backups.restore(store, {}, replace=True)
    assert store.load() == {}


def test_a_backup_is_itself_a_store_with_a_log(values, tmp_path):
    (tmp_path / FILE).write_bytes(dump(values))
    with closing(SqliteStore(tmp_path)) as store:
        store.commit({"drained": b"[]"})
        assert (tmp_path / f"{FILE}-wal").exists()
        assert store.load() == values | {"drained": b"[]"}


@pytest.mark.parametrize(
    "spoil", [lambda d: d[: len(d) // 2], lambda d: b"", lambda d: d.replace(b"h1", b"h9")]
)
def test_a_damaged_backup_is_refused(values, tmp_path, spoil):
    (file := tmp_path / "backup").write_bytes(spoil(dump(values)))
    with pytest.raises(StoreError, match="is not a whole backup"):
        backups.read(file)
