import json
import signal
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from mininet_topos.probe import Receiver, Sender
from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from sluice.client import Unreachable
from tests.etcd import etcd_server
from tests.live.harness import ControllerProcess, Testbed
from tests.waiting import wait_for

LEASE_S = 2


def request(name, port, **more):
    match = {"protocol": "udp", "dst_port": port}
    return {"id": name, "source": "h1", "destinations": ["h4"], "mbps": 2, "match": match, **more}


def health(controller):
    try:
        return controller.client.health()
    except Unreachable:  # a deposed leader restarts
        return {"ready": False, "leader": None}


def flowing(controller):
    return any(meter["packets"] for meter in controller.client.flows("s1")["meters"])


def standby_pair(stack, folder, lease_s):
    """A lab with two controllers on one etcd. `bed.controller` leads."""
    flags = [f"--etcd={stack.enter_context(etcd_server(folder))}", f"--lease-s={lease_s}"]
    bed = Testbed("mesh", folder, *flags)
    leader = stack.enter_context(bed.controller)
    standby = stack.enter_context(ControllerProcess(bed.state, folder / "network.json", *flags))
    stack.enter_context(LabProcess(bed.network, bed.state, [leader.openflow, standby.openflow]))
    bed.lab = RunningLab(bed.state)
    bed.wait_discovered()
    return SimpleNamespace(bed=bed, leader=leader, standby=standby)


@pytest.fixture(scope="module")
def controllers(tmp_path_factory):
    with ExitStack() as stack:
        yield standby_pair(stack, tmp_path_factory.mktemp("standby"), LEASE_S)


@pytest.fixture
def pair(controllers):
    """Each test deposes the leader, and leaves it standing by."""
    yield controllers
    controllers.leader, controllers.standby = controllers.standby, controllers.leader
    controllers.bed.client = controllers.leader.client
    controllers.bed.reset()


def test_the_standby_takes_over_without_losing_a_packet(pair):
    bed, leader, standby = pair.bed, pair.leader, pair.standby
    decision = leader.client.submit(request("kept", 5001, chain=["firewall", "nat"]))
    pids = [instance["pid"] for instance in leader.client.instances()]
    status, body = standby.client.send(
        "POST", "/v1/requests", json.dumps(request("no", 1)).encode()
    )
    assert (status, body["leader"]) == (503, leader.url)

    with Receiver(bed.lab, "h4", 5001) as receiver:
        sender = Sender(bed.lab, "h1", "10.0.0.4", 5001, mbps=0.5, seconds=60)
        wait_for(lambda: flowing(leader), 10, "the sender's ARP to be answered")
        leader.kill()
        wait_for(lambda: health(standby)["ready"], 30, "the takeover")
        assert standby.client.request("kept") == decision
        assert [instance["pid"] for instance in standby.client.instances()] == pids
        assert standby.client.submit(request("new", 5002))["state"] == "active"
        assert 0 < sender.stop() == receiver.finish().distinct
    leader.start()
    assert health(leader)["leader"] == standby.url


def test_a_paused_leader_changes_nothing_when_it_wakes(pair):
    bed, leader, standby = pair.bed, pair.leader, pair.standby
    leader.client.submit(request("old", 5001, duration_s=LEASE_S))
    leader.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: health(standby)["ready"], 30, "the takeover")
        wait_for(lambda: not list(standby.client.requests("active")), 10, "the expiry")
        decision = standby.client.submit(request("old", 5001, chain=["firewall"]))
        (instance,) = standby.client.instances()
    finally:
        leader.process.send_signal(signal.SIGCONT)
    # It wakes with "old" due for release, and with an instance that it does not know.
    wait_for(lambda: health(leader)["leader"] == standby.url, 30, "it to stand by")
    assert bed.entries() == decision["entries"]
    assert standby.client.instances()[0]["pid"] == instance["pid"]
    assert leader.client.send("DELETE", "/v1/requests/old")[0] == 503

    standby.stop()  # a clean stop hands over, with the store as the second leader left it
    wait_for(lambda: health(leader)["ready"], 30, "the handover")
    assert leader.client.request("old") == decision
    standby.start()
    pair.leader, pair.standby = standby, leader
