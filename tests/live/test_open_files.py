"""The limit on open files that a lab's programs really get."""

import os
import resource
import shutil
import subprocess
from pathlib import Path

import pytest

from netmodel.network import Network
from tests.live.harness import SLUICE, Testbed

NETWORK = {
    "switches": [{"name": "s1"}],
    "hosts": [{"name": "h1", "switch": "s1"}, {"name": "h2", "switch": "s1"}],
    "servers": [{"name": "m1", "switch": "s1"}],
}
#: For four nodes, three cables and one connection.
NEEDED = 4096 + 8 * 8
HARD = resource.getrlimit(resource.RLIMIT_NOFILE)[1]


@pytest.mark.parametrize(("soft", "hard"), [(HARD, HARD), (64, HARD), (64, 512)])
def test_mnexec_gets_what_the_lab_needs(tmp_path, soft, hard):
    seen = tmp_path / "seen"
    wrapper = tmp_path / "mnexec"
    wrapper.write_text(f'#!/bin/sh\nulimit -Sn >> {seen}\nexec {shutil.which("mnexec")} "$@"\n')
    wrapper.chmod(0o755)
    network = tmp_path / "network.json"
    network.write_text(Network.parse(NETWORK).model_dump_json())
    # In a namespace of its own, nobody is at the default address of the controller.
    limited = ["prlimit", f"--nofile={soft}:{hard}", "unshare", "--net"]
    done = subprocess.run(
        [*limited, *SLUICE, "lab", network, "--state", tmp_path / "state"],
        input="sh ovs-ofctl add-flow s1 actions=normal\nh1 ping -c1 -w10 h2\n",
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert " 1 received" in done.stderr
    assert set(seen.read_text().split()) == {str(min(NEEDED, hard))}


def test_a_proxy_gets_the_limit_of_its_agent(tmp_path):
    request = {"source": "h1", "destinations": ["h2"], "mbps": 1, "chain": ["proxy"]}
    with Testbed(NETWORK, tmp_path) as bed:
        bed.admit(request | {"reverse_mbps": 1, "match": {"protocol": "tcp"}})
        (proxy,) = bed.client.instances()
        assert b"proxy.py" in Path(f"/proc/{proxy['pid']}/cmdline").read_bytes()
        assert resource.prlimit(proxy["pid"], resource.RLIMIT_NOFILE)[0] == min(65_536, HARD)
        assert resource.prlimit(bed.lab.vswitchd_pid, resource.RLIMIT_NOFILE)[0] >= min(
            NEEDED, HARD
        )
