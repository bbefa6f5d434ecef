"""Sluice beside other applications, under `ryu-manager` and under `--app`."""

import subprocess
import sys
from pathlib import Path

import pytest
import requests

from netmodel.network import SYSTEM_ENTRIES
from sluice.client import Client, Unreachable
from tests.live.harness import SLUICE, START_S
from tests.waiting import wait_for

MANAGER = Path(sys.executable).with_name("ryu-manager")
GUEST = """
from PACKAGE.base import app_manager
from PACKAGE.controller import ofp_event
from PACKAGE.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls

class Guest(app_manager.BASE):
    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def greet(self, event):
        switch = event.msg.datapath
        parser, proto = switch.ofproto_parser, switch.ofproto
        punt = [parser.OFPActionOutput(proto.OFPP_CONTROLLER)]
        apply = [parser.OFPInstructionActions(proto.OFPIT_APPLY_ACTIONS, punt)]
        switch.send_msg(parser.OFPFlowMod(switch, priority=0, instructions=apply))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def hear(self, event):
        if event.msg.data[12:14] == b"\\x08\\x00":
            switch = event.msg.datapath
            switch.send_msg(switch.ofproto_parser.OFPBarrierRequest(switch))

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def answered(self, event):
        print("the guest has had a packet and an answer", flush=True)
"""


def guest(folder, framework):
    package, base = ("ryu", "RyuApp") if framework == "ryu" else ("os_ken", "OSKenApp")
    (path := folder / "guest.py").write_text(
        GUEST.replace("PACKAGE", package).replace("BASE", base)
    )
    return path


def misses(stock):
    return [f for f in stock.client.flows("s1")["flows"] if f["priority"] == 0]


@pytest.mark.parametrize("framework", ["os-ken", "ryu"])
def test_an_application_of_the_users_keeps_its_rules_and_gets_its_messages(stock, framework):
    stock.build(["s1-s2"], ["s1", "s2", "s2"])
    flags = f"--framework={framework}", f"--app={guest(stock.folder, framework)}", "--audit-s=0.1"
    controller = stock.sluice(None, *flags)
    stock.start(links=1)
    stock.admit("10.0.0.1", "10.0.0.2", reverse_mbps=1)
    assert stock.pings("h1", "10.0.0.2", 5)
    assert "the guest has had" not in controller.log
    assert not stock.pings("h1", "10.0.0.3")
    wait_for(lambda: "the guest has had a packet and an answer" in controller.log)
    assert [(f["owner"], f["actions"]) for f in misses(stock)] == [
        ("foreign", ["output:controller"])
    ]
    assert "audit" not in controller.log


def test_a_table_miss_rule_that_comes_later_stays_until_it_is_deleted(stock):
    stock.build([], ["s1"])
    stock.sluice(None, "--audit-s=0.1")
    stock.start(links=0)
    switch = stock.net["s1"]
    switch.dpctl("add-flow", "priority=0,actions=normal")
    for _ in range(2):
        switch.dpctl("del-flows", "arp")
        wait_for(lambda: "arp" in switch.dpctl("dump-flows"), what="an audit")
    assert [flow["owner"] for flow in misses(stock)] == ["foreign"]
    switch.dpctl("del-flows", "cookie=0/-1")
    wait_for(lambda: [flow["owner"] for flow in misses(stock)] == ["system"])


@pytest.mark.parametrize("others", [[], ["ryu.app.ofctl_rest"]], ids=["alone", "beside ofctl_rest"])
def test_ryus_manager_runs_sluice(stock, others):
    stock.build(["s1-s2"], ["s1", "s2"])
    (stock.folder / "net.yaml").write_text(
        "switches: [{name: s1}, {name: s2}]\nlinks: [{a: s1, b: s2, mbps: 10}]\n"
        "hosts: [{name: h1, switch: s1}, {name: h2, switch: s2}]\n"
    )
    (stock.folder / "ryu.conf").write_text("[sluice]\nnetwork = net.yaml\nhold-down-s = 3\n")
    argv = [MANAGER, "ryu_apps.app", *others, "--config-file", "ryu.conf"]
    manager = subprocess.Popen(argv, cwd=stock.folder, stderr=subprocess.PIPE, text=True)
    stock.client = Client()

    def answers():
        assert manager.poll() is None, manager.stderr.read()
        try:
            return stock.client.health()
        except Unreachable:
            return None

    assert wait_for(answers, START_S)["framework"] == "ryu"
    stock.start(links=1, port=6633)
    stock.admit("h1", "h2", reverse_mbps=1)
    assert stock.pings("h1", "10.0.0.2", 5)
    status, flows = stock.client.send("GET", "/stats/flow/1")
    assert (status, len(flows.get("1", ()))) == ((200, SYSTEM_ENTRIES + 2) if others else (404, 0))
    manager.terminate()
    assert "Traceback" not in (log := manager.communicate(timeout=30)[1]), log
    assert manager.returncode == 0


