"""Reservations, priorities and `avoid`, in the simulator."""

import random

import pytest

from algorithms.engine import Engine
from netmodel.errors import InputError
from ryu_apps.paper.controller import PaperController
from sluice import Network, Settings, load_requests, simulate, upper_bound
from sluice.simulator import to_demands
from tests.oracles.calendar import Calendar
from tests.oracles.networks import network_of, random_network

LINK = network_of(("a", "b", 10))
TRIANGLE = network_of(("a", "b", 10), ("a", "c", 10), ("c", "b", 10))


def asked(name, mbps, **terms):
    return {"id": name, "source": "a", "destinations": ["b"], "mbps": mbps, **terms}


def states(network, *requests, **settings):
    run = simulate(network, requests, Settings(**settings))
    return {d["id"]: d.get("reason", {}).get("code", d["state"]) for d in run.decisions()}


def test_reservations_share_a_link_in_turn():
    assert states(
        LINK,
        asked("first", 10, start_at=10, slots=5),
        asked("second", 10, start_at=15, duration_s=5),
        asked("across", 1, start_at=14, slots=2),
        asked("endless", 1),
        asked("before", 10, duration_s=10),
        asked("after", 10, slot=20),
    ) == {
        "first": "scheduled",
        "second": "scheduled",
        "across": "bandwidth",
        "endless": "bandwidth",
        "before": "active",
        "after": "active",
    }


@pytest.mark.parametrize(
    ("rates", "need", "ousted"),
    [
        ([5, 1, 1, 1, 1, 1], 5, {0}),
        ([8, 1, 1], 1, {2}),
        ([4, 3, 1, 1, 1], 3, {1}),
        ([3, 3, 3], 6, {1, 2}),
    ],
)
def test_few_and_cheap_requests_give_way(rates, need, ousted):
    low = [asked(str(i), mbps) for i, mbps in enumerate(rates)]
    found = states(LINK, *low, asked("high", need, priority=1))
    assert found.pop("high") == "active"
    assert {int(name) for name, state in found.items() if state == "preempted"} == ousted


def test_a_payment_and_a_priority_count_before_a_number():
    low = [asked("dear", 5, payment=1000), asked("x", 2.5), asked("y", 2.5)]
    found = states(LINK, *low, asked("high", 5, priority=1), objective="revenue")
    assert found == {"dear": "active", "x": "preempted", "y": "preempted", "high": "active"}
    low = [asked("middle", 5, priority=1), asked("x", 2.5), asked("y", 2.5)]
    assert states(LINK, *low, asked("high", 5, priority=2))["middle"] == "active"


def test_nothing_gives_way_to_an_equal_or_to_a_request_that_fails_anyway():
    low = [asked("low", 4), asked("equal", 6, priority=3)]
    found = states(LINK, *low, asked("high", 5, priority=3))
    assert found == {"low": "active", "equal": "active", "high": "bandwidth"}


def test_a_request_that_can_move_is_not_degraded():
    run = simulate(TRIANGLE, [asked("low", 8), asked("high", 8, priority=1, max_delay_ms=1)])
    low, high = run.decisions()
    assert (low["links"], high["links"]) == ([["a", "c"], ["c", "b"]], [["a", "b"]])
    assert not run.preempted


def test_a_chain_moves_to_another_server():
    servers = [{"name": f"m{n}", "switch": s, "mhz": 300} for n, s in enumerate("ac")]
    functions = [{"name": "f", "mhz": 300, "delay_ms": 0}]
    network = network_of(("a", "b", 99), ("a", "c", 99), servers=servers, functions=functions)
    requests = [
        asked("low", 1, chain=["f"]),
        asked("high", 1, chain=["f"], priority=1, max_delay_ms=1, slot=1),
    ]
    low, high = simulate(network, requests, Settings(chain_policy="min-hop")).decisions()
    assert (low["servers"], high["servers"]) == (["m1"], ["m0"])


@pytest.mark.parametrize("start", [{"slot": 3}, {"start_at": 3}])
def test_the_pre_empted_return_when_there_is_room(start):
    run = simulate(LINK, [asked("low", 8), asked("high", 8, priority=1, slots=2, **start)])
    assert (run.admitted, set(run.preempted)) == (2, {"low"})
    assert list(run.ledger.placements) == ["low"]
    assert run.peak.max() == 8000


def test_a_priority_is_not_declined():
    requests = [asked("first", 9), asked("low", 0.5), asked("high", 0.5, priority=1)]
    found = states(LINK, *requests, policy="exponential", sigma=0.1)
    assert found == {"first": "active", "low": "policy", "high": "active"}


