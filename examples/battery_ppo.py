"""Train stock PPO with an MLP past the paper's auction on the battery task. Usage: battery_ppo.py [STEPS [EPISODES]]"""

import sys

from stable_baselines3 import PPO

import d2d_bench
from d2d_agents import D2DVecEnv

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
options = {"gamma": 0.9, "gae_lambda": 0.5, "n_steps": 24, "batch_size": 512, "n_epochs": 3, "learning_rate": 1e-3}
model = PPO("MlpPolicy", D2DVecEnv("D2DBattery-v0", num_envs=256), seed=0, **options).learn(steps)
print(d2d_bench.evaluate({"PPO": model}, "D2DBattery-v0", episodes))
