"""A user's policy cannot write to the books, and each fault of its own is named."""

import copy
import os
import random
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from algorithms.compiled import KERNELS
from algorithms.engine import POLICIES, Engine, warm_up
from algorithms.routing.exponential import Exponential
from algorithms.routing.policy import PolicyError, Shortest
from algorithms.routing.priced import Priced
from algorithms.routing.trees import nearest_tree
from algorithms.toll import Toll
from netmodel.decision import Reason
from netmodel.errors import InputError
from netmodel.placement import Endpoint, Leg, Placement, Route
from netmodel.sharing import Trie
from netmodel.window import Window
from sluice import Chooser, Ledger, Policy, Router, Settings
from tests.oracles.networks import demand_of, network_of, random_demand, random_network

NETWORK = network_of(
    *[("a", "b", 100), ("b", "c", 100), ("a", "d", 100, 5), ("d", "c", 100, 5)],
    servers=[{"name": "m", "switch": "b"}],
)
PLAIN = demand_of("a", "c", 10)
CHAIN = replace(PLAIN, chain=(NETWORK.catalogue["nat"],))
#: Links in both directions, tables and the server.
SLOTS = 8 + 4 + 1


@pytest.fixture
def engine_of(monkeypatch):
    """Makes an engine that has some bookings of each kind, and a policy with the methods given."""

    def make(base=Shortest, network=NETWORK, **methods):
        kind = type("Mine", (base,), {"__module__": __name__, **methods})
        monkeypatch.setitem(globals(), "Mine", kind)
        engine = Engine(network, Settings(policy=f"{__name__}:Mine"))
        if network is NETWORK:
            other = Engine(NETWORK)
            for demand in (
                replace(PLAIN, id="old", window=Window(end=9)),
                replace(PLAIN, id="trie", entries="shared"),
                replace(CHAIN, id="chain"),
            ):
                engine.book(demand, other.admit(demand))
            engine.ledger.number_after(10)
        return engine

    return make


def contents(ledger):
    """All that the books hold, in a form that compares by value."""
    parts = vars(ledger) | {f"graph.{name}": part for name, part in vars(ledger.graph).items()}
    parts |= {"tries": vars(ledger.tries), "catalogue": ledger.network.catalogue}
    parts["placements"] = {
        name: (held.routes, dict(held.footprint), ledger.takes(held))
        for name, held in ledger.placements.items()
    }
    for owner in "strict", "_buffers":
        parts |= {f"{owner}.{name}": part for name, part in vars(parts.pop(owner)).items()}
    for name in "graph", "numbers", "numbering", "_timeline", "_graphs":
        del parts[name]
    return copy.deepcopy(
        {name: p.tolist() if isinstance(p, np.ndarray) else p for name, p in parts.items()}
    )


def fails(engine, method, fault, demand=PLAIN):
    """Ask for what calls a method, and expect an error that leaves the books alone."""
    before = contents(engine.ledger)
    with pytest.raises(PolicyError) as caught:
        if method == "review":
            engine.objection(demand, None)
        else:
            engine.admit(CHAIN if method in ("toll", "learn_chain") else demand)
    assert re.match(rf"{__name__}:Mine\.{method}\(\).*{fault}", str(caught.value)), caught.value
    assert contents(engine.ledger) == before


def doing(method, deed):
    """A method that does something with its ledger, and then what `shortest` does."""

    def override(self, first, *rest):
        deed(first.ledger if method == "decline" else first)
        return getattr(Shortest, method)(self, first, *rest)

    return {method: override}


