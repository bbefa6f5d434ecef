"""A controller with no network file, against the distribution's `mn`, both on default ports.

When `mn` fails it kills processes by name and deletes files in /tmp. So each scenario runs in
an inner pytest, in new namespaces with a private Open vSwitch, and everything ends with it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from mininet_topos import openvswitch
from tests.live.harness import SLUICE
from tests.waiting import wait_for

ROOT = Path(__file__).parents[2]
ISOLATED = ("unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--net")
#: The switches and links of each topology, and the address of its last host.
SHAPES = {"tree,2": (3, 2, "10.0.0.4"), "torus,3,3": (9, 18, "10.0.0.9")}
PROMPT = "mininet> "


@pytest.mark.parametrize("scenario", ["controller_first", "mininet_first"])
def test_stock_mininet(scenario):
    if not shutil.which("mn", path=os.defpath):
        pytest.skip("the mininet package is not installed")
    done = subprocess.run(
        [*ISOLATED, sys.executable, "-m", "pytest", __file__, f"-opython_functions={scenario}"],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=150,
        check=False,
    )
    assert done.returncode == 0, done.stdout


def call(method, path, body=None):
    data = json.dumps(body).encode() if body else None
    request = urllib.request.Request(f"http://127.0.0.1:8080{path}", data, method=method)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return reply.status, json.loads(reply.read() or "{}")
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)
    except urllib.error.URLError:
        return None, {}


def has_found(switches, links):
    health = call("GET", "/healthz")[1]
    return (health.get("switches"), health.get("links")) == (switches, links)


def start_controller():
    subprocess.Popen([*SLUICE, "controller", "--verbose"])
    wait_for(lambda: call("GET", "/healthz")[0] == 200, 60, "the controller")


@contextmanager
def mininet(topology):
    """Yields a function that types a line at Mininet's prompt, and returns what it prints."""
    program = shutil.which("mn", path=os.defpath)
    with subprocess.Popen(
        [program, "--controller", "remote", "--topo", topology, "--switch", "ovs,datapath=user"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as child:

        def until_prompt():
            heard = ""
            while not heard.endswith(PROMPT):
                letter = child.stdout.read(1)
                assert letter, heard
                heard += letter
            return heard

        def enter(line):
            print(line, file=child.stdin, flush=True)
            return until_prompt()

        until_prompt()
        try:
            yield enter
        finally:
            child.communicate("exit\n", timeout=60)


def carries_only_what_is_admitted(enter, topology):
    switches, links, last = SHAPES[topology]
    wait_for(lambda: has_found(switches, links), 30, f"the discovery of {topology}")
    first = "h1" if topology == "tree,2" else "h1x1"

    def pings():
        return " 1 received" in enter(f"{first} ping -c 1 -W 0.5 {last}")

    request = {"source": "10.0.0.1", "destinations": [last], "mbps": 1, "reverse_mbps": 1}
    status, decision = call("POST", "/v1/requests", request)
    assert status == 201, decision
    assert len(decision["links"]) == 2
    wait_for(pings, what="an answer to ping")
    assert " 0 received" in enter(f"{first} ping -c 1 -W 0.3 10.0.0.2")
    assert call("DELETE", f"/v1/requests/{decision['id']}")[0] == 204
    wait_for(lambda: not pings(), what="ping to stop")


def controller_first(private_openvswitch):
    start_controller()
    for topology in SHAPES:  # the same addresses come back in other places
        with mininet(topology) as enter:
            carries_only_what_is_admitted(enter, topology)
        wait_for(lambda: has_found(0, 0), what="the switches to go")


def mininet_first(private_openvswitch):
    with mininet("tree,2") as enter:
        start_controller()
        carries_only_what_is_admitted(enter, "tree,2")


@pytest.fixture
def private_openvswitch():
    assert os.getpid() == 1, "only for use in namespaces of its own"
    if not any(Path(p).resolve().is_relative_to("/tmp") for p in (ROOT, sys.prefix)):
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/tmp"], check=True)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    folder = Path(tempfile.mkdtemp(dir="/tmp"))
    os.chdir(folder)
    os.environ.update(openvswitch.environment(folder), HOME=str(folder), SLUICE_STATE="state")
    openvswitch.OpenVSwitch(folder)
