"""Users' policies for chains, joint batches and moves: the examples, and what is refused."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import partial

import pytest

import sluice
from algorithms.engine import Engine
from algorithms.routing.priced import Priced
from examples import policies
from netmodel.placement import Route
from sluice import Migration, Placement, Plan, Reason, Settings, SluiceError, Workload
from sluice.simulator import Run
from tests.oracles.feasibility import check_plan
from tests.oracles.networks import network_of

NETWORK = network_of(
    *[("a", "b", 100), ("b", "c", 100), ("a", "d", 100, 5), ("d", "c", 100, 5)],
    servers=[
        {"name": n, "switch": s, "mhz": 1000, "failure_probability": 0.1} for n, s in ("mb", "nd")
    ],
)
WAXMAN = sluice.load_network("waxman:14,servers=4")


def ask(name, mbps=10, **terms):
    return {"id": name, "source": "a", "destinations": ["c"], "mbps": mbps} | terms


def checked_at_each_step(workload, **settings):
    run = Run(WAXMAN, sluice.generate(WAXMAN, workload), Settings(**settings))
    for _ in run.steps:
        booked = run.timetable.booked()
        check_plan(WAXMAN, booked, {d.id: run.ledger.booking(d.id) for d in booked}, False, False)
    return run.finish()


def test_a_parameter_reaches_a_chain_policy():
    workload = Workload(count=120, chain=2, per_slot=10, max_slots=20)
    runs = [
        checked_at_each_step(workload, chain_policy=policies.roomiest, params={"spare": spare})
        for spare in (0, 0.5)
    ]
    assert runs[0].offered > runs[0].admitted > runs[1].admitted > 0
    assert all(share <= 0.5 for name, share in runs[1].busiest(999) if name.startswith("server"))


def test_a_scaling_policy_shares_and_migrates():
    workload = Workload(count=150, chain=3, sharing="shared", per_slot=4, max_slots=9, max_mbps=200)
    run = checked_at_each_step(workload, scaling_policy=policies.share_first, params={"crowded": 1})
    assert sum(len(period.costs.migrations) for period in run.costs) > 0
    assert sum(len(period.costs.launches) for period in run.costs) < run.admitted


def test_a_replica_policy_meets_each_target():
    asks = [ask(f"r{i}", chain=["nat"], reliability=r) for i, r in enumerate((0.9, 0.99, 0.999))]
    run = sluice.simulate(NETWORK, asks, Settings(replica_policy=policies.safest))
    assert [d.get("reliability", d["state"]) for d in run.decisions()] == [0.9, 0.99, "rejected"]


def test_a_joint_policy_has_the_last_word():
    asks = [ask("small", 40), ask("also", 70), ask("large", 90), ask("tiny", 5)]

    def no_tiny(problem):
        plan = policies.largest_first(problem)
        return Plan(plan.outcomes | {"tiny": Reason("policy", "too small")})

    run = sluice.simulate(NETWORK, asks, Settings(joint_policy=no_tiny), jointly=True)
    assert [demand.id for demand in run.carried()] == ["also", "large"]


def test_a_move_policy_makes_room_for_later_requests():
    asks = [ask("one", 45), ask("two", 45), ask("late", 54, slot=9, max_delay_ms=5)]
    asks.insert(0, ask("chain", 1, chain=["nat"]))
    still = Settings(policy="shortest")
    assert sluice.simulate(NETWORK, asks, still).rejections()
    moving = Settings(policy="shortest", move_policy=policies.off_busy_links, revert_s=2)
    run = sluice.simulate(NETWORK, asks, moving)
    assert run.moves and not run.rejections()


class Cheapest:
    def __init__(self, server="m"):
        self.server = server

    def __call__(self, problem):
        (server,) = (s for s in problem.ledger.open_servers() if s.name == self.server)
        return Plan({d.id: sluice.book_chain(problem, d, server) for d in problem.demands})


@pytest.mark.parametrize(
    "settings",
    [
        {"chain_policy": Cheapest("n")},
        {"chain_policy": Cheapest, "params": {"server": "n"}},
        {"chain_policy": f"{__name__}:Cheapest", "params": ["server=n"]},
        {"chain_policy": partial(lambda problem, at: Cheapest(at)(problem), at="n")},
    ],
)
def test_a_policy_is_a_name_a_class_or_an_object(settings):
    run = sluice.simulate(NETWORK, [ask("r", chain=["nat"])], Settings(**settings))
    assert next(run.decisions())["servers"] == ["n"]
    assert json.loads(run.settings.model_dump_json())["chain_policy"].startswith(f"{__name__}:")
    assert run.settings in {run.settings}


class Counting(sluice.Policy):
    def __init__(self, settings=None, most_mbps=100):
        super().__init__(settings)
        self.most_mbps, self.seen = most_mbps, 0

    def router(self, ledger):
        return sluice.Router(ledger, ledger.used * 0)

    def decline(self, router, demand, candidate):
        return "too large" if demand.kbps > 1000 * self.most_mbps else None

    def learn(self, ledger, demand, outcome):
        self.seen += 1


def test_a_routing_policy_takes_parameters_and_may_be_an_object():
    asks, mine = [ask("small", 1), ask("large", 9)], Counting(most_mbps=5)
    for settings in Settings(policy=mine), Settings(policy=Counting, params={"most_mbps": 5}):
        assert sluice.simulate(NETWORK, asks, settings).rejections() == {"policy": 1}
    assert mine.seen == 2


def test_a_subclass_of_priced_moves_requests_as_priced_does():
    demands = sluice.generate(WAXMAN, Workload(count=900, load=3, max_mbps=900, rate_tail=0.5))
    kinds = "priced", type("Mine", (Priced,), {})
    ours, theirs = (sluice.simulate(WAXMAN, demands, Settings(policy=p)) for p in kinds)
    assert ours.moves == theirs.moves > 0 and ours.outcomes == theirs.outcomes


def placed(problem, demand, server="m"):
    """A placement that fits by itself, and is not booked."""
    alone = problem._replace(ledger=problem.ledger.copy())
    (at,) = (s for s in problem.ledger.open_servers() if s.name == server)
    return sluice.book_chain(alone, demand, at)


def each(place):
    return lambda problem: Plan({d.id: place(problem, d) for d in problem.demands})


def with_instance(**changes):
    def place(problem, demand):
        route = placed(problem, demand).route
        return Placement((route.through([route.instances[0]._replace(**changes)]),))

    return each(place)


def one_instance_for_all(problem):
    placement = placed(problem, problem.demands[0])
    return Plan({demand.id: placement for demand in problem.demands})


def cooked_books(problem):
    problem.ledger.residual[:] = 10**9
    return Plan({d.id: placed(problem, d) for d in problem.demands})


def heedless(problem, demand):
    return placed(problem, replace(demand, max_delay_us=None), "n")


def twice(problem, demand):
    routes = (placed(problem, demand).route._replace(version=v) for v in (0, 1))
    return Placement(tuple(routes))


@pytest.mark.parametrize(
    ("policy", "terms", "fault"),
    [
        (each(placed), {"mbps": 60}, "at two: it does not fit: link a -> b has 40 of 100 Mbit/s"),
        (cooked_books, {"mbps": 200}, "at one: it does not fit"),
        (one_instance_for_all, {}, "is in use, and only shared chains may share"),
        (with_instance(mhz=0), {}, "neither runs, nor is what"),
        (with_instance(shared=True), {}, "shared=False"),
        (with_instance(function="ids"), {}, r"its chain is \['nat'\]"),
        (with_instance(server="nowhere"), {}, "'nowhere' is not among"),
        (each(lambda p, d: placed(p, replace(d, kbps=1))), {}, "must carry 10000 kbit/s"),
        (each(heedless), {"max_delay_ms": 6}, "bound is 6 ms"),
        (each(lambda p, d: Placement((Route((), 0),))), {}, "its route passes"),
        (each(twice), {}, "asks for no replicas"),
        (each(twice), {"replicas": 2}, "2 of its replicas are on m"),
        (each(placed), {"reliability": 0.99}, "it needs a reliability of 0.99, and has 1"),
        (each(lambda p, d: None), {}, "at one: it must give a Placement or a Reason"),
        (each(lambda p, d: Reason("mine", "no")), {}, "needs a code"),
        (lambda problem: Plan({"other": None}), {}, "'other', which is not in problem.demands"),
        (lambda problem: {}, {}, "it must give a Plan"),
        (lambda problem: 1 / 0, {}, r"ZeroDivisionError.*\(test_own_plans.py, line \d+"),
        (lambda problem: sys.exit(3), {}, "raised SystemExit"),
        (each(lambda p, d: sluice.book_chain(p, d, "m")), {}, "book_chain needs a Server"),
    ],
)  # fmt: skip
def test_a_bad_plan_is_refused_whole_and_with_its_reason(policy, terms, fault):
    engine = Engine(NETWORK, Settings(chain_policy=policy, replica_policy=policy))
    asks = [ask(name, chain=["nat"], **terms) for name in ("one", "two")]
    with pytest.raises(SluiceError, match=fault):
        engine.admit_together(Run(NETWORK, asks).demands)
    assert not engine.ledger.used.any() and not engine.ledger.instances


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda m: m._replace(placements={}), "a placement for each of its users"),
        (lambda m: m._replace(new=m.new._replace(mhz=1)), "the old one, on another server"),
        (lambda m: m._replace(old=m.new), "not a shared instance"),
    ],
)
def test_a_bad_migration_is_refused(spoil, fault):
    def policy(problem):
        moves = [
            sluice.book_migration(problem, i, NETWORK.servers[1])
            for i in list(problem.ledger.instances)
        ]
        assert all(isinstance(move, Migration) for move in moves)
        return Cheapest()(problem)._replace(migrations=tuple(map(spoil, moves)))

    asks = [ask(f"r{slot}", chain=["nat"], sharing="shared", slot=slot) for slot in (0, 1)]
    with pytest.raises(SluiceError, match=f"at the migration of nat-.*{fault}"):
        sluice.simulate(NETWORK, asks, Settings(scaling_policy=policy))


def test_two_requests_cannot_swap_routes_that_are_full():
    def swap(problem):
        one, two = (problem.ledger.booking(demand.id) for demand in problem.demands)
        return Plan({"one": two, "two": one})

    asks = [ask("one", 60), ask("two", 60), ask("late", slot=5)]
    with pytest.raises(SluiceError, match="refused at one: it does not fit: link"):
        sluice.simulate(NETWORK, asks, Settings(move_policy=swap, revert_s=1))


@pytest.mark.parametrize(
    ("settings", "terms"),
    [
        ({"policy": Counting}, {"chain": ["nat"]}),
        ({"policy": "exponential"}, {"chain": ["nat"]}),
        ({"chain_policy": Cheapest}, {}),
        ({"chain_policy": "min-hop"}, {"chain": ["nat"], "sharing": "shared"}),
        ({"joint_policy": policies.largest_first}, {}),
        ({"move_policy": policies.off_busy_links}, {}),
    ],
)
def test_a_policy_that_is_never_called_is_reported(settings, terms):
    (flag,) = settings
    with pytest.warns(UserWarning, match=f"--{flag.replace('_', '-')} .* is never called"):
        sluice.simulate(NETWORK, [ask("r", **terms)], Settings(**settings))


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (lambda: Settings(alpha=0), "alpha: must be greater than 1"),
        (lambda: Settings(chain_policy="minhop"), "chain_policy: .*did you mean 'min-hop'"),
        (lambda: Settings(policy=3), "policy: must be a name"),
        (lambda: Settings(params=["k"]), "params: must be NAME=VALUE"),
        (lambda: Workload(count=0), "count: must be"),
        (lambda: Workload(mean_slots=2, max_slots=9), "mean_slots: "),
        (lambda: Engine(NETWORK, Settings(chain_policy=Counting)), "decides only unicast"),
        (lambda: Engine(NETWORK, Settings(move_policy="no.such:f")), "move_policy: cannot load"),
        (
            lambda: sluice.simulate(NETWORK, [], Settings(policy=Counting, params={"most": 1})),
            "params: unknown parameter 'most'",
        ),
    ],
)
def test_bad_settings_raise_an_error_that_names_the_field(make, fault):
    with pytest.raises(SluiceError, match=fault):
        make()


def test_the_command_compares_parameters_and_says_what_it_never_called():
    flags = "--network geant --chain 2 --count 150 --chain-policy examples.policies:roomiest"
    flags += " --param spare=0.1 --compare spare=0.6,min-hop --policy exponential --json"
    argv = [sys.executable, "-m", "sluice", "simulate", *flags.split()]
    done = subprocess.run(argv, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    admitted = {name: run["admitted"] for name, run in result["runs"].items()}
    assert admitted["min-hop"] > admitted["examples.policies:roomiest"] > admitted["spare=0.6"]
    assert done.stderr.count("--policy exponential is never called") == 1
    assert result["sluice_version"] == sluice.__version__
