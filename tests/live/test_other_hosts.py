"""Hosts that are not one address on one port of one subnet, and cables that are not alone."""

import subprocess
from contextlib import ExitStack

import pytest
from mininet.link import TCLink

from mininet_topos.probe import Receiver, Sender
from tests.waiting import wait_for


def two_subnets(stock):
    stock.build(["s1-s2"])
    for n in (1, 2):
        host = stock.net.addHost(f"h{n}", ip=f"10.0.{n}.100/24", defaultRoute=f"via 10.0.{n}.1")
        stock.net.addLink(host, f"s{n}")


def places(stock):
    return {h["ip"]: (h["switch"], h["port"]) for h in stock.client.topology()["hosts"]}


def test_gateways_that_nobody_owns_are_diagnosed_and_then_answered_for(stock):
    two_subnets(stock)
    controller = stock.sluice({})
    stock.start(links=1)
    stock.admit("10.0.1.100", "10.0.2.100", id="r", reverse_mbps=1)
    assert not stock.pings("h1", "10.0.2.100")
    assert "`gateways: [10.0.1.1]`" in stock.finding("unanswered_arp")
    assert "gateways" in stock.client.trace("r")["notes"][0]
    controller.stop()
    (stock.folder / "network.json").write_text('{"gateways": ["10.0.1.1", "10.0.2.1"]}')
    controller.start()
    assert stock.pings("h1", "10.0.2.100", 30)


def test_a_router_is_reserved_to_and_from_with_prefixes(stock):
    two_subnets(stock)
    router = stock.net.addHost("r0", ip="10.0.1.1/24")
    stock.net.addLink(router, "s1")
    stock.net.addLink(router, "s1", params1={"ip": "10.0.2.1/24"})
    stock.sluice()
    stock.start(links=1)
    router.cmd("sysctl net.ipv4.ip_forward=1")
    far, near = {"destination_prefix": "10.0.2.0/24"}, {"source_prefix": "10.0.1.0/24"}
    stock.admit("10.0.1.100", "10.0.1.1", id="to", reverse_mbps=1, match=far)
    halfway = stock.client.trace_packet("10.0.1.100", "10.0.2.100")
    assert "no request carries it on" in halfway["dropped"]["reason"]
    stock.admit("10.0.2.1", "10.0.2.100", id="from", reverse_mbps=1, match=near)
    assert "ttl=63" in stock.run("h1", "ping", "-c1", "-w5", "10.0.2.100").stdout
    trace = stock.client.trace_packet("10.0.1.100", "10.0.2.100")
    assert (trace["delivered"], trace["reverse"]["ok"]) == (["10.0.1.1", "10.0.2.100"], True)
    assert stock.client.trace("to")["ok"] and stock.client.trace("from")["reverse"]["ok"]
    within = {"source": "10.0.1.100", "destinations": ["10.0.2.100"], "mbps": 1}
    assert stock.client.submit(within, dry_run=True)["state"] == "active"
    again = within | {"destinations": ["10.0.1.1"], "match": far}
    assert "overlaps request to" in stock.client.submit(again)["reason"]["message"]
    stock.controller.stop()
    stock.controller.start()
    stock.wait_links(1)
    assert stock.pings("h1", "10.0.2.100", 5)
    assert 'kind="rule"} 0' in stock.client.metrics()


@pytest.mark.parametrize("second", ["s1", "s2"], ids=["one switch", "two switches"])
def test_every_address_of_a_host_is_on_its_own_port(stock, second):
    stock.build(["s1-s2"])
    expected = {}
    for n in range(1, 5):
        host = stock.net.addHost(f"h{n}", ip=f"10.1.0.{n}/24")
        for switch, address in ("s1", f"10.1.0.{n}"), (second, f"10.2.0.{n}"):
            link = stock.net.addLink(host, switch, params1={"ip": f"{address}/24"})
            expected[address] = switch, stock.net[switch].ports[link.intf2]
    stock.sluice()
    stock.start(links=1)
    pairs = [(f"10.{net}.0.{n}", f"10.{net}.0.{n + 1}") for net in (2, 1) for n in (1, 3)]
    for source, destination in pairs:
        stock.admit(source, destination, reverse_mbps=1)
    wait_for(lambda: places(stock) == expected, what="each address to be on its port")
    for source, destination in pairs:
        assert stock.pings(f"h{source[-1]}", destination, 5)
    assert places(stock) == expected
    assert [finding["code"] for finding in stock.client.diagnosis()] == ["assumed_speed"]


