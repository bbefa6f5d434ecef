"""Traffic that no request claims, under --best-effort."""

import socket
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_topos.probe import Receiver, Sender
from tests.live import frames
from tests.live.streams import Stream, lossless
from tests.live.test_hosts import SEND, raw
from tests.live.test_other_hosts import two_subnets
from tests.live.traffic import admit, share_delivered, udp
from tests.waiting import wait_for

SQUARE = ["s1-s2", "s2-s3", "s3-s4", "s1-s4", "s1-s3"]
NETWORK = {
    "switches": [{"name": f"s{n}", "tcam": 4} for n in (1, 2, 3)],
    "links": [{"a": "s1", "b": "s2"}, {"a": "s2", "b": "s3"}, {"a": "s1", "b": "s3"}],
    "servers": [{"name": "m2", "switch": "s2"}],
}
pytestmark = pytest.mark.lab(NETWORK, "--best-effort")


def pingall(stock):
    for host in stock.net.hosts:
        host.cmd("ip neigh flush all")
    return stock.net.pingAll(timeout=1) == 0


def frames_on_links():
    rows = (row.split() for row in Path("/proc/net/dev").read_text().splitlines()[2:])
    return sum(int(row[2]) for row in rows if "-eth" in row[0])


def test_pingall_survives_loops_link_failures_and_a_dead_controller(stock):
    stock.build(SQUARE, ["s1", "s2", "s3", "s4"])
    controller = stock.sluice(None, "--best-effort")
    stock.start(links=5)
    wait_for(lambda: pingall(stock), 30)
    for link in SQUARE:
        stock.net.configLinkStatus(*link.split("-"), "down")
        stock.wait_links(4)
        wait_for(lambda: pingall(stock), 30, f"a way round {link}")
        stock.net.configLinkStatus(*link.split("-"), "up")
        stock.wait_links(5)
    controller.kill()
    assert pingall(stock)
    with (
        Receiver(stock, "h3", 5001) as receiver,
        Sender(stock, "h1", "10.0.0.3", 5001, 0.2, 200, 100) as sender,
    ):
        controller.start()
        stock.wait_links(5)
        assert pingall(stock)
        assert sender.stop() == receiver.finish().count
    stock.run("h1", "ip", "route", "add", "default", "dev", "h1-eth0")
    before = frames_on_links()
    sent, _ = stock.udp("h1", "h3", "239.1.1.1", group=None, port=5002)
    assert frames_on_links() - before < 4 * sent + 500, "frames go round a loop"
    assert stock.client.trace_packet("10.0.0.1", "10.0.0.3")["reverse"]["ok"]


def test_dhcp_ipv6_and_a_linux_router_work(stock):
    stock.build(SQUARE, ["s1", "s3"])
    stock.net.addLink(stock.net.addHost("h3", ip=None), "s4")
    far = stock.net.addHost("h4", ip="192.168.0.4/24", defaultRoute="via 192.168.0.1")
    stock.net.addLink(far, "s4")
    stock.net.addLink("h2", "s2", params1={"ip": "192.168.0.1/24"})
    stock.sluice(None, "--best-effort")
    stock.start(links=5)
    stock.run("h2", "sysctl", "net.ipv4.ip_forward=1")
    stock.run("h1", "ip", "route", "add", "default", "via", "10.0.0.2")
    assert stock.pings("h1", "192.168.0.4", 20)

    for n in (1, 3):
        stock.run(f"h{n}", "ip", "address", "add", f"fd00::{n}/64", "dev", f"h{n}-eth0", "nodad")
    assert stock.pings("h1", "fd00::3", 20)

    settings = stock.folder / "udhcpd.conf"
    settings.write_text(
        f"interface h1-eth0\nstart 10.0.0.50\nend 10.0.0.50\nlease_file {stock.folder}/leases\n"
        f"pidfile {stock.folder}/udhcpd.pid\n"
    )
    subprocess.Popen(stock.command("h1", ["busybox", "udhcpd", "-f", "-a100", settings]))
    lease = stock.run("h3", "busybox", "udhcpc", "-nqf", "-T1", "-t20", "-ih3-eth0", "-s/bin/true")
    assert "lease of 10.0.0.50 obtained" in lease.stderr + lease.stdout


def test_best_effort_goes_through_a_gateway(stock):
    two_subnets(stock)
    hosts = [{"name": f"h{n}", "switch": f"s{n}", "ip": f"10.0.{n}.100"} for n in (1, 2)]
    network = {"switches": [{"name": "s1"}, {"name": "s2"}], "hosts": hosts}
    stock.sluice(network | {"gateways": ["10.0.1.1", "10.0.2.1"]}, "--best-effort")
    stock.start(links=1)
    assert stock.pings("h1", "10.0.2.100", 20)