METHODS = "router", "decline", "decide", "review", "learn", "learn_chain", "toll"
WRITES = [
    "ledger.reserve('x', ledger.placements['old'])",
    "ledger.book(PLAIN, ledger.placements['old'])",
    "ledger.release('old')",
    "ledger.update(network_of(('a', 'b', 1)))",
    "ledger.number_after(0)",
    "ledger.timeline.put({})",
    "ledger._drop('old')",
    "ledger.closed = frozenset('b')",
    "del ledger.placements",
    "ledger.residual -= 1",
    "ledger.residual[0] = 0",
    "np.subtract.at(ledger.residual, [0], 1)",
    "r = ledger.residual; r.flags.writeable = True; r[0] = 0",
    "ledger.capacity[:] = 5",
    "ledger.is_table[0] = True",
    "ledger.placements.clear()",
    "ledger.reserved['x'] = ledger.placements['old']",
    "ledger.slots['link', 'a', 'b'] = 3",
    "ledger.resources.append(('table', 'z'))",
    "ledger.located.clear()",
    "ledger.stays.get('old', ()).clear()",
    "next(iter(ledger.instances.values()))['x'] = 1",
    "ledger.graph.heads[0] = 99",
    "np.add.at(ledger.graph.columns, (0, 0), 99)",
    "ledger.graph.arcs.reverse()",
    "ledger.graph.index['a'] = 2",
    "ledger.graph.offsets = None",
    "ledger.tries.count(ledger.placements['trie'].shared, -1)",
    "ledger.tries.entries.clear()",
    "ledger.tries.towards('c', Trie(False)).clear()",
    "ledger.room_for(PLAIN).release('old')",
    "ledger.room_for(replace(PLAIN, avoid=frozenset('d'))).residual[0] = 0",
    "ledger.idle().residual[0] = 0",
    "ledger.placements['old'].footprint['link', 'a', 'b'] = 0",
    "ledger.placements['old'].routes = ()",
    "ledger.packed(ledger.placements['old']).rows[1] = 0",
]


REFUSED = "raised (Attribute|Type|Value|FrozenInstance)Error"


def deed_of(statement):
    return lambda ledger: exec(statement, globals(), {"ledger": ledger})


@pytest.mark.parametrize("statement", WRITES)
def test_no_method_can_write_to_the_books(engine_of, statement):
    for method in METHODS:
        fails(engine_of(**doing(method, deed_of(statement))), method, REFUSED)


@pytest.mark.parametrize("statement", WRITES)
def test_a_ledger_that_was_kept_stays_read_only(engine_of, statement):
    kept = []
    write = deed_of(statement)
    methods = doing("router", kept.append) | doing("learn", lambda _: write(kept[0]))
    fails(engine_of(**methods), "learn", REFUSED)


@pytest.mark.parametrize("copier", [lambda ledger: ledger.copy(), copy.copy, copy.deepcopy])
def test_a_copy_is_the_policys_own(engine_of, copier):
    def scribble(ledger):
        twin = copier(ledger)
        assert twin.reserve("x", twin.placements["old"]) is None
        assert twin.usage("link", "a", "b")[0] == ledger.usage("link", "a", "b")[0] + 10_000
        twin.packed(twin.placements["old"]).rows[1] = 0
        twin.capacity[:] = twin.is_table[:] = twin.graph.heads[:] = 1
        twin.graph.index.clear()
        next(iter(twin.instances.values())).clear()
        twin.network.catalogue.clear()
        ledger.network.catalogue.clear()
        ledger.takes(ledger.placements["old"]).clear()
        ledger.quote(ledger.placements["old"]).clear()
        ledger.used[:] = ledger.room()[:] = 0

    engine = engine_of(**doing("decide", scribble))
    before = contents(engine.ledger)
    assert engine.preview(PLAIN).links == [("a", "b"), ("b", "c")]
    assert contents(engine.ledger) == before


@pytest.mark.parametrize("decides", [False, True])
def test_a_candidate_cannot_be_changed(engine_of, decides):
    def decline(self, router, demand, candidate):
        candidate.charge[0] = 0

    methods = doing("decide", lambda _: None) if decides else {}
    engine = engine_of(decline=decline, **methods)
    fails(engine, "decide" if decides else "decline", "item assignment.*in decline")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("error", [KeyError("x"), SystemExit(3), InputError.at("a", "b\nc")])
