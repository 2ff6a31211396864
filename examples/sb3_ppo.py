"""Train stock PPO on the native vector env, and see how it stands. Usage: sb3_ppo.py [STEPS]"""

import sys

from stable_baselines3 import PPO

import d2d_bench
from d2d_agents import D2DVecEnv

ENV_ID = "D2DAuctionSmall-v0"

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
model = PPO("MlpPolicy", D2DVecEnv(ENV_ID, num_envs=64), gamma=1.0, n_steps=24, batch_size=256, seed=0).learn(steps)
print(d2d_bench.evaluate({"PPO": model, "random": "random"}, ENV_ID, episodes=200))
