"""Where `sluice backup` writes, and what it leaves behind."""

import os
import stat

import pytest
from typer.testing import CliRunner

from netmodel.errors import SluiceError
from sluice.cli import app
from sluice.client import Client

STORE = b"the store"


@pytest.fixture(autouse=True)
def controller(monkeypatch):
    monkeypatch.setattr(Client, "backup", lambda _: STORE)


def backup(path):
    return CliRunner().invoke(app, ["backup", str(path)], catch_exceptions=False).stdout


def test_a_copy_replaces_the_older_one_and_is_private(tmp_path):
    file = tmp_path / "copy"
    file.write_bytes(b"older")
    assert backup(file) == f"Wrote {file}, of 9 bytes.\n"
    assert file.read_bytes() == STORE
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert list(tmp_path.iterdir()) == [file]


def test_a_pipe_without_a_name_gets_the_copy():
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as pipe:
        with os.fdopen(writing, "wb"):
            assert backup(f"/dev/fd/{writing}") == ""
        assert pipe.read() == STORE


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(SluiceError, match=r"cannot write .*missing/copy: No such file"):
        backup(tmp_path / "missing/copy")