def test_an_exception_is_located_in_the_users_file(engine_of, method, error):
    def stumble(ledger):
        raise error

    line = stumble.__code__.co_firstlineno + 1
    fault = rf"raised {type(error).__name__}: .+ \(test_own_policy.py, line {line}, in stumble\)$"
    fails(engine_of(**doing(method, stumble)), method, fault)


def test_a_policy_that_cannot_start_is_named(engine_of):
    with pytest.raises(PolicyError, match=r"Mine.__init__\(\) raised ZeroDivisionError.*line \d+"):
        engine_of(__init__=lambda self, settings: 1 / 0)
    fails(engine_of(Policy), "router", "must define router")


def weights_with(value):
    return np.where(np.arange(SLOTS) == 2, value, 1.0)


BAD_WEIGHTS = [
    (weights_with(-1), "weight of link b -> c is -1"),
    (-np.ones(SLOTS), "is -1"),
    (weights_with(np.nan), "weight of link b -> c is nan"),
    (weights_with(np.inf), "is inf"),
    (weights_with(1e15), "too large, such as 1e.15 for link b -> c"),
    (np.full(SLOTS, 3e14), "too large"),
    (np.full(SLOTS, 1e308), "too large"),
    (np.ones(SLOTS - 1), r"shape \(13,\).* not \(12,\)"),
    (np.ones(SLOTS + 1), "shape"),
    (np.ones((SLOTS, 1)), "shape"),
    (1.0, "shape"),
    (np.ones(SLOTS, complex), "real numbers, not an array of complex"),
    (np.full(SLOTS, "1"), "real numbers"),
    ([[1], [1, 2]], "real numbers"),
    (None, "real numbers, not None"),
]


@pytest.mark.parametrize(("weights", "fault"), BAD_WEIGHTS)
def test_bad_weights_are_named(engine_of, weights, fault):
    engine = engine_of(router=lambda self, ledger: Router(ledger, weights))
    for demand in PLAIN, demand_of("a", "bc", 1), replace(PLAIN, protect=True):
        fails(engine, "router", fault, demand)
    with pytest.raises(PolicyError, match=fault):
        engine.router(PLAIN)


@pytest.mark.parametrize(("weights", "fault"), BAD_WEIGHTS)
@pytest.mark.parametrize("on", [lambda x: x, lambda x: x.copy(), lambda x: Ledger(x.network)])
def test_a_router_built_inside_decide_checks_its_weights(engine_of, weights, fault, on):
    def decide(self, ledger, demand):
        return self.router(on(ledger))._replace(weights=weights).place(demand)

    fails(engine_of(decide=decide), "decide", fault + r".*line \d+, in decide")


def test_weights_for_each_mbps_are_judged_at_the_rate_that_a_link_can_carry(engine_of):
    engine = engine_of(router=lambda self, books: Router(books, weights_with(2e13), per_mbps=True))
    fails(engine, "router", "too large")


@pytest.mark.parametrize(
    "weights",
    [
        weights_with(9).astype(np.int32),
        weights_with(9).astype(np.float32),
        weights_with(9) > 1,
        weights_with(9).tolist(),
        np.repeat(weights_with(9), 2)[::2],
        np.broadcast_to(weights_with(1e14), SLOTS),
    ],
)
def test_any_real_weights_work(engine_of, weights):
    engine = engine_of(router=lambda self, ledger: Router(ledger, weights))
    assert engine.admit(PLAIN).links == [("a", "d"), ("d", "c")]


ZEROS = np.zeros(SLOTS)