def test_bad_settings_and_applications_are_named(stock):
    def complaint(*argv):
        done = subprocess.run(argv, cwd=stock.folder, capture_output=True, text=True, timeout=200)
        assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
        return done.stderr

    assert "4.34" in subprocess.check_output(
        [MANAGER, "--version"], text=True, stderr=subprocess.STDOUT
    )
    for line, words in (
        ("netwrk = a", "did you mean 'network'"),
        ("audit_s = x", "[sluice] audit_s"),
    ):
        (stock.folder / "ryu.conf").write_text(f"[sluice]\n{line}\n")
        assert words in complaint(MANAGER, "ryu_apps.app", "--config-file=ryu.conf")
    assert "--app: cannot load absent" in complaint(*SLUICE, "controller", "--app=absent")
    other = guest(stock.folder, "ryu")
    assert "--framework ryu" in complaint(*SLUICE, "controller", f"--app={other}")


def test_foreign_rules_with_high_ids_stay_and_a_bridges_own_address_is_a_host(stock):
    stock.build(["s1-s2"], ["s1"])
    stock.sluice(None, "--audit-s=0.1")
    stock.start(links=1)
    switch, ofctl = stock.net["s1"], "ovs-ofctl -OOpenFlow13"
    stock.controller.kill()
    switch.cmd(f"{ofctl} add-group s1 group_id=70000,type=all")
    switch.cmd(f"{ofctl} add-meter s1 meter=5000,kbps,band=type=drop,rate=100")
    odd = "meter:5000,controller(userdata=01.02),group:70000"
    switch.cmd(f"{ofctl} add-flow s1 'priority=5,ipv6,actions={odd}'")
    switch.cmd("ip address add 10.0.0.9/8 dev s2 && ip link set s2 up")
    stock.controller.start()
    stock.wait_links(1)
    stock.admit("10.0.0.1", "10.0.0.9", reverse_mbps=1)
    assert stock.pings("h1", "10.0.0.9", 5)
    assert "group:70000" in switch.cmd(f"{ofctl} dump-flows s1")


def test_a_syntax_error_in_an_application_is_named(tmp_path):
    (path := tmp_path / "old.py").write_text("import os\nprint 'hello'\n")
    listen = "--listen=127.0.0.1:0", "--openflow=127.0.0.1:0", f"--state={tmp_path}"
    argv = [*SLUICE, "controller", *listen, f"--app={path}"]
    assert (
        "old.py: line 2: SyntaxError" in subprocess.run(argv, capture_output=True, text=True).stderr
    )


def test_ryus_topology_and_qos_applications_work(stock):
    stock.build(["s1-s2"], ["s1", "s2"])
    apps = (f"--app=ryu.app.rest_{name}" for name in ("topology", "qos"))
    url = stock.sluice(None, "--framework=ryu", *apps).url
    stock.start(links=1)
    stock.admit("10.0.0.1", "10.0.0.2")
    wait_for(lambda: len(requests.get(f"{url}/v1.0/topology/links").json()) == 2)
    rule = {"match": {"nw_dst": "10.0.0.7"}, "actions": {"queue": "1"}}
    requests.post(rules := f"{url}/qos/rules/{1:016x}", json=rule)
    (listed,) = wait_for(lambda: requests.get(rules).json()[0]["command_result"])
    assert [each["nw_dst"] for each in listed["qos"]] == ["10.0.0.7"]
