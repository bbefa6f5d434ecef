"""Failures and repairs during a simulation, against connectivity and against probability."""

import json
import subprocess
import sys
from itertools import pairwise

import networkx as nx
import pytest

import sluice
from netmodel.conditions import Conditions
from sluice import Settings, SluiceError, Workload
from sluice.simulator.outages import random_outages
from sluice.trials.summary import estimate
from tests.oracles.networks import network_of

SHORTEST = Settings(policy="shortest")
LINKS = ("a", "b", 100), ("b", "c", 100), ("a", "c", 100)
TRIANGLE = network_of(*LINKS, servers=[{"name": "m", "switch": "b"}])


def ask(name, mbps=1, **terms):
    return {"id": name, "source": "a", "destinations": ["c"], "mbps": mbps} | terms


def availabilities(asks, *events, network=TRIANGLE, **conditions):
    run = sluice.simulate(network, asks, SHORTEST, events=events, **conditions)
    assert run.admitted == len(asks) or run.preempted
    return {decision["id"]: decision.get("availability") for decision in run.decisions()}


@pytest.mark.parametrize("hide_stays", [False, True])
def test_the_more_valuable_request_gets_the_detour_and_the_other_waits(hide_stays):
    asks = [ask("large", 60, slots=100), ask("small", 30, slots=100)]
    asks.append(ask("there", 30, slots=100, source="b"))
    cut = {"slot": 10, "link": ["c", "a"], "slots": 20}
    found = availabilities(asks, cut, hide_stays=hide_stays)
    assert found == {"large": 1, "small": 0.8, "there": 1}


def test_outages_overlap_and_each_kind_of_request_feels_its_own():
    asks = [
        ask("protected", protect=True, slots=100),
        ask("tree", destinations=["b", "c"], slots=100),
        ask("chain", chain=["nat"], slots=100),
        ask("other", chain=["firewall"], slots=100),
        ask("later", destinations=["b"], start_at=25, slots=20),
    ]
    events = [
        {"slot": 10, "link": ["a", "b"], "slots": 15},
        {"slot": 20, "switch": "b"},
        {"slot": 30, "switch": "b", "state": "up"},
        {"slot": 50, "server": "m", "slots": 5},
        {"slot": 70, "server": "m", "function": "nat", "slots": 2},
    ]
    expected = {"protected": 1, "tree": 0.9, "chain": 0.83, "other": 0.85, "later": 0.75}
    assert availabilities(asks, *events) == expected


def test_a_repair_may_pre_empt_and_a_transfer_goes_on_afterwards():
    asks = [ask("vital", 90, priority=1, slots=100), ask("minor", 90, destinations=["b"], slots=99)]
    found = availabilities(asks, {"slot": 10, "link": ["a", "c"], "slots": 33})
    assert found == {"vital": 1, "minor": pytest.approx(2 / 3)}
    transfer = {"source": "a", "destinations": ["c"], "megabytes": 400, "deadline": 100}
    run = sluice.simulate(TRIANGLE, [transfer], events=[{"slot": 5, "switch": "c", "slots": 20}])
    assert not run.late() and run.availability() < 1


@pytest.mark.parametrize("seed", range(2))
def test_with_room_to_spare_a_request_is_served_whenever_its_ends_are_connected(seed):
    network = sluice.load_network(f"waxman:10,degree=2.5,seed={seed}")
    workload = Workload(count=60, max_mbps=2, per_slot=1, mean_slots=20, multicast=0.3, seed=seed)
    conditions = {"mtbf": 60, "mttr": 6, "failing": "links,switches", "failure_seed": seed}
    run = sluice.simulate(network, sluice.generate(network, workload), SHORTEST, **conditions)
    outages = random_outages(network, Conditions(**conditions), (), run.span.end)

    def connected(demand, at):
        graph = nx.Graph([(link.a, link.b) for link in network.links])
        down = [part for start, end, part in outages if start <= at < end]
        graph.remove_edges_from(part[1:] for part in down if part[0] == "link")
        graph.remove_nodes_from(part[1] for part in down if part[0] == "switch")
        ends = {host.switch for host in demand.hosts}
        return any(ends <= island for island in nx.connected_components(graph))

    for demand in run.carried():
        times = {t for outage in outages for t in outage[:2] if demand.slot < t < demand.leaves_at}
        spans = pairwise(sorted({demand.slot, demand.leaves_at, *times}))
        served = sum(end - start for start, end in spans if connected(demand, start))
        assert run.availability_of(demand) == pytest.approx(served / demand.slots), demand.id
    assert run.availability() < 0.98 and run.admitted > 20