@pytest.mark.parametrize(
    ("method", "result", "fault"),
    [
        ("router", lambda ledger: None, "must give a Router, not None"),
        ("router", lambda ledger: Router(ledger.copy(), ZEROS), "ledger that it was given"),
        ("router", lambda ledger: Router(ledger, ZEROS, "spt"), "tree must be a method"),
        ("router", lambda ledger: Router(ledger, ZEROS, lambda *_: [99]), "gave arc 99"),
        ("router", lambda ledger: Router(ledger, ZEROS, lambda *_: None), "array of arc numbers"),
        ("decline", lambda router: 7, "in words or None, not 7"),
        ("decide", lambda ledger: None, "a Placement or a Reason, not None"),
        ("decide", lambda ledger: Reason("no", "way"), "a code such as 'policy'"),
        ("decide", lambda ledger: Reason("policy", "no", "a - b"), "bottleneck must be like"),
        ("review", lambda ledger: "no", "a Reason or None"),
        ("toll", lambda ledger: 5, "a Toll or None"),
        ("toll", lambda ledger: Toll(ZEROS[1:], frozenset(), {}), "prices must have the shape"),
    ],
)
def test_a_bad_result_is_named(engine_of, method, result, fault):
    engine = engine_of(**{method: lambda self, first, *rest: result(first)})
    fails(engine, method, fault, demand_of("a", "bc", 1))


def test_a_choosers_faults_are_named(engine_of):
    fails(engine_of(Chooser, choose=lambda *_: None), "decide", r"choose\(\) must give an action")
    fails(engine_of(Chooser, choose=lambda *_: 1 / 0), "decide", r"ZeroDivisionError.*line \d+")


A, C = Endpoint("a", "a"), Endpoint("c", "c")


def by_hand(*links, origin=A, target=C, kbps=10_000, **more):
    return Placement(
        [Route([Leg(origin, [target], [list(arc) for arc in links], kbps, **more)], 0)]
    )


@pytest.mark.parametrize(
    ("placement", "terms", "fault"),
    [
        (by_hand("bc", origin=Endpoint("b", "b")), {}, "must lead from"),
        (by_hand("ab", target=Endpoint("b", "b")), {}, "must lead from"),
        (by_hand("ab", "bc", kbps=1), {}, "must carry 10000 kbit/s, not 1"),
        (by_hand("ab", "bc", stage=1), {}, "stage must be 0"),
        (by_hand("ab", "dc"), {}, "do not join up"),
        (by_hand("ab"), {}, "do not reach c"),
        (by_hand("ab", "ba", "ad", "dc"), {}, "reach a twice"),
        (by_hand("ab", "ad", "bc"), {}, "end at d"),
        (by_hand("ac"), {}, "a -> c, which does not exist"),
        (by_hand("ab", "bc"), {"avoid": frozenset("b")}, "must stay off"),
        (by_hand("ab", "bc"), {"avoid": frozenset([("b", "c")])}, "must stay off"),
        (by_hand("ad", "dc"), {"max_delay_us": 9000}, "takes 10 ms, and the bound is 9 ms"),
        (by_hand("ab", "bc"), {"reverse_kbps": 5}, "a leg for each direction"),
        (by_hand("ab", "bc"), {"protect": True}, "has no backup"),
        (by_hand("ab", "bc", backup=("ab", "bc")), {"protect": True}, "shares a link"),
        (
            by_hand("ab", "bc", backup=("ad", "dc")),
            {"protect": True, "max_delay_us": 9000},
            "10 ms",
        ),
        (by_hand("ab", "bc", backup=("ad", "dc")), {}, "does not ask for"),
        (by_hand("ab", "bc", trie=Trie(False)), {}, "may not use"),
        (Placement(()), {}, "no route"),
        (Placement((None,)), {}, "tuple of Route"),
        (Placement(by_hand("ab", "bc").routes * 2), {}, "same version"),
    ],
)
def test_a_placement_must_serve_its_demand(engine_of, placement, terms, fault):
    fails(engine_of(decide=lambda *_: placement), "decide", fault, replace(PLAIN, **terms))


