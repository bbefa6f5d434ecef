"""The lab on machines that lack something, which a program on the PATH stands in for."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_topos.prerequisites import require_proxies
from mininet_topos.tools import succeeds
from netmodel.errors import SluiceError
from netmodel.network import Network
from tests.live.harness import SLUICE, Testbed

NETWORK = {
    "switches": [{"name": "s1"}],
    "hosts": [{"name": "h1", "switch": "s1", "mbps": 10}, {"name": "h2", "switch": "s1"}],
    "servers": [{"name": "m1", "switch": "s1"}],
}
PING = "sh ovs-ofctl add-flow s1 actions=normal\nh1 ping -c1 -w10 h2\n"
NO_EGRESS_HOOK = "echo 'Error: Could not process rule: Operation not supported' >&2; exit 1"
#: A system call that does not exist, as pidfd_getfd does not before Linux 5.6. This Python wraps
#: none of its kind.
NO_PIDFD_GETFD = (
    "import os, signal; vars(os).pop('pidfd_open', 0); vars(signal).pop('pidfd_send_signal', 0);"
    "from mininet_topos import pidfd; pidfd._GETFD = -1;"
    "from sluice.cli import main; main()"
)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    def install(program, script):
        (tmp_path / program).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / program).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    return install


@pytest.fixture
def network(tmp_path):
    (path := tmp_path / "network.json").write_text(Network.parse(NETWORK).model_dump_json())
    return path


@pytest.fixture
def lab(tmp_path, network):
    def run(*flags, script=PING, program=SLUICE):
        # In a namespace of its own, nobody is at the default address of the controller.
        argv = ["unshare", "--net", *program, "lab", network, "--state", tmp_path / "state", *flags]
        return subprocess.run(argv, input=script, capture_output=True, text=True, timeout=120)

    return run


@pytest.fixture
def no_module():
    if Path("/sys/module/openvswitch").exists() or succeeds(["modprobe", "openvswitch"]):
        pytest.skip("this kernel has the module")


def test_a_kernel_datapath_that_does_not_work_is_passed_over(no_module, stand_in, lab):
    stand_in("modprobe", "true")
    # From Open vSwitch 3.6, the call that makes such a bridge fails too.
    fail = 'case "$*" in *datapath_type=system*) exit 65; esac'
    stand_in("ovs-vsctl", f'{shutil.which("ovs-vsctl")} "$@" || exit; {fail}')
    done = lab(script=f"{PING}sh ovs-vsctl list-br\n")
    assert "userspace datapath, because the kernel datapath cannot make a bridge" in done.stderr
    assert "datapath: userspace" in done.stdout
    assert " 1 received" in done.stderr
    assert "trial" not in done.stdout


@pytest.mark.parametrize(
    ("modprobe", "why"), [("true", "cannot make a bridge"), ("false", "no openvswitch module")]
)
def test_asking_for_one_is_an_error(no_module, stand_in, lab, modprobe, why):
    stand_in("modprobe", modprobe)
    done = lab("--datapath", "kernel")
    assert done.returncode == 1
    assert re.fullmatch(f"sluice: --datapath kernel: .*{why}.*\n", done.stderr)


def test_a_kernel_datapath_without_meters_is_passed_over(stand_in, lab):
    stand_in("modprobe", "true")
    # The userspace datapath plays the kernel's, so that the bridge comes up.
    rewrite = 'for word; do shift; set -- "$@" "$(echo "$word" | sed s/=system$/=netdev/)"; done'
    stand_in("ovs-vsctl", f'{rewrite}; exec {shutil.which("ovs-vsctl")} "$@"')
    assert "datapath: kernel" in lab(script="").stdout
    refuse = 'case "$*" in *add-meter*) exit 1; esac'
    stand_in("ovs-ofctl", f'{refuse}; exec {shutil.which("ovs-ofctl")} "$@"')
    done = lab()
    assert "the kernel datapath has no meters" in done.stderr
    assert " 1 received" in done.stderr


def test_queues_are_short_where_buffers_cannot_grow(lab):
    script = f"{PING}sh tc qdisc show dev s1-eth1\n"
    done = lab(
        "--datapath=userspace", script=script, program=[sys.executable, "-c", NO_PIDFD_GETFD]
    )
    assert done.stderr.count("short queues") == 1 and done.returncode == 0
    assert " 1 received" in done.stderr
    assert done.stdout.count("limit 16p") == 6


@pytest.mark.parametrize("flag", ["--overhead=-1", "--overhead=1001", "--datapath=dpdk"])
def test_a_bad_flag_is_named(lab, flag):
    done = lab(flag)
    assert done.returncode == 2
    assert flag.partition("=")[0] in done.stderr


def test_an_old_kernel_carries_plain_requests_and_explains_chains(stand_in, tmp_path, capfd):
    stand_in("nft", NO_EGRESS_HOOK)
    request = {"source": "h1", "destinations": ["h2"], "mbps": 1}
    with Testbed(NETWORK, tmp_path) as bed:
        assert "Linux 5.16" in bed.client.submit(request | {"chain": ["nat"]})["reason"]["message"]
        assert bed.client.submit(request)["state"] == "active"
    assert re.search(r"plain requests only.*Linux 5\.16", capfd.readouterr().err)


def test_a_kernel_without_what_a_proxy_needs_says_so(stand_in):
    stand_in("nft", f'case "$*" in *socket*) exit 1; esac; exec {shutil.which("nft")} "$@"')
    with pytest.raises(SluiceError, match=r"^a proxy needs the kernel's nft_socket, which this"):
        require_proxies()


def test_an_agent_refuses_an_old_kernel(stand_in, network):
    stand_in("nft", NO_EGRESS_HOOK)
    argv = ["unshare", "--net", *SLUICE, "agent", network, "m1", "lo"]
    env = os.environ | {"SLUICE_AGENT_TOKEN": "a-token-for-this-test"}
    done = subprocess.run(argv, env=env, capture_output=True, text=True, timeout=60)
    assert re.fullmatch(r"sluice: chains need .*Linux 5\.16.*not supported\n", done.stderr)
