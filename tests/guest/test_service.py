"""The manual's commands for the systemd unit, on a real systemd."""

import re
import subprocess
from pathlib import Path

import pytest

from sluice.client import ApiError, Client
from tests.waiting import wait_for

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/operations.md").read_text()
TOKEN = Path("/etc/sluice/token")


def systemctl(*words):
    return subprocess.check_output(["systemctl", *words, "sluice"], text=True).strip()


def shown(name):
    return systemctl("show", "--value", f"--property={name}")


def test_the_unit_is_ready_when_it_starts_runs_without_root_and_reloads():
    recipe = re.search("## As a service\n.*?```sh\n(.*?)```", MANUAL, re.S)[1]
    recipe = recipe.replace(" network.yaml ", " mininet_topos/examples/mesh.yaml ")
    subprocess.run(["sh", "-ec", recipe], cwd=ROOT, check=True)
    try:
        old, pid = Client(token=TOKEN.read_text()), shown("MainPID")
        assert old.health()["ready"]
        assert Path(f"/proc/{pid}").owner() == "sluice"
        TOKEN.write_text("short")
        systemctl("reload")
        wait_for(lambda: "a token is 16" in shown("StatusText"))
        assert old.topology()
        TOKEN.write_text("another-token-for-this-test")
        systemctl("reload")
        wait_for(lambda: shown("StatusText") == "ok")
        with pytest.raises(ApiError, match="the token is wrong"):
            old.topology()
        assert Client(token=TOKEN.read_text()).backup() and shown("MainPID") == pid
    finally:
        systemctl("disable", "--now")
    assert shown("Result") == "success"
    assert '"kind":"reloaded"' in Path("/var/log/sluice/record.jsonl").read_text()
