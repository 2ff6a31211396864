"""Train stock SAC for continuous power, and score the saved model. Usage: gaussian_sac.py [STEPS [EPISODES]]"""

import sys

from stable_baselines3 import SAC

import d2d_bench
from d2d_agents import D2DVecEnv

ENV_ID = "D2DGaussian-v0"
SEED, NUM_ENVS = 0, 64  # env i plays the stream of seed + i, so runs need seeds that are NUM_ENVS apart

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
envs = D2DVecEnv(ENV_ID, NUM_ENVS, action_mode="continuous", observation="csi")
options = {"gamma": 0.0, "learning_rate": 1e-3, "gradient_steps": 2, "buffer_size": 200_000}  # an episode is one step
SAC("MultiInputPolicy", envs, seed=SEED * NUM_ENVS, **options).learn(steps).save("gaussian_sac.zip")
report = d2d_bench.evaluate({"SAC": "gaussian_sac.zip", "all_on": "all_on"}, ENV_ID, episodes)  # all_on is full power
print(report)
