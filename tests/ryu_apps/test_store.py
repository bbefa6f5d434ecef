"""What every store promises, and what the SQLite file does when things go wrong."""

import random
import resource
import shutil
import sqlite3
from contextlib import closing

import pytest

from ryu_apps.store.base import FORMAT, StoreError
from ryu_apps.store.sqlite import FILE, SqliteStore


def test_a_store_agrees_with_a_dictionary_across_reopenings(open_store):
    rng, model, store = random.Random(1), {}, open_store()
    keys = [f"request/{name}" for name in (*range(300), "é ü", "'; DROP TABLE entries; --")]
    for _ in range(4):
        for size in (1, 5, 250):
            changes = {k: rng.choice([None, rng.randbytes(40)]) for k in rng.sample(keys, size)}
            store.commit(changes)
            model = {k: v for k, v in (model | changes).items() if v is not None}
        store.close()
        store = open_store()
        assert store.load() == model


def test_a_store_in_use_is_refused_and_goes_on_working(store, open_store):
    with pytest.raises(StoreError, match="in use"):
        open_store()
    store.commit({"a": b"1"})
    assert store.load() == {"a": b"1"}


def test_a_closed_store_takes_no_writes(store, open_store):
    store.close()
    with pytest.raises(StoreError):
        store.commit({"a": b"1"})
    assert open_store().load() == {}


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def sql(statement):
    def run(path):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(statement)

    return run


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (sql(f"PRAGMA user_version = {FORMAT + 1}"), "newer"),
        (sql("PRAGMA application_id = 7"), "other program"),
        (sql("DROP TABLE entries"), "corrupt"),
        (rewrite(lambda _: b""), "corrupt"),
        (rewrite(lambda _: b"not a database" * 99), "corrupt"),
        (rewrite(lambda data: data[: len(data) // 2]), "corrupt"),
        (rewrite(lambda data: data[:4096] + bytes(4096) + data[8192:]), "corrupt"),
        (rewrite(lambda data: data.replace(b"value 77;", b"value 78;")), "checksum"),
    ],
)
def test_a_bad_file_is_refused_and_left_as_it_is(tmp_path, damage, message):
    with closing(SqliteStore(tmp_path)) as store:
        store.commit({f"key {n}": b"value %d;" % n * 20 for n in range(100)})
    damage(tmp_path / FILE)
    before = files(tmp_path)
    with pytest.raises(StoreError, match=message), closing(SqliteStore(tmp_path)) as store:
        store.load()
    assert files(tmp_path) == before


def test_the_log_of_a_killed_controller_is_read_without_being_changed(tmp_path):
    with closing(SqliteStore(tmp_path / "running")) as store:
        store.commit({"a": b"1"})
        killed = shutil.copytree(tmp_path / "running", tmp_path / "killed")
    before = files(killed)
    with closing(SqliteStore(killed)) as store:
        assert store.load() == {"a": b"1"}
    assert files(killed) == before


def test_a_full_disk_fails_a_commit_whole_until_there_is_room(tmp_path):
    large = {"a": None, **{str(n): bytes(1000) for n in range(200)}}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(SqliteStore(tmp_path)) as store:
        store.commit({"a": b"1"})
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
        try:
            with pytest.raises(StoreError, match="has room"):
                store.commit(large)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert store.load() == {"a": b"1"}
        store.commit(large)
    with closing(SqliteStore(tmp_path)) as store:
        assert store.load().keys() == large.keys() - {"a"}
