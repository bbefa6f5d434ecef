"""The manual's Compose commands on a real Docker engine, with an image from the Dockerfile."""

import json
import os
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.waiting import wait_for

ROOT = Path(__file__).parents[2]
TOKEN = "a-token-for-this-test"
REQUEST = {"source": "h1", "destinations": ["h4"], "mbps": 1, "reverse_mbps": 1}
pytestmark = pytest.mark.timeout(5400)


def compose(*words):
    env = os.environ | {"SLUICE_TOKEN": TOKEN}
    return subprocess.run(["docker-compose", *words], cwd=ROOT, env=env).returncode == 0


def call(port, path, *flags):
    curl = ["curl", "-s", "-m60", f"-HAuthorization: Bearer {TOKEN}", f"127.0.0.1:{port}{path}"]
    return json.loads(subprocess.run([*curl, *flags], capture_output=True).stdout or "{}")


def leader(*ports):
    def ready(port):
        health = call(port, "/healthz")
        return [health.get(key) for key in ("ready", "links", "servers")] == [True, 5, 3]

    return wait_for(lambda: next(filter(ready, ports), None), 600, "a leader that sees the lab")


def pings():
    return compose("exec", "-T", "lab", "sluice", "exec", "h1", "ping", "-c1", "-w20", "h4")


@pytest.fixture(scope="module", autouse=True)
def _base_image():
    """No image can be pulled, so `scripts/build-guest` has made one to take its name."""
    name = re.match(r"FROM (\S+)", (ROOT / "Dockerfile").read_text())[1]
    subprocess.run(["systemctl", "start", "docker"], check=True)
    if subprocess.run(["docker", "image", "inspect", name], capture_output=True).returncode:
        subprocess.run(["docker", "import", "/opt/base.tar", name], check=True)


@contextmanager
def up(profile):
    try:
        assert compose("--profile", profile, "up", "--build", "--detach")
        yield
    finally:
        compose("--profile", profile, "logs")
        assert compose("--profile", profile, "down", "--volumes")


def test_a_single_controller_runs_a_chain_and_keeps_it_through_a_restart():
    with up("single"):
        request = json.dumps({**REQUEST, "id": "r", "chain": ["firewall"]})
        assert call(leader(8080), "/v1/requests", "-d", request)["state"] == "active"
        assert pings()
        assert compose("--profile", "single", "restart", "controller")
        assert call(leader(8080), "/v1/requests/r")["state"] == "active"
        assert pings()


def test_a_standby_takes_over():
    services = {8080: "primary", 8081: "standby"}
    with up("standby"):
        first = leader(*services)
        request = json.dumps({**REQUEST, "id": "r"})
        assert call(first, "/v1/requests", "-d", request)["state"] == "active"
        assert compose("--profile", "standby", "stop", services.pop(first))
        assert call(leader(*services), "/v1/requests/r")["state"] == "active"
        assert pings()
