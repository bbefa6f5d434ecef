"""Links, switches and rules fail under admitted requests."""

import re

import pytest

from mininet_topos.probe import Receiver, Sender
from tests.live.traffic import PORT, admit, pings, share_delivered
from tests.waiting import wait_for

#: From s1 to s3 there is a wide, quick way by s2, and a narrow, slow one by s4 and s5.
NETWORK = {
    "switches": [{"name": f"s{n}"} for n in range(1, 6)],
    "links": [
        *({"a": "s2", "b": b, "mbps": 100, "delay_ms": 0.1} for b in ("s1", "s3")),
        *(
            {"a": a, "b": b, "mbps": 10, "delay_ms": 1}
            for a, b in (("s1", "s4"), ("s4", "s5"), ("s5", "s3"))
        ),
    ],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 3, 4)],
    "servers": [{"name": f"m{n}", "switch": f"s{n}", "mhz": 4000} for n in (1, 3)],
}
DIRECT = [["s1", "s2"], ["s2", "s3"]]
DETOUR = [["s1", "s4"], ["s4", "s5"], ["s5", "s3"]]
pytestmark = pytest.mark.lab(NETWORK, "--policy=shortest", "--objective=revenue", "--audit-s=0.3")


@pytest.fixture
def bed(bed):
    yield bed
    for link in bed.client.topology()["links"]:
        if not link["up"]:
            bed.lab.set_link(link["a"], link["b"], True)


def becomes(bed, decision, holds, timeout_s=10):
    def view():
        now = bed.client.request(decision["id"])
        return holds(now) and now

    return wait_for(view, timeout_s, f"{decision['id']} to change")


def degraded(view):
    return view["state"] == "degraded"


def active(view):
    return view["state"] == "active"


def detoured(view):
    return view.get("links") == DETOUR


def on_port(port):
    return {"protocol": "udp", "dst_port": port}


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"chain": ["firewall"]},
        {"chain": ["firewall"], "sharing": "shared"},
        {"chain": ["firewall"], "replicas": 2},
    ],
    ids=["plain", "chain", "shared chain", "replicas"],
)
def test_a_request_leaves_a_failed_link_and_keeps_its_instances(bed, terms):
    before = admit(bed, "h1", "h3", mbps=2, reverse_mbps=1, **terms)
    assert before["links"] == DIRECT
    bed.lab.set_link("s2", "s3", False)
    after = becomes(bed, before, detoured)
    assert after.get("instances") == before.get("instances")
    assert pings(bed, "h1", "h3")
    assert bed.entries() == after["entries"]


def test_a_tree_is_grown_again(bed):
    before = admit(bed, "h1", "h3", "h4")
    assert ["s1", "s4"] in before["links"]
    bed.lab.set_link("s1", "s4", False)
    after = becomes(bed, before, lambda view: ["s5", "s4"] in view.get("links", ()))
    assert bed.entries() == after["entries"]


def test_the_most_valuable_gets_the_room_and_the_others_return_in_order(bed):
    low, high, middle = (
        admit(bed, "h1", "h3", mbps=6, payment=payment, match=on_port(PORT + payment))
        for payment in (1, 3, 2)
    )
    bed.lab.set_link("s1", "s2", False)
    becomes(bed, high, detoured)
    for loser in (low, middle):
        reason = becomes(bed, loser, degraded)["reason"]
        assert reason["code"] == "bandwidth"
        assert "4 of 10 Mbit/s" in reason["message"]
    bed.client.release(high["id"])
    becomes(bed, middle, detoured)
    assert degraded(bed.client.request(low["id"]))
    bed.lab.set_link("s1", "s2", True)
    assert becomes(bed, low, active)["links"] == DIRECT
    assert share_delivered(bed, "h1", "h3", PORT + 1) > 0.9


def test_room_held_by_a_cheaper_casualty_goes_to_a_dearer_one(bed):
    dear = admit(bed, "h1", "h3", mbps=6, payment=9)
    bed.lab.set_link("s4", "s5", False)
    wait_for(lambda: bed.client.health()["links"] == 4, 10, "the link to go")
    cheap = admit(bed, "h4", "h3", mbps=6, reverse_mbps=6)  # holds s1 -> s4 for its replies
    bed.lab.set_link("s4", "s5", True)
    bed.wait_discovered()
    bed.lab.set_link("s2", "s3", False)
    becomes(bed, dear, detoured)
    becomes(bed, cheap, degraded)


def test_a_detour_must_meet_the_delay_bound(bed):
    decision = admit(bed, "h1", "h3", max_delay_ms=1)
    bed.lab.set_link("s1", "s2", False)
    assert becomes(bed, decision, degraded)["reason"]["code"] == "delay"
    assert bed.entries() == {}


