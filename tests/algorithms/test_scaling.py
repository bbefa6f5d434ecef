import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from algorithms.engine import Engine, solve
from algorithms.scaling.launch_migrate import function_order
from algorithms.scaling.migration import carry_out
from algorithms.settings import Settings
from algorithms.toll import Bid, Toll
from netmodel.decision import Reason
from netmodel.network import Network
from netmodel.placement import Endpoint, Placement
from tests.oracles.feasibility import check_migration, check_plan
from tests.oracles.networks import demand_of, network_of, random_demand, random_network

MIGRATING = ["launch-migrate", "local-search"]
STAYING = ["multistage", "launch-only"]
POLICIES = STAYING + MIGRATING


def line(policy, servers, mbps=1000, tcam=None, **costs):
    """Switches a to e, 1 ms apart, with a server of the given MHz on some."""
    network = network_of(
        *((a, b, mbps, 1) for a, b in ("ab", "bc", "cd", "de")),
        tcam=tcam,
        servers=[{"name": f"m{at}", "switch": at, "mhz": mhz} for at, mhz in servers.items()],
        functions=[
            {"name": name, "mhz": 100, "max_mbps": 100, **costs}
            for name in ("nat", "ids", "firewall", "proxy")
        ],
    )
    return Engine(network, Settings(scaling_policy=policy))


def shared(engine, id, ends, *chain, mbps=10, ms=None):
    functions = tuple(engine.ledger.network.catalogue[name] for name in chain)
    bound = ms and ms * 1000
    return demand_of(ends[0], ends[1:], mbps, id, chain=functions, shared=True, max_delay_us=bound)


def start(engine, server, demand):
    """Admit a demand with its instances on one server."""
    engine.ledger.closed = frozenset(s.name for s in engine.ledger.network.servers) - {server}
    assert isinstance(engine.admit(demand), Placement)
    engine.ledger.closed = frozenset()


def moves(plan):
    return [(m.old.function, m.old.server, m.new.server) for m in plan.migrations]


@pytest.mark.parametrize("policy", POLICIES)
def test_an_instance_is_shared_up_to_its_rate(policy):
    engine = line(policy, {"c": 200})
    for n in range(5):
        outcome = engine.admit(shared(engine, f"r{n}", "ae", "nat", mbps=50))
    assert [len(users) for users in engine.ledger.instances.values()] == [2, 2]
    assert outcome.code == "compute"
    assert "no instance of nat has 50 Mbit/s to spare" in outcome.message
    assert "server mc has 0 of 200 MHz free" in outcome.message


@pytest.mark.parametrize("policy", POLICIES)
def test_a_chain_spreads_over_servers_and_keeps_off_dedicated_instances(policy):
    engine = line(policy, {"a": 100, "b": 100, "d": 100})
    start(engine, "ma", replace(shared(engine, "own", "ae", "nat"), shared=False))
    placement = engine.admit(shared(engine, "r", "ae", "nat", "ids", ms=4))
    assert [instance.server for instance in placement.route.instances] == ["mb", "md"]


@pytest.mark.parametrize("policy", ["launch-only", *MIGRATING])
@pytest.mark.parametrize("cost", [0, 0.001, 1e9])
def test_sharing_wins_whatever_the_unit_of_cost(policy, cost):
    engine = line(policy, {"a": 100, "e": 100}, setup_cost=cost, slot_cost=cost)
    start(engine, "ma", shared(engine, "old", "ae", "nat"))
    plan = engine.admit_together([shared(engine, "new", "de", "nat")])
    assert (moves(plan), len(engine.ledger.instances)) == ([], 1)


@pytest.mark.parametrize("policy", MIGRATING)
@pytest.mark.parametrize(("setup_cost", "migrations"), [(30, []), (50, [("nat", "ma", "me")])])
def test_the_cheaper_of_launching_and_migrating_is_chosen(policy, setup_cost, migrations):
    engine = line(policy, {"a": 100, "e": 100}, setup_cost=setup_cost)
    start(engine, "ma", shared(engine, "old", "ae", "nat"))  # 10 Mbit/s over 4 links costs 40
    plan = engine.admit_together([shared(engine, "new", "de", "nat", ms=1)])
    assert isinstance(plan.outcomes["new"], Placement)
    assert moves(plan) == migrations


@pytest.mark.parametrize(("dear", "moved"), [("x", ["ids"]), ("y", ["nat"]), ("xy", [])])
def test_nothing_moves_for_a_request_that_is_declined_in_the_last_round(monkeypatch, dear, moved):
    monkeypatch.setattr("algorithms.engine._MOST_RETRIES", 0)
    engine = line("local-search", {"a": 200, "e": 200}, setup_cost=50)
    for function in "nat", "ids":
        start(engine, "ma", shared(engine, f"old {function}", "ae", function))
    demands = [
        shared(engine, "x", "de", "nat", ms=1),
        shared(engine, "y", "de", "ids", ms=1),
        shared(engine, "hopeless", "ae", "proxy", ms=1),
    ]
    problem, slots = engine.problem(demands), range(len(engine.ledger.resources))
    assert len(solve(problem).migrations) == 2
    toll = Toll(np.ones(len(slots)), frozenset(slots), dict.fromkeys(dear, Bid(0, 1, "count")))
    plan = solve(problem._replace(toll=toll))
    assert [function for function, *_ in moves(plan)] == moved
    assert not any(carry_out(engine.ledger, migration) for migration in plan.migrations)
    for demand in demands[:2]:
        outcome = plan.outcomes[demand.id]
        assert outcome.code == "policy" if demand.id in dear else not engine.book(demand, outcome)


