"""The Gymnasium environment, and agents as policies."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import sluice
from sluice.gym import AdmissionEnv
from tests.simulation.world import network_of

ROOT = Path(__file__).parents[2]
TRIANGLE = network_of([(1, 2), (2, 3), (1, 3)], tcam=10)


def ask(mbps, **more):
    return {"source": "s1", "destinations": ["s3"], "mbps": mbps, **more}


class Emptiest(sluice.Chooser):
    def choose(self, observation, mask):
        fullest = np.where(mask[1:], observation[4:].reshape(-1, 6)[:, 1], 2)
        return 1 + fullest.argmin() if fullest.min() < 0.9 else 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"network": TRIANGLE, "requests": [ask(1)], "routes": 1}])
@pytest.mark.slow
def test_it_passes_check_env(options):
    check_env(gymnasium.make("sluice.gym:Sluice-v0", **options).unwrapped)


def test_an_episode_by_hand():
    env = AdmissionEnv(TRIANGLE, [ask(60, slots=300), ask(50), ask(70), ask(10), ask(10)])
    observation, info = env.reset()
    assert info["action_mask"].tolist() == [1, 1, 1, 0]
    direct, around = [1 / 5, 0.6, 0.6, 0.6, 0.1, 1 / 11], [2 / 6, 0.6, 0.6, 0.6, 0.1, 2 / 12]
    assert observation == pytest.approx([6 / 7, 6 / 7, 0.75, 0.2, *direct, *around, *[0] * 6])

    steps = [env.step(action) for action in (2, 1, 1, 3, 0)]
    assert [step[1:3] for step in steps] == [(60, 0), (50, 0), (0, 0), (0, 0), (0, 1)]
    assert [step[4]["action_mask"].sum() - 1 for step in steps] == [1, 0, 2, 2, 0]
    decisions = list(env.run.finish().decisions())
    assert decisions[0]["links"] == [["s1", "s2"], ["s2", "s3"]]
    assert [d["reason"]["code"] for d in decisions[2:]] == ["bandwidth", "policy", "policy"]
    with pytest.raises(sluice.SluiceError, match="reset"):
        env.step(0)


@pytest.mark.parametrize("seed", range(2))
def test_an_agent_decides_as_a_policy_just_what_it_does_in_the_environment(seed):
    network = sluice.load_network("geant")
    sizes = {"count": 600, "max_mbps": 15, "per_slot": 9, "max_slots": 50, "max_delay_ms": 30}
    settings = sluice.Settings(policy=f"{__name__}:Emptiest", objective="revenue")
    env = AdmissionEnv(network, sluice.Workload(multicast=0.2, **sizes), settings)
    (observation, info), total, over = env.reset(seed=seed), 0, False
    while not over:
        assert observation in env.observation_space
        action = Emptiest(settings).choose(observation, info["action_mask"])
        observation, reward, over, _, info = env.step(action)
        total += reward
    demands = sluice.generate(network, sluice.Workload(multicast=0.2, seed=seed, **sizes))
    run = sluice.simulate(network, demands, settings)
    assert (total, env.run.finish().outcomes) == (run.value, run.outcomes)
    assert {"policy", "delay"} <= run.rejections().keys() and run.admitted > 100


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: AdmissionEnv(routes=0), "routes: must be 1 to 64"),
        (
            lambda: AdmissionEnv("geant", sluice.Workload(count=5, chain=1)).reset(),
            "without a chain",
        ),
        (lambda: (env := AdmissionEnv(TRIANGLE, [ask(1)]), env.reset(), env.step(4)), "0 to 3"),
    ],
)
def test_misuse_is_named(use, message):
    with pytest.raises(sluice.SluiceError, match=message):
        use()


def test_the_manuals_episode_runs():
    page = (ROOT / "docs/studies.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], scope := {})
    assert scope["total"] > 0


@pytest.mark.slow
def test_the_example_learns_to_beat_random_choice_and_runs_as_a_policy(tmp_path):
    shutil.copy(ROOT / "examples/learner.py", tmp_path)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}"}
        line = [sys.executable, *arguments]
        return subprocess.check_output(line, cwd=tmp_path, env=environment, text=True)

    scores = {name: int(n) for name, n in re.findall(r"(.+): (\d+)", python("learner.py"))}
    assert scores["learned"] > scores["random route"] > scores["random action"]
    flags = "--network=geant", "--count=200", "--policy=learner:Learned", "--json"
    runs = json.loads(python("-m", "sluice", "simulate", *flags))["runs"]
    assert runs["learner:Learned"]["admitted"] > 0
