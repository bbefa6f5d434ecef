"""`simulate --failures`, against connectivity and against the controller on model switches."""

import json
import random
import subprocess
import sys

import networkx as nx
import pytest

import sluice
from algorithms.ledger import Ledger
from sluice.simulator import Run
from sluice.simulator.single_failures import at_its_busiest, single_failures
from tests.simulation.scene import TRIANGLE, Scene
from tests.simulation.world import network_of

RING = [(1, 2), (2, 3), (3, 4), (4, 5), (1, 5), (2, 4)]


def ask(name, mbps=1, **terms):
    return {"id": name, "source": "h1", "destinations": ["h3"], "mbps": mbps} | terms


def failures(network, requests, **settings):
    run = Run(network, requests, sluice.Settings(**{"policy": "shortest"} | settings))
    return {failure.part: failure for failure in single_failures(at_its_busiest(run))}


def fates(failure):
    rerouted = {demand.id: placement.links for demand, placement in failure.rerouted.items()}
    return rerouted | {demand.id: reason.code for demand, reason in failure.lost.items()}


@pytest.mark.parametrize("seed", range(3))
def test_with_room_to_spare_only_what_is_cut_off_is_lost(seed):
    network = sluice.load_network(f"waxman:14,degree=2.5,seed={seed}")
    demands = sluice.generate(network, sluice.Workload(count=40, max_mbps=2, multicast=0.3))
    run = sluice.simulate(network, demands, sluice.Settings(policy="shortest"))
    for part, failure in failures(network, demands).items():
        graph = nx.Graph([(link.a, link.b) for link in network.links])
        graph.remove_node(part) if isinstance(part, str) else graph.remove_edge(*part)
        islands = list(nx.connected_components(graph))
        hit = {d for d, placed in zip(demands, run.outcomes, strict=True) if part in placed.parts()}
        cut_off = {d for d in hit if not any({h.switch for h in d.hosts} <= i for i in islands)}
        assert (set(failure.lost), set(failure.rerouted)) == (cut_off, hit - cut_off), part
        assert all(graph.has_edge(*arc) for p in failure.rerouted.values() for arc in p.links)


@pytest.mark.parametrize("flags", [{}, {"chain": 2}, {"chain": 2, "sharing": "shared"}])
def test_what_is_left_after_each_failure_fits(flags):
    network = sluice.load_network("waxman:10,servers=3")
    demands = sluice.generate(network, sluice.Workload(count=60, max_mbps=1500, **flags))
    run = at_its_busiest(Run(network, demands))
    before, found = dict(run.ledger.placements), list(single_failures(run))
    assert run.ledger.placements == before
    assert any(f.rerouted for f in found) and any(len(f.lost) > len(f.stranded) for f in found)
    for failure in found:
        after, ledger = before | {d.id: p for d, p in failure.rerouted.items()}, Ledger(network)
        for request_id in after.keys() - {demand.id for demand in failure.lost}:
            assert failure.part not in after[request_id].parts()
            assert ledger.reserve(request_id, after[request_id]) is None


@pytest.mark.parametrize("seed", range(4))
def test_the_controller_does_the_same_when_the_cable_is_pulled(seed):
    rng, scene, requests = random.Random(seed), Scene(RING), []
    for number in range(25):
        a, b = rng.sample(range(1, 6), 2)
        terms = {"source": f"h{a}", "destinations": [f"h{b}"], "payment": rng.randint(1, 999)}
        request = ask(f"r{number}", rng.randint(10, 40), **terms)
        if scene.wait(scene.submit(request["id"], **request)).state == "active":
            requests.append(request)
    a, b = RING[seed]
    before = scene.paths()
    scene.cut((f"s{a}", b))
    changed = {name: now for name, now in scene.paths(10).items() if now != before[name]}
    predicted = failures(scene.network, requests, objective="revenue")[f"s{a}", f"s{b}"]
    assert changed and fates(predicted) == changed


def test_a_priority_takes_the_room_of_a_request_that_the_failure_spared():
    requests = [ask("high", 80, priority=3), ask("low", 80, destinations=["h2"])]
    assert fates(failures(network_of(TRIANGLE), requests)["s1", "s3"]) == {
        "high": [("s1", "s2"), ("s2", "s3")],
        "low": "preempted",
    }


def test_a_backup_and_a_replica_take_over_and_a_chain_starts_anew():
    network = network_of([*TRIANGLE, (1, 4), (3, 4)], servers=(2, 4))
    assert not failures(network, [ask("p", protect=True)])["s1", "s3"].lost
    for terms in ({}, {"replicas": 2}):
        found = failures(network, [ask("c", chain=["nat"], **terms)])
        moved = [p.route.instances[0] for s in ("s2", "s4") for p in found[s].rerouted.values()]
        assert len(moved) == 1 and not (found["s2"].lost or found["s4"].lost)


def test_the_busiest_slot_is_the_one_examined(tmp_path):
    (tmp_path / "net.json").write_text(network_of(TRIANGLE).model_dump_json(exclude_defaults=True))
    requests = [ask("a", 70, slots=9), ask("b", 60, slot=2, slots=2), ask("c", slot=20)]
    (tmp_path / "asks.json").write_text(json.dumps(requests))
    command = [
        sys.executable,
        "-m",
        "sluice",
        "simulate",
        "--network=net.json",
        "--policy=shortest",
    ]
    command += ["--requests=asks.json", "--failures=single"]
    answer = subprocess.run([*command, "--json"], cwd=tmp_path, capture_output=True, check=True)
    run = json.loads(answer.stdout)["runs"]["shortest"]
    assert (run["admitted"], run["failures_slot"], b"degraded" in answer.stderr) == (3, 2, False)
    assert {str(f.get("link") or f["switch"]): f["lost"] for f in run["failures"]} == {
        "['s1', 's2']": ["b"],
        "['s2', 's3']": ["b"],
        "['s1', 's3']": ["a"],
        "s1": ["a", "b"],
        "s2": ["b"],
        "s3": ["a", "b"],
    }
    table = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "with 2 requests booked in slot 2" in table and "link s1 - s3" in table


def test_replicas_without_traffic_are_refused():
    network = sluice.load_network("geant")
    with pytest.raises(sluice.SluiceError, match="endpoints"):
        failures(network, sluice.generate(network, sluice.Workload(count=2, max_replicas=2)))
