"""Hosts' own kernels get what they would on any Ethernet: errors, address checks and IGMP."""

import json
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from mininet_topos.folder import LabFolder
from mininet_topos.probe import Receiver, Sender
from ryu_apps.icmp_igmp.error_relay import BURST, ERRORS_PER_S
from tests.live import frames, in_host
from tests.live.tcp import Connection
from tests.live.traffic import admit, udp
from tests.waiting import wait_for

FLOATING, GROUP, FAR = "10.0.0.100", "239.1.1.1", "192.168.9.1"
NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3)],
    "links": [{"a": "s1", "b": "s2", "mbps": 50}, {"a": "s2", "b": "s3", "mbps": 50}],
    "hosts": [
        *({"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)),
        {"name": "h4", "switch": "s3"},
        {"name": "h5", "switch": "s2", "vlan": 7},
    ],
    "servers": [{"name": "v1", "switch": "s2"}],
    "functions": [
        *({"name": kind} for kind in ("firewall", "nat", "proxy")),
        {"name": "spread", "kind": "load_balancer", "config": {"backends": ["h4:7000"]}},
    ],
    "floating": [FLOATING],
}
pytestmark = pytest.mark.lab(NETWORK)


def does(bed, host, role, *terms):
    argv = in_host.command(bed.lab, host, role, *terms)
    return json.loads(subprocess.check_output(argv, timeout=30))


@contextmanager
def doing(bed, host, role, *terms):
    """Yields the process and its first line. It is told to end afterwards."""
    argv = in_host.command(bed.lab, host, role, *terms)
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield process, process.stdout.readline()


def udp_to(port, **more):
    return {"protocol": "udp", "dst_port": port, **more}


def packets(bed, request_id):
    flows = bed.client.flows("s1")["flows"]
    return sum(flow["packets"] for flow in flows if flow["request"] == request_id)


@pytest.fixture(scope="module", autouse=True)
def _unlimited_errors(shared_bed):
    for host in "h1", "h3", "h4", "h5":
        shared_bed.output(host, "sysctl", "net.ipv4.icmp_ratemask=0")


@pytest.mark.parametrize(
    ("target", "terms"),
    [
        ("h5", {}),
        ("h3", {"chain": ["firewall", "nat", "spread"]}),
        ("h3", {"chain": ["nat"], "reverse_mbps": 1}),
    ],
)
def test_a_closed_port_is_refused_under_any_match_and_through_chains(bed, target, terms):
    admit(bed, "h1", target, match=udp_to("6000-6009", dscp=46), **terms)
    assert does(bed, "h1", "refused", bed.network.addresses[target], 6003, 46)


def test_forged_errors_are_no_way_round_a_meter(bed):
    admit(bed, "h1", "h3", match=udp_to(6000))
    with doing(bed, "h1", "count_errors") as (counter, _):
        does(bed, "h4", "forge_errors", "10.0.0.1", "10.0.0.3", 6000, 20)
        does(bed, "h3", "forge_errors", "10.0.0.1", "10.0.0.3", 6001, 20)
        assert counter.communicate(b"\n")[0] == b"[]"
    with doing(bed, "h1", "count_errors") as (counter, _):
        began = time.monotonic()
        does(bed, "h3", "forge_errors", "10.0.0.1", "10.0.0.3", 6000, 600)
        sizes = json.loads(counter.communicate(b"\n")[0])
    assert BURST / 2 <= len(sizes) <= BURST + 1 + ERRORS_PER_S * (time.monotonic() - began)
    assert max(sizes) == 80 and "muted" not in bed.controller.log


@pytest.fixture(scope="module")
def router(shared_bed):
    """h3 routes to an address of h4's, over a cable of their own with an MTU of 1,400."""
    pid = LabFolder(shared_bed.state).read().nodes["h4"].pid
    orders = {
        "h3": f"ip link add far mtu 1400 up type veth peer name near netns {pid}"
        " && ip address add 192.168.9.254/24 dev far && sysctl net.ipv4.ip_forward=1",
        "h4": f"ip link set near up && ip address add {FAR}/24 dev near"
        f" && ip rule add from {FAR} table 9 && ip route add default via 192.168.9.254 table 9",
        "h1": "ip route add 192.168.9.0/24 via 10.0.0.3 dev h1-eth0 onlink",
    }
    for host, order in orders.items():
        shared_bed.output(host, "sh", "-c", order)


@pytest.mark.parametrize("chain", [[], ["firewall", "proxy"]])
def test_path_mtu_discovery_works_through_a_router(bed, router, chain):
    match = {"protocol": "tcp", "dst_port": 6100, "destination_prefix": "0.0.0.0/0"}
    admit(bed, "h1", "h3", match=match, reverse_mbps=1, chain=chain)
    bed.output("h1", "ip", "route", "flush", "cache")
    with Connection(bed, "h1", "h4", 6100, megabytes=0.05, address=FAR) as connection:
        assert connection.finish().bytes == 50_000


def test_traceroute_sees_the_router_and_the_longer_prefix_wins(bed, router):
    admit(bed, "h1", "h3", id="default", match={"destination_prefix": "0.0.0.0/0"})
    admit(bed, "h1", "h2", id="neighbour")
    hops = bed.output("h1", "busybox", "traceroute", "-n", "-m2", "-w1", FAR).splitlines()[-2:]
    assert [hop.split()[1] for hop in hops] == ["10.0.0.3", FAR]
    sent, received = udp(bed, "h1", "h2")
    assert received.count == sent
    assert bed.client.trace("default")["ok"] and bed.client.trace("neighbour")["ok"]


def test_the_far_end_opens_a_connection_through_the_proxy(bed):
    admit(bed, "h1", "h3", reverse_mbps=5, chain=["proxy"])
    with Connection(bed, "h3", "h1", 6200, megabytes=0.02) as connection:
        assert connection.finish().bytes == 20_000


def test_a_range_a_dscp_and_an_override_each_get_their_own_packets(bed):
    admit(bed, "h1", "h3", id="all")
    words = "request add h1 h3 --mbps=1 --protocol=udp --dst-port=5000-5100"
    assert "overrides: all" in bed.sluice(*words.split(), status=3)
    bed.sluice(*words.split(), "--id=range", "--overrides=all")
    admit(bed, "h1", "h3", id="voice", match=udp_to(5060, dscp=46), overrides="range")
    assert bed.client.request("range")["entries"]["s1"] == 7
    assert bed.entries() == {"s1": 9, "s2": 3, "s3": 3}
    bed.controller.kill()
    bed.start_controller()
    does(bed, "h1", "send", "10.0.0.3", list(range(4990, 5110)))
    does(bed, "h1", "send", "10.0.0.3", [5060, 5061], 46)
    expected = {"all": 19, "range": 102, "voice": 1}
    wait_for(lambda: {name: packets(bed, name) for name in expected} == expected)
    assert all(bed.client.trace(name)["ok"] for name in expected)
    assert bed.metric("repairs_total", kind="rule") == 0


def test_a_tag_that_the_host_does_not_have_is_not_the_requests(bed):
    admit(bed, "h1", "h3")
    packet = "450003da000000004011000" + "00a0000010a000003"
    heads = [frames.header(kind="0800", vlan=vlan) for vlan in (None, 99)]
    with frames.capture(bed.lab, "h3") as seen:
        frames.send(bed.lab, "h1", *((head + packet, 3, 1) for head in heads))
    assert [head[24:] for head, *_ in seen] == ["0800"] * 3


@contextmanager
def holding(bed, host, address):
    bed.output(host, "ip", "address", "add", f"{address}/32", "dev", f"{host}-eth0")
    try:
        does(bed, host, "announce", address)
        yield
    finally:
        bed.output(host, "ip", "address", "del", f"{address}/32", "dev", f"{host}-eth0")


def test_an_address_check_finds_only_a_live_owner(bed):
    assert does(bed, "h2", "is_free", "10.0.0.50")
    with holding(bed, "h3", "10.0.0.50"):
        assert not does(bed, "h2", "is_free", "10.0.0.50")
    assert does(bed, "h2", "is_free", "10.0.0.50")


def test_only_a_floating_address_follows_its_announcement(bed):
    def switch_of(name):
        return bed.client.request(name)["links"][-1][-1]

    with holding(bed, "h3", FLOATING), holding(bed, "h3", "10.0.0.101"):
        admit(bed, "h1", FLOATING, id="floats")
        admit(bed, "h1", "10.0.0.101", id="stays")
    with holding(bed, "h2", FLOATING):
        wait_for(lambda: switch_of("floats") == "s2", 3)
        with Receiver(bed.lab, "h2", 5001) as receiver:
            Sender(bed.lab, "h1", FLOATING, 5001, seconds=0.2).finish()
            assert receiver.finish().count
    with holding(bed, "h2", "10.0.0.101"):
        wait_for(lambda: "no longer answers" in str(bed.client.diagnosis()))
    (finding,) = bed.client.diagnosis()
    assert finding["code"] == "refused_claim" and "floating: [10.0.0.101]" in finding["message"]
    assert switch_of("stays") == "s3"
    with holding(bed, "h3", "10.0.0.101"):
        wait_for(lambda: not bed.client.diagnosis())


def test_a_stream_follows_the_kernels_joins_and_leaves_and_outlasts_a_restart(bed):
    def joined():
        return bed.client.request("tv")["joined"]

    def frames_to(host):
        return int(bed.output(host, "cat", "/proc/net/dev").split(f"{host}-eth0:")[1].split()[1])

    bed.output("h3", "sysctl", "net.ipv4.conf.h3-eth0.force_igmp_version=2")
    with ExitStack() as stack:
        steady = stack.enter_context(Receiver(bed.lab, "h4", 5001, GROUP))
        admit(bed, "h1", "h2", "h3", "h4", "h5", id="tv", group=GROUP, igmp=True)
        wait_for(lambda: joined() == ["h4"] == bed.client.trace("tv")["delivered"], 2)
        sender = stack.enter_context(Sender(bed.lab, "h1", GROUP, 5001, mbps=1, seconds=9))
        before = frames_to("h2")
        with ExitStack() as members:
            for host, source in ("h3", None), ("h5", "10.0.0.1"):
                _, first_s = members.enter_context(doing(bed, host, "watch", GROUP, 5001, source))
                assert float(first_s) < 1
            bed.controller.kill()
            bed.start_controller()
            assert joined() == ["h3", "h4", "h5"]
        wait_for(lambda: bed.client.trace("tv")["delivered"] == ["h4"], 3)
        assert frames_to("h2") < before + 50
        assert sender.finish() == steady.finish().distinct
