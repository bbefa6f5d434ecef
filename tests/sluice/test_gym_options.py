"""The environment's graphs, networks, chains, conditions and copies."""

import copy
import json
import logging
import os
import random
import re
import runpy
import subprocess
import sys
import zlib
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import sluice
from netmodel.decision import describe
from ryu_apps.paper.layers import fork
from sluice.gym import AdmissionEnv
from tests.simulation.faults import FUNCTIONS, LINKS
from tests.simulation.world import World, network_of

ROOT = Path(__file__).parents[2]
FUNCTION = {"name": "f", "kind": "firewall", "mhz": 1000, "max_mbps": 50}
TRIANGLE = network_of([(1, 2), (2, 3), (1, 3)], (1, 2, 3), tcam=10, functions=[FUNCTION])
MESH = network_of(LINKS, (1, 3, 5), 60, 30, 2500, functions=FUNCTIONS)
KINDS = [
    {},
    {"reverse_mbps": 2},
    {"chain": ["firewall", "nat"]},
    {"chain": ["nat"], "avoid": {"links": [["s1", "s4"]]}},
    {"chain": ["firewall", "nat"], "sharing": "shared"},
    {"chain": ["large"], "sharing": "shared"},
    {"chain": ["nat"], "replicas": 2},
]
CONDITIONS = {
    "direct": {},
    "steady": {"warmup": 3, "until": 12, "hide_stays": True},
    "failures": {"mtbf": 20, "mttr": 2},
}


def ask(mbps, **more):
    return {"source": "s1", "destinations": ["s3"], "mbps": mbps, **more}


