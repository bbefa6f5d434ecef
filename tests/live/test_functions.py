"""Each function on real packets, steered by hand-written flows, with no controller."""

import http.client
import json
import os
import re
import signal
import socket
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from mininet_topos.probe import Receiver, Sender
from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from netmodel.agents import LAB_DESCRIPTION, lab_socket, side_mac
from netmodel.network import Network
from tests.live.processes import running
from tests.waiting import wait_for

ODD_SIGNATURE = '"; flush ruleset $(x) é'
SERVER_PORT = 4
NETWORK = {
    "switches": [{"name": "s1"}],
    "hosts": [{"name": f"h{n}", "switch": "s1"} for n in (1, 2, 3)],
    "servers": [{"name": "m1", "switch": "s1", "mhz": 4000}],
    "functions": [
        {"name": "firewall", "mhz": 400},
        {"name": "strict", "kind": "firewall", "config": {"allow_ports": [80], "deny_ports": []}},
        {"name": "ban", "kind": "firewall", "config": {"deny_sources": ["10.0.0.0/24"]}},
        {"name": "nat", "mhz": 800},
        {"name": "one", "kind": "nat", "config": {"address": "10.9.9.9"}},
        {"name": "ids", "config": {"signatures": ["EVIL", ODD_SIGNATURE, "absent"]}},
        {"name": "proxy"},
        {"name": "load_balancer", "config": {"backends": ["h2", "10.0.0.3:81"]}},
        {"name": "ports", "kind": "load_balancer", "config": {"backends": [":81"]}},
        {"name": "empty", "kind": "load_balancer"},
        {"name": "lost", "kind": "load_balancer", "config": {"backends": ["h9; drop"]}},
        {"name": "bare"},
        {"name": "own", "command": ["sh", "-c", "sleep 600 & sleep 600"]},
        {"name": "broken", "command": ["sh", "-c", "echo no licence >&2; exit 3"]},
        {"name": "unready", "command": ["sh", "-c", "echo waiting; sleep 60"], "ready": ["false"]},
        {"name": "missing", "command": ["no-such-program"]},
    ],
}

# Answers each connection with its own name, the port, the caller's address and the bytes read.
LISTENER = """
import select, socket, sys
listeners = [socket.create_server(("", port)) for port in (23, 80, 81)]
print(flush=True)
while ready := select.select(listeners, [], [], 170)[0]:
    caller, (address, _) = ready[0].accept()
    with caller:
        size = len(caller.makefile("rb").read())
        caller.sendall(f"{sys.argv[1]} {caller.getsockname()[1]} {address} {size}".encode())
"""
CALLER = """
import socket, sys
try:
    call = socket.create_connection(("10.0.0.2", int(sys.argv[1])), float(sys.argv[3]))
    call.sendall(b"x" * int(sys.argv[2]))
    call.shutdown(socket.SHUT_WR)
    print(call.makefile().read())
except OSError as error:
    print(type(error).__name__)
"""


