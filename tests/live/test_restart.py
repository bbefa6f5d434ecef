"""The controller is killed, runs out of disk, and wakes up to another network."""

import json
import os
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import networkx as nx
import pytest

from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from netmodel.network import Network
from ryu_apps.store.sqlite import FILE, SqliteStore
from sluice.client import ApiError, Client, Unreachable
from sluice.networks import load_network
from tests.live.harness import SLUICE, START_S, Testbed, free_ports, full_disk
from tests.live.streams import Stream, lossless
from tests.waiting import wait_for

NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3)],
    "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": 100} for a, b in ((1, 2), (2, 3), (1, 3))],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
    "servers": [{"name": "m3", "switch": "s3"}],
}
pytestmark = pytest.mark.lab(NETWORK)


def pings(name, target="h2", **terms):
    ends = {"source": "h1", "destinations": [target], "match": {"protocol": "icmp"}}
    return {"id": name, "mbps": 1, "reverse_mbps": 1, **ends, **terms}


def datagrams(name, source, target, **terms):
    return pings(name, target, source=source, match={"protocol": "udp"}, **terms)


def answered(bed, host, count=1):
    address = bed.network.addresses[host]
    done = bed.run("h1", "ping", "-q", "-i0.02", "-W1", f"-c{count}", address)
    return int(re.search(r"(\d+) received", done.stdout)[1])


def pids(bed):
    return {instance["id"]: instance["pid"] for instance in bed.client.instances()}


def test_a_killed_controller_comes_back_with_no_packet_lost(bed):
    views = [
        bed.admit(pings("plain", duration_s=600)),
        bed.admit(pings("chain", "h3", chain=["firewall"])),
    ]
    bed.admit(pings("gone", source="h2", target="h3"))
    bed.client.release("gone")
    running, entries, earlier = pids(bed), bed.entries(), bed.controller.log
    assert answered(bed, "h2") == answered(bed, "h3") == 1
    with ThreadPoolExecutor() as pool:
        streams = [pool.submit(answered, bed, host, 400) for host in ("h2", "h3")]
        bed.controller.kill()
        bed.start_controller()
        assert [stream.result() for stream in streams] == [400, 400]
    assert [bed.client.request(view["id"]) for view in views] == views
    assert (pids(bed), bed.entries()) == (running, entries)
    assert "is down" not in bed.controller.log.removeprefix(earlier)
    later = bed.admit(pings("later", source="h2", target="h3", chain=["firewall"]))
    assert not running.keys() & later["instances"]


def test_what_happened_while_it_was_down_is_mended(bed):
    bed.admit(pings("plain"))
    bed.admit(pings("chain", "h3", chain=["firewall"]))
    (pid,) = pids(bed).values()
    bed.admit(pings("brief", source="h2", target="h3", chain=["nat"], duration_s=2))
    bed.admit(pings("orphan", source="h3", target="h2", match={"protocol": "udp"}, chain=["ids"]))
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
    bed.admit(pings("kept"))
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
    views = [bed.admit(batch[0]), bed.client.request("kept")]
    bed.controller.kill()
    bed.start_controller()
    assert list(bed.client.requests()) == views[::-1]


@contextmanager
def network_file(bed, content):
    """The controller's next start reads another file. After the block it runs on its own again."""
    path = bed.state.with_name("network.json")
    original = path.read_text()
    path.write_text(json.dumps(content))
    try:
        yield
    finally:
        path.write_text(original)
        bed.controller.stop()
        bed.start_controller()


def test_a_raised_delay_moves_or_degrades_what_it_makes_late(bed):
    loose = bed.admit(datagrams("loose", "h2", "h1", reverse_mbps=0))
    moves = bed.admit(datagrams("moves", "h1", "h2", reverse_mbps=0, max_delay_ms=5))
    tight = bed.admit(pings("tight", max_delay_ms=1.5))
    assert loose["delay_ms"] == moves["delay_ms"] == tight["delay_ms"] == 1
    direct, *others = NETWORK["links"]
    with network_file(bed, NETWORK | {"links": [direct | {"delay_ms": 10}, *others]}):
        with lossless(bed, [Stream("h1", ["h2"]), Stream("h2", ["h1"])]):
            bed.controller.stop()
            bed.start_controller()
            detour = [["s1", "s3"], ["s3", "s2"]]
            wait_for(lambda: bed.client.request("moves").get("links") == detour, 20, "the move")
            wait_for(lambda: bed.client.request("tight")["state"] == "degraded", 20, "degradation")
        assert bed.client.request("moves")["delay_ms"] == 2
        assert [hop["switch"] for hop in bed.client.trace("moves")["hops"]] == ["s1", "s3", "s2"]
        assert bed.client.request("loose") == loose | {"delay_ms": 10}
        assert bed.client.request("tight")["reason"]["code"] == "delay"
        assert not answered(bed, "h2")
    wait_for(lambda: bed.client.request("tight") == tight, 20, "the old delay to restore it")


