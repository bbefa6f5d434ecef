"""The store in an SQLite file, for a controller on its own."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any
from zlib import crc32

from netmodel.errors import quote
from ryu_apps.store.base import FORMAT, Changes, StoreError

FILE = "store.db"
LOCK = "store.lock"

_APPLICATION_ID = int.from_bytes(b"Slce")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    CREATE TABLE entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL);
    PRAGMA journal_mode = WAL;
"""
#: A short log is soon written over in place, which syncs faster than a file that grows. Without
#: `temp_store`, each statement of a transaction would copy its pages to a temporary file.
_WRITER = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA synchronous = FULL;
    PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 256;
    PRAGMA journal_size_limit = 4194304;
"""
_PUT = """
    INSERT INTO entries VALUES {}
    ON CONFLICT (key) DO UPDATE SET value = excluded.value, crc = excluded.crc
"""
#: Each statement has to retake the GIL from the hub, so one writes many rows.
_ROWS = 256


def erase(folder: Path) -> None:
    """Delete the store in a folder, sound or not, unless a controller holds it."""
    with _lock(folder):
        # The database goes last, since a log without it would be taken for a damaged store.
        for suffix in ("-wal", "-shm", "-journal", ""):
            (folder / f"{FILE}{suffix}").unlink(missing_ok=True)


def _lock(folder: Path) -> IO[str]:
    try:
        with ExitStack() as stack:
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / LOCK).open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stack.pop_all()
    except BlockingIOError:
        raise StoreError(
            f"the store {folder.absolute() / FILE} is in use by another controller; "
            "stop that one, or choose another folder with --state"
        ) from None
    except OSError as error:
        raise StoreError(f"cannot keep a store in {folder}: {error.strerror}") from None
    return lock


def _statements(changes: Changes) -> list[tuple[str, list[Any]]]:
    """The SQL that makes some changes, with its parameters."""
    gone: list[str] = []
    fields: list[Any] = []
    for key, value in changes.items():
        if value is None:
            gone.append(key)
        else:
            fields += key, value, crc32(value)
    statements = []
    for at in range(0, len(gone), _ROWS):
        keys = gone[at : at + _ROWS]
        statements.append((_delete(len(keys)), keys))
    for at in range(0, len(fields), 3 * _ROWS):
        some = fields[at : at + 3 * _ROWS]
        statements.append((_put(len(some) // 3), some))
    return statements


@cache
def _delete(rows: int) -> str:
    return f"DELETE FROM entries WHERE key IN ({','.join('?' * rows)})"


@cache
def _put(rows: int) -> str:
    return _PUT.format(",".join(["(?, ?, ?)"] * rows))


def dump(values: Mapping[str, bytes]) -> bytes:
    """The file of a store that holds some values."""
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        connection.executescript(_SCHEMA)
        for statement in _statements(values):
            connection.execute(*statement)
        data = connection.serialize()
    # A database in memory has no log. These two bytes of the header say that the file has one.
    return data[:18] + b"\2\2" + data[20:]


class SqliteFile:
    """Reads a store, and leaves it as it is."""

    def __init__(self, path: Path) -> None:
        self.path, self._log = path, path.with_name(f"{path.name}-wal")
        self._writer: sqlite3.Connection | None = None
        self._outdated = False

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._writer:
                yield self._writer
                return
            if not self.path.exists() or not self.path.stat().st_size:
                raise self.corrupt("it is empty or missing")
            # Neither way of opening creates or changes a file.
            options = "mode=ro&vfs=unix-none" if self._log.exists() else "immutable=1"
            with closing(sqlite3.connect(f"{self.path.as_uri()}?{options}", uri=True)) as reader:
                reader.execute("PRAGMA locking_mode = EXCLUSIVE")
                yield reader
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_CANTOPEN"):
                raise StoreError(f"cannot open the store {self.path}: {error}") from None
            raise self.corrupt(str(error)) from None

    def check(self) -> None:
        """Raise `StoreError` unless it is a sound store, of a format that is known."""
        with self._reading() as reader:
            self._check(reader)

    def _check(self, reader: sqlite3.Connection) -> None:
        if reader.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise self.corrupt("it is some other program's database")
        (version,) = reader.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise StoreError(
                f"the store {self.path} has format {version}, which is newer than this "
                f"Sluice's {FORMAT}; upgrade Sluice, or choose another folder with --state"
            )
        self._outdated = version < FORMAT
        (verdict,) = reader.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise self.corrupt(verdict.splitlines()[-1])

    def corrupt(self, why: str) -> StoreError:
        """The error for a file that is damaged."""
        return StoreError(
            f"the store {self.path} is corrupt: {why}; "
            f"put a backup in its place, or move {FILE}* away to start with no requests"
        )

    def load(self) -> dict[str, bytes]:
        """Everything that has been committed."""
        with self._reading() as reader:
            rows = reader.execute("SELECT key, value, crc FROM entries").fetchall()
        for key, value, crc in rows:
            if not (isinstance(key, str) and isinstance(value, bytes) and crc == crc32(value)):
                raise self.corrupt(f"{quote(key)} does not match its checksum")
        return {key: value for key, value, _ in rows}


class SqliteStore(SqliteFile):
    """A commit is one synced write to SQLite's log.

    The file is opened for writing only at the first commit, since even closing such a
    connection rewrites it, and a store that is refused must stay as it is.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(folder.absolute() / FILE)
        self._lock = _lock(folder)
        try:
            self._create_if_missing()
            self.check()
        except StoreError:
            self.close()
            raise

    def _create_if_missing(self) -> None:
        try:
            if not self.path.exists() and not self._log.exists():
                self._create()
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot create the store {self.path}: {error}") from None

    def _create(self) -> None:
        """The file appears whole, so an empty one is known to be damaged."""
        draft = self.path.with_name(f"{FILE}.new")
        draft.unlink(missing_ok=True)
        # Under sudo the lock is the calling user's. SQLite gives its log the file's owner in turn.
        lock = os.fstat(self._lock.fileno())
        with draft.open("xb") as file, suppress(OSError):
            os.fchown(file.fileno(), lock.st_uid, lock.st_gid)
        with closing(sqlite3.connect(draft)) as connection:
            connection.executescript(_SCHEMA)
        draft.rename(self.path)

    def commit(self, changes: Changes) -> None:
        """Make all of the changes, or raise `StoreError` and make none."""
        if self._lock.closed:
            raise StoreError(f"the store {self.path} is closed")
        statements = _statements(changes)
        if self._outdated and changes:
            statements.append((f"PRAGMA user_version = {FORMAT}", []))
        try:
            writer = self._writer or self._open()
            if len(statements) == 1:  # which is a transaction by itself
                writer.execute(*statements[0])
            elif statements:
                with writer:
                    writer.execute("BEGIN")
                    for statement in statements:
                        writer.execute(*statement)
            if changes:
                self._outdated = False
        except sqlite3.Error as error:
            if self._writer:
                # Emptying the log lets the next commit use its room, even on a full disk.
                with suppress(sqlite3.Error):
                    self._writer.execute("PRAGMA wal_checkpoint(RESTART)")
            raise StoreError(
                f"cannot write to the store {self.path}: {error}; check that its disk has room"
            ) from None

    def _open(self) -> sqlite3.Connection:
        writer = sqlite3.connect(
            self.path, timeout=0, isolation_level=None, check_same_thread=False
        )
        try:
            writer.executescript(_WRITER)
        except sqlite3.Error:
            writer.close()
            raise
        self._writer = writer
        return writer

    def close(self) -> None:
        """Let another controller have the store."""
        if self._writer:
            self._writer.close()
            self._writer = None
        self._lock.close()