class Bench:
    """One switch, three hosts and a server."""

    def __init__(self, state):
        self.lab = RunningLab(state)
        folder = re.search(f"{LAB_DESCRIPTION}(.*)", self.run("s1", "ovs-ofctl", "dump-desc", "s1"))
        self.socket = lab_socket(Path(folder[1]), 0)

    def run(self, node, *argv, stdin=""):
        command = self.lab.command(node, [str(word) for word in argv])
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=30)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def ask(self, method, path, body=None):
        connection = http.client.HTTPConnection("agent")
        with socket.socket(socket.AF_UNIX) as connection.sock:
            connection.sock.connect(str(self.socket))
            connection.request(method, path, body and json.dumps(body))
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null")

    def start(self, number, function, **order):
        status, entry = self.ask("PUT", f"/instances/{number}", {"function": function, **order})
        assert status == 200, entry
        return entry

    def instances(self):
        return self.ask("GET", "/instances?counters=1")[1]["instances"]

    def counters(self, number=1):
        return next(i["counters"] for i in self.instances() if i["number"] == number)

    def chain(self, *functions):
        """Steer h1 through new instances to h2 and h3, and back. Return the instances."""

        def enter(n, side, port):
            token = f"0e:03:80:07:00:{n:02x}"
            return f"mod_dl_src:{token},mod_dl_dst:{side_mac(n, side)},{port}"

        def leaving(n, side):
            return f"ip,dl_src={side_mac(n, side)},dl_dst=0e:03:80:07:00:{n:02x}"

        def deliver(n):
            return f"mod_dl_dst:00:00:0a:00:00:0{n},output:{n}"

        last = len(functions)
        flows = [
            f"ip,in_port=1,actions={enter(1, 'west', SERVER_PORT)}",
            f"{leaving(1, 'west')},actions={deliver(1)}",
        ]
        for n in (2, 3):
            flows.append(f"{leaving(last, 'east')},nw_dst=10.0.0.{n},actions={deliver(n)}")
            flows.append(f"ip,in_port={n},actions={enter(last, 'east', SERVER_PORT)}")
        for n in range(1, last):
            flows.append(f"{leaving(n, 'east')},actions={enter(n + 1, 'west', 'in_port')}")
            flows.append(f"{leaving(n + 1, 'west')},actions={enter(n, 'east', 'in_port')}")
        self.run("s1", "ovs-ofctl", "replace-flows", "s1", "-", stdin="\n".join(flows))
        self.run("s1", "ovs-appctl", "revalidator/purge")
        return [self.start(n, function) for n, function in enumerate(functions, start=1)]

    def call(self, port, size=5, timeout_s=10):
        return self.run("h1", sys.executable, "-ISc", CALLER, port, size, timeout_s).strip()

    def is_blocked(self, port):
        return self.call(port, timeout_s=0.4) == "TimeoutError"

    def ping(self, *flags):
        return self.run("h1", "ping", "-c1", "-W5", *flags, "10.0.0.2")

    def datagrams(self, payload=""):
        with Receiver(self.lab, "h2", 5000) as receiver:
            with Sender(self.lab, "h1", "10.0.0.2", 5000, seconds=0.1, payload=payload) as sender:
                sent = sender.finish()
            received = receiver.finish()
        assert received.count == sent
        return received

    @contextmanager
    def listening(self, host):
        with running(self, host, LISTENER, host) as listener:
            listener.stdout.readline()
            yield


@pytest.fixture(scope="module")
def shared_bench(tmp_path_factory):
    state = tmp_path_factory.mktemp("functions")
    with LabProcess(Network.parse(NETWORK), state, []):
        bench = Bench(state)
        for host in ("h1", "h2", "h3"):  # no controller answers ARP
            bench.run(host, "ip", "link", "set", f"{host}-eth0", "arp", "off")
        with bench.listening("h2"), bench.listening("h3"):
            yield bench


@pytest.fixture
def bench(shared_bench):
    yield shared_bench
    for instance in shared_bench.instances():
        assert shared_bench.ask("DELETE", f"/instances/{instance['number']}") == (204, None)
    assert shared_bench.instances() == []


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def children(pid):
    listed = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True).stdout.split()
    return [int(child) for child in listed]


def cpu_group(pid):
    for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":")
        if "sluice-agent-" in path:
            return Path("/sys/fs/cgroup", controllers, path.lstrip("/"))
    return None


def test_firewall_drops_a_denied_port_and_passes_another(bench):
    bench.chain("firewall")
    assert bench.call(80) == "h2 80 10.0.0.1 5"
    assert bench.counters()["dropped"] == 0
    assert bench.is_blocked(23)
    assert bench.counters()["dropped"] > 0
    assert bench.counters()["passed"] > 0


def test_firewall_with_an_allow_list_passes_only_that(bench):
    bench.chain("strict")
    assert bench.call(80) == "h2 80 10.0.0.1 5"
    assert bench.is_blocked(81)


def test_a_ban_on_a_source_depends_on_the_order_of_the_chain(bench):
    bench.chain("nat", "ban")
    assert bench.call(80) == "h2 80 10.254.0.1 5"
    for number in (1, 2):
        bench.ask("DELETE", f"/instances/{number}")
    bench.chain("ban", "nat")
    assert bench.is_blocked(80)


@pytest.mark.parametrize(("function", "address"), [("nat", "10.254.0.1"), ("one", "10.9.9.9")])
def test_nat_translates_tcp_udp_and_icmp(bench, function, address):
    bench.chain(function)
    assert bench.call(80) == f"h2 80 {address} 5"
    assert bench.datagrams().sources == [address]
    assert "1 received" in bench.ping()
    assert bench.counters() == {"connections": 3}


