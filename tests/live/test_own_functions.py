"""Functions that can be relied on: `ready`, `health`, logs, definitions, and the examples."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.live.harness import SLUICE, Testbed
from tests.live.test_chains import connect, request, tcp_server
from tests.live.test_functions import children
from tests.live.traffic import PORT, udp
from tests.waiting import wait_for

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
FILTER = [sys.executable, "-IS", str(EXAMPLES / "word_filter.py")]
#: It turns forwarding on for itself, as many scripts do, and tries to clear its reader's screen.
EAGER = r"""
echo 1 > /proc/sys/net/ipv4/ip_forward; printf 'loading \033[2J\302\233\r\377\n'; exec sleep 600
"""
#: Like Squid, it knows nothing of marks or sides. It changes what it relays to upper case.
PROXY = """
import socket
def transparent():
    end = socket.socket()
    end.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
    return end
listener = transparent()
listener.bind(("", 3129))
listener.listen()
while True:
    client, (address, _) = listener.accept()
    with client, transparent() as server:
        server.bind((address, 0))
        server.connect(client.getsockname())
        server.sendall(client.recv(100).upper())
        client.sendall(server.recv(100))
"""
INTERCEPT = ["sh", str(EXAMPLES / "intercept.sh"), "8000", "3129"]


@pytest.fixture(scope="module")
def shared_bed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    functions = [
        {"name": "eager", "command": ["sh", "-c", EAGER], "ready": ["ls", f"{folder}/loaded"]},
        {"name": "censor", "command": [*FILTER, "run", "SECRET"]}
        | dict.fromkeys(("ready", "health"), (*FILTER, "check", "SECRET")),
        {
            "name": "upper",
            "command": [*INTERCEPT, sys.executable, "-ISc", PROXY],
            "ready": ["sh", "-c", "ss -Hltn sport 3129 | grep -q ."],
        },
        {"name": "idle", "command": ["sleep", "600"]},
        {"name": "firewall"},
        {"name": "nat"},
    ]
    network = {
        "switches": [{"name": "s1"}],
        "hosts": [{"name": f"h{n}", "switch": "s1"} for n in (1, 2, 3)],
        "servers": [{"name": "m1", "switch": "s1"}],
        "functions": functions,
    }
    with Testbed(network, folder) as bed:
        bed.folder = folder
        yield bed


def pids(bed):
    return {instance["function"]: instance["pid"] for instance in bed.client.instances()}


def passes(bed, **options):
    sent, received = udp(bed, **options)
    assert received.count in (0, sent)
    return received.count == sent


def enter(bed, name, *argv):
    command = [*SLUICE, "exec", f"--state={bed.state}", name, "--", *argv]
    return subprocess.run(command, capture_output=True, text=True, cwd=bed.folder, timeout=30)


def test_nothing_passes_a_restarted_instance_until_it_is_ready_and_its_log_goes_on(bed):
    (loaded := bed.folder / "loaded").touch()
    (name,) = bed.admit(request(["eager"]))["instances"]
    assert passes(bed)
    loaded.unlink()
    os.kill(pids(bed)["eager"], signal.SIGKILL)
    wait_for(lambda: "".join(bed.client.logs(name)).count("loading") == 2, what="the restart")
    assert not passes(bed)
    assert pids(bed) == {"eager": None}
    loaded.touch()
    wait_for(lambda: pids(bed)["eager"], what="it to be ready")
    assert passes(bed)
    run = ["starting", r"loading \x1b[2J\x9b\r�", "forwarding"]
    said = [line.rpartition("Z] ")[2] for line in bed.sluice("logs", name).splitlines()]
    assert said == [*run, "it was ended by signal 9 (Killed)", *run]


def test_the_example_filters_and_is_restarted_when_it_hangs(bed):
    (name,) = bed.admit(request(["censor"]))["instances"]
    assert passes(bed, payload="harmless")
    assert not passes(bed, payload="a SECRET")
    assert "dropped a packet from 10.0.0.1" in bed.client.logs(name)
    before = pids(bed)["censor"]
    os.kill(*children(before), signal.SIGSTOP)
    assert not passes(bed, payload="a SECRET")
    wait_for(lambda: pids(bed)["censor"] not in (None, before), 30, "the restart")
    assert "its `health` command failed" in "".join(bed.client.logs(name))
    assert f"{name} died on m1: its `health` command failed" in bed.controller.log
    assert passes(bed, payload="harmless")


def test_the_example_lets_a_shared_proxy_intercept_each_requests_connections(bed):
    terms = {"reverse_mbps": 1, "sharing": "shared"}
    (name,) = bed.admit(request(["upper"], "h2", **terms))["instances"]
    with tcp_server(bed, "h3"):
        for _ in range(2):  # the second request has the same hosts, and another mark
            decision = bed.admit(request(["upper"], **terms))
            assert decision["instances"] == [name]
            assert connect(bed, times=2) == ["h3 10.0.0.1 HELLO"] * 2
            assert connect(bed, "h2") == ["h3 10.0.0.2 HELLO"]
            bed.client.release(decision["id"])


def test_exec_enters_an_instance(bed):
    idle, nat = bed.admit(request(["idle", "nat"]))["instances"]
    done = enter(bed, idle, "sh", "-c", "ip link show west >&2; cat /proc/1/comm; pwd; exit 7")
    assert (done.returncode, done.stdout.split()) == (7, ["sleep", str(bed.folder)])
    assert f"0e:01:00:00:00:{int(idle.rpartition('-')[2]):02x}" in done.stderr
    assert "snat" in enter(bed, nat, "nft", "list", "ruleset").stdout
    assert f"did you mean '{nat}'" in enter(bed, f"{nat}0", "true").stderr


def test_after_a_change_to_the_controllers_file_no_instance_runs_the_old_definition(bed):
    bed.admit(request(["firewall"]))
    bed.admit(request(["nat"], "h2"))
    bed.admit(request(["idle"], "h3", ["h1"]))
    before, path = pids(bed), bed.folder / "network.json"
    assert passes(bed)
    assert bed.client.diagnosis() == []
    network = json.loads(path.read_text())
    functions = {function["name"]: function for function in network["functions"]}
    functions["firewall"]["config"] = {"deny_ports": [PORT]}
    functions["idle"]["command"] = ["sleep", "601"]
    path.write_text(json.dumps(network))
    bed.controller.stop()
    bed.start_controller()

    wait_for(lambda: pids(bed)["firewall"] not in (None, before["firewall"]), what="new rules")
    assert not passes(bed)
    assert passes(bed, port=23)
    assert (pids(bed)["nat"], pids(bed)["idle"]) == (before["nat"], None)
    running = {i["function"] for i in bed.agents["m1"].status()["instances"]}
    assert running == {"firewall", "nat"}
    refusal = bed.client.submit(request(["idle"], "h2", ["h1"]))["reason"]["message"]
    assert "the agent of m1 is stale" in refusal
    wait_for(lambda: len(bed.client.diagnosis()) == 2, what="the fault")
    finding, fault = bed.client.diagnosis()
    assert fault["code"] == "function" and "stale" in fault["message"]
    assert (finding["code"], finding["subject"]["names"]) == ("stale_agent", ["m1"])
    assert "commands for idle" in finding["message"]
