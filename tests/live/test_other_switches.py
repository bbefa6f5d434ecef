"""Switches with few meters or groups, rounded rates, auxiliary connections, or queues."""

import socket
import struct

import pytest

from tests.live.strict import StrictRelay, TerseRelay
from tests.waiting import wait_for


def flow(port, **terms):
    match = {"protocol": "udp", "dst_port": port}
    usual = {"id": f"r{port}", "source": "10.0.0.1", "destinations": ["10.0.0.2"], "mbps": 0.5}
    return usual | {"match": match} | terms


def start(stock, kind=StrictRelay, **limits):
    stock.build(["s1-s2"], ["s1", "s2", "s2"])
    switches = [{"name": name, "tcam": 5000} for name in ("s1", "s2")]
    network = {"switches": switches, "links": [{"a": "s1", "b": "s2", "mbps": 10_000}]}
    controller = stock.sluice(network, "--policy=shortest", "--audit-s=0.2")
    relay = kind(controller.openflow, **limits).__enter__()
    stock.start(links=1, port=relay.address[1])
    return relay


def arrives(stock, port):
    sent, received = stock.udp("h1", "h2", "10.0.0.2", port, mbps=0.2)
    return received.count == sent


def wait_for_an_audit(stock):
    """Twice, so that one has surely read every table from start to end."""
    for _ in range(2):
        stock.net["s2"].dpctl("del-flows", "arp")
        wait_for(lambda: "arp" in stock.net["s2"].dpctl("dump-flows"), 60, "an audit")


@pytest.mark.parametrize("meters", [512, 4096])
def test_a_switch_with_few_meters_fills_and_then_names_them(stock, meters):
    relay = start(stock, meters=meters)
    for _ in range(20):
        assert stock.client.submit(flow(1), dry_run=True)["state"] == "active"
    decisions = stock.client.submit_batch(flow(port) for port in range(1, meters + 1))["decisions"]
    assert {decision["state"] for decision in decisions} == {"active"}
    for dry_run in (True, False):
        refusal = stock.client.submit(flow(9000), dry_run)["reason"]["message"]
        assert f"switch s1 has 0 of {meters} meters free" in refusal
    stock.client.release("r7")
    assert stock.client.submit(flow(9000))["state"] == "active"

    sent = relay.meter_mods
    stock.controller.kill()
    stock.controller.start()
    stock.wait_links(1)
    assert relay.meter_mods == sent
    assert "meters" in stock.client.submit(flow(9001))["reason"]["message"]
    assert arrives(stock, 9000) and arrives(stock, meters)
    assert {m["request"] for m in stock.client.flows("s1")["meters"]} > {"r1", "r9000"}


def test_a_switch_that_never_splits_a_reply_is_asked_for_little_at_a_time(stock):
    relay = start(stock, TerseRelay)
    stock.client.submit_batch(flow(port) for port in range(1, 1001))
    stock.client.amend("r7", {"mbps": 0.4, "peak_mbps": 1})
    assert arrives(stock, 7) and stock.client.trace("r7")["ok"]
    assert len(stock.client.flows("s1")["flows"]) > 1000
    stock.controller.kill()
    stock.controller.start()
    stock.wait_links(1)
    wait_for_an_audit(stock)
    stock.client.release("r7")
    stock.wait_sound()
    assert relay.unanswerable == []


