"""What `priced` must not learn from: junk, outliers, and questions that decide nothing."""

import json
import math
import random
from dataclasses import replace

import pytest

from algorithms.engine import Engine
from algorithms.routing.experience import OUTLYING, Typical
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.functions import Function
from netmodel.generators import waxman, with_functions, with_random_capacities, with_servers
from netmodel.placement import Endpoint
from netmodel.window import Window
from netmodel.workloads import Workload, generate
from tests.oracles.networks import demand_of, network_of

FUNCTIONS = [Function(name=f"f{mhz}", mhz=mhz, max_mbps=150) for mhz in (100, 150)]
NETWORK = with_functions(
    with_servers(
        with_random_capacities(waxman(12, 3, 7), 7, (40, 120), (500, 2000)), 3, 1, (500, 700)
    ),
    FUNCTIONS,
)
DEMANDS = [
    replace(demand, slots=None, duration_s=10.0 * demand.slots)
    for demand in generate(NETWORK, Workload(count=1200, max_slots=40))
]
WIDEST_KBPS = 1000 * max(link.mbps for link in NETWORK.links)


def gist(outcome):
    """An outcome without the numbers of its instances, of which a dry run uses some up."""
    if isinstance(outcome, Reason):
        return outcome
    return outcome.links, [instance.server for instance in outcome.route.instances]


def play(engine, demands, meddle=lambda engine, n: None):
    outcomes = []
    for demand in demands:
        meddle(engine, n := int(demand.id[1:]) - 1)
        outcomes.append(gist(engine.admit(demand)))
        engine.release(f"r{n - 400}")
    return outcomes


def declines(outcomes):
    return sum(isinstance(outcome, Reason) and outcome.code == "policy" for outcome in outcomes)


#: Terms that are junk at any time, and those that are only beside what has been seen.
JUNK = [
    {"kbps": 10**11, "duration_s": 1e-300},
    {"kbps": 10**11},
    {"kbps": int(WIDEST_KBPS), "targets": tuple(Endpoint(f"s{n}", f"s{n}") for n in range(1, 13))},
    {"reverse_kbps": 10**11},
    {"max_delay_us": 1},
    {"targets": (Endpoint("far", "far"),)},
    {"duration_s": 1e-300},
    {"chain": (Function(name="huge", mhz=10**6),)},
    {"chain": (FUNCTIONS[0],), "kbps": 200_000},
    {"chain": (FUNCTIONS[0],), "max_delay_us": 1},
]
OUTLIERS = [{"duration_s": 1e9}, {"duration_s": 0.001}, {"payment": 1e12}, {"payment": 1e-9}]


@pytest.mark.parametrize(
    ("terms", "moments"),
    [(terms, (0, 700)) for terms in [*JUNK, {"payment": 1e-300}]]
    + [(terms, (300, 700)) for terms in OUTLIERS],
)
def test_junk_leaves_later_decisions_as_they_would_have_been(terms, moments):
    def meddle(engine, n):
        for demand in DEMANDS[: 20 if "chain" in terms else 200] if n in moments else ():
            engine.admit(replace(demand, id="junk", **terms))
            engine.release("junk")

    settings = Settings(objective="revenue")
    clean, soiled = Engine(NETWORK, settings), Engine(NETWORK, settings)
    outcomes = play(clean, DEMANDS)
    assert declines(outcomes) and play(soiled, DEMANDS, meddle) == outcomes
    assert soiled.policy.state() == clean.policy.state()


@pytest.mark.parametrize("code", ["quota", "conflict", "switch"])
def test_a_rejection_that_has_nothing_to_do_with_room_teaches_nothing(code):
    engine = Engine(NETWORK)
    engine.learn(DEMANDS[0], Reason(code, ""))
    assert engine.policy.state() == Engine(NETWORK).policy.state()


