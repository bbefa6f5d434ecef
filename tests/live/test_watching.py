"""What the controller finds out about real cables, from real probes and counters."""

import pytest

from mininet_topos.probe import Sender
from tests.live.bad_cable import BadCable
from tests.waiting import wait_for

TRIANGLE = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3)],
    "links": [{"a": a, "b": b, "mbps": 10} for a, b in (("s1", "s2"), ("s2", "s3"), ("s1", "s3"))],
    "hosts": [{"name": "h1", "switch": "s1"}, {"name": "h2", "switch": "s3"}],
}
DIRECT, DETOUR = [["s1", "s3"]], [["s1", "s2"], ["s2", "s3"]]


def test_slow_narrow_and_lossy_cables_and_a_foreign_rule_are_found(stock):
    stock.build(["s1-s2"], ["s1", "s3"])
    second = BadCable(stock.net, "s2", "s3")
    BadCable(stock.net, "s1", "s3").set(delay_ms=20)
    stock.sluice(TRIANGLE, "--policy=shortest")
    stock.start(links=3)
    request = stock.admit("h1", "h2", max_delay_ms=10)
    assert request["links"] == DETOUR

    def links():
        return {(link["a"], link["b"]): link for link in stock.client.topology()["links"]}

    slow, fast = links()["s1", "s3"], links()["s1", "s2"]
    assert slow["delay_ms"] == pytest.approx(20, abs=4)
    assert slow["measured_delay_ms"] == pytest.approx(20, abs=4)
    assert (fast["delay_ms"], fast["mtu"], slow["mtu"]) == (1, 1500, 1500)
    assert stock.said_once("gives no delay for link s1 - s3")
    stock.wait_sound()

    (cable,) = stock.net.linksBetween(stock.net["s1"], stock.net["s2"])
    cable.intf1.ifconfig("mtu 1450")
    assert stock.finding("small_mtu").startswith("link s1 - s2 has an MTU of 1450")
    assert "link s1 - s2 has an MTU of 1450" in stock.client.trace(request["id"])["notes"][0]
    assert "1450" in stock.cli("topology").stdout
    cable.intf1.ifconfig("mtu 1500")
    wait_for(lambda: links()["s1", "s2"]["mtu"] == 1500)

    stock.net["s2"].dpctl("add-flow", "cookie=5,ip,actions=drop")
    (finding,) = stock.client.diagnosis()
    assert finding["code"] == "shadowing_rule"
    assert finding["message"].startswith("on s2, another application's rule of priority 32768")
    stock.net["s2"].dpctl("del-flows", "cookie=5/-1")
    assert not stock.client.diagnosis()

    def faults():
        return [fault["code"] for fault in stock.client.request(request["id"]).get("faults", ())]

    with Sender(stock, "h1", "10.0.0.2", 5001, mbps=0.9, seconds=60):
        second.set(loss=0.1)
        assert wait_for(faults, 30) == ["loss"]
        assert stock.finding("lossy_link").startswith("link s2 - s3 loses about")
        second.set()
        stock.wait_sound()
        assert not faults()