def test_ids_counts_each_signature_in_payloads(bench):
    bench.chain("ids")
    clean = bench.datagrams("harmless").count
    wait_for(lambda: bench.counters()["packets"] >= clean, 5, "the IDS to read")
    assert bench.counters()["alerts"] == 0
    evil = bench.datagrams("an EVIL one").count
    both = bench.datagrams(f"EVIL {ODD_SIGNATURE}").count
    wait_for(lambda: bench.counters()["alerts"] == evil + both, 5, "the alerts")
    counters = bench.counters()
    assert counters["signature:EVIL"] == evil + both
    assert counters[f"signature:{ODD_SIGNATURE}"] == both
    assert counters["signature:absent"] == 0


def test_proxy_relays_tcp_and_forwards_the_rest(bench):
    bench.chain("proxy")
    answer = bench.call(80, size=500_000)
    assert answer == "h2 80 10.0.0.1 500000"
    assert bench.datagrams().sources == ["10.0.0.1"]
    assert bench.counters() == {"connections": 1, "bytes": 500_000 + len(answer), "failures": 0}


def test_proxy_itself_accepts_and_then_resets_if_the_server_refuses(bench):
    bench.chain("proxy")
    assert bench.call(99) in ("ConnectionResetError", "BrokenPipeError", "OSError")
    assert bench.counters()["failures"] == 1


def test_balancer_takes_backends_in_turn(bench):
    bench.chain("load_balancer")
    assert [bench.call(80)[:5] for _ in range(4)] == ["h2 80", "h3 81"] * 2
    for _ in range(2):
        assert "from 10.0.0.2" in bench.ping()
    assert bench.counters() == {"connections": 6, "backend:h2": 3, "backend:10.0.0.3:81": 3}


def test_balancer_gives_new_connections_only_to_the_backends_that_it_is_told_of(bench):
    def serve(*backends):
        return bench.ask("PUT", "/instances/1/backends", {"backends": backends})

    bench.start(1, "load_balancer", backends=["10.0.0.3:81"])
    bench.chain("load_balancer")
    assert [bench.call(80)[:5] for _ in range(2)] == ["h3 81"] * 2
    assert serve("10.0.0.3:81", "h2")[1]["backends"] == ["h2", "10.0.0.3:81"]
    assert [bench.call(80)[:5] for _ in range(2)] == ["h2 80", "h3 81"]
    assert serve()[1]["backends"] == []
    assert bench.is_blocked(80)
    assert "backends: unknown backend 'h2; drop'" in serve("h2; drop")[1]["error"]
    assert bench.counters() == {"connections": 4, "backend:h2": 1, "backend:10.0.0.3:81": 3}


def test_all_five_work_in_one_chain(bench):
    bench.chain("firewall", "nat", "proxy", "ids", "ports")
    assert bench.call(80, size=50_000) == "h2 81 10.254.0.1 50000"
    assert "1 received" in bench.ping("-t1")


def test_a_command_forwards_and_its_children_end_with_it(bench):
    (entry,) = bench.chain("own")
    assert bench.call(80) == "h2 80 10.0.0.1 5"
    (shell,) = children(entry["pid"])
    family = [shell, *children(shell)]
    assert len(family) > 1
    os.kill(entry["pid"], signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, family)), 5, "the command to end")


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        ("broken", "status 3: no licence"),
        ("missing", "no-such-program"),
        ("bare", "nothing to run"),
        ("empty", "no backends"),
        ("lost", "unknown host 'h9; drop'"),
        ("firewal", "did you mean 'firewall'"),
    ],
)
def test_a_failed_start_says_why_and_leaves_nothing(bench, function, reason):
    status, answer = bench.ask("PUT", "/instances/1", {"function": function})
    assert status >= 400
    assert reason in answer["error"]
    assert bench.instances() == []
    bench.start(1, "nat")


def test_starting_twice_is_once_and_a_caller_cannot_send_a_command(bench):
    assert bench.start(1, "nat") == bench.start(1, "nat")
    assert bench.ask("PUT", "/instances/1", {"function": "ids"})[0] == 409
    order = {"function": "own", "command": ["true"]}
    assert bench.ask("PUT", "/instances/2", order) == (400, {"error": "command: unknown field"})
    assert bench.ask("GET", "/instances?after=soon")[0] == 400
    assert bench.ask("PUT", f"/instances/{2**32}", {"function": "nat"})[0] == 404


