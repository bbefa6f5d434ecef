"""Learn to admit and route, by the cross-entropy method. It needs the `gym` extra.

python examples/learner.py
PYTHONPATH=examples sluice simulate --network geant --load 4 --policy learner:Learned
"""

from functools import partial
from pathlib import Path

import numpy as np

from sluice import Chooser, Workload, generate, load_network

WEIGHTS = Path(__file__).with_name("learner.npy")


def act(weights, observation, mask):
    """Score each route by its own features and the request's. Rejecting scores 0."""
    request, routes = observation[:4], observation[4:].reshape(-1, 6)
    scores = np.append(0, routes @ weights[5:] + request @ weights[1:5] + weights[0])
    return int(np.where(mask, scores, -np.inf).argmax())


class Learned(Chooser):
    """The trained agent, as a policy for the simulator or the controller."""

    def __init__(self, settings):
        super().__init__(settings)
        self.weights = np.load(WEIGHTS)

    def choose(self, observation, mask):
        return act(self.weights, observation, mask)


def episode(seed):
    """An environment that offers the same requests after each reset."""
    import gymnasium  # imported here, so that `Learned` works without it

    network = load_network("geant")
    requests = generate(network, Workload(load=4, max_mbps=10, count=1000, seed=seed))
    return gymnasium.make("sluice.gym:Sluice-v0", network=network, requests=requests)


def play(env, agent):
    """The Mbit/s that an agent admits in one episode."""
    (observation, info), total, over = env.reset(), 0.0, False
    while not over:
        observation, reward, over, _, info = env.step(agent(observation, info["action_mask"]))
        total += reward
    return total


def main():
    rng, mean, spread = np.random.default_rng(0), np.zeros(11), np.ones(11)
    for env in map(episode, range(8)):
        tries = rng.normal(mean, spread, (12, 11))
        totals = [play(env, partial(act, weights)) for weights in tries]
        best = tries[np.argsort(totals)[-3:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.2
    np.save(WEIGHTS, mean)

    agents = {
        "random action": lambda _, mask: rng.choice(np.flatnonzero(mask)),
        "random route": lambda _, mask: rng.choice(np.flatnonzero(mask)[1:]) if mask[1] else 0,
        "learned": partial(act, mean),
    }
    unseen = [episode(seed) for seed in range(100, 105)]
    for name, agent in agents.items():
        print(f"{name}: {np.mean([play(env, agent) for env in unseen]):.0f} Mbit/s")


if __name__ == "__main__":
    main()
