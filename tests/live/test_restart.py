"""The controller is killed, runs out of disk, and wakes up to another network."""

import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from netmodel.network import Network
from ryu_apps.store.sqlite import SqliteStore
from sluice.client import ApiError
from tests.live.harness import Testbed, full_disk
from tests.waiting import wait_for

NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3)],
    "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": 100} for a, b in ((1, 2), (2, 3), (1, 3))],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
    "servers": [{"name": "m3", "switch": "s3"}],
}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Testbed(NETWORK, tmp_path_factory.mktemp("restart")) as running:
        yield running


@pytest.fixture
def bed(network):
    yield network
    network.reset()


def pings(name, target="h2", **terms):
    ends = {"source": "h1", "destinations": [target], "match": {"protocol": "icmp"}}
    return {"id": name, "mbps": 1, "reverse_mbps": 1, **ends, **terms}


def admit(bed, request):
    view = bed.client.submit(request)
    assert view["state"] == "active", view
    return view


def answered(bed, host, count=1):
    address = bed.network.addresses[host]
    done = bed.run("h1", "ping", "-q", "-i0.02", "-W1", f"-c{count}", address)
    return int(re.search(r"(\d+) received", done.stdout)[1])


def pids(bed):
    return {instance["id"]: instance["pid"] for instance in bed.client.instances()}


def start(bed):
    bed.controller.start()
    bed.wait_discovered()
    wait_for(lambda: bed.client.health()["ready"], 20, "the controller to settle")


def test_a_killed_controller_comes_back_with_no_packet_lost(bed):
    views = [
        admit(bed, pings("plain", duration_s=600)),
        admit(bed, pings("chain", "h3", chain=["firewall"])),
    ]
    admit(bed, pings("gone", source="h2", target="h3"))
    bed.client.release("gone")
    running, entries = pids(bed), bed.entries()
    assert answered(bed, "h2") == answered(bed, "h3") == 1
    with ThreadPoolExecutor() as pool:
        streams = [pool.submit(answered, bed, host, 400) for host in ("h2", "h3")]
        bed.controller.kill()
        start(bed)
        assert [stream.result() for stream in streams] == [400, 400]
    assert [bed.client.request(view["id"]) for view in views] == views
    assert (pids(bed), bed.entries()) == (running, entries)
    later = admit(bed, pings("later", source="h2", target="h3", chain=["firewall"]))
    assert not running.keys() & later["instances"]


def test_what_happened_while_it_was_down_is_mended(bed):
    admit(bed, pings("plain"))
    admit(bed, pings("chain", "h3", chain=["firewall"]))
    (pid,) = pids(bed).values()
    admit(bed, pings("brief", source="h2", target="h3", chain=["nat"], duration_s=2))
    admit(bed, pings("orphan", source="h3", target="h2", match={"protocol": "udp"}, chain=["ids"]))
    (orphan,) = (pid for name, pid in pids(bed).items() if name.startswith("ids"))
    bed.controller.kill()
    with closing(SqliteStore(bed.state)) as store:
        store.commit({"request/orphan": None})
    bed.ofctl("s1", "del-flows")
    bed.lab.set_link("s1", "s2", False)
    os.kill(pid, signal.SIGKILL)
    bed.controller.start()
    wait_for(lambda: answered(bed, "h2") and answered(bed, "h3"), 20, "traffic")
    wait_for(lambda: bed.client.request("brief")["state"] == "released")
    wait_for(lambda: len(pids(bed)) == 1)
    assert not Path(f"/proc/{orphan}").exists()
    bed.lab.set_link("s1", "s2", True)
    bed.wait_discovered()


def test_a_full_disk_fails_calls_whole_but_traffic_is_still_rerouted(bed):
    admit(bed, pings("kept"))
    before = bed.entries(), bed.bookings()
    batch = [pings("chain", "h3", chain=["firewall"]), pings("plain", source="h2", target="h3")]
    with full_disk(bed):
        for call, argument in (
            (bed.client.submit, batch[0]),
            (bed.client.submit_batch, batch),
            (bed.client.release, "kept"),
            (bed.client.drain, "m3"),
        ):
            with pytest.raises(ApiError, match="has room") as refusal:
                call(argument)
            assert refusal.value.status == 503
            assert (bed.entries(), bed.bookings(), pids(bed)) == (*before, {})
        bed.lab.set_link("s1", "s2", False)
        wait_for(lambda: len(bed.client.request("kept").get("links", ())) == 2, 10, "a reroute")
        assert answered(bed, "h2") == 1
    bed.lab.set_link("s1", "s2", True)
    bed.wait_discovered()
    views = [admit(bed, batch[0]), bed.client.request("kept")]
    bed.controller.kill()
    start(bed)
    assert list(bed.client.requests()) == views[::-1]


def test_a_new_lab_from_a_changed_file_takes_the_requests_over(tmp_path):
    bed = Testbed(NETWORK, tmp_path)
    with bed:
        admit(bed, pings("plain"))
        admit(bed, pings("chain", "h3", chain=["firewall"]))
        admit(bed, pings("nat", source="h2", target="h3", chain=["nat"]))
    changed = NETWORK | {"links": NETWORK["links"][1:], "functions": [{"name": "firewall"}]}
    bed.network = Network.parse(changed)
    (tmp_path / "network.json").write_text(json.dumps(changed))
    with bed.controller, LabProcess(bed.network, bed.state, [bed.controller.openflow]):
        bed.lab = RunningLab(bed.state)
        wait_for(lambda: answered(bed, "h2") and answered(bed, "h3"), 30, "traffic")
        wait_for(lambda: "no longer has" in bed.client.request("nat")["reason"]["message"])
        bed.reset()