@pytest.mark.parametrize(
    ("servers", "function", "reliability", "exactly"),
    [(2, 0, 0.96, True), (1, 0.1, 0.72, True), (3, 0, 0.96, False)],
)
def test_a_request_gets_the_reliability_that_it_states(servers, function, reliability, exactly):
    """It gets more wherever the controller can replace a replica before the next one fails."""
    network = network_of(
        *LINKS,
        servers=[
            {"name": f"m{s}", "switch": s, "failure_probability": 0.2} for s in "abc"[:servers]
        ],
        functions=[{"name": "f", "kind": "nat", "failure_probability": function}],
    )
    asks = [ask("r", chain=["f"], reliability=reliability)]
    runs = (
        sluice.simulate(network, asks, mttr=1, until=150, failure_seed=seed) for seed in range(12)
    )
    mean, ci95 = estimate([run.availability() for run in runs if run.admitted])
    assert reliability - 2 * ci95 <= mean < 1 and ci95 < 0.05
    assert (mean <= reliability + 2 * ci95) == exactly


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("5,a x,,", "line 3: link: unknown switch 'x'"),
        ("5,,q,", "line 3: switch: unknown switch 'q'"),
        ("5,a b,,up", "line 3: state: it comes up, but no earlier event"),
        ("5,a b,a,", "line 3: must name one link, one switch or one server"),
        ("-1,a b,,", "line 3: slot: must be"),
    ],
)
def test_a_bad_event_is_named_by_its_line(tmp_path, row, fault):
    (path := tmp_path / "events.csv").write_text(f"slot,link,switch,state\n1,a c,,down\n{row}\n")
    with pytest.raises(SluiceError, match=f"events.csv: {fault}"):
        sluice.simulate(TRIANGLE, [ask("r")], events=path)


@pytest.mark.parametrize(
    ("conditions", "fault"),
    [
        ({"mtbf": 5}, "mttr: is required"),
        ({"mttr": 5, "until": 9}, "mttr: nothing would fail"),
        ({"mtbf": 5, "mttr": 1}, "until: is required"),
        ({"mtbf": 5, "mttr": 1, "until": 10**9}, "mtbf: .* the limit is 1,000,000"),
        ({"warmup": 5}, "warmup: no request arrives after it"),
        ({"warm_up": 5}, "warm_up: unknown field"),
    ],
)
def test_conditions_that_measure_nothing_are_refused(conditions, fault):
    with pytest.raises(SluiceError, match=fault):
        sluice.simulate(TRIANGLE, [ask("r")], **conditions)


def test_the_command_reads_events_and_writes_each_availability(tmp_path):
    requests, events, out = (tmp_path / name for name in ("r.jsonl", "e.yaml", "out.jsonl"))
    terms = {"source": "h1", "destinations": ["h4"], "mbps": 8, "slots": 40}
    requests.write_text(json.dumps(terms))
    events.write_text("- {slot: 10, switch: s4}\n- {slot: 20, switch: s4, state: up}\n")
    flags = "--network", "mesh", "--requests", requests, "--events", events, "--out", out, "--json"
    printed = subprocess.check_output([sys.executable, "-m", "sluice", "simulate", *flags])
    (run,) = json.loads(printed)["runs"].values()
    assert (run["availability"], run["interrupted"], run["mean_mbps"]) == (0.75, 1, 6)
    assert json.loads(out.read_text())["availability"] == 0.75