@pytest.mark.parametrize("policy", POLICIES)
def test_an_instance_moves_nearer_to_be_shared(policy):
    # The new request needs both functions, and only mb can take the ids, once the nat has left.
    engine = line(policy, {"b": 100, "d": 100})
    start(engine, "mb", shared(engine, "old", "ae", "nat", ms=4))
    plan = engine.admit_together([shared(engine, "new", "ea", "nat", "ids", ms=4)])
    assert isinstance(plan.outcomes["new"], Placement) == (policy in MIGRATING)
    assert moves(plan) == [("nat", "mb", "md")] * (policy in MIGRATING)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("chain", [["ids"], ["ids", "proxy"]])
def test_other_instances_move_away_to_free_a_server(policy, chain):
    engine = line(policy, {"a": 100 * len(chain), "e": 200})
    leaving = ["nat", "firewall"][: len(chain)]
    for name in leaving:
        start(engine, "ma", shared(engine, name, "ae", name, ms=4))
    plan = engine.admit_together([shared(engine, "new", "ab", *chain, ms=1)])
    if policy in MIGRATING:
        assert isinstance(plan.outcomes["new"], Placement)
        assert sorted(moves(plan)) == sorted((name, "ma", "me") for name in leaving)
    else:
        assert plan.outcomes["new"].code == "delay"
        assert "ma is nearer, and has 0 MHz free" in plan.outcomes["new"].message


@pytest.mark.parametrize("policy", MIGRATING)
@pytest.mark.parametrize(
    ("function", "ends", "ms", "closed"),
    [("proxy", "ae", 4, []), ("nat", "ab", 6, []), ("nat", "ae", 4, ["me"])],
    ids=["a proxy", "a running request's bound", "a closed server"],
)
def test_what_keeps_an_instance_in_place(policy, function, ends, ms, closed):
    engine = line(policy, {"a": 100, "e": 100})
    start(engine, "ma", shared(engine, "old", ends, function, ms=ms))
    engine.ledger.closed = frozenset(closed)
    plan = engine.admit_together([shared(engine, "new", "ab", "ids", ms=1)])
    assert isinstance(plan.outcomes["new"], Reason)
    assert not plan.migrations


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("network", "terms", "code", "words"),
    [
        ({"mbps": 5}, {}, "bandwidth", "link a"),
        ({"tcam": {"c": 1}}, {}, "tcam", "the table of c"),
        ({}, {"ms": 3}, "delay", "takes 4 ms"),
        ({}, {"mbps": 101}, "compute", "nat is limited to 100 Mbit/s"),
        ({"servers": {"c": 150}}, {}, "compute", "server mc has 150 of 150 MHz free"),
        ({"servers": {}}, {}, "compute", "none is open"),
    ],
)
def test_a_rejection_names_the_bottleneck(policy, network, terms, code, words):
    engine = line(policy, **{"servers": {"c": 200}, **network})
    reason = engine.admit(shared(engine, "r", "ae", "nat", "ids", **terms))
    assert reason.code == code
    assert words in reason.message


def test_functions_are_ordered_as_most_chains_have_them():
    engine = line("launch-migrate", {"c": 200})
    chains = [("ids", "nat"), *[("firewall", "nat", "ids")] * 2]
    demands = [shared(engine, f"r{n}", "ae", *chain) for n, chain in enumerate(chains)]
    assert function_order(engine.problem(demands)) == ["firewall", "nat", "ids"]


def crowded(rng, hop_cost=0):
    """A network in which MHz, links and tables all run short."""
    duplex = rng.choice(["full", "shared"])
    plain = random_network(rng, duplex=duplex, tcam=(25, 120), mbps=(40, 200), host_mbps=80)
    servers = [
        {"name": f"m{n}", "switch": rng.choice(plain.switches).name, "mhz": rng.randint(200, 600)}
        for n in range(4)
    ]
    functions = [
        {"name": "nat", "mhz": 100, "max_mbps": 40, "setup_cost": 60},
        {"name": "ids", "mhz": 250, "max_mbps": 30, "delay_ms": 1, "setup_cost": 90},
        {"name": "firewall", "mhz": 150, "traffic_ratio": 0.7},
        {"name": "proxy", "mhz": 120, "max_mbps": 25, "traffic_ratio": 1.3},
    ]
    parts = {"servers": servers, "functions": functions, "hop_cost": hop_cost}
    return Network.parse(dict(plain) | parts)


