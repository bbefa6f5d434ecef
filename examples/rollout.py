"""Try each action on a copy of the environment, and take the best. It needs the `gym` extra.

A copy has the episode's own future, so this shows what foresight is worth. It is no online policy.
"""

import gymnasium
import numpy as np

from sluice import Workload


def play_out(env, action):
    """What an action earns, if the first candidate is taken ever after."""
    total, over = 0.0, False
    while not over:
        _, reward, over, _, _ = env.step(action)
        total, action = total + reward, 1
    return total


def main():
    workload = Workload(count=40, min_mbps=100, max_mbps=3000)
    env = gymnasium.make("sluice.gym:Sluice-v0", network="waxman:6", requests=workload).unwrapped
    env.reset(seed=0)
    print(f"first candidate: {play_out(env.copy(), 1):.0f} Mbit/s")
    total = 0.0
    while env.demand:
        actions = np.flatnonzero(env.action_masks())
        total += env.step(max(actions, key=lambda action: play_out(env.copy(), action)))[1]
    print(f"rollout: {total:.0f} Mbit/s")


if __name__ == "__main__":
    main()
