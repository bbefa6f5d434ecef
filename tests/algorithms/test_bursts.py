"""Bursts against each link's buffer, now and in the calendar; and the depth of meters."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from algorithms.availability import Openings
from algorithms.engine import Engine
from algorithms.ledger import Ledger
from algorithms.settings import Settings
from netmodel.bursts import depth_kbit
from netmodel.decision import Reason
from netmodel.network import Network
from netmodel.window import Window
from tests.oracles.networks import demand_of, network_of, random_demand, random_network

SHORTEST = Settings(policy="shortest")


def line(**link):
    links = [{"a": "a", "b": "b", "mbps": 10, **link}]
    return Network.parse({"switches": [{"name": "a"}, {"name": "b"}], "links": links})


def test_a_burst_that_would_overflow_a_buffer_is_rejected_with_the_one_that_fits():
    engine = Engine(line(), SHORTEST)
    engine.admit(demand_of("a", "b", 5, "steady"))
    bursty = demand_of("a", "b", 4, burst_ms=10_000)
    assert engine.admit(bursty) == (
        "bandwidth",
        "the buffer of link a -> b has 1750 of 3000 kbit free, and the request needs 40000 for its"
        " burst",
    )
    assert Openings(engine.ledger, SHORTEST).longest_burst_ms(bursty) == 437.5
    assert not isinstance(engine.admit(replace(bursty, burst_ms=437.5)), Reason)
    assert "buffer" in engine.admit(demand_of("a", "b", 0.5, "late")).message
    assert "Mbit/s free" in engine.admit(demand_of("a", "b", 2, "large")).message
    engine.release("r")
    assert not isinstance(engine.admit(demand_of("a", "b", 5, "late")), Reason)


def test_a_shallow_buffer_binds_the_default_burst_too():
    engine = Engine(line(buffer_ms=50), SHORTEST)
    assert not isinstance(engine.admit(demand_of("a", "b", 2, "one")), Reason)
    assert "buffer" in engine.admit(demand_of("a", "b", 0.1, "two")).message


def test_a_burst_goes_round_a_full_buffer():
    engine = Engine(network_of(("a", "b", 10), ("a", "c", 10), ("c", "b", 10)), SHORTEST)
    routes = [engine.admit(demand_of("a", "b", 1, name, burst_ms=2000)) for name in "xyz"]
    assert [len(route.links) for route in routes[:2]] == [1, 2]
    assert routes[2].code == "bandwidth"


def test_the_earliest_start_is_when_a_buffer_has_room():
    engine = Engine(line(), SHORTEST)
    engine.admit(demand_of("a", "b", 1, "first", burst_ms=2500, window=Window(end=50)))
    engine.admit(demand_of("a", "b", 1, "second", burst_ms=2500, window=Window(55, 70)))
    wanted = demand_of("a", "b", 4)
    assert Openings(engine.ledger, SHORTEST).earliest_start(wanted, 0, 10) == 70
    assert Openings(engine.ledger, SHORTEST).earliest_start(wanted, 0, 5) == 50


def fits_by_brute_force(network, booked):
    speeds = {frozenset((k.a, k.b)): k.mbps * 1000 for k in network.links}
    for instant in {demand.window.start for demand, _ in booked}:
        kbps, bits = Counter(), Counter()
        for demand, placement in booked:
            for leg in (
                placement.route.legs if demand.window[0] <= instant < demand.window[1] else ()
            ):
                for arc in leg.arcs:
                    key = frozenset(arc) if network.duplex == "shared" else arc
                    kbps[key] += leg.kbps
                    bits[key] += leg.kbps * demand.burst_ms
        if any(max(kbps[k], bits[k] / 300) > speeds[frozenset(k)] for k in kbps):
            return False
    return True


@pytest.mark.parametrize("seed", range(8))
def test_just_what_fits_at_every_instant_is_admitted(seed):
    rng = random.Random(seed)
    network = random_network(rng, 5, rng.choice(["full", "shared"]), tcam=(900, 999))
    engine, booked, refused = Engine(network, SHORTEST), {}, 0
    idle = Engine(network, SHORTEST)
    for number in range(120):
        window = Window.of(0, rng.choice([None, rng.randint(1, 30)]), rng.choice([None, 5, 9, 20]))
        burst_ms = rng.choice([20, 250, 250, 900, 3000] if number > 8 else [250])
        demand = random_demand(rng, network, f"r{number}", reverse=0.3, window=window)
        demand = replace(demand, burst_ms=burst_ms, kbps=demand.kbps // 2)
        if not isinstance(direct := idle.preview(demand), Reason):
            trial = engine.ledger.copy()
            fits = fits_by_brute_force(network, [*booked.values(), (demand, direct)])
            assert (trial.book(demand, direct) is None) == fits
            refused += not fits
        outcome = engine.preview(demand)
        if not isinstance(outcome, Reason):
            assert engine.book(demand, outcome) is None
            booked[demand.id] = demand, outcome
            assert fits_by_brute_force(network, booked.values())
        elif (
            not isinstance(direct, Reason) and len(demand.targets) == 1 and not demand.reverse_kbps
        ):
            assert not fits, outcome
        if booked and rng.random() < 0.3:
            engine.release(booked.pop(rng.choice(sorted(booked)))[0].id)
    assert refused and booked


def test_a_buffer_that_is_overfull_already_lets_its_users_shrink():
    ledger, roomy = Ledger(line()), Engine(line(buffer_ms=10_000), SHORTEST)
    demands = [demand_of("a", "b", mbps, burst_ms=5000) for mbps in (4, 3, 5)]
    ledger.book(demands[0], roomy.preview(demands[0]), force=True)
    assert ledger.book(demands[1], roomy.preview(demands[1])) is None
    assert ledger.book(demands[2], roomy.preview(demands[2])).code == "bandwidth"


@pytest.mark.parametrize("strict", [False, True])
def test_a_meter_holds_a_frame_and_whole_milliseconds_of_its_rate(strict):
    rng = random.Random(0)
    for _ in range(2000):
        kbps, burst_ms = round(10 ** rng.uniform(0, 8)), 10 ** rng.uniform(-3, 4)
        mtu = rng.choice([1500, 9216, 65_535])
        kbit = depth_kbit(kbps, burst_ms, mtu, strict)
        # The kernel refills for at most as many whole milliseconds as the bucket holds.
        refill_bits = kbit * 1000 // kbps * kbps
        wanted_bits = max(8 * (mtu + 18), kbps * burst_ms - 1000)
        assert kbit * 1000 >= wanted_bits and refill_bits >= max(2 * kbps, 0.97 * wanted_bits)
        assert kbit * 1000 <= wanted_bits + 2 * kbps + 3000
