"""The command line, against a running controller."""

import json
import os
import re
import socket
import subprocess

import pytest

from mininet_topos.folder import LabFolder
from mininet_topos.process_marker import marked
from tests.live.harness import SLUICE, START_S, ControllerProcess, free_ports
from tests.waiting import wait_for

# The audit would mend the rule that a test deletes by hand.
pytestmark = pytest.mark.lab("mesh", "--audit-s=3600")


def sluice(url, *words, status=0):
    """Run a command, check its exit status, and return all that it printed."""
    done = subprocess.run(
        [*SLUICE, *words],
        env={**os.environ, "SLUICE_URL": url},
        capture_output=True,
        text=True,
        timeout=60,
    )
    output = done.stdout + done.stderr
    assert done.returncode == status, output
    assert "Traceback" not in output
    return output


def test_a_request_is_added_listed_shown_and_removed(bed):
    url, name = bed.controller.url, "[bold]café ?#%"
    added = sluice(url, "request", "add", "h1", "h2", "--mbps=5", f"--id={name}")
    assert f"{name}: active" in added
    assert "s1 > s2" in added
    assert bed.entries() == {"s1": 1, "s2": 1}
    assert re.search(rf"{re.escape(name)} +active +h1 +h2 +5", sluice(url, "request", "list"))
    assert json.loads(sluice(url, "request", "show", name, "--json")) == bed.client.request(name)

    assert "typo" in sluice(url, "request", "rm", name, "typo", status=1)
    assert bed.client.request(name)["state"] == "active"
    assert f"{name}: released" in sluice(url, "request", "rm", name)
    bed.assert_empty()
    assert json.loads(sluice(url, "request", "list", "--state=active", "--json"))["requests"] == []


def test_show_prints_what_was_asked_for_with_units_and_commas(bed):
    url = bed.controller.url
    sluice(url, "request", "add", "h1", "h2,h3", "--mbps", "2500k", "--id=tv")
    assert re.search(r"asked for +h1 to h2, h3 at 2.5 Mbit/s", sluice(url, "request", "show", "tv"))


def test_the_greeting_is_text_to_mininets_telnet(bed):
    for _ in range(5):
        with socket.create_connection(bed.controller.openflow, timeout=30) as probe:
            assert probe.makefile("rb").read(8).decode("ascii").startswith("\x04\x00")


def test_a_rejection_has_its_reason_and_its_own_status(bed):
    output = sluice(bed.controller.url, "request", "add", "h1", "h2", "--mbps=60", status=3)
    assert re.search(r"bandwidth: link .* 50 of 50 Mbit/s free", output)


def test_flows_and_topology_show_what_a_request_holds(bed):
    url = bed.controller.url
    bed.client.submit({"id": "tv", "source": "h1", "destinations": ["h2", "h5"], "mbps": 7})
    tables = sluice(url, "flows")
    for title in ("Flows of s4", "Groups of s1", "Meters of s1"):
        assert title in tables
    s1 = json.loads(sluice(url, "flows", "s1", "--json"))
    assert [flow["request"] for flow in s1["flows"] if flow["owner"] != "system"] == ["tv"]
    assert [(group["type"], len(group["buckets"])) for group in s1["groups"]] == [("all", 2)]
    assert [(meter["request"], meter["mbps"]) for meter in s1["meters"]] == [("tv", 7)]
    assert "s9" in sluice(url, "flows", "s9", status=1)

    assert re.search(r"s1 +s2 +up +50 +7 +0", sluice(url, "topology"))
    printed, served = json.loads(sluice(url, "topology", "--json")), bed.client.topology()
    for link in (*printed["links"], *served["links"]):
        del link["measured_delay_ms"], link["mtu"]  # either may be measured in between
    assert printed == served


def test_trace_fails_once_the_packet_strays(bed):
    url = bed.controller.url
    bed.client.submit({"id": "walk", "source": "h1", "destinations": ["h2"], "mbps": 1})
    assert "Delivered to h2, as requested" in sluice(url, "trace", "walk")
    (flow,) = (f for f in bed.client.flows("s2")["flows"] if f["request"])
    bed.ofctl("s2", "del-flows", f"cookie={flow['cookie']}/-1")
    assert json.loads(sluice(url, "trace", "walk", "--json", status=1))["delivered"] == []


def test_a_stopped_controller_is_named_with_what_to_do(tmp_path):
    with ControllerProcess(tmp_path) as controller:
        assert "No requests." in sluice(controller.url, "request", "list")
    output = sluice(controller.url, "request", "list", status=1)
    assert f"no controller answers at {controller.url}" in output
    assert "sluice up" in output


def test_up_carries_traffic_and_tears_down_on_sigterm(tmp_path):
    state, log = tmp_path / "state", tmp_path / "up.log"
    address = f"127.0.0.1:{free_ports(1)[0]}"
    argv = [*SLUICE, "up", "mesh", f"--state={state}", f"--listen={address}"]
    ping = ["exec", f"--state={state}", "h1", "ping", "-c", "1", "-W2", "h4"]
    with log.open("w") as output, subprocess.Popen(argv, stdout=output, stderr=output) as up:
        try:
            wait_for(lambda: "Ctrl-C" in log.read_text() or up.poll() is not None, START_S, "up")
            assert "4 switches, 5 links, 6 hosts" in log.read_text()
            token = LabFolder(state).read().token
            assert list(marked(token))
            sluice(address, "request", "add", "h1", "h4", "--mbps=1", "--reverse-mbps=1")
            assert "1 received" in sluice(address, *ping)
        finally:
            up.terminate()
    assert up.returncode == 0, log.read_text()
    assert "Traceback" not in log.read_text()
    assert not list(marked(token))
    assert "no lab is running" in sluice(address, *ping, status=1)
