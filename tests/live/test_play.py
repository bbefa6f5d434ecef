"""`sluice play` against the simulator's decisions and the counters of the switches' ports."""

import json
import re
import signal
import subprocess
from functools import partial

import pytest

import sluice
from tests.live.harness import SLUICE
from tests.waiting import wait_for

SWITCHES = "s1", "s2", "s3"
NETWORK = {
    "switches": [{"name": name} for name in SWITCHES],
    "links": [{"a": "s1", "b": "s2", "mbps": 4}, {"a": "s2", "b": "s3", "mbps": 4}],
}
pytestmark = pytest.mark.lab(NETWORK, "--policy=shortest")


def frames_to(bed, host, switch):
    """How many frames a switch has sent a host, and how many bytes."""
    port = bed.lab.interface(switch, host)
    found = re.search(r"tx pkts=(\d+), bytes=(\d+)", bed.ofctl(switch, "dump-ports", port))
    return int(found[1]), int(found[2])


def test_a_generated_file_gets_the_simulators_decisions_and_the_switches_counts(bed, tmp_path):
    network, path = tmp_path / "net.json", tmp_path / "requests.csv"
    network.write_text(json.dumps(NETWORK))
    flags = "--count=20 --per-slot=8 --min-slots=2 --max-slots=3 --max-mbps=2 --multicast=0.3"
    subprocess.run(
        [*SLUICE, "generate", f"--network={network}", f"--out={path}", *flags.split()], check=True
    )
    demands = sluice.load_requests(bed.network, path)
    run = sluice.simulate(bed.network, demands, sluice.Settings(policy="shortest"))
    assert 0 < run.admitted < len(demands)
    hosts = {host.name: host.switch for host in bed.network.hosts}
    before = {host: frames_to(bed, host, switch) for host, switch in hosts.items()}

    report = json.loads(bed.sluice("play", path, "--json", f"--state={bed.state}"))

    rows = report["requests"]
    assert [(row["id"], row["decision"] == "admitted") for row in rows] == [
        (decision["id"], decision["state"] == "active") for decision in run.decisions()
    ]
    for host, switch in hosts.items():
        frames, size = frames_to(bed, host, switch)
        arrived = sum(row["arrived_frames_at"].get(host, 0) for row in rows)
        # The port also carries a little LLDP, ARP and IGMP.
        assert 0 <= frames - before[host][0] - arrived < 0.1 * arrived
        mbit = sum(
            row["arrived_frames_at"][host] / row["sent_frames"] * row["sent_mbps"] * row["seconds"]
            for row in rows
            if host in row["arrived_frames_at"]
        )
        assert (size - before[host][1]) * 8 / 1e6 == pytest.approx(mbit, rel=0.02)
    assert report["total"]["arrived_mbps"] > 0.8 * report["total"]["due_mbps"]
    bed.assert_empty()


def test_ctrl_c_reports_the_loss_of_a_cut_and_releases_only_the_plays_own(bed, tmp_path):
    bed.admit({"id": "cut", "source": "h3", "destinations": ["h1"], "mbps": 1})
    path = tmp_path / "requests.csv"
    path.write_text("id,source,destinations,mbps,slots\nwhole,s1,s2,1,600\ncut,s1,s3,1,600\n")
    argv = [*SLUICE, "play", path, "--json", f"--state={bed.state}", f"--url={bed.controller.url}"]

    def wait_for_frames(count):
        first, _ = frames_to(bed, "h2", "s2")
        wait_for(lambda: frames_to(bed, "h2", "s2")[0] > first + count, 60, "traffic")

    # A test run in a shell's background would pass an ignored SIGINT on.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        try:
            wait_for_frames(50)
            bed.lab.set_link("s2", "s3", up=False)
            wait_for_frames(50)
        finally:
            process.send_signal(signal.SIGINT)
            bed.lab.set_link("s2", "s3", up=True)
        report = json.load(process.stdout)
    assert (process.returncode, report["complete"]) == (130, False)
    whole, cut = report["requests"]
    assert whole["loss"] < 0.05 < cut["loss"] < 1
    in_force = [view for view in bed.client.requests() if view["state"] in ("active", "degraded")]
    assert [view["id"] for view in in_force] == ["cut"]
