"""The simulator's figures in a steady state, against queueing theory and against the ledger."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

import sluice
from netmodel.conditions import Conditions
from netmodel.demand import Demand
from sluice import Settings, Workload
from sluice.simulator import Run
from sluice.trials.summary import estimate
from tests.oracles.networks import network_of

SHORTEST = Settings(policy="shortest")
#: Both directions draw on the same 12 Mbit/s, so it is one trunk.
TRUNK = network_of(("a", "b", 12), duplex="shared")
SEEDS, REQUESTS = 10, 2500


def ask(name, mbps=1, **terms):
    return {"id": name, "source": "a", "destinations": ["b"], "mbps": mbps} | terms


def erlang_b(circuits, erlangs):
    terms = [erlangs**n / math.factorial(n) for n in range(circuits + 1)]
    return terms[-1] / sum(terms)


def kaufman_roberts(capacity, erlangs_by_size):
    weights = [1.0]
    for n in range(1, capacity + 1):
        fits = [(size, erlangs) for size, erlangs in erlangs_by_size.items() if size <= n]
        weights.append(sum(size * erlangs * weights[n - size] for size, erlangs in fits) / n)
    return {size: sum(weights[-size:]) / sum(weights) for size in erlangs_by_size}


def on_the_trunk(**flags):
    for seed in range(SEEDS):
        demands = sluice.generate(TRUNK, Workload(count=REQUESTS, seed=seed, **flags))
        yield sluice.simulate(TRUNK, demands, SHORTEST, warmup=15)


def assert_within_interval(samples, expected):
    """Twice the 95% interval is about the 99.9% one. It must be narrow enough to mean something."""
    mean, ci95 = estimate(samples)
    assert abs(mean - expected) <= 2 * ci95 < 0.25 * expected


@pytest.mark.parametrize(
    "stays", [{"mean_slots": 2}, {"min_slots": 0.5, "max_slots": 3.5}], ids=["exponential", "even"]
)
def test_blocking_follows_erlang_b_whatever_the_stays_distribution(stays):
    runs, blocking = list(on_the_trunk(per_slot=5.5, max_mbps=1, **stays)), erlang_b(12, 11)
    assert_within_interval([1 - run.admitted / run.offered for run in runs], blocking)
    assert_within_interval([run.mean_mbps for run in runs], 11 * (1 - blocking))
    assert_within_interval([run.utilisation for run in runs], 11 * (1 - blocking) / 12)


def test_blocking_by_size_follows_kaufman_roberts():
    runs = list(on_the_trunk(per_slot=3, max_mbps=3, mean_slots=2))
    for size, blocking in kaufman_roberts(12, {1: 2, 2: 2, 3: 2}).items():
        classes = [c for run in runs for c in run.acceptance_by_size() if c.min_mbps == size]
        assert {c.max_mbps for c in classes} == {size}
        assert_within_interval([1 - c.admitted / c.offered for c in classes], blocking)


def test_the_warm_up_fills_the_network_and_counts_in_no_figure():
    asks = [ask("early", 8, slots=6), ask("blocked", 8, slot=4), ask("late", 2, slot=7)]
    run = sluice.simulate(TRUNK, asks, SHORTEST, warmup=4)
    assert (run.offered, run.admitted, run.carried_mbps) == (2, 1, 2)
    assert run.mean_mbps == (8 + 8 + 0 + 2) / 4 and len(list(run.decisions())) == 3
    assert sluice.simulate(TRUNK, asks, SHORTEST, warmup=4, until=12).mean_mbps == (16 + 10) / 8


@pytest.mark.parametrize("priority", [0, 1])
def test_a_request_has_left_at_the_fraction_of_a_slot_that_it_says(priority):
    asks = [ask("one", 12, slot=0.1, slots=0.2), ask("early", slot=0.299), ask("next", slot=0.3)]
    run = sluice.simulate(TRUNK, [a | {"priority": priority} for a in asks], SHORTEST)
    assert [demand.id for demand in run.carried()] == ["one", "next"]


@pytest.mark.parametrize("terms", [{}, {"priority": 1}, {"start_at": 0}])
def test_hidden_stays_reach_no_policy_and_still_end(terms):
    told = []

    class Curious(sluice.Policy):
        def router(self, ledger):
            told.extend(stay.window.end for stays in ledger.stays.values() for stay in stays)
            return sluice.Router(ledger, ledger.used * 0)

        def decline(self, router, demand, candidate):
            told.extend((demand.duration or math.inf, demand.window.end))

    asks = [ask(f"r{slot}", 6, slot=slot, slots=3) for slot in range(7)]
    asks[0] |= terms  # which takes the whole run to the controller's core
    run = sluice.simulate(TRUNK, asks, Settings(policy=Curious), hide_stays=True)
    assert set(told) == {math.inf}
    assert [demand.slot for demand in run.carried()] == [0, 1, 3, 4, 6]
    assert run.mean_mbps == pytest.approx(6 * (3 * 4 + 1) / 7)


def test_fairness_is_jains_index_over_pairs():
    network = network_of(("a", "b", 10), ("b", "c", 10))
    asks = [ask("one", 10), ask("two", 10), ask("far", 10, destinations=["c"])]
    run = sluice.simulate(network, [*asks, ask("near", source="c")], SHORTEST)
    assert run.fairness == pytest.approx((0.5 + 0 + 1) ** 2 / (3 * (0.25 + 0 + 1)))
    assert run.mean_hops == 1


def test_the_fluid_bound_is_that_of_a_linear_program_over_all_paths():
    network = sluice.load_network("waxman:7").model_copy(update={"duplex": "full"})
    demands = sluice.generate(network, Workload(load=4, count=4000, max_mbps=900, max_slots=20))
    run = sluice.simulate(network, demands, warmup=30)
    start, end = run.span.measured
    graph, offered = nx.DiGraph(), {}
    for link in network.links:
        graph.add_edges_from([(link.a, link.b), (link.b, link.a)], mbps=link.mbps)
    for d in demands:
        stay = max(0, min(d.slot + d.slots, end) - max(d.slot, start)) / (end - start)
        pair = d.source.switch, d.targets[0].switch
        offered[pair] = offered.get(pair, 0) + stay * d.kbps / 1000
    paths = [path for pair in offered for path in nx.all_simple_paths(graph, *pair)]
    rows = [[(p[0], p[-1]) == pair for p in paths] for pair in offered]
    rows += [[arc in nx.utils.pairwise(p) for p in paths] for arc in graph.edges]
    limits = [*offered.values(), *(mbps for *_, mbps in graph.edges(data="mbps"))]
    best = -linprog([-1] * len(paths), np.array(rows, float), limits).fun
    bound = sluice.fluid_bound(network, demands, start, end)
    assert run.mean_mbps < best <= bound * (1 + 1e-9) < 1.01 * best < sum(offered.values())


@pytest.mark.parametrize(
    ("flags", "conditions"),
    [
        ({"multicast": 0.3}, {}),
        ({"chain": 2, "sharing": "shared"}, {"hide_stays": True}),
        ({"chain": 1, "max_replicas": 2}, {}),
        ({"chain": 2}, {"mtbf": 40, "mttr": 3}),
    ],
)
def test_frames_have_what_the_ledger_had_in_each_slot(flags, conditions):
    network = sluice.load_network("waxman:10,servers=3")
    workload = Workload(count=150, per_slot=5, max_slots=12, max_mbps=900, **flags)
    demands = sluice.generate(network, workload)
    under_way, used = Run(network, demands, conditions=Conditions(**conditions)), {}
    for step in under_way.steps:
        if not isinstance(step, Demand):
            used[step] = under_way.ledger.used
    run, last = under_way.finish(), demands[-1].slot
    frames, slots = run.frames(), under_way.ledger.slots

    def booked(slot, *resource):
        return used[max(at for at in used if at <= slot)][slots[resource]]

    for row in frames.links[frames.links.slot <= last].itertuples():
        assert row.booked_mbps == booked(row.slot, "link", row.a, row.b) / 1000
    for row in frames["servers"][frames.servers.slot <= last].itertuples():
        assert row.booked_mhz == booked(row.slot, "server", row.server)
    assert frames.requests.admitted.sum() == run.admitted > 0
    if not conditions.get("mtbf"):
        assert frames.traffic.mbps.mean() == pytest.approx(run.mean_mbps)


def test_prices_over_time_rise_on_the_link_that_is_scarce():
    network = network_of(("a", "b", 100), ("b", "c", 10_000))
    asks = [ask(f"r{n}", 1 + n % 7, destinations=["c"], slot=n // 4, slots=20) for n in range(800)]
    prices = sluice.simulate(network, asks).frames().prices.set_index("resource")
    scarce = prices.loc["link a -> b"].set_index("slot").price
    assert scarce[0] == 0 < scarce[100:].min() and not prices.loc["link b -> c"].price.any()
    assert sluice.simulate(network, asks, SHORTEST).frames(every=50).prices.empty
    with pytest.raises(sluice.SluiceError, match="every: "):
        sluice.simulate(network, asks[:1]).frames(every=0)
