import json
import shutil
import signal
import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Event
from types import SimpleNamespace

import pytest

from mininet_topos.probe import Receiver, Sender
from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from ryu_apps.config import Operation
from ryu_apps.store import backups
from ryu_apps.store.etcd_keys import Keys
from sluice.client import Unreachable
from tests.etcd import Proxy, etcd_cluster, etcd_server, putting, refuse, refuse_when_done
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


def admit(controller, wanted):
    """Submit a request, and again for as long as the controller doubts its lease."""

    def decided():
        status, body = controller.client.send("POST", "/v1/requests", json.dumps(wanted).encode())
        return not (status == 503 and "may have lost the lead" in body["error"]) and body

    decision = wait_for(decided, 30, "a decision")
    assert decision.get("state") == "active", decision
    return decision


def assert_carried(bed, port):
    with Receiver(bed.lab, "h4", port) as receiver:
        sent = Sender(bed.lab, "h1", "10.0.0.4", port, mbps=0.2, seconds=0.3).finish()
        assert 0 < sent == receiver.finish().distinct


def standby_pair(stack, folder, lease_s, etcd=None):
    """A lab with two controllers on one etcd. `bed.controller` leads."""
    flags = [f"--etcd={etcd or stack.enter_context(etcd_server(folder))}", f"--lease-s={lease_s}"]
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
        folder = tmp_path_factory.mktemp("standby")
        (etcd,) = stack.enter_context(etcd_cluster(folder, 1))
        proxy = stack.enter_context(Proxy(etcd.url))
        pair = standby_pair(stack, folder, LEASE_S, proxy.url)
        pair.etcd, pair.proxy = etcd, proxy
        yield pair


@pytest.fixture
def pair(controllers):
    """Each test deposes the leader, and leaves it standing by."""
    yield controllers
    controllers.leader, controllers.standby = controllers.standby, controllers.leader
    controllers.bed.client = controllers.leader.client
    controllers.bed.reset()


def test_the_standby_takes_over_despite_a_503_without_losing_a_packet(pair):
    bed, leader, standby = pair.bed, pair.leader, pair.standby
    decision = leader.client.submit(request("kept", 5001, chain=["firewall", "nat"]))
    pids = [instance["pid"] for instance in leader.client.instances()]
    status, body = standby.client.send(
        "POST", "/v1/requests", json.dumps(request("no", 1)).encode()
    )
    assert (status, body["leader"]) == (503, leader.url)
    assert standby.client.reload()["changes"] == []
    (backup := bed.state / "backup").write_bytes(leader.client.backup())
    assert "request/kept" in backups.read(backup)

    with Receiver(bed.lab, "h4", 5001) as receiver:
        sender = Sender(bed.lab, "h1", "10.0.0.4", 5001, mbps=0.5, seconds=60)
        wait_for(lambda: flowing(leader), 10, "the sender's ARP to be answered")
        claim = b64encode(standby.url.encode()).decode()
        pair.proxy.spoil(refuse_when_done, lambda call: claim in call)
        leader.kill()
        wait_for(lambda: health(standby)["ready"], 30, "the takeover")
        assert "answered 503: etcdserver: no leader; still trying" in standby.log
        assert standby.client.request("kept") == decision
        assert [instance["pid"] for instance in standby.client.instances()] == pids
        assert standby.client.submit(request("new", 5002))["state"] == "active"
        assert 0 < sender.stop() == receiver.finish().distinct
    leader.start()
    assert health(leader)["leader"] == standby.url


def test_the_standby_keeps_the_calendar_the_drains_and_the_history(pair):
    leader, standby = pair.leader, pair.standby
    admit(leader, request("gone", 5003))
    leader.client.release("gone")
    history = leader.client.events("gone")
    leader.client.drain_link("s1", "s2")
    later = request("later", 5001, start_at=time.time() + LEASE_S, priority=3)
    assert leader.client.submit(later)["state"] == "scheduled"
    leader.kill()
    wait_for(lambda: health(standby)["ready"], 30, "the takeover")
    wait_for(lambda: standby.client.request("later")["state"] == "active", 30, "the start")
    assert ["s1", "s2"] not in standby.client.request("later")["links"]
    assert_carried(pair.bed, 5001)
    assert standby.client.events("gone") == history
    standby.client.reopen_link("s1", "s2")
    leader.start()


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