def test_groups_are_booked_and_anothers_ids_are_left_alone(stock):
    relay = start(stock, meters=8, groups=4)
    ofctl = "ovs-ofctl -OOpenFlow13"
    with relay.cut():
        stock.net["s2"].cmd(f"{ofctl} add-group s2 group_id=1,type=all")
        stock.net["s2"].cmd(f"{ofctl} add-group s2 group_id=4,type=all")  # as a crash leaves it
        for group in "3,type=all", "4,type=all", "2,type=all,bucket=group:3":
            stock.net["s1"].cmd(f"{ofctl} add-group s1 group_id={group}")
        stock.net["s1"].cmd(f"{ofctl} add-flow s1 'priority=5,ipv6,actions=write_actions(group:4)'")
        wait_for(lambda: not stock.client.health()["switches"])
    stock.wait_links(1)
    trees = [flow(port, destinations=["10.0.0.2", "10.0.0.3"]) for port in range(1, 5)]
    *admitted, last = map(stock.client.submit, trees)
    assert "switch s2 has 0 of 3 groups free" in last["reason"]["message"]
    stock.controller.kill()
    stock.controller.start()
    stock.wait_links(1)
    wait_for_an_audit(stock)
    assert 'kind="rule"} 0' in stock.client.metrics()
    for decision in admitted:
        assert stock.client.trace(decision["id"])["ok"]
        stock.client.release(decision["id"])
    assert [(g["id"], g["request"]) for g in stock.client.flows("s2")["groups"]] == [(1, None)]
    assert not stock.client.flows("s1")["meters"]
    assert sorted(group["id"] for group in stock.client.flows("s1")["groups"]) == [2, 3, 4]


def test_rounded_rates_are_accepted_and_changed_ones_are_mended(stock):
    relay = start(stock, step_kbps=64)
    for port, mbps in enumerate((1, 1, 3.3), 1):
        assert stock.client.submit(flow(port, mbps=mbps))["state"] == "active"
    wait_for_an_audit(stock)
    assert relay.meter_mods == 3
    meter = stock.client.flows("s1")["meters"][0]
    change = f"meter={meter['id']},kbps,burst,stats,band=type=drop,rate=900,burst_size=192"
    stock.net["s1"].cmd(f"ovs-ofctl -OOpenFlow13 mod-meter s1 {change}")
    wait_for(lambda: meter in stock.client.flows("s1")["meters"] and relay.meter_mods == 4)


def test_an_auxiliary_connection_leaves_the_main_one_alone(stock):
    relay = start(stock)
    with socket.create_connection(stock.controller.openflow) as auxiliary:
        stream = auxiliary.makefile("rb")

        def send(kind, xid, body=b""):
            auxiliary.sendall(struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)

        def expect(wanted):
            _, kind, length, xid = struct.unpack("!BBHI", stream.read(8))
            stream.read(length - 8)
            assert kind == wanted
            return xid

        send(0, expect(0))
        send(6, expect(5), struct.pack("!QIBB2xII", 1, 0, 1, 1, 0, 0))
        send(19, expect(18), struct.pack("!HH4x", 13, 0))
        assert stock.client.submit(flow(1))["state"] == "active"
        send(2, 77)
        assert expect(3) == 77, "it was sent more than the answer to its echo"
    assert arrives(stock, 1)
    assert sorted(relay.handshakes) == [1, 2]
    assert not stock.client.diagnosis()


def test_a_switch_that_refuses_the_system_rules_is_reported(stock):
    stock.build([], ["s1"])
    relay = StrictRelay(stock.sluice().openflow).__enter__()
    relay.refuses_flows = True
    stock.start(port=relay.address[1])
    assert stock.finding("refusing").startswith("s1 refuses this controller")
    assert stock.client.health()["switches"] == 0
    relay.refuses_flows = False
    stock.wait_sound()


def test_a_switch_with_queues_is_told_the_class_of_each_request(stock):
    relay = start(stock)
    stock.client.submit_batch([flow(1), flow(2, max_delay_ms=5)])
    with relay.cut():
        queues = " ".join(
            f"-- --id=@q{n} create queue other-config:priority={2 - n}" for n in range(3)
        )
        stock.net["s1"].vsctl(
            "set port s1-eth2 qos=@qos -- --id=@qos create qos type=linux-htb "
            f"queues:0=@q0 queues:1=@q1 queues:2=@q2 {queues}"
        )

    def queues_on(switch):
        flows = (f for f in stock.client.flows(switch)["flows"] if f["request"])
        return {f["request"]: a for f in flows for a in f["actions"] if "queue" in a}

    wait_for(lambda: relay.handshakes[3:])
    stock.wait_links(1)
    wait_for(lambda: queues_on("s1") == {"r1": "set_queue:1", "r2": "set_queue:2"})
    assert not queues_on("s2")
    assert arrives(stock, 2)