def test_a_definition_replaces_an_instance_of_another_and_cannot_bring_a_command(bench):
    def refusal(**definition):
        status, answer = bench.ask(
            "PUT", "/instances/2", {"function": "own", "definition": definition}
        )
        return status, answer["error"]

    (old,) = bench.chain("firewall")
    assert bench.start(1, "firewall", definition={"kind": "firewall"}) == old
    new = bench.start(
        1, "firewall", definition={"kind": "firewall", "config": {"deny_ports": [80]}}
    )
    assert new["digest"] != old["digest"]
    assert bench.is_blocked(80)
    assert refusal(command=["true"]) == (400, "definition.command: unknown field")
    assert refusal(kind="nat", config={"command": ["true"]}) == (
        400,
        "config.command: unknown field",
    )
    status, error = refusal(commands="another digest")
    assert status == 409
    assert "the agent of m1 is stale" in error


def test_only_a_restart_goes_on_with_a_log_and_a_stop_ends_it(bench):
    def lines_after(**order):
        assert bench.ask("PUT", "/instances/7", {"function": "broken", **order})[0] == 500
        return bench.ask("GET", "/instances/7/log")[1]["text"].count("no licence")

    assert [lines_after(), lines_after(restart=True), lines_after()] == [1, 2, 1]
    why = {"why": "it exited with status 3", "output": "no licence"}
    assert {"number": 7, "function": "broken", **why} in bench.ask("GET", "/instances")[1][
        "endings"
    ]
    bench.ask("DELETE", "/instances/7")
    assert bench.ask("GET", "/instances/7/log")[0] == 404


def test_a_stop_ends_the_wait_for_ready(bench):
    with ThreadPoolExecutor(1) as thread:
        start = thread.submit(bench.ask, "PUT", "/instances/8", {"function": "unready"})
        wait_for(lambda: "waiting" in bench.ask("GET", "/instances/8/log")[1].get("text", ""))
        assert bench.ask("DELETE", "/instances/8") == (204, None)
        assert start.result() == (500, {"error": "unready cannot start: it was stopped"})


@pytest.mark.parametrize("function", ["firewall", "ids"])
def test_a_death_is_reported_and_ends_forwarding_and_the_number_is_free(bench, function):
    (entry,) = bench.chain(function)
    before = bench.ask("GET", "/instances")[1]
    assert before["port"] == SERVER_PORT
    os.kill(entry["pid"], signal.SIGKILL)
    assert bench.ask("GET", f"/instances?after={before['revision']}")[1]["instances"] == []
    assert bench.is_blocked(80)
    for _ in range(3):
        os.kill(bench.start(1, function)["pid"], signal.SIGKILL)
        wait_for(lambda: not bench.ask("GET", "/instances")[1]["instances"], 5, "the death")
    bench.start(1, function)
    assert bench.call(80) == "h2 80 10.0.0.1 5"


def test_cpu_shares_follow_mhz(bench):
    pids = [entry["pid"] for entry in bench.chain("firewall", "nat")]
    assert bench.call(80) == "h2 80 10.254.0.1 5"
    groups = [cpu_group(pid) for pid in pids]
    if None in groups:
        pytest.skip("cgroups offer no CPU controller here")
    name = "cpu.shares" if (groups[0] / "cpu.shares").exists() else "cpu.weight"
    assert [int((group / name).read_text()) for group in groups] == [1000, 2000]
    bench.ask("DELETE", "/instances/1")
    assert not groups[0].exists()


def test_only_root_can_reach_a_lab_agent(bench):
    assert stat.S_IMODE(bench.socket.stat().st_mode) == 0o600
    assert stat.S_IMODE(bench.socket.parent.stat().st_mode) == 0o700


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_agents_and_instances_end_with_the_lab(tmp_path, ending):
    with LabProcess(Network.parse(NETWORK), tmp_path, []) as lab:
        bench = Bench(tmp_path)
        pids = [entry["pid"] for entry in bench.chain("proxy", "own")]
        group = cpu_group(pids[0])
        os.kill(lab.pid, ending)
        wait_for(lambda: not bench.socket.parent.exists(), 20, "the sockets to go")
    assert not any(map(is_running, pids))
    assert group is None or not group.parent.exists()