def test_tagged_hosts_are_reserved_for(stock):
    """Each tags through a bridge of its own, since not every kernel has 802.1Q."""
    stock.build(["s1-s2"], ["s2"])
    vlans = {2: 100, 3: 100, 4: 200}
    for n in vlans:
        tagger = stock.net.addSwitch(f"tag{n}0", failMode="standalone")
        stock.net.addLink(stock.net.addHost(f"h{n}"), tagger)
        stock.net.addLink(tagger, "s1" if n == 2 else "s2")
    hosts = [{"name": "h1", "switch": "s2"}, {"name": "h2", "switch": "s1", "vlan": 100}]
    hosts += [{"name": "h3", "switch": "s2", "vlan": 100}]
    switches, links = [{"name": "s1"}, {"name": "s2"}], [{"a": "s1", "b": "s2"}]
    stock.sluice({"switches": switches, "links": links, "hosts": hosts}, "--audit-s=0.2")
    for n, vlan in vlans.items():
        tagger = stock.net[f"tag{n}0"]
        tagger.start([])
        tagger.vsctl(f"set port tag{n}0-eth1 tag={vlan}")
        stock.net.switches.remove(tagger)
    stock.start(links=1)
    stock.pings("h4", "10.0.0.2")  # undeclared, so it is found only once it speaks
    for peer in ("10.0.0.1", "10.0.0.3", "10.0.0.4"):
        decision = stock.admit("h2", peer, reverse_mbps=1)
        assert stock.pings("h2", peer, 5), peer
        assert stock.client.trace(decision["id"])["reverse"]["ok"]
    tree = {"source": "h2", "destinations": ["h1", "h3", "10.0.0.4"], "mbps": 1}
    group = stock.client.submit(tree)["group"]
    for host in ("h1", "h2", "h3", "h4"):
        stock.run(host, "ip", "route", "add", "default", "dev", f"{host}-eth0")
    for host in ("h1", "h3", "h4"):
        sent, received = stock.udp("h2", host, group, group=group)
        assert received.count == sent, host
    assert 'kind="rule"} 0' in stock.client.metrics()
    stock.wait_sound()


@pytest.mark.parametrize("described", ["cables", "total"])
def test_parallel_cables_are_booked_for_what_one_carries(stock, described):
    stock.build(["s1-s2", "s1-s2"], ["s1", "s2"], cls=TCLink, bw=10)
    link = {"a": "s1", "b": "s2", "mbps": 20} | (
        {"cables": [10, 10]} if described == "cables" else {}
    )
    stock.sluice({"switches": [{"name": "s1"}, {"name": "s2"}], "links": [link]})
    stock.start(links=1)
    assert "10 of its 20 Mbit/s" in stock.finding("parallel_cables")
    first = stock.admit("10.0.0.1", "10.0.0.2", 8, match={"protocol": "udp"})
    second = first["request"] | {"match": {"protocol": "tcp"}}
    assert "2 of 10 Mbit/s" in stock.client.submit(second)["reason"]["message"]
    used = stock.client.topology()["links"][0]["a_port"]
    stock.net["s1"].intfs[used].ifconfig("down")
    wait_for(lambda: stock.udp("h1", "h2", "10.0.0.2")[1].count, what="the other cable")
    assert stock.client.submit(second)["state"] == "rejected"


def test_a_multicast_receiver_behind_the_sources_port_gets_each_datagram_once(stock):
    stock.build(["s1-s2"], ["s2"])
    segment = stock.net.addSwitch("segment9", failMode="standalone")
    stock.net.addLink(segment, "s1")
    for name in ("h2", "h3"):
        stock.net.addLink(stock.net.addHost(name), segment)
    segment.start([])
    stock.net.switches.remove(segment)
    stock.sluice()
    stock.start(links=1)
    for host in stock.net.hosts:
        host.cmd(f"ip route add default dev {host.defaultIntf()}")
    tree = {"id": "tv", "source": "10.0.0.2", "destinations": ["10.0.0.1", "10.0.0.3"], "mbps": 1}
    group = stock.client.submit(tree)["group"]
    with ExitStack() as stack:
        receivers = [stack.enter_context(Receiver(stock, h, 5001, group)) for h in ("h1", "h3")]
        sent = Sender(stock, "h2", group, 5001, 0.5, 0.3).finish()
        assert [receiver.finish().count for receiver in receivers] == [sent, sent]
    assert stock.client.trace("tv")["ok"]


def test_iperf3_runs_udp_on_the_request_that_the_manual_gives(stock):
    stock.build(["s1-s2"], ["s1", "s2"])
    stock.sluice()
    stock.start(links=1)
    added = stock.cli("request", "add", "10.0.0.1", "10.0.0.2", "--mbps=5M", "--reverse-mbps=500k")
    assert "10.0.0.1 to 10.0.0.2 at 5 Mbit/s; reverse_mbps 0.5" in added.stdout
    subprocess.Popen(stock.command("h2", ["iperf3", "--server"]), stdout=subprocess.DEVNULL)
    wait_for(lambda: ":5201" in stock.run("h2", "ss", "-ltn").stdout, what="iperf3")
    assert stock.run("h1", "iperf3", "-uc", "10.0.0.2", "-t1", "-b4M").returncode == 0
