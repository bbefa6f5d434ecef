"""Lab hosts that lie, flood or move."""

import socket
import struct
import subprocess
import sys

import pytest

from ryu_apps.discovery.throttle import MUTE_S
from tests.live.traffic import share_delivered
from tests.waiting import wait_for

NETWORK = {
    "switches": [{"name": "s1"}, {"name": "s2"}, {"name": "s3"}],
    "links": [{"a": "s1", "b": "s2"}, {"a": "s2", "b": "s3"}],
    "hosts": [
        {"name": name, "switch": switch}
        for name, switch in {"h1": "s1", "h2": "s2", "h3": "s1", "h4": "s3"}.items()
    ],
}
SEND = """
import socket, sys, time
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
link.bind((sys.argv[1], 0))
for _ in range(int(sys.argv[3])):
    for _ in range(int(sys.argv[4])):
        link.send(bytes.fromhex(sys.argv[2]))
    time.sleep(0.05)
"""
CAPTURE_LLDP = """
import socket, sys
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
link.bind((sys.argv[1], 0x88CC))
link.settimeout(5)
print(link.recv(2000).hex())
"""
pytestmark = pytest.mark.lab(NETWORK)


def hosts(bed):
    return {host["name"]: host for host in bed.client.topology()["hosts"]}


def place(bed, name):
    host = hosts(bed).get(name)
    return host and (host["switch"], host["port"], host["mac"])


def links(bed):
    return {(link["a"], link["b"], link["up"]) for link in bed.client.topology()["links"]}


def interface(bed, host):
    return bed.lab.interface(host, next(h.switch for h in bed.network.hosts if h.name == host))


def send(bed, host, frame, bursts=1, each=1):
    """Send bursts of a frame, 50 ms apart."""
    bed.output(host, sys.executable, "-c", SEND, interface(bed, host), frame.hex(), bursts, each)


def raw(mac):
    return bytes.fromhex(mac.replace(":", ""))


def announcement(mac, address):
    ip = socket.inet_aton(address)
    header = b"\xff" * 6 + raw(mac) + struct.pack("!HHHBBH", 0x806, 1, 0x800, 6, 4, 1)
    return header + raw(mac) + ip + bytes(6) + ip


def resolves(bed, host, other):
    """Whether the controller gives `host` the MAC of `other`."""
    address = bed.network.addresses[other]
    bed.output(host, "ip", "neigh", "flush", "all")
    bed.run(host, "ping", "-c1", "-W0.5", address)
    return hosts(bed)[other]["mac"] in bed.output(host, "ip", "neigh", "show", address)


def muted(bed, switch):
    return bed.ofctl(switch, "dump-ports-desc").count("NO_RECV")


@pytest.fixture
def reserved(bed):
    bed.admit({"source": "h1", "destinations": ["h2"], "mbps": 5})


@pytest.mark.parametrize("mac_of", ["h2", "h3"], ids=["copied MAC", "own MAC"])
def test_arp_does_not_take_a_live_address(bed, reserved, mac_of):
    before = place(bed, "h2")
    send(bed, "h3", announcement(hosts(bed)[mac_of]["mac"], bed.network.addresses["h2"]), bursts=30)
    assert place(bed, "h2") == before
    assert share_delivered(bed, "h1", "h2") == 1


def test_a_forged_label_or_source_rides_on_no_reservation(bed, reserved):
    def counts():
        flows = [f for switch in ("s1", "s2") for f in bed.client.flows(switch)["flows"]]
        dropped = sum(f["packets"] for f in flows if f["priority"] == 0)
        return sum(f["packets"] for f in flows if f["request"]), dropped

    (label,) = (f["match"]["eth_dst"] for f in bed.client.flows("s2")["flows"] if f["request"])
    ends = b"".join(socket.inet_aton(bed.network.addresses[name]) for name in ("h1", "h2"))
    packet = struct.pack("!HBBHIBBH", 0x800, 0x45, 0, 20, 0, 64, 253, 0) + ends
    carried, dropped = counts()
    for forger in ("h3", "h2"):
        send(bed, forger, raw(label) + raw(hosts(bed)["h1"]["mac"]) + packet, each=50)
    wait_for(lambda: counts()[1] >= dropped + 100, what="the forged frames to be dropped")
    assert counts()[0] == carried


def test_hosts_that_swap_their_lldp_make_no_link(bed):
    before = links(bed)
    seen = {
        host: bytes.fromhex(
            bed.output(host, sys.executable, "-c", CAPTURE_LLDP, interface(bed, host))
        )
        for host in ("h3", "h4")
    }
    send(bed, "h3", seen["h4"], bursts=2)
    send(bed, "h4", seen["h3"], bursts=2)
    assert resolves(bed, "h4", "h3")  # so the frames before it have been handled
    assert links(bed) == before


def test_a_flooding_host_is_muted_alone_and_for_a_moment(bed, reserved):
    before, frame = links(bed), announcement(hosts(bed)["h3"]["mac"], bed.network.addresses["h3"])

    def messages_sent():
        return int(bed.output("s1", "ovs-appctl", "coverage/read-counter", "vconn_sent"))

    earlier = messages_sent()
    argv = [sys.executable, "-c", SEND, interface(bed, "h3"), frame.hex(), "120", "200"]
    with subprocess.Popen(bed.lab.command("h3", argv)) as flood:
        wait_for(lambda: muted(bed, "s1") == 1, what="the port to be muted")
        assert share_delivered(bed, "h1", "h2") == 1
        while flood.poll() is None:
            assert resolves(bed, "h1", "h4")
            assert links(bed) == before
    assert messages_sent() - earlier < 120 * 200 / 2
    wait_for(lambda: not muted(bed, "s1"), 3 * MUTE_S, "the port to be heard again")
    assert resolves(bed, "h3", "h1")


def test_a_new_connection_unmutes(bed):
    for setting in ("no-packet-in", "no-receive"):
        bed.ofctl("s3", "mod-port", bed.lab.interface("s3", "h4"), setting)
    bed.controller.kill()
    bed.controller.start()
    wait_for(lambda: not muted(bed, "s3"), what="the port to be heard again")
    bed.wait_discovered()
    wait_for(lambda: bed.client.health()["ready"], 30)


def test_a_silent_address_follows_its_mac_to_another_port(bed):
    frame = announcement("02:00:00:00:00:77", "10.0.0.77")
    send(bed, "h3", frame)
    wait_for(lambda: place(bed, "10.0.0.77"))
    send(bed, "h4", frame)
    wait_for(lambda: place(bed, "10.0.0.77")[:2] == place(bed, "h4")[:2], what="the move")


def test_a_host_that_is_plugged_in_elsewhere_is_found_without_speaking(bed):
    cable, mac = bed.lab.interface("s3", "h4"), hosts(bed)["h4"]["mac"]
    bed.output("s3", "ovs-vsctl", "del-port", cable)
    bed.output("s2", "ovs-vsctl", "add-port", bed.lab.bridge("s2"), cable)
    wait_for(lambda: place(bed, "h4")[::2] == ("s2", mac), what="the move")
    assert resolves(bed, "h4", "h1")