def test_a_forgotten_network_file_is_refused_and_costs_nothing(bed):
    views = [
        bed.admit(datagrams("plain", "h1", "h2")),
        bed.admit(datagrams("chain", "h1", "h3", chain=["firewall", "nat"])),
    ]
    running, entries, earlier = bed.agents["m3"].status(), bed.entries(), bed.controller.log
    # The same port, so that the switches would obey it if it did start.
    host, port = bed.controller.openflow
    flags = f"--state={bed.state}", f"--openflow={host}:{port}", "--listen=127.0.0.1:0"
    with lossless(bed, [Stream("h1", ["h2"]), Stream("h1", ["h3"])]):
        bed.controller.stop()
        store = (bed.state / FILE).read_bytes()
        try:
            argv = [*SLUICE, "controller", *flags]
            done = subprocess.run(argv, capture_output=True, text=True, timeout=START_S)
            assert done.returncode == 1
            assert "give --network again" in done.stderr
            assert "Traceback" not in done.stderr
            assert [file.read_bytes() for file in bed.state.glob(f"{FILE}*")] == [store]
        finally:
            bed.start_controller()
    assert [bed.client.request(view["id"]) for view in views] == views
    assert (bed.agents["m3"].status(), bed.entries()) == (running, entries)
    assert "is down" not in bed.controller.log.removeprefix(earlier)


def test_a_new_lab_from_a_changed_file_takes_the_requests_over(tmp_path):
    bed = Testbed(NETWORK, tmp_path)
    with bed:
        bed.admit(pings("plain"))
        bed.admit(pings("chain", "h3", chain=["firewall"]))
        bed.admit(pings("nat", source="h2", target="h3", chain=["nat"]))
    changed = NETWORK | {"links": NETWORK["links"][1:], "functions": [{"name": "firewall"}]}
    bed.network = Network.parse(changed)
    (tmp_path / "network.json").write_text(json.dumps(changed))
    with bed.controller, LabProcess(bed.network, bed.state, [bed.controller.openflow]):
        bed.lab = RunningLab(bed.state)
        wait_for(lambda: answered(bed, "h2") and answered(bed, "h3"), 30, "traffic")
        wait_for(lambda: "no longer has" in bed.client.request("nat")["reason"]["message"])
        bed.reset()


@contextmanager
def up(example, folder):
    """`sluice up`, from its first answer on. Yields a client, and the log of this run."""
    log, address = folder / "up.log", f"127.0.0.1:{free_ports(1)[0]}"
    argv = [*SLUICE, "up", example, f"--state={folder / 'state'}", f"--listen={address}"]
    client = Client(address, timeout_s=2 * START_S)

    def answers():
        assert process.poll() is None, log.read_text()
        with suppress(Unreachable):
            return client.health()

    with log.open("w") as output, subprocess.Popen(argv, stdout=output, stderr=output) as process:
        try:
            wait_for(answers, START_S, "the controller to answer")
            yield client, log
        finally:
            process.terminate()
    assert process.returncode == 0, log.read_text()
    assert "Traceback" not in log.read_text()


def wait_up(log):
    wait_for(lambda: "Ctrl-C" in log.read_text(), 2 * START_S, "the lab")


def test_up_on_another_network_places_requests_only_on_the_whole_of_it(tmp_path):
    pairs = ("h1", "h4"), ("h2", "h6"), ("h3", "h2"), ("h5", "h1"), ("h6", "h3")
    with up("mesh", tmp_path) as (client, log):
        wait_up(log)
        client.submit_batch(pings(source, target, source=source) for source, target in pairs)
        assert len(list(client.requests("active"))) == len(pairs)

    geant = load_network("geant")
    graph = nx.Graph((link.a, link.b) for link in geant.links)
    home = {host.name: host.switch for host in geant.hosts}
    with up("geant", tmp_path) as (client, log):

        def all_placed():
            active = list(client.requests("active"))
            assert not active or client.health()["links"] == len(geant.links), active
            return len(active) == len(pairs) and active

        views = wait_for(all_placed, 2 * START_S, "every request to be placed")
        wait_up(log)
    for view, (source, target) in zip(views, pairs, strict=True):
        assert len(view["links"]) == nx.shortest_path_length(graph, home[source], home[target])

    with up("geant", tmp_path) as (client, log):
        wait_up(log)
        wait_for(lambda: all(client.trace(view["id"])["ok"] for view in views), 30, "the rules")
        assert list(client.requests()) == views
    assert not re.search("is down|is degraded", log.read_text()), log.read_text()