def mixed(seed, count=60, stays=True, **more):
    rng, requests = random.Random(seed), []
    for number in range(count):
        source, destination = rng.sample([f"h{n}" for n in range(1, 7)], 2)
        request = {"id": f"r{number}", "source": source, "destinations": [destination]}
        request |= {"mbps": rng.randint(1, 9), **rng.choice(KINDS)}
        request |= {name: rng.choice(values) for name, values in more.items()}
        requests.append(
            request | {"slot": number // 4, "slots": rng.randint(1, 9)} if stays else request
        )
    return requests


def digest(observation):
    if isinstance(observation, dict):
        parts = *observation["graph"], observation["request"], observation["candidates"]
        return zlib.crc32(b"".join(part.tobytes() for part in parts))
    return zlib.crc32(observation.tobytes())


def erratic(observation, mask):
    """Any change in the observation is likely to change the action. It seldom rejects."""
    number = digest(observation)
    return 1 + number % (mask.sum() - 1) if mask[1] and number % 11 else 0


class Erratic:
    observes, observes_chains = "graph", True

    def choose(self, observation, mask):
        return erratic(observation, mask)


class Routes(Erratic, sluice.Chooser):
    pass


class Chains(Erratic, sluice.ChainChooser):
    pass


AGENT = dict.fromkeys(("chain_policy", "scaling_policy", "replica_policy"), f"{__name__}:Chains")
AGENT["policy"] = f"{__name__}:Routes"


def play(env, observation, info):
    """Each observation's digest and each reward, to the end of the episode."""
    steps, over = [], False
    while not over:
        observation, reward, over, _, info = env.step(erratic(observation, info["action_mask"]))
        steps.append((digest(observation), reward))
    return steps


def way(outcome):
    """An outcome, less the numbers of its instances."""
    if isinstance(outcome, sluice.Reason):
        return outcome.code
    return describe("", outcome) | {"instances": [instance[1:] for instance in outcome.loads]}


def ways(run):
    return {d.id: way(outcome) for d, outcome in zip(run.demands, run.outcomes, strict=True)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["flat", "graph"])
def test_it_passes_check_env(observation):
    options = {"network": "waxman:8,seed={seed}", "requests": sluice.Workload(count=9, chain=2)}
    env = gymnasium.make("sluice.gym:Sluice-v0", observation=observation, chains=True, **options)
    check_env(env.unwrapped)


def test_a_graph_by_hand():
    env = AdmissionEnv(TRIANGLE, [ask(60), ask(30)], routes=2, observation="graph")
    flat = AdmissionEnv(TRIANGLE, [ask(60), ask(30)], routes=2)
    env.reset(), flat.reset()
    observation = env.step(1)[0]
    assert [*observation["request"], *observation["candidates"].flat] == list(flat.step(1)[0])
    nodes, edges, links = observation["graph"]
    table = 10 / 1010
    wanted = [[0.1, table, 0, 0.5, 1, 0], [0, table, 0, 0.5, 0, 0], [0.1, table, 0, 0.5, 0, 1]]
    assert nodes == pytest.approx(np.array(wanted))
    by_arc = dict(zip(map(tuple, links.tolist()), edges, strict=True))
    assert len(by_arc) == 6
    for arc, features in by_arc.items():
        direct, around = int(arc == (0, 2)), int(arc in ((0, 1), (1, 2)))
        assert features == pytest.approx([0.6 * direct, 1 / 11, 1 / 11, 0.3, direct, around])
    last = env.step(0)[0]
    assert last in env.observation_space and not last["graph"].nodes[:, 4:].any()


def test_chains_by_hand():
    shared = {"chain": ["f"], "sharing": "shared"}
    requests = [ask(1, chain=["f"]), ask(30, **shared), ask(10, **shared), ask(20, **shared)]
    requests.append(ask(1, chain=["f"], replicas=2, payment=7))
    env = AdmissionEnv(TRIANGLE, requests, observation="graph", chains=True)

    dedicated, _ = env.reset()
    assert dedicated["request"][4:] == pytest.approx([1 / 3, 0.5, 0, 0, 0])
    assert dedicated["candidates"][:, 6:] == pytest.approx(
        np.tile([1 / 3, 0.25, 0.25, 0, 0.02, 0], (3, 1))
    )
    hosts = dedicated["graph"].nodes[:, 7:]
    assert sorted(hosts.argmax(axis=0)) == [0, 1, 2] and hosts.sum() == 3

    first = env.step(0)[0]
    assert not first["candidates"][:, 9].any()
    second, reward, *_ = env.step(1)
    assert reward == 1 and list(second["graph"].nodes[:, 6]) == list(first["graph"].nodes[:, 7])
    join, launch = second["candidates"][:2, 8:11]
    assert [*join, *launch] == pytest.approx([0, 1, 0.8, 0.25, 0, 0.2])
    too_much = env.step(1)[0]
    assert not too_much["candidates"][:, 9].any()

    replicated = env.step(0)[0]
    # Two servers that each fail one time in ten give two nines.
    assert replicated["candidates"][0, [6, 8, 11]] == pytest.approx([0.5, 0.25, 0.4])
    pairs = replicated["graph"].nodes[:, 7:].T
    assert pairs.sum(axis=1).tolist() == [2, 2, 2] and len(set(map(tuple, pairs))) == 3
    assert env.step(2)[1:3] == (7, True)
    assert sorted(len(users) for users in env.run.ledger.instances.values()) == [1, 1, 2]


def test_chains_are_left_to_their_policies_by_default():
    env = AdmissionEnv(TRIANGLE, [ask(1, chain=["f"]), ask(2)])
    env.reset()
    assert env.step(0)[1:3] == (0, True)
    assert [d["state"] for d in env.run.finish().decisions()] == ["active", "rejected"]


@pytest.mark.parametrize("case", [*CONDITIONS, "priorities"])
def test_an_agent_decides_as_a_policy_just_what_it_does_in_the_environment(case):
    conditions = CONDITIONS.get(case, {})
    requests = mixed(1, priority=[0, 0, 3] if case == "priorities" else [0])
    settings = sluice.Settings(**AGENT, objective="volume")
    env = AdmissionEnv(MESH, requests, settings, observation="graph", chains=True, **conditions)
    total = sum(reward for _, reward in play(env, *env.reset(seed=5)))
    run = sluice.simulate(MESH, requests, settings, failure_seed=5, **conditions)
    assert ways(env.run.finish()) == ways(run)
    assert total == run.value or run.preempted
    assert 10 < run.admitted < run.offered


def test_the_controller_decides_as_the_environment_does():
    requests, settings = mixed(2, 24, stays=False), sluice.Settings(**AGENT)
    env = AdmissionEnv(MESH, requests, settings, observation="graph", chains=True)
    play(env, *env.reset())
    live = World(MESH, settings).boot()
    batch = [
        sluice.Request.parse(r | {"match": {"protocol": "udp", "src_port": n, "dst_port": n}})
        for n, r in enumerate(requests, 1)
    ]
    records = [answer.record for answer in live.wait(live.process.admission.submit(batch)).answers]
    assert {r.id: way(r.reason or r.placement) for r in records} == ways(env.run.finish())


@pytest.mark.slow
def test_an_agent_runs_without_gymnasium(tmp_path):
    (tmp_path / "gymnasium.py").write_text("raise ModuleNotFoundError('gymnasium')")
    (tmp_path / "agent.py").write_text(
        "import sluice\n"
        "class Last(sluice.ChainChooser):\n"
        "    observes = 'graph'\n"
        "    def choose(self, observation, mask):\n"
        "        return mask.sum() - 1 if observation['graph'].edges.any() else 0\n"
    )
    flags = "--network=waxman:20", "--count=20", "--chain=2", "--chain-policy=agent:Last", "--json"
    line = [sys.executable, "-m", "sluice", "simulate", *flags]
    printed = subprocess.check_output(line, env=os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}"})
    (run,) = json.loads(printed)["runs"].values()
    assert run["admitted"] > 0


@pytest.mark.parametrize(
    "network",
    ["waxman:9,seed={seed}", [TRIANGLE, MESH, "ba:7,seed={seed}"], lambda s: f"ba:{5 + s % 9}"],
)
def test_the_seed_draws_the_network(network):
    env = AdmissionEnv(network, sluice.Workload(count=5), observation="graph")

    def episodes(seed):
        for number in range(8):
            observation, _ = env.reset(seed=None if number else seed)
            assert observation in env.observation_space and env.run.network is env.network
            yield env.network.links, digest(observation)

    drawn = list(episodes(3))
    assert drawn == list(episodes(3)) != list(episodes(4))
    assert len({links for links, _ in drawn}) > 1


def test_a_name_gets_the_seed_as_in_a_sweep_and_requests_follow_the_network():
    env = AdmissionEnv("waxman:9,seed={seed}", iter([ask(1)]))
    env.reset(seed=7)
    assert env.network == sluice.load_network("waxman:9,seed=7") and env.step(1)[1] == 1


def test_a_notice_is_given_once(tmp_path, caplog):
    (path := tmp_path / "net.txt").write_text("a b\nb c\nc c\n")
    with caplog.at_level(logging.WARNING):
        env = AdmissionEnv(lambda _: path, sluice.Workload(count=2))
        said = list(caplog.messages)
        env.reset(), env.reset()
    assert said and caplog.messages == said


def test_hidden_stays_do_not_show():
    def first(slots, **conditions):
        settings, requests = sluice.Settings(objective="volume"), [ask(2, slots=slots)]
        env = AdmissionEnv(TRIANGLE, requests, settings, observation="graph", **conditions)
        return digest(env.reset()[0]), env.demand.duration, env.step(1)[1]

    assert first(3)[0] != first(8)[0]
    seen, *_ = first(None)
    assert [first(slots, hide_stays=True) for slots in (3, 8)] == [
        (seen, None, 6),
        (seen, None, 16),
    ]


def test_a_repair_does_not_ask_the_agent():
    asked = []
    agent = type("Noting", (Chains,), {"choose": lambda *_: asked.append(1) or 1})
    requests = [ask(1, chain=["f"], slots=9)]
    events = [{"slot": n, "server": f"m{n}", "slots": 1} for n in (1, 2, 3)]
    run = sluice.simulate(TRIANGLE, requests, sluice.Settings(chain_policy=agent), events=events)
    stints = run.carriage.stints(run.demands[0])
    assert len({s.placement.route.instances[0].server for s in stints}) > 1 and asked == [1]


def test_failures_differ_by_seed_unless_theirs_is_given():
    def episodes(**conditions):
        requests = [ask(1, slot=slot, slots=1) for slot in range(12)]
        env = AdmissionEnv(TRIANGLE, requests, mtbf=3, mttr=3, **conditions)
        return [play(env, *env.reset(seed=seed)) for seed in (1, 2, 1)]

    one, other, again = episodes()
    assert one == again != other
    assert episodes(failure_seed=2) == [other] * 3


@pytest.mark.parametrize("chains", [False, True])
@pytest.mark.parametrize("case", CONDITIONS)
def test_a_copy_goes_on_alike_and_disturbs_nothing(case, chains):
    options = {"network": MESH, "requests": mixed(3, 36), "observation": "graph", "chains": chains}
    options["settings"] = sluice.Settings(chain_policy="min-hop", scaling_policy="launch-only")
    env = gymnasium.make("sluice.gym:Sluice-v0", **options, **CONDITIONS[case])
    expected = play(env, *env.reset(seed=1))
    results = env.unwrapped.run.finish()

    (observation, info), twins = env.reset(seed=1), []
    for number, step in enumerate(expected):
        if number % (len(expected) // 3) == 1:
            twins.append((copy.deepcopy(env), observation, info, number))
            stray = env.unwrapped.copy()
            while stray.demand:
                stray.step(stray.action_masks().sum() - 1)
        observation, reward, _, _, info = env.step(erratic(observation, info["action_mask"]))
        assert (digest(observation), reward) == step
    for twin, observation, info, number in twins:
        assert play(twin, observation, info) == expected[number:]
    for each in env, env.unwrapped.copy(), *(twin for twin, *_ in twins):
        run = each.unwrapped.run.finish()
        assert (run.outcomes, run.costs) == (results.outcomes, results.costs)
        assert run.mean_mbps == results.mean_mbps


def test_a_copy_has_the_same_random_numbers_to_come():
    env = AdmissionEnv("waxman:8,seed={seed}", sluice.Workload(count=5))
    assert env.copy().demand is None
    env.reset(seed=1)
    env.action_space.seed(1)
    drawn = [
        (digest(each.reset()[0]), [each.action_space.sample() for _ in range(20)])
        for each in (env.copy(), copy.deepcopy(env), env)
    ]
    assert drawn[0] == drawn[1] == drawn[2]


def test_copies_of_wrappers_share_the_requests():
    requests = [ask(1)]
    env = gymnasium.make("sluice.gym:Sluice-v0", network=TRIANGLE, requests=requests)
    assert env.spec.make(routes=1).action_space.n == 2
    assert copy.deepcopy(env).spec.kwargs == {"network": TRIANGLE, "requests": requests}
    assert copy.deepcopy(env).spec.kwargs["requests"] is requests


def test_forked_mappings_behave_as_copied_dictionaries():
    rng, pairs = random.Random(0), [[{}, {}]]
    for number in range(2000):
        pair = rng.choice(pairs[-3:])
        key = rng.randrange(1 + number)
        pair[0][key] = pair[1][key] = number
        if rng.random() < 0.2:
            pair[0], twin = fork(pair[0])
            pairs.append([twin, dict(pair[1])])
            assert len(twin.maps) <= 2 + len(twin).bit_length()
    assert all(list(layered.items()) == list(plain.items()) for layered, plain in pairs)


@pytest.mark.slow
def test_the_rollout_example_beats_the_policy_that_it_rolls_out(capsys):
    runpy.run_path(str(ROOT / "examples/rollout.py"), run_name="__main__")
    plain, rollout = map(int, re.findall(r": (\d+)", capsys.readouterr().out))
    assert rollout > plain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "image"}, "observation: must be flat or graph"),
        ({"chains": "yes"}, "chains: must be True or False"),
        ({"network": []}, "network: the list is empty"),
        ({"network": lambda seed: None}, "network: must be a Network or its name"),
        ({"network": "waxman:x,seed={seed}"}, "must be a whole number"),
        ({"network": [TRIANGLE, "nowhere"]}, "nowhere"),
        ({"mtbf": 5}, "mttr: is required"),
        ({"warm_up": 5}, "warm_up"),
    ],
)
def test_a_bad_option_is_named_at_once(options, message):
    with pytest.raises(sluice.SluiceError, match=message):
        AdmissionEnv(**{"network": TRIANGLE, "requests": [ask(1)]} | options)


def test_an_agent_that_asks_for_an_unknown_observation_is_told():
    agent = type("Blind", (Chains,), {"observes": "image"})
    with pytest.raises(sluice.SluiceError, match="observes must be flat or graph"):
        sluice.simulate(TRIANGLE, [ask(1, chain=["f"])], sluice.Settings(chain_policy=agent))
