"""The lab by itself, with flows added by ovs-ofctl."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_topos.folder import LabFolder
from mininet_topos.process import LabProcess
from mininet_topos.process_marker import marked
from mininet_topos.running import RunningLab
from netmodel.errors import SluiceError
from netmodel.network import SYSTEM_ENTRIES, Network
from tests.live.processes import started
from tests.waiting import wait_for

SLUICE = [sys.executable, "-m", "sluice"]
FAR_SWITCH, FAR_HOST = "São Paulo; $(exit)", "a host's very long name"
LINE = Network.parse(
    {
        "switches": [{"name": "s1"}, {"name": FAR_SWITCH}, {"name": "lo", "tcam": 5}],
        "links": [{"a": "s1", "b": FAR_SWITCH, "mbps": 10}],
        "hosts": [
            {"name": "h1", "switch": "s1"},
            {"name": "h2", "switch": "s1", "mbps": 5},
            {
                "name": FAR_HOST,
                "switch": FAR_SWITCH,
                "ip": "192.168.7.7",
                "port": 40,
                "mac": "02:00:00:00:07:07",
            },
        ],
    }
)


def run(lab, node, *argv):
    return subprocess.run(lab.command(node, argv), capture_output=True, text=True, timeout=30)


def forward_everything(lab, *switches):
    for switch in switches:
        added = run(lab, switch, "ovs-ofctl", "add-flow", lab.bridge(switch), "actions=normal")
        assert added.returncode == 0, added.stderr


def pings(lab, host, address):
    return run(lab, host, "ping", "-c1", "-W1", address).returncode == 0


def token_of(state):
    return wait_for(LabFolder(state).read, 30).token


@pytest.fixture(scope="module")
def controllers():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        yield a, b


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return tmp_path_factory.mktemp("lab") / ("longer than a socket's path, " * 5)


@pytest.fixture(scope="module")
def lab(state, controllers):
    with LabProcess(LINE, state, [controller.getsockname() for controller in controllers]):
        running = RunningLab(state)
        forward_everything(running, "s1", FAR_SWITCH)
        yield running


@pytest.fixture
def mesh_command(tmp_path):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        address = str(refusing.getsockname()[1])
        yield [*SLUICE, "lab", "mesh", "--state", tmp_path, "--controller", address]


def test_switches_reach_every_controller_and_return_after_a_close(lab, controllers):
    for controller in controllers:
        controller.settimeout(10)
        for _ in range(len(LINE.switches) + 1):
            with controller.accept()[0] as switch:
                assert switch.recv(2) == b"\x04\x00"  # an OpenFlow 1.3 hello


def test_switch_refuses_entries_beyond_its_table(lab):
    add = ("ovs-ofctl", "-OOpenFlow13", "add-flow", lab.bridge("lo"))
    for n in range(5 + SYSTEM_ENTRIES):
        assert run(lab, "lo", *add, f"udp,udp_dst={n},actions=drop").returncode == 0
    assert "TABLE_FULL" in run(lab, "lo", *add, "tcp,actions=drop").stderr


def test_awkward_names_get_their_address_port_and_mac(lab):
    assert pings(lab, "h1", "192.168.7.7")
    assert "02:00:00:00:07:07" in run(lab, "h1", "ip", "neighbour").stdout
    ports = run(lab, FAR_SWITCH, "ovs-ofctl", "show", lab.bridge(FAR_SWITCH)).stdout
    assert f"40({lab.interface(FAR_SWITCH, FAR_HOST)})" in ports


@pytest.mark.parametrize(("sender", "mbps"), [(FAR_HOST, 10), ("h2", 5)])
def test_links_hold_traffic_to_their_rate(lab, sender, mbps):
    with started(lab.command("h1", ["iperf3", "-s1", "--forceflush"])) as server:
        server.stdout.readline()
        # The first second is left out: it includes TCP's slow start.
        report = run(lab, sender, "iperf3", "-c", "10.0.0.1", "-t2", "-O1", "-J").stdout
    received = json.loads(report)["end"]["sum_received"]["bits_per_second"] / 1e6
    assert 0.7 * mbps < received < 1.1 * mbps


@pytest.mark.parametrize("ends", [("s1", FAR_SWITCH), ("h1", "s1")])
def test_link_is_cut_and_restored(lab, state, ends):
    subprocess.run([*SLUICE, "link", *ends, "down", "--state", state], check=True)
    assert not pings(lab, "h1", "192.168.7.7")
    lab.set_link(*ends, up=True)
    wait_for(lambda: pings(lab, "h1", "192.168.7.7"))


def test_exec_becomes_the_command(lab, state):
    with started(
        [*SLUICE, "exec", "--state", state, "h1", "--", "sh", "-c", "echo $$; exit 7"]
    ) as p:
        assert int(p.stdout.read()) == p.pid
        assert p.wait() == 7


@pytest.mark.parametrize(
    "form",
    [
        "h1 --state D -- echo -n word",
        "h1 echo word --state D",
        "--state D -- h1 echo -n word",
        "--state D h1 echo -- -n word",
    ],
)
def test_exec_takes_its_own_flag_anywhere_before_two_hyphens(lab, state, form):
    argv = [state if word == "D" else word for word in form.split()]
    assert subprocess.check_output([*SLUICE, "exec", *argv], text=True).strip() == "word"


def test_hosts_know_each_other_by_name_and_the_machine_does_not(lab):
    assert pings(lab, "h1", "h2")
    alias = lab.interface(FAR_HOST, FAR_SWITCH).partition("-")[0]
    assert run(lab, "h2", "getent", "hosts", alias).stdout.split() == ["192.168.7.7", alias]
    machine = Path("/etc/hosts").read_text()
    assert "192.168.7.7" not in machine
    assert run(lab, "h1", "cat", "/etc/hosts").stdout.endswith(machine)


def test_mistaken_names_are_explained(lab, tmp_path):
    with pytest.raises(SluiceError, match="unknown host or switch 'h9'"):
        lab.command("h9", ["true"])
    with pytest.raises(SluiceError, match="no link between h1 and h2"):
        lab.set_link("h1", "h2", up=False)
    with pytest.raises(SluiceError, match="no lab is running"):
        RunningLab(tmp_path)


def test_second_lab_runs_beside_the_first_but_not_in_its_folder(lab, state, tmp_path):
    with LabProcess(LINE, tmp_path, []):
        assert not pings(RunningLab(tmp_path), "h1", "10.0.0.2")  # it has no flows
    with pytest.raises(SluiceError, match="already running"), LabProcess(LINE, state, []):
        pass
    assert pings(lab, "h1", "10.0.0.2")


def test_prompt_runs_a_script_and_ends_with_it(mesh_command):
    script = "sh ovs-ofctl add-flow s1 actions=normal\nh1 ping -c1 h5\nh2 echo $((6 * 7))th\n"
    script += "h1 getent hosts 'h6'\n"  # in quotes, or Mininet would put the address there itself
    done = subprocess.run(mesh_command, input=script, capture_output=True, text=True, check=True)
    assert "1 received" in done.stderr
    assert "42th" in done.stderr
    assert "10.0.0.6" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_signal_leaves_nothing_behind(mesh_command, tmp_path, number):
    interfaces = socket.if_nameindex()
    # The lab respects nohup, which the tests may be running under.
    with started(["env", "--default-signal", *mesh_command], stdin=subprocess.PIPE) as process:
        assert "ready" in process.stdout.readline()
        token, lab = token_of(tmp_path), RunningLab(tmp_path)
        stubborn = ["sh", "-c", "trap '' TERM HUP; echo; exec sleep 60"]
        with started(lab.command("h1", stubborn)) as guest:
            guest.stdout.readline()
            wait_for(lambda pid=guest.pid: {pid, lab.vswitchd_pid} < marked(token))
            process.send_signal(number)
            if number == signal.SIGKILL:
                wait_for(lambda: not marked(token), 20)
            else:
                assert process.wait(30) == 0
            assert not marked(token)
    assert socket.if_nameindex() == interfaces


def test_signal_during_start_up_leaves_nothing_behind(mesh_command, tmp_path):
    with started(mesh_command) as process:
        token = token_of(tmp_path)
        wait_for(lambda: len(marked(token)) > 3)
        process.terminate()
        assert process.wait(30) == 0
    assert not marked(token)


def test_lab_ends_when_its_parent_is_killed(tmp_path):
    program = (
        "import sys, time; from mininet_topos.process import LabProcess;"
        "from sluice.networks import load_network;"
        "lab = LabProcess(load_network('mesh'), sys.argv[1], []);"
        "lab.start(); lab.wait_ready(); print(flush=True); time.sleep(60)"
    )
    with started([sys.executable, "-c", program, tmp_path]) as parent:
        parent.stdout.readline()
        token = token_of(tmp_path)
        parent.kill()
    wait_for(lambda: not marked(token), 20)


def test_next_lab_ends_what_a_killed_lab_and_relay_left(tmp_path):
    with LabProcess(LINE, tmp_path, []) as first:
        token = token_of(tmp_path)
        (relay,) = (p for p in marked(token) if b"relay" in Path(f"/proc/{p}/cmdline").read_bytes())
        os.kill(relay, signal.SIGKILL)
        os.kill(first.pid, signal.SIGKILL)
    assert marked(token)
    with LabProcess(LINE, tmp_path, []):
        assert not marked(token)
        lab = RunningLab(tmp_path)
        forward_everything(lab, "s1")
        assert pings(lab, "h1", "10.0.0.2")