def arrivals(rng, network, slot, most):
    """Unicast, multicast, two-way and balanced demands, some with a function twice."""
    demands = []
    for n in range(rng.randint(1, most)):
        chain = tuple(rng.choices(network.functions, k=rng.randint(1, 3)))
        bound = rng.choice([None, *range(8000, 30_000, 3000)])
        demand = random_demand(
            rng, network, f"r{slot}.{n}", reverse=0.3, chain=chain, shared=True, max_delay_us=bound
        )
        if len(demand.targets) == 1 and rng.random() < 0.2:
            hosts = [Endpoint(h.name, h.switch) for h in network.hosts]
            hosts.remove(demand.source)
            demand = replace(demand, backends=tuple(rng.sample(hosts, 2)))
        demands.append(demand)
    return demands


def history(policy, seed, slots, most=4):
    """Each slot's engine and arrivals, for the caller to decide. Some requests leave in between."""
    rng = random.Random(seed)
    network = crowded(rng, hop_cost=20 * (seed % 2))
    engine = Engine(network, Settings(scaling_policy=policy))
    for slot in range(slots):
        for request_id in [r for r in engine.running if rng.random() < 0.25]:
            engine.release(request_id)
        engine.ledger.closed = frozenset(["m0"] if rng.random() < 0.2 else [])
        yield engine, arrivals(rng, network, slot, most)


@pytest.mark.parametrize("policy", POLICIES)
def test_over_many_slots_nothing_is_exceeded_dropped_or_late(policy):
    seen = Counter()
    for seed in range(6):
        for engine, demands in history(policy, seed, slots=25):
            network, running = engine.ledger.network, list(engine.running.values())
            held, before = dict(engine.ledger.placements), set(engine.ledger.instances)
            plan = engine.admit_together(demands)
            for migration in plan.migrations:
                assert network.catalogue[migration.old.function].movable
                held = check_migration(network, running, held, migration)
            check_plan(network, running + demands, held | plan.outcomes, one_server=False)
            admitted = {r: p for r, p in plan.outcomes.items() if isinstance(p, Placement)}
            assert engine.ledger.placements == held | admitted
            started = set(engine.ledger.instances) - before
            assert not engine.ledger.closed & {instance.server for instance in started}
            assert admitted or not plan.migrations
            seen.update(
                admitted=len(admitted),
                rejected=len(demands) - len(admitted),
                moved=len(moves(plan)),
            )
    assert min(seen["admitted"], seen["rejected"]) > 50
    assert seen["moved"] > 10 if policy in MIGRATING else not seen["moved"]


@pytest.mark.parametrize("policy", MIGRATING)
def test_a_lone_migration_is_always_needed(policy):
    checked = 0
    for seed in range(6):
        for engine, demands in history(policy, seed, slots=25, most=1):
            problem = engine.problem(demands)
            plan = engine.admit_together(demands)
            if len(plan.migrations) == 1:
                (migration,), (placement,) = plan.migrations, plan.outcomes.values()
                if migration.new not in placement.loads:
                    assert problem.ledger.copy().reserve("new", placement)
                assert carry_out(problem.ledger, migration) is None
                assert problem.ledger.reserve("new", placement) is None
                checked += 1
    assert checked > 3


def test_the_default_repeats_itself_and_never_admits_fewer_than_the_baselines():
    def servers(engine, demands, policy):
        plan = solve(engine.problem(demands)._replace(settings=Settings(scaling_policy=policy)))
        placed = {r: p for r, p in plan.outcomes.items() if isinstance(p, Placement)}
        return {r: ([i.server for i in p.route.instances], p.links) for r, p in placed.items()}

    gained = 0
    for seed in range(3):
        for engine, demands in history("multistage", seed, slots=5, most=10):
            ours = servers(engine, demands, "local-search")
            assert ours == servers(engine, demands, "local-search")
            gain = len(ours) - max(len(servers(engine, demands, policy)) for policy in STAYING)
            assert gain >= 0
            gained += gain
            engine.admit_together(demands)
    assert gained


@pytest.mark.parametrize("policy", POLICIES)
def test_instances_that_are_cut_off_or_on_a_lost_server_are_not_used(policy):
    engine = line(policy, {"a": 100, "b": 100, "e": 100})
    for server in "ma", "me":
        start(engine, server, shared(engine, server, "ae", "nat", mbps=60))
    network = engine.ledger.network
    left = {"links": network.links[:-1], "servers": network.servers[1:]}
    engine.ledger.update(
        Network.parse(left | {"switches": network.switches, "functions": network.functions})
    )
    demands = [shared(engine, "near", "ac", "nat"), shared(engine, "far", "ae", "nat")]
    plan = engine.admit_together(demands)
    assert [instance.server for instance in plan.outcomes["near"].route.instances] == ["mb"]
    assert plan.outcomes["far"].code == "unreachable"
