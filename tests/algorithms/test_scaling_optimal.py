"""The optimum for shared chains, against exhaustive search on the ledger itself."""

import random
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest

from algorithms.batch import Plan
from algorithms.engine import Engine
from algorithms.routing.router import Router
from algorithms.scaling import optimal as module
from algorithms.scaling.costs import account, numbers
from algorithms.scaling.local_search import local_search
from algorithms.scaling.migration import carry_out, plan_migration
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Link, Network, Server, Switch
from netmodel.placement import Endpoint, Placement


@pytest.fixture
def cold(monkeypatch):
    """Start from a plan that admits nothing, so that the program has to do the work."""

    def refuse(problem):
        return Plan({d.id: Reason("compute", "not tried") for d in problem.demands})

    monkeypatch.setattr(module, "local_search", refuse)


def line(names, servers, functions, mbps=1000, tcam=1000, ring=False, seconds=30, hop_cost=0):
    network = Network(
        switches=tuple(Switch(name=name, tcam=tcam) for name in names),
        links=tuple(Link(a=a, b=b, mbps=mbps) for a, b in pairwise(names + names[0] * ring)),
        servers=tuple(Server(name=f"at-{s}", switch=s, mhz=mhz) for s, mhz in servers.items()),
        functions=tuple(functions),
        hop_cost=hop_cost,
    )
    return Engine(network, Settings(scaling_policy="optimal", time_limit_s=seconds))


def demand(name, source, target, chain, mbps=1, ms=None, back=0):
    return Demand(
        name, Endpoint(source, source), (Endpoint(target, target),), mbps * 1000, back * 1000,
        ms and ms * 1000, chain=tuple(chain), shared=True,
    )  # fmt: skip


def place(ledger, request, instances):
    found = Router(ledger, np.zeros(len(ledger.residual))).route(request, tuple(instances))
    return not (isinstance(found, Reason) or ledger.reserve(request.id, found.placement))


def run_on(engine, request, *switches):
    servers = {server.switch: server for server in engine.ledger.network.servers}
    instances = [
        engine.ledger.new_instance(function, servers[switch], shared=True)
        for function, switch in zip(request.chain, switches, strict=True)
    ]
    if place(engine.ledger, request, instances):
        engine.running[request.id] = request


def decide(engine, demands):
    """Book a slot, which fails if the plan does not fit, and check every delay bound."""
    before, running = numbers(engine.ledger), set(engine.running)
    plan = engine.admit_together(demands)
    admitted = sum(isinstance(outcome, Placement) for outcome in plan.outcomes.values())
    assert running <= set(engine.ledger.placements)
    assert (engine.ledger.residual >= 0).all()
    for name, held in engine.ledger.placements.items():
        assert held.route.delay_us <= (engine.running[name].max_delay_us or np.inf)
    assert admitted <= plan.bound
    assert plan.proven == (admitted == plan.bound)
    return plan, admitted, account(engine.ledger, before, plan.migrations).total


def migrated(ledger, running, done=()):
    """Every ledger that some order of migrations leads to, each instance moving at most once."""
    yield ledger, done
    for instance, server in product(ledger.instances, ledger.open_servers()):
        moved = any(migration.new == instance for migration in done)
        movable = ledger.network.catalogue[instance.function].movable
        if movable and not moved and server.name != instance.server:
            step, trial = plan_migration(ledger, running, instance, server), ledger.copy()
            if not (isinstance(step, Reason) or carry_out(trial, step)):
                yield from migrated(trial, running, (*done, step))


def chains(ledger, functions, chosen=()):
    if not functions:
        yield chosen
        return
    first, *rest = functions
    free = (i for i in ledger.instances if i not in chosen and i.server not in ledger.closed)
    options = [i for i in free if i.function == first.name]
    options += [ledger.new_instance(first, s, shared=True) for s in ledger.open_servers()]
    for instance in options:
        yield from chains(ledger, rest, (*chosen, instance))


def filled(ledger, demands):
    if not demands:
        yield ledger
        return
    yield from filled(ledger, demands[1:])
    for instances in chains(ledger, demands[0].chain):
        if place(trial := ledger.copy(), demands[0], instances):
            yield from filled(trial, demands[1:])


def hops(ledger):
    return sum(len(held.route.arcs()) for held in ledger.placements.values())


def brute_force(engine, demands):
    before = numbers(engine.ledger)
    admitted, saving, spared = max(
        (len(end.placements) - len(engine.running), -account(end, before, done).total, -hops(end))
        for ledger, done in migrated(engine.ledger, engine.running)
        for end in filled(ledger, demands)
    )
    return admitted, -saving, -spared


