import random
from collections import Counter

import pytest

from algorithms.engine import Engine
from algorithms.ledger import Ledger
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.placement import Endpoint, Placement
from tests.oracles.networks import demand_of, network_of, random_demand, random_network

duplexes = pytest.mark.parametrize("duplex", ["full", "shared"])
H1, H2 = Endpoint("h1", "a"), Endpoint("h2", "b")


def recount(placements, duplex):
    """What the placements take, counted from their legs."""
    used = Counter()
    for leg in (leg for placement in placements for leg in placement.route.legs):
        used["table", leg.origin.switch] += 1
        used.update(("table", head) for _, head in leg.links)
        pairs = [(("link", a, b), ("link", b, a)) for a, b in leg.links]
        pairs += [(("uplink", leg.origin.name), ("downlink", leg.origin.name))]
        pairs += [(("downlink", t.name), ("uplink", t.name)) for t in leg.targets]
        for there, back in pairs:
            used[there] += leg.kbps
            used[back] += leg.kbps if duplex == "shared" else 0
    return used


@duplexes
@pytest.mark.parametrize("seed", range(5))
def test_stale_proposals_never_overbook_and_release_is_exact(duplex, seed):
    rng = random.Random(seed)
    network = random_network(rng, duplex=duplex, tcam=(8, 30), host_mbps=30)
    blind, ledger, held, refused = Engine(network), Ledger(network), {}, 0
    for _ in range(200):
        request_id = str(rng.randrange(50))
        placement = blind.preview(random_demand(rng, network, reverse=0.5))
        if isinstance(placement, Reason) or rng.random() < 0.2:
            ledger.release(request_id)
            held.pop(request_id, None)
        else:
            wanted = recount({**held, request_id: placement}.values(), duplex)
            fits = all(amount <= ledger.usage(*r)[1] for r, amount in wanted.items())
            assert (ledger.reserve(request_id, placement) is None) == fits
            held |= {request_id: placement} if fits else {}
            refused += not fits
        assert ledger.placements == held
        assert Counter({r: ledger.usage(*r)[0] for r in ledger.slots}) == recount(
            held.values(), duplex
        )
    assert refused
    for request_id in held:
        ledger.release(request_id)
    assert not ledger.used.any()


@duplexes
@pytest.mark.parametrize("policy", ["shortest", "exponential"])
def test_bookings_survive_links_going_and_coming(duplex, policy):
    engine = Engine(Network(duplex=duplex), Settings(policy=policy))
    ledger, detour = engine.ledger, [("a", "c", 10), ("c", "b", 10)]
    ledger.update(network_of(("a", "b", 10), duplex=duplex))
    engine.admit(demand_of("a", "b", 2, "old"))
    ledger.update(network_of(*detour, duplex=duplex))
    assert engine.admit(demand_of("a", "b", 1, "new")).links == [("a", "c"), ("c", "b")]
    ledger.update(network_of(("b", "a", 20), *detour, duplex=duplex))
    assert ledger.usage("link", "a", "b") == (2000, 20_000)
    ledger.update(Network(duplex=duplex))
    ledger.release("old")
    ledger.release("new")
    assert not ledger.used.any()


def test_a_table_that_shrinks_below_its_bookings_takes_no_more():
    engine = Engine(network_of(("a", "b", 10)))
    placements = [engine.admit(demand_of("a", "b", 1, name)) for name in "xyz"]
    engine.ledger.update(network_of(("a", "b", 10), tcam={"b": 2}))
    assert "b has 0 of 2 entries free" in engine.admit(demand_of("a", "b", 1)).message
    assert engine.ledger.reserve("x", placements[0]) is None
    engine.ledger.release("x")
    engine.ledger.release("y")
    assert isinstance(engine.admit(demand_of("a", "b", 1)), Placement)


def with_host_link(mbps, duplex="full"):
    hosts = [{"name": "h1", "switch": "a", "mbps": mbps}, {"name": "h2", "switch": "b"}]
    return network_of(("a", "b", 100), hosts=hosts, duplex=duplex)


def test_a_host_link_is_booked_in_each_direction():
    engine = Engine(with_host_link(10))
    assert isinstance(engine.admit(Demand("out", H1, (H2,), 8000)), Placement)
    assert isinstance(engine.admit(Demand("in", H2, (H1,), 9000)), Placement)
    assert "uplink of host h1 has 2 of 10" in engine.admit(Demand("r", H1, (H2,), 3000)).message
    assert "downlink of host h1 has 1 of 10" in engine.admit(Demand("r", H2, (H1,), 3000)).message


@duplexes
def test_a_host_link_that_gains_a_rate_counts_what_it_carries_already(duplex):
    engine = Engine(with_host_link(None, duplex))
    engine.admit(Demand("r", H1, (H2,), 8000))
    engine.ledger.update(with_host_link(10, duplex))
    assert engine.ledger.usage("uplink", "h1") == (8000, 10_000)
    engine.ledger.release("r")
    assert not engine.ledger.used.any()


def test_previews_and_copies_leave_the_ledger_alone():
    engine = Engine(network_of(("a", "b", 10)))
    twin = engine.ledger.copy()
    twin.reserve("r", engine.preview(demand_of("a", "b", 10)))
    twin.update(network_of(("a", "c", 10)))
    assert twin.usage("link", "a", "b") == (10_000, 10_000)
    assert not engine.ledger.used.any() and not engine.ledger.placements
    assert ("table", "c") not in engine.ledger.slots
