"""A stock `mn` on the system's Open vSwitch: the kernel datapath, offloads on, netem and 802.1Q."""

import json
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from mininet_topos.probe import Receiver, Sender
from mininet_topos.tools import inside
from tests.live.harness import START_S, ControllerProcess
from tests.live.mn import prompt
from tests.live.processes import started
from tests.waiting import wait_for

MANUAL = (Path(__file__).parents[2] / "docs/networks.md").read_text()
#: An emulated machine cannot fill the manual's 100 Mbit/s, so its recipes are scaled to this.
MBPS = 2


class Net:
    """Hosts h1 and h2, on the switches s1 and s2."""

    def __init__(self, enter, folder):
        self.enter, self._folder = enter, folder
        self._pids = dict(re.findall(r"<Host (\w+): .* pid=(\d+)>", enter("dump")))

    def command(self, host, argv):
        return inside(self._pids[host], argv)

    def output(self, host, script):
        return subprocess.check_output(self.command(host, ["sh", "-ec", script]), text=True)

    def pings(self, host, address):
        return " 1 received" in self.enter(f"{host} ping -c1 -w2 {address}")

    @contextmanager
    def sluice(self, *flags, switch=(), link=(), vlans=(None, None)):
        network = {
            "switches": [{"name": f"s{n}", **dict(switch)} for n in (1, 2)],
            "links": [{"a": "s1", "b": "s2", "mbps": MBPS, **dict(link)}],
            "hosts": [
                {"name": f"h{n}", "switch": f"s{n}", "vlan": vlan}
                for n, vlan in enumerate(vlans, 1)
            ],
        }
        (file := self._folder / "net.json").write_text(json.dumps(network))
        flags += ("--openflow=127.0.0.1:6653",)
        with ControllerProcess(self._folder / "state", file, *flags) as controller:
            self.client = controller.client
            wait_for(self._is_found, START_S, "discovery")
            yield

    def _is_found(self):
        health = self.client.health()
        return health["ready"] and health["links"] == 1

    def admit(self, **terms):
        decision = self.client.submit({"source": "h1", "destinations": ["h2"], **terms})
        assert decision["state"] == "active", decision


@contextmanager
def two_switches(folder, *flags):
    with prompt("--topo", "linear,2", *flags) as enter:
        assert "system@ovs-system" in enter("sh ovs-dpctl dump-dps")
        yield Net(enter, folder)


def test_tcp_gets_its_rate_with_offloads_on_and_a_long_link_is_measured(tmp_path):
    with two_switches(tmp_path, "--link", "tc,bw=10,delay=20ms") as net, net.sluice():
        # Mininet turns the receiving offload off on a shaped link, and leaves the sending ones.
        assert "tcp-segmentation-offload: on" in net.output("h1", "ethtool -k h1-eth0")
        assert not net.pings("h1", "10.0.0.2")
        net.admit(mbps=1.5, reverse_mbps=0.3)
        with started(net.command("h2", ["iperf3", "--server", "--forceflush"])) as server:
            server.stdout.readline()
            report = json.loads(net.output("h1", "iperf3 --json -c 10.0.0.2 --time 15 --omit 3"))
        assert 0.7 < report["end"]["sum_received"]["bits_per_second"] / 1.5e6 < 1.05
        (link,) = net.client.topology()["links"]
        assert link["measured_delay_ms"] == pytest.approx(20, abs=5)


@pytest.mark.parametrize(
    ("heading", "switch", "classes"),
    [
        ("By queue number", {}, ["1:5", "1:3", "1:2", "1:6"]),
        ("By label", {"queues": True}, ["1:5", "1:4", "1:3", "1:2"]),
    ],
)
def test_the_manuals_queues_keep_each_class_from_a_flood(tmp_path, heading, switch, classes):
    recipe = re.search(f"### {heading}\n.*?```sh\n(.*?)```", MANUAL, re.S)[1]
    recipe = recipe.replace("100000000", f"{MBPS}000000").replace("100mbit", f"{MBPS}mbit")
    strict = {"max_delay_ms": 200, "strict_delay": True, "burst_ms": 100}
    kinds = [strict, {"max_delay_ms": 500}, {}, {"peak_mbps": 0.4}]

    def sent_by_class():
        shown = subprocess.check_output(["tc", "-s", "class", "show", "dev", "s1-eth2"], text=True)
        return dict(re.findall(r"class htb (\S+) .*\n Sent \d+ bytes (\d+) pkt", shown))

    with two_switches(tmp_path) as net:
        for port in "s1-eth2", "s2-eth2":
            subprocess.run(["sh", "-ec", recipe.replace("s1-eth2", port)], check=True)
        with net.sluice("--best-effort", switch=switch):
            wait_for(lambda: net.pings("h1", "10.0.0.2"), 30, "best effort")
            for port, terms in enumerate(kinds, 5001):
                net.admit(mbps=0.3, match={"protocol": "udp", "dst_port": port}, **terms)
            with Sender(net, "h1", "10.0.0.2", 6000, mbps=2 * MBPS, seconds=120, size=1400):
                for port, queue in enumerate(classes, 5001):
                    before = int(sent_by_class()[queue])
                    with Receiver(net, "h2", port) as receiver:
                        sent = Sender(net, "h1", "10.0.0.2", port, mbps=0.15, seconds=3).finish()
                        assert receiver.finish().count == sent, queue
                    assert int(sent_by_class()[queue]) - before >= sent, queue  # and probes
                # A long queue drops nothing, as it holds up the flood's socket before it is full.
                shown = net.enter("sh tc -s qdisc show dev s1-eth2")
                assert re.search(r"dropped [1-9]|backlog \S+ \d\d+p", shown)


def test_hosts_with_the_kernels_vlans_are_joined_across_two_of_them(tmp_path):
    with two_switches(tmp_path) as net:
        for n, vlan in (1, 100), (2, 200):
            net.output(
                f"h{n}",
                f"ip address flush dev h{n}-eth0; ip link add tagged up link h{n}-eth0 type vlan"
                f" id {vlan}; ip address add 10.0.0.{n}/8 dev tagged",
            )
        with net.sluice(vlans=(100, 200)):
            net.admit(mbps=1, reverse_mbps=0.5)
            wait_for(lambda: net.pings("h1", "10.0.0.2"), 30, "an answer")
            with started(net.command("h2", ["iperf3", "--server", "--forceflush"])) as server:
                server.stdout.readline()
                report = json.loads(net.output("h1", "iperf3 --json -c 10.0.0.2 --time 5"))
            assert report["end"]["sum_received"]["bytes"] > 300_000