def tiny(seed, **limits):
    rng, names = random.Random(seed), "abcde"
    functions = [
        Function(
            name=name, mhz=rng.choice([100, 200]), max_mbps=rng.choice([6, 10, None]),
            traffic_ratio=rng.choice([0.5, 1, 2]), setup_cost=rng.randint(2, 20),
            slot_cost=rng.randint(1, 3), delay_ms=rng.choice([0, 0, 1]),
        )
        for name in ("firewall", rng.choice(["nat", "nat", "proxy"]))
    ]  # fmt: skip
    servers = {s: rng.choice([200, 200, 300]) for s in rng.sample(names, 3)}
    engine = line(names, servers, functions, ring=rng.random() < 0.5, **limits)

    def request(name, length, bounds):
        chain, ms = rng.choices(functions, k=length), rng.choice(bounds)
        back = rng.choice([0, 0, 4])
        return demand(name, *rng.sample(names, 2), chain, rng.randint(1, 5), ms, back)

    for n, length in enumerate(rng.choice([[1, 1], [2]])):
        old = request(f"old{n}", length, [5, 7, None])
        run_on(engine, old, *rng.choices(list(servers), k=length))
    if rng.random() < 0.2:
        engine.ledger.closed = frozenset({f"at-{rng.choice(list(servers))}"})
    return engine, [request(f"new{n}", k, [2, 3, 4, None]) for n, k in enumerate([2, 1, 1])]


@pytest.mark.parametrize("seed", range(30))
def test_count_cost_and_hops_equal_brute_force(seed, cold):
    engine, demands = tiny(seed, hop_cost=[0, 0, 3][seed % 3])
    most, least, fewest = brute_force(engine, demands)
    _, admitted, cost = decide(engine, demands)
    assert (admitted, cost) == (most, pytest.approx(least))
    assert engine.ledger.network.hop_cost or hops(engine.ledger) == fewest


@pytest.mark.parametrize("seed", range(20))
def test_bound_holds_and_plan_fits_where_links_and_tables_run_out(seed):
    engine, demands = tiny(seed, mbps=7, tcam=6)
    most, *_ = brute_force(engine, demands)
    start = local_search(engine.problem(demands))
    plan, admitted, _ = decide(engine, demands)
    assert plan.bound >= most
    assert admitted >= sum(isinstance(o, Placement) for o in start.outcomes.values())


@pytest.mark.parametrize(
    ("name", "old_ms", "admitted"), [("nat", 5, 1), ("nat", 4, 0), ("proxy", 5, 0)]
)
def test_an_instance_moves_only_if_it_can_and_its_users_stay_in_time(name, old_ms, admitted, cold):
    function = Function(name=name, mhz=100, setup_cost=50)
    other = Function(name="ids", mhz=100)
    engine = line("abcd", {"a": 100, "d": 100}, [function, other])
    run_on(engine, demand("old", "a", "b", [function], mbps=2, ms=old_ms), "a")
    plan, count, _ = decide(engine, [demand("new", "a", "b", [other], ms=1)])
    assert (count, plan.proven) == (admitted, True)
    assert [(m.new.server, m.cost) for m in plan.migrations] == [("at-d", 6)] * admitted


def test_a_swap_with_no_room_for_its_overlap_is_not_planned(cold):
    nat, ids = Function(name="nat", mhz=100), Function(name="ids", mhz=100)
    engine = line("abcd", {"a": 150, "d": 150}, [nat, ids])
    run_on(engine, demand("one", "a", "d", [nat]), "a")
    run_on(engine, demand("two", "a", "d", [ids]), "d")
    plan, admitted, _ = decide(engine, [demand("new", "a", "b", [ids], ms=1)])
    assert (admitted, plan.migrations) == (0, ())


def test_migrations_are_ordered_so_that_each_makes_room_for_the_next(cold):
    nat, ids = Function(name="nat", mhz=100), Function(name="ids", mhz=100)
    firewall = Function(name="firewall", mhz=100)
    engine = line("abcde", {"a": 100, "c": 100, "e": 100}, [nat, ids, firewall])
    run_on(engine, demand("one", "a", "c", [nat], ms=2), "a")
    run_on(engine, demand("two", "c", "e", [ids], ms=2), "c")
    plan, admitted, _ = decide(engine, [demand("new", "a", "b", [firewall], ms=1)])
    assert admitted == 1
    assert [(m.old.server, m.new.server) for m in plan.migrations] == [
        ("at-c", "at-e"),
        ("at-a", "at-c"),
    ]


def test_without_time_the_start_is_returned_unproven():
    nat = Function(name="nat", mhz=100, max_mbps=1)
    engine = line("ab", {"a": 100}, [nat], seconds=1e-9)
    plan, admitted, _ = decide(engine, [demand(name, "a", "b", [nat]) for name in "xy"])
    assert (admitted, plan.bound, plan.proven) == (1, 2, False)


def test_a_multicast_chain_is_placed_for_its_furthest_receiver(cold):
    nat = Function(name="nat", mhz=100, max_mbps=1)
    engine = line("abcde", {"a": 100, "c": 100, "e": 100}, [nat])
    ends = (Endpoint("a", "a"), Endpoint("d", "d"))
    demands = [replace(demand(name, "b", "a", [nat], ms=3), targets=ends) for name in "xy"]
    plan, admitted, _ = decide(engine, demands)
    assert (admitted, plan.proven) == (1, True)
    assert [instance.server for instance in engine.ledger.instances] == ["at-c"]