def test_a_large_request_that_an_idle_network_would_take_does_teach():
    engine = Engine(network_of(("a", "b", 100), ("b", "c", 1)))
    codes = [type(engine.admit(demand_of("a", "b", 80, name))) for name in "xy"]
    assert codes[1] is Reason and engine.policy.state()["history"]["overflowed"]


def test_junk_counts_towards_a_horizon_and_teaches_nothing_else():
    engine = Engine(NETWORK, Settings(horizon=100))
    play(engine, [replace(demand, **JUNK[0]) for demand in DEMANDS[:150]])
    history = engine.policy.state()["history"]
    assert (history["decisions"], history["stay"]["count"], history["largest_kbps"]) == (100, 0, 0)


def test_one_value_moves_a_mean_by_a_bounded_step():
    for value in 1e-300, 1e300:
        typical = Typical(0.0, 99)
        typical.add(value)
        assert abs(typical.log) == pytest.approx(math.log(OUTLYING) / 100)


def test_outliers_that_persist_are_learned_after_all():
    engine = Engine(NETWORK)
    play(engine, [replace(DEMANDS[0], duration_s=1e9), *DEMANDS[1:]])
    assert 100 < math.exp(engine.policy.state()["history"]["stay"]["log"]) < 250


@pytest.mark.parametrize("stay_log", [-273.0, -4.0])
def test_a_poisoned_state_of_the_first_format_is_harmless(stay_log):
    """The first is as 200 junk requests left it, and the second as it was thousands later."""
    clean, restarted = Engine(NETWORK), Engine(NETWORK)
    play(clean, DEMANDS[:600])
    for name, placement in clean.ledger.placements.items():
        restarted.ledger.reserve(name, placement)
    state = json.loads(json.dumps(clean.policy.state()))
    del state["format"]
    state["history"]["stay"]["log"], state["history"]["largest_kbps"] = stay_log, 1e11
    restarted.policy.restore(state, restarted.ledger)
    ours, theirs = (play(engine, DEMANDS[600:]) for engine in (restarted, clean))
    assert sum(not isinstance(outcome, Reason) for outcome in ours) > 0.95 * sum(
        not isinstance(outcome, Reason) for outcome in theirs
    )
    history = restarted.policy.state()["history"]
    assert history["largest_kbps"] <= 50_000 and 100 < math.exp(history["stay"]["log"]) < 250


@pytest.mark.parametrize("horizon", [None, 300])
def test_questions_change_no_decision_and_no_state(horizon):
    rng = random.Random(0)
    demands = [
        replace(demand, chain=(rng.choice(FUNCTIONS),), shared=rng.random() < 0.8)
        if rng.random() < 0.4
        else demand
        for demand in DEMANDS[:500]
    ]
    faster = [link.model_copy(update={"mbps": link.mbps + 1}) for link in NETWORK.links]
    rediscovered = NETWORK.model_copy(update={"links": tuple(faster)})

    def ask(engine):
        before, probe = engine.policy.state(), replace(rng.choice(demands), id="probe")
        engine.preview(probe)
        engine.router(replace(probe, window=Window(5, 9)))
        engine.objection(probe, None)
        for name in list(engine.ledger.placements)[-1:]:
            engine.objection(demands[int(name[1:]) - 1], engine.ledger.placements[name])
        assert engine.policy.state() == before

    def run(ask):
        engine, outcomes = Engine(NETWORK, Settings(objective="revenue", horizon=horizon)), []

        def learn_late(demand, outcome):
            ask(engine)  # the controller serves others between a decision and its lesson
            Engine.learn(engine, demand, outcome)

        engine.learn = learn_late
        for n, demand in enumerate(demands):
            if n == 250:
                engine.ledger.update(rediscovered)
            ask(engine)
            engine.release(f"r{n - 200}")
            outcomes.append(gist(engine.admit(demand)))
        return outcomes, engine.policy.state()

    outcomes, state = run(lambda engine: None)
    assert declines(o for o, demand in zip(outcomes, demands, strict=True) if demand.chain)
    assert run(ask) == (outcomes, state)