def test_an_admission_survives_the_loss_of_etcds_answer(controllers):
    bed, leader, keys = controllers.bed, controllers.leader, Keys(controllers.etcd.url, 30)
    term = keys.get("leader").created
    controllers.proxy.spoil(refuse_when_done, putting("/sluice/data/request/once"))
    admit(leader, request("once", 5001))
    assert controllers.proxy.spoiled
    assert keys.get("data/request/once").version == 1
    bed.reset()
    assert keys.get("leader").created == term


def test_a_leader_outranks_what_the_switches_saw_before_etcd_was_restored(pair, tmp_path):
    bed, first, second, etcd = pair.bed, pair.leader, pair.standby, pair.etcd
    kept = admit(first, request("kept", 5001))
    with etcd.down():
        shutil.copytree(etcd.data, tmp_path / "backup")
    for n in range(10):  # each takes the revision, and so the next generation, further
        admit(first, request(f"lost {n}", 6000 + n))
    first.stop()
    wait_for(lambda: health(second)["ready"], 30, "the handover")

    # The switches refuse for as long as the new generation cannot be stored.
    pair.proxy.spoil(refuse, putting("/sluice/epoch"), times=1000)
    with etcd.down():
        shutil.rmtree(etcd.data)
        shutil.copytree(tmp_path / "backup", etcd.data)
    wait_for(lambda: len(health(second).get("refusing", ())) == len(bed.switches), 40, "refusals")
    assert not (refused := health(second))["ready"]
    assert all("later generation" in refusal["reason"] for refusal in refused["refusing"])
    assert 'sluice_switch_refusing{switch="s1"} 1' in second.client.metrics()

    pair.proxy.mend()
    wait_for(lambda: health(second)["ready"], 30, "the switches to accept it")
    assert not health(second)["refusing"]
    assert 'sluice_switch_refusing{switch="s1"} 0' in second.client.metrics()
    assert list(second.client.requests()) == [kept]
    assert bed.entries() == kept["entries"]
    admit(second, request("new", 5002))
    assert_carried(bed, 5002)
    first.start()


def test_the_lead_and_every_admission_outlive_etcds_own_leader(tmp_path):
    admitted, enough = [], Event()

    def submit(ports):
        for port in ports:
            admitted.append(admit(bed, request(str(port), port, mbps=0.01))["id"])
            if enough.wait(0.05):
                return

    with etcd_cluster(tmp_path, 3) as members:
        members.sort(key=lambda member: not member.leads())  # it is the one in use when it dies
        keys = Keys(urls := ",".join(member.url for member in members), 30)
        with Testbed("mesh", tmp_path, f"--etcd={urls}") as bed:
            term = keys.get("leader").created
            with ThreadPoolExecutor() as pool:
                clients = [pool.submit(submit, range(n, n + 100)) for n in (5000, 6000, 7000)]
                try:
                    wait_for(lambda: len(admitted) >= 6, 30, "admissions")
                    wait_for(lambda: [m for m in members if m.leads()], 30, "a leader")[0].kill()
                    goal, overdue_at = len(admitted) + 12, time.monotonic() + Operation().lease_s
                    wait_for(lambda: len(admitted) >= goal, 60, "more admissions")
                finally:
                    enough.set()
                for client in clients:
                    client.result()
            wait_for(
                lambda: time.monotonic() > overdue_at and health(bed)["ready"], 30, "a renewal"
            )
            assert keys.get("leader").created == term
            bed.controller.kill()
            assert {f"request/{name}" for name in admitted} <= keys.folder("data").keys()