def test_a_route_stays_off_what_it_avoids(tmp_path):
    (path := tmp_path / "r.csv").write_text(
        "source,destinations,mbps,avoid.links,avoid_switches,start_at\n"
        "a,b,1,b a,,\na,b,1,a b,c,1970-01-01T00:01:00Z\n"
    )
    detour, cut_off = simulate(TRIANGLE, load_requests(TRIANGLE, path)).decisions()
    assert detour["links"] == [["a", "c"], ["c", "b"]]
    assert cut_off["reason"]["message"].endswith("it must stay off c, link a - b")


@pytest.mark.parametrize(
    ("terms", "error"),
    [
        ({"avoid": {"switches": ["z"]}}, r"avoid.switches\[0\]: unknown switch"),
        ({"avoid": {"switches": ["b"]}}, r"avoid.switches\[0\]: the request needs it"),
        ({"avoid": {"links": [["a", "a"]]}}, r"avoid.links\[0\]: no link joins"),
        ({"avoid": {"links": [["a"]]}}, r"avoid.links\[0\]: must have at least 2"),
        ({"priority": 8}, "priority: must be less than or equal to 7"),
        ({"start_at": "2030-01-01T09:00:00"}, "start_at: .* with its zone"),
        ({"start_at": 1.9e12}, "start_at: must be in seconds"),
        ({"start_at": 1, "slots": 2, "slot": 3}, "start_at: its window ends at 3"),
        ({"start_at": 9, "chain": ["nat"], "sharing": "shared"}, "start_at: a shared chain"),
        ({"start_at": 9, "chain": ["nat"], "replicas": 2}, "start_at: a replicated chain"),
    ],
)
def test_bad_terms_are_named(terms, error):
    with pytest.raises(InputError, match=error):
        simulate(TRIANGLE, [asked("r", 1, **terms)])


def test_the_bound_refuses_what_it_does_not_cover():
    for terms in {"start_at": 5}, {"priority": 1}:
        with pytest.raises(InputError, match="the bound does not cover"):
            upper_bound(LINK, to_demands(LINK, [asked("a", 1), asked("b", 1, **terms)]), Settings())


@pytest.mark.parametrize("seed", range(8))
def test_pre_emption_overbooks_nothing_and_takes_only_from_lower_priorities(seed):
    rng = random.Random(seed)
    network = random_network(rng, 6, tcam=(5, 20), mbps=(10, 25))
    requests = [
        {
            "source": source.name,
            "destinations": [target.name for target in targets],
            "mbps": rng.randint(2, 12),
            "slot": number // 3,
            "slots": rng.choice([None, *[rng.randint(1, 20)] * 9]),
            "start_at": rng.choice([None, number // 3 + rng.randint(1, 20)]),
            "priority": rng.choice([0, 0, 1, 4]),
        }
        for number in range(150)
        for source, *targets in [rng.sample(network.hosts, rng.choice([2, 2, 3]))]
    ]
    demands, engine = (
        to_demands(network, requests),
        Engine(network, Settings(entries=("own", "shared")[seed % 2])),
    )
    timetable, calendar = PaperController(engine, demands), Calendar(network)
    for demand in demands:
        list(timetable.advance(demand.slot))
        before = {was: timetable.outcomes[was.id] for was in timetable.booked()}
        timetable.decide([demand])
        booked = {now.id: now for now in timetable.booked()}
        for was, placement in before.items():
            now = booked.get(was.id)
            if now is None or now.window.end < was.window.end:
                assert was.priority < demand.priority and demand.id in booked
            elif demand.id not in booked:
                assert timetable.outcomes[was.id] == placement
        calendar.booked = {r: (d.window, engine.ledger.booking(r)) for r, d in booked.items()}
        assert not calendar.overbooked(demand.slot)
    assert timetable.preempted


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_replicas_without_traffic_preempt_without_a_warning():
    network = Network.parse(
        {
            "switches": [{"name": "a"}, {"name": "b"}],
            "links": [{"a": "a", "b": "b"}],
            "servers": [{"name": f"m{s}", "switch": s, "mhz": 100} for s in "ab"],
            "functions": [{"name": "f", "mhz": 100}],
        }
    )
    low = {"id": "low", "chain": ["f"], "replicas": 2}
    high = low | {"id": "high", "priority": 1, "slot": 1}
    assert states(network, low, high) == {"low": "preempted", "high": "active"}
