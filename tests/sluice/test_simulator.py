import json
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import sluice

PAIR = {
    "switches": [{"name": "s1"}, {"name": "s2"}],
    "links": [{"a": "s1", "b": "s2", "mbps": 10}],
    "hosts": [{"name": "h1", "switch": "s1"}, {"name": "h2", "switch": "s2"}],
}
MANUAL = Path(__file__).parents[2] / "docs" / "simulator.md"


def request(mbps, **more):
    return {"source": "s1", "destinations": ["s2"], "mbps": mbps, **more}


def states(requests):
    run = sluice.simulate(sluice.Network.parse(PAIR), requests, sluice.Settings(policy="shortest"))
    return [decision["state"] for decision in run.decisions()]


def command(folder, *args):
    return subprocess.run(
        [sys.executable, "-m", "sluice", "simulate", *args],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
    )


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(PAIR))
    return tmp_path


def test_a_request_frees_its_room_in_the_slot_after_its_last():
    requests = [request(10, slots=2), request(10, slot=1), request(10, slot=2), request(1, slot=9)]
    assert states(requests) == ["active", "rejected", "active", "rejected"]


def test_decisions_keep_input_order_but_are_made_in_order_of_arrival():
    assert states([request(10, slot=5), request(10, slot=1)]) == ["rejected", "active"]


def test_hosts_addresses_and_switches_are_all_endpoints():
    ends = [("h1", "h2"), ("10.0.0.1", "s2"), ("s1", "10.0.0.2")]
    assert states([request(1, source=a, destinations=[b]) for a, b in ends]) == ["active"] * 3


@pytest.mark.parametrize("policy", ["shortest", "exponential", "priced"])
def test_the_decisions_never_add_up_to_more_than_a_link_has(policy):
    network = sluice.load_network("geant")
    workload = sluice.Workload(count=1500, multicast=0.2, per_slot=20, max_slots=30)
    demands = sluice.generate(network, workload)
    run = sluice.simulate(network, demands, sluice.Settings(policy=policy))
    load = Counter()
    for demand, decision in zip(demands, run.decisions(), strict=True):
        for slot in range(demand.slot, demand.slot + demand.slots):
            earlier = (way for way in decision.get("earlier_routes", ()) if slot < way["until"])
            for tail, head in next(earlier, decision).get("links", []):
                load[frozenset((tail, head)), tail, slot] += demand.kbps
    capacity = {frozenset((link.a, link.b)): link.mbps * 1000 for link in network.links}
    assert 0 < run.admitted < len(demands) and bool(run.moves) == (policy == "priced")
    assert all(kbps <= capacity[link] for (link, _, _), kbps in load.items())
    assert sum(size.admitted for size in run.acceptance_by_size()) == run.admitted


def test_a_workload_follows_its_seed_skew_and_shift():
    network = sluice.load_network("geant")
    workload = sluice.Workload(count=400, skew=1, hot_pairs=2, shift=True, seed=3)
    demands = sluice.generate(network, workload)
    first, second = (
        {(d.source, d.targets) for d in half} for half in (demands[:200], demands[200:])
    )
    assert demands == sluice.generate(network, workload)
    assert len(first) == len(second) == 2
    assert first != second


def test_the_command_writes_decisions_and_compares_policies(folder):
    (folder / "r.csv").write_text("id,source,destinations,mbps\na,h1,h2,6\nb,h1,h2,6\n")
    flags = ["--out=d.jsonl", "--compare=exponential,tree=spt", "--bound", "--json"]
    summary = json.loads(command(folder, "--network=net.json", "--requests=r.csv", *flags).stdout)
    decisions = [json.loads(line) for line in (folder / "d.jsonl").read_text().splitlines()]
    assert [(d["id"], d["state"]) for d in decisions] == [("a", "active"), ("b", "rejected")]
    assert [run["carried_mbps"] for run in summary["runs"].values()] == [6, 6, 6]
    assert 6 <= summary["bound"] <= 12


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--requests=r.csv"], "r.csv: line 3: destinations[0]: unknown host or switch 'h9'"),
        (["--requests=r.csv", "--out=r.csv"], "one of the inputs"),
        (["--network=net.json,default_mbps=5", "--out=net.json"], "one of the inputs"),
        (["--requests=frame.json"], "frame.json: line 1: "),
        (["--policy=pricey"], "did you mean 'priced'"),
        (["--alpha=0.5"], "--alpha: must be greater than 1"),
    ],
)
@pytest.mark.slow
def test_bad_input_is_named(folder, flags, message):
    (folder / "r.csv").write_text("source,destinations,mbps\nh1,h2,6\nh1,h9,6\n")
    (folder / "frame.json").write_text('{"columns": ["a"], "data": [[1]]}')
    done = command(folder, "--network=net.json", *flags)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_the_manuals_examples_run(folder):
    text = MANUAL.read_text() + MANUAL.with_name("policies.md").read_text()
    api, policy, plans = re.findall(r"```python\n(.*?)```", text, re.S)
    exec(api, {})
    (folder / "cautious.py").write_text(policy)
    done = command(folder, "--network=geant", "--count=500", "--policy=cautious:Cautious")
    assert "rejected: policy" in done.stdout
    (folder / "first_fit.py").write_text(plans)
    flags = "--chain=3", "--chain-policy=first_fit:first_fit", "--param=most=2", "--compare=most=4"
    done = command(folder, "--network=geant", "--count=100", *flags, "--json")
    fewer, more = (run["admitted"] for run in json.loads(done.stdout)["runs"].values())
    assert 0 < fewer < more
