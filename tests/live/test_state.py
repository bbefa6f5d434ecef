"""What `up`, `lab`, `controller` and `demo --keep` do with a state folder."""

import os
import re
import subprocess
from contextlib import contextmanager

import pytest

from mininet_topos.running import RunningLab
from sluice.client import Client
from tests.live.harness import SLUICE, ControllerProcess
from tests.live.processes import started

USER = (54321, 54322)
REQUEST = {"id": "video", "source": "h2", "destinations": ["h3"], "mbps": 1}


@pytest.fixture(autouse=True)
def _under_sudo(monkeypatch):
    monkeypatch.setenv("SUDO_UID", str(USER[0]))
    monkeypatch.setenv("SUDO_GID", str(USER[1]))


def command(state, *argv):
    return [*SLUICE, *argv, "--state", state, "--listen", "127.0.0.1:0"]


@contextmanager
def up(state, *flags):
    with started(command(state, "up", "mesh", *flags)) as process:
        output = process.stdout
        yield Client(re.match(r"Sluice is at (\S+);", output.readline())[1]), output


def not_the_users(folder):
    owners = {path: path.lstat() for path in (folder, *folder.rglob("*"))}
    return {path.name for path, its in owners.items() if (its.st_uid, its.st_gid) != USER}


def test_up_adopts_stored_requests_unless_it_is_fresh(tmp_path):
    state = tmp_path / "new" / "state"
    with up(state) as (client, _):
        assert client.submit(REQUEST)["state"] == "active"
        assert not [name for name in not_the_users(state) if name.startswith("store")]
        second = subprocess.run(command(state, "up", "mesh", "--fresh"), capture_output=True)
        assert (second.returncode, b"in use by another controller" in second.stderr) == (1, True)
    assert not not_the_users(tmp_path / "new")

    with up(state) as (client, output):
        assert re.fullmatch(r"Adopted 1 stored request .*--fresh.*\n", output.readline())

    (state / "store.db.backup").write_text("mine")
    (state / "store.db").write_text("damaged")
    with up(state, "--fresh") as (client, _):
        assert not list(client.requests())
    assert not_the_users(state) == {"store.db.backup"}


def test_what_was_there_keeps_its_owner(tmp_path):
    (state := tmp_path / "state").mkdir()
    (state / "lab").mkdir()
    links = ["store.lock", "lab/lock", "lab/hosts", "lab/lab.new", "lab/ovs-vswitchd.log"]
    targets = [tmp_path / name.replace("/", "-") for name in links]
    for name, target in zip(links, targets, strict=True):
        target.write_text("mine")
        (state / name).symlink_to(target)
    with up(state):
        pass
    assert {target.read_text() for target in targets} == {"mine"}
    assert {path.stat().st_uid for path in (*targets, state, state / "lab")} == {os.geteuid()}


def test_a_controller_leaves_its_store_to_the_user(tmp_path):
    with ControllerProcess(tmp_path):
        pass
    assert {(path.name, path.stat().st_uid) for path in tmp_path.glob("store.*")} >= {
        ("store.db", USER[0]),
        ("store.lock", USER[0]),
    }


def test_a_kept_demo_leaves_the_store_alone_and_its_lab_within_reach(tmp_path):
    state = tmp_path / "state"
    with up(state) as (client, _):
        client.submit(REQUEST)  # the demo has a request of this name too
    stored = {path: path.read_bytes() for path in state.glob("store.*")}
    with started(command(state, "demo", "--keep")) as process:
        output = process.stdout
        assert any("Sluice stays at" in line for line in output)
        for node, *argv in (["h1", "true"], ["s1", "ovs-ofctl", "show", "s1"]):
            subprocess.run(RunningLab(state).command(node, argv), check=True)
    assert {path: path.read_bytes() for path in state.glob("store.*")} == stored
    assert not not_the_users(state)