@pytest.fixture(scope="module")
def shared_bed(shared_bed):
    wait_for(lambda: share_delivered(shared_bed, "h1", "h3") == 1)
    return shared_bed


@pytest.fixture
def bed(shared_bed):
    yield shared_bed
    shared_bed.release_all()
    flows = (f for switch in shared_bed.switches for f in shared_bed.client.flows(switch)["flows"])
    assert {flow["owner"] for flow in flows} == {"system", "best-effort"}


def test_requests_get_all_the_room_that_they_are_promised(bed):
    with lossless(bed, [Stream("h1", ["h2"])]):
        for port in range(1, 5):
            admit(bed, "h1", "h3", mbps=1, match={"protocol": "udp", "dst_port": port})
    assert bed.client.topology()["switches"][0]["entries"] == 4
    assert share_delivered(bed, "h1", "h3", 4) == share_delivered(bed, "h1", "h3", 9) == 1


def test_a_requests_packets_never_get_round_its_meter_or_its_chain(bed):
    telnet = {"protocol": "udp", "dst_port": 23}
    assert share_delivered(bed, "h1", "h3", 23) == 1
    guarded = admit(bed, "h1", "h3", id="guarded", chain=["firewall"], match=telnet)
    assert "best effort carries IPv6" in guarded["warnings"][0]
    with Receiver(bed.lab, "h3", 23) as receiver, Sender(bed.lab, "h1", "10.0.0.3", 23, 2, 200):
        bed.lab.set_link("s2", "m2", up=False)
        wait_for(lambda: bed.client.request("guarded")["state"] == "degraded")
        assert share_delivered(bed, "h1", "h3", 24) == 1
        Sender(bed.lab, "h1", "10.0.0.3", 23, 1, 0.2, size=3000).finish()  # in fragments
        bed.controller.kill()
        bed.controller.start()
        bed.lab.set_link("s2", "m2", up=True)
        wait_for(lambda: bed.client.request("guarded")["state"] == "active", 30)
        assert receiver.finish().count == 0
    admit(bed, "h2", "h3", mbps=1)
    assert udp(bed, "h2", "h3", mbps=5, seconds=1.5)[1].mbps < 1.3


def test_link_local_frames_stay_on_their_link(bed):
    assert share_delivered(bed, "h1", "h3") == 1
    heads = [frames.header(f"0180c20000{last:02x}") for last in (0, 1, 2, 3, 15, 32)]
    with frames.capture(bed.lab, "h3") as seen:
        frames.send(bed.lab, "h1", *((head, 1, 1) for head in heads))
    assert [head for head, *_ in seen] == heads[-1:]


def test_it_rides_on_no_label_and_reaches_no_function(bed):
    admit(bed, "h1", "h3", chain=["ids"], match={"protocol": "udp", "dst_port": 7})
    flows = [
        f for switch in bed.switches for f in bed.client.flows(switch)["flows"] if f["request"]
    ]
    labels = {f["match"]["eth_dst"] for f in flows if "eth_dst" in f["match"]}
    sides = {a.split("=")[1] for f in flows for a in f["actions"] if a.startswith("set eth_dst=0e")}
    ends = socket.inet_aton("10.0.0.2") + socket.inet_aton("10.0.0.3")
    packet = struct.pack("!HBBHIBBH", 0x800, 0x45, 0, 20, 0, 64, 253, 0) + ends

    def counts():
        tables = [f for switch in bed.switches for f in bed.client.flows(switch)["flows"]]
        barred = sum(f["packets"] for f in tables if (f["table"], f["priority"]) == (1, 400))
        return sum(f["packets"] for f in tables if f["request"]), barred

    def to_server():
        return int(bed.run("s2", "cat", "/proc/net/dev").stdout.split(f"{cable}:")[1].split()[9])

    cable = bed.lab.interface("s2", "m2")
    (carried, barred), delivered = counts(), to_server()
    for mac in (*labels, *sides, "ff:ff:ff:ff:ff:ff"):
        frame = raw(mac) + raw("00:00:0a:00:00:02") + packet
        bed.run("h2", sys.executable, "-c", SEND, bed.lab.interface("h2", "s2"), frame.hex(), 4, 50)
    wait_for(lambda: counts()[1] >= barred + 200 * len(labels | sides))
    assert counts()[0] == carried
    assert to_server() - delivered < 100  # LLDP alone