def test_a_placement_made_by_hand_is_booked_with_its_true_delay_and_out_of_reach(engine_of):
    mine = by_hand("ad", "dc")
    engine = engine_of(decide=lambda *_: mine)
    booked = engine.admit(PLAIN)
    mine.routes[0].legs[0].links.clear()
    assert (booked.links, booked.route.delay_us) == ([("a", "d"), ("d", "c")], 10_000)
    engine.ledger.closed = frozenset("d")
    mine = by_hand("ad", "dc")
    fails(engine, "decide", "must stay off", replace(PLAIN, id="next"))


class Shy(Router):
    def route(self, demand, instances=()):
        return Reason("policy", "not today")


def test_a_router_or_a_tree_method_of_the_users_own_is_used(engine_of):
    engine = engine_of(router=lambda self, ledger: Shy(ledger, ZEROS))
    assert engine.admit(PLAIN) == ("policy", "not today")

    def tree(graph, costs, root, terminals):
        arcs = nearest_tree(graph, costs, root, terminals).tolist()
        graph.heads[:] = 0
        return arcs

    engine = engine_of(router=lambda self, ledger: Router(ledger, ZEROS, tree))
    before = contents(engine.ledger)
    assert engine.preview(demand_of("a", "bc", 1)).links == [("a", "b"), ("b", "c")]
    assert contents(engine.ledger) == before


class First(Chooser):
    def choose(self, observation, mask):
        return 1


@pytest.mark.parametrize("base", [Shortest, Exponential, Priced, First])
@pytest.mark.parametrize("decides", [False, True])
def test_the_guard_changes_no_decision_and_compiles_nothing(engine_of, monkeypatch, base, decides):
    rng = random.Random(1)
    network = random_network(rng, 9, tcam=(30, 60), mbps=(40, 90), host_mbps=200)
    methods = {"decide": lambda *arguments: base.decide(*arguments)} if decides else {}
    guarded = engine_of(base, network, **methods)
    monkeypatch.setitem(POLICIES, "shortest", type("Bare", (base,), methods))
    bare = Engine(network, Settings(policy="shortest"))
    warm_up()
    compiled, outcomes = [len(kernel.signatures) for kernel in KERNELS], set()
    for n in range(400):
        terms = rng.choice([{}, {"max_delay_us": 12_000}, {"entries": "shared"}, {"priority": 1}])
        demand = random_demand(rng, network, f"r{n}", reverse=0.3, **terms)
        outcome = guarded.admit(demand)
        assert outcome == bare.admit(demand)
        outcomes.add(type(outcome))
        held = bare.ledger.booking(demand.id)
        assert guarded.objection(demand, held) == bare.objection(demand, held)
        for engine in guarded, bare:
            engine.release(f"r{n - 60}")
    assert outcomes == {Placement, Reason}
    assert [len(kernel.signatures) for kernel in KERNELS] == compiled
    protected = random_demand(rng, network, fanout=(1,), protect=True)
    assert guarded.preview(replace(protected, kbps=1)) == bare.preview(replace(protected, kbps=1))


def test_a_subclass_of_priced_is_still_stored_and_restored(engine_of):
    engine, twin = engine_of(Priced), engine_of(Priced)
    engine.admit(PLAIN)
    assert isinstance(engine.policy, Priced) and engine.policy.decisions == 1
    twin.policy.restore(engine.policy.state(), twin.ledger)
    assert twin.policy.state() == engine.policy.state()
    with pytest.raises(InputError):
        twin.policy.restore({}, twin.ledger)
    assert twin.policy_of("ann") is not twin.policy


def test_the_command_shows_a_fault_in_one_line(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from sluice import Policy, Router\n"
        "class Mine(Policy):\n"
        "    def router(self, ledger):\n"
        "        return Router(ledger, ledger.used)\n"
        "    def learn(self, ledger, demand, outcome):\n"
        "        ledger.reserve('extra', outcome)\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "sluice", "simulate", "--network=geant", "--policy=mine:Mine"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert re.fullmatch(
        r"sluice: mine:Mine.learn\(\) .*ledger.reserve .*\(mine.py, line 6, in learn\)",
        done.stderr.splitlines()[-1],
    )
