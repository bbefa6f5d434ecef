"""A controller, with a network file or none, against the distribution's `mn`, on default ports.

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
from pathlib import Path

import pytest

from mininet_topos import openvswitch
from sluice.networks import load_network
from tests.live.harness import SLUICE
from tests.live.mn import prompt
from tests.live.stock import run_isolated
from tests.waiting import wait_for

ROOT = Path(__file__).parents[2]
#: The switches and links of each topology, and the address of its last host.
SHAPES = {"tree,2": (3, 2, "10.0.0.4"), "torus,3,3": (9, 18, "10.0.0.9")}
SCRIPT = """
from mininet.link import TCLink
from mininet.topo import Topo

class Odd(Topo):
    def build(self):
        a, b = self.addSwitch("edge12x3"), self.addSwitch("core", dpid="a:b")
        self.addLink(a, b, cls=TCLink, bw=2)
        self.addLink(self.addHost("h10"), a, port2=7)
        self.addLink(b, self.addHost("h9", mac="02:00:00:00:00:09"))
        self.addLink(self.addHost("db", ip="10.1.0.5/16"), b, params1={"ip": "10.7.0.1/24"})
        self.addLink("db", a, params1={"ip": "10.2.0.5/24"}, addr1="02:00:00:00:00:05")

topos = {"odd": Odd}
"""


@pytest.mark.parametrize(
    "scenario",
    ["controller_first", "mininet_first", "network_as_topo", "script_as_network", "shape_as_both"],
)
def test_stock_mininet(scenario):
    if not shutil.which("mn", path=os.defpath):
        pytest.skip("the mininet package is not installed")
    run_isolated(__file__, f"-opython_functions={scenario}")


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


def start_controller(*flags):
    subprocess.Popen([*SLUICE, "controller", "--verbose", *flags])
    wait_for(lambda: call("GET", "/healthz")[0] == 200, 60, "the controller")


def mininet(topology, *flags):
    return prompt("--topo", topology, "--switch", "ovs,datapath=user", *flags)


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


def ask(source, destination, mbps):
    request = {"source": source, "destinations": [destination], "mbps": mbps, "reverse_mbps": 1}
    return call("POST", "/v1/requests", request)


def network_as_topo(private_openvswitch):
    geant = load_network("geant")
    start_controller("--network", "geant")
    custom = ROOT / "mininet_topos/topos.py"
    with mininet("sluice,geant", "--custom", custom, "--link", "tc") as enter:
        wait_for(lambda: has_found(len(geant.switches), len(geant.links)), 60, "discovery")
        assert f"rate {geant.links[0].mbps:g}Mbit" in enter("sh tc class show dev NL-eth2")
        assert ask("h1", "h37", 1)[0] == 201
        # Nothing listens, and a refusal comes only if the checksums are right both ways.
        connect = "h1 timeout 2 bash -c 'LC_ALL=C; : < /dev/tcp/10.0.0.37/9'"
        wait_for(lambda: "refused" in enter(connect), what="an answer over TCP")


def script_as_network(private_openvswitch):
    Path("odd.py").write_text(SCRIPT)
    network = load_network("odd.py")
    assert [host.name for host in network.hosts] == ["db", "db-eth1", "h9", "h10"]
    start_controller("--network", "odd.py")
    with mininet("odd", "--custom", "odd.py") as enter:
        for name, dpid in network.dpids.items():
            assert f"{dpid:016x}" in enter(f"sh ovs-vsctl get Bridge {name} datapath_id")
        cabling = enter("net")
        for host in network.hosts:
            interface = host.name if "-" in host.name else f"{host.name}-eth0"
            assert f"{interface}:{host.switch}-eth{host.port}" in cabling
            shown = enter(f"{interface.partition('-')[0]} ip address show {interface}")
            assert f"inet {host.ip}/" in shown
            assert f"ether {host.mac or ''}" in shown
        wait_for(lambda: has_found(2, 1), 30, "discovery")
        assert ask("h10", "h9", 10)[1]["reason"]["code"] == "bandwidth"
        assert ask("h10", "h9", 1)[0] == 201


def shape_as_both(private_openvswitch):
    start_controller("--network", "tree,2")
    with mininet("tree,2") as enter:
        wait_for(lambda: has_found(3, 2), 30, "discovery")
        for a, b in (("h1", "h4"), ("h2", "h3")):
            assert ask(a, b, 1)[0] == 201
            ping = f"{a} ping -c 1 -W 0.5 {b}"
            wait_for(lambda ping=ping: " 1 received" in enter(ping), what="an answer to ping")


def hide_tmp():
    """Mount an empty /tmp, with only the checkout and its Python if they are in it."""
    needed = {Path(path).resolve() for path in (ROOT, sys.prefix)}
    kept = {path: os.open(path, os.O_PATH) for path in needed if path.is_relative_to("/tmp")}
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/tmp"], check=True)
    for path, descriptor in sorted(kept.items()):
        path.mkdir(parents=True, exist_ok=True)
        source = f"/proc/1/fd/{descriptor}"
        subprocess.run(["mount", "--no-canonicalize", "--bind", source, path], check=True)


@pytest.fixture
def private_openvswitch():
    assert os.getpid() == 1, "only for use in namespaces of its own"
    hide_tmp()
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    folder = Path(tempfile.mkdtemp(dir="/tmp"))
    os.chdir(folder)
    os.environ.update(openvswitch.environment(folder), HOME=str(folder), SLUICE_STATE="state")
    openvswitch.OpenVSwitch(folder)