def test_a_request_waits_for_its_host(bed):
    decision = admit(bed, "h1", "h3")
    bed.lab.set_link("h3", "s3", False)
    assert "host h3" in becomes(bed, decision, degraded)["reason"]["message"]
    bed.lab.set_link("h3", "s3", True)
    becomes(bed, decision, active)
    assert share_delivered(bed, "h1", "h3") > 0.9


def test_a_protected_request_keeps_its_rules_while_one_path_works(bed):
    decision = admit(bed, "h1", "h3", protect=True)
    witness = admit(bed, "h3", "h1")
    bed.lab.set_link("s2", "s3", False)
    becomes(bed, witness, lambda view: len(view.get("links", ())) == 3)
    view = becomes(bed, decision, lambda view: "faults" in view)
    assert (view["entries"], view["faults"][0]["code"]) == (decision["entries"], "unprotected")
    assert view["links"] == [["s1", "s2"], ["s2", "s1"], *decision["backup_links"]]
    bed.lab.set_link("s4", "s5", False)
    becomes(bed, decision, degraded)
    bed.lab.set_link("s2", "s3", True)
    assert "backup_links" not in becomes(bed, decision, active)
    bed.lab.set_link("s4", "s5", True)
    becomes(bed, decision, lambda view: "backup_links" in view)


def test_a_silent_switch_is_left_only_after_its_grace_and_no_packet_is_lost(bed):
    decision = admit(bed, "h1", "h3")
    bridge = bed.lab.bridge("s2")
    spoken = bed.run("s2", "ovs-vsctl", "get", "bridge", bridge, "protocols").stdout.strip()
    with Receiver(bed.lab, "h3", PORT) as receiver:
        sender = Sender(bed.lab, "h1", bed.network.addresses["h3"], PORT, mbps=0.2, seconds=7)
        # Removing its controller would flush the tables; with no version in common they stay.
        bed.run("s2", "ovs-vsctl", "set", "bridge", bridge, "protocols=OpenFlow14")
        try:
            wait_for(lambda: bed.client.health()["switches"] == 4, 10, "s2 to disconnect")
            assert bed.client.request(decision["id"])["links"] == DIRECT
            becomes(bed, decision, detoured)
        finally:
            bed.run("s2", "ovs-vsctl", "set", "bridge", bridge, f"protocols={spoken}")
        assert sender.finish() == receiver.finish().count


def tables(bed, switch):
    flows = bed.ofctl(switch, "dump-flows", "--no-stats")
    text = flows + bed.ofctl(switch, "dump-groups") + bed.ofctl(switch, "dump-meters")
    return sorted(re.sub(r"\(xid=\w+\)", "", text).splitlines())


@pytest.mark.parametrize(
    "command",
    [
        ["del-flows"],
        ["del-groups"],
        ["del-meters"],
        ["mod-flows", "ip,actions=drop"],
        ["mod-meter", "meter={meter},kbps,band=type=drop,rate=1"],
        ["mod-group", "group_id={group},type=all,bucket=output:1"],
        ["add-flow", "cookie=7,priority=1000,arp,actions=CONTROLLER:65535"],
        ["add-flow", "cookie=0x51ce00000000fde7,priority=9,ip,actions=drop"],
    ],
    ids=" ".join,
)
def test_the_audit_undoes_a_change_by_hand(bed, command):
    admit(bed, "h1", "h3", "h4")
    before = tables(bed, "s1")
    ids = dict(re.findall(r"\b(meter|group)(?:_id)?=(\d+)", "\n".join(before)))
    bed.ofctl("s1", *(word.format(**ids) for word in command))
    wait_for(lambda: tables(bed, "s1") == before, 10, "the audit")


def test_the_audit_leaves_foreign_rules_alone(bed):
    admit(bed, "h1", "h3")
    bed.ofctl("s1", "add-flow", "cookie=7,priority=9,ip,actions=drop")
    bed.ofctl("s1", "add-group", "group_id=7,type=all,bucket=output:1")
    bed.ofctl("s1", "add-meter", "meter=7,kbps,band=type=drop,rate=1")
    before = tables(bed, "s1")
    bed.ofctl("s1", "del-flows", "arp")
    wait_for(lambda: tables(bed, "s1") == before, 10, "the audit")
    bed.ofctl("s1", "del-flows", "cookie=7/-1")
    bed.ofctl("s1", "del-groups", "group_id=7")
    bed.ofctl("s1", "del-meter", "meter=7")
