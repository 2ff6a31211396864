"""Train stock SAC for continuous power, and score the saved model. Usage: gaussian_sac.py [STEPS [EPISODES]]"""

import sys

import numpy as np
from stable_baselines3 import SAC

import d2d_bench
import d2d_gym
from d2d_agents import D2DVecEnv

ENV_ID = "D2DGaussian-v0"
SEED = 0
NUM_ENVS = 64  # env i plays the stream of seed + i, so runs need seeds that are NUM_ENVS apart


def three_strongest(cell: d2d_gym.Cell) -> np.ndarray:
    """A rule that learns nothing: the three pairs with the best own gains send (choice 0), and the rest are silent."""
    own = cell.pair_to_pair.diagonal()
    return np.where(own >= np.sort(own)[-3], 0, 1)


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
envs = D2DVecEnv(ENV_ID, NUM_ENVS, action_mode="continuous", observation="csi")
model = SAC(
    "MultiInputPolicy",
    envs,
    gamma=0.0,  # an episode is one step
    learning_rate=1e-3,
    gradient_steps=2,  # for each step of all envs
    buffer_size=200_000,  # half of a full run
    seed=SEED * NUM_ENVS,
)
model.learn(steps).save("gaussian_sac.zip")
report = d2d_bench.evaluate({"SAC": "gaussian_sac.zip", "three strongest": three_strongest}, ENV_ID, episodes)
print(report)
