"""Train one MLP for all vehicles with stock PPO. It needs the `agents` extra. Usage: v2x_ppo.py [STEPS [EPISODES]]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import d2d_bench
from d2d_agents import D2DPairsVecEnv

ENV_ID = "D2DV2X-v0"
SEED, AT_ONCE = 0, 64  # episode i plays the stream of seed + i, so runs need seeds that are AT_ONCE apart

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
pairs = D2DPairsVecEnv(ENV_ID, AT_ONCE)  # each pair sees its own row, and gets the team's reward
envs = VecNormalize(pairs, gamma=0.5)
options = {"gamma": 0.5, "gae_lambda": 0.5, "n_steps": 25, "batch_size": 800, "n_epochs": 3, "learning_rate": 1e-3}
model = PPO("MlpPolicy", envs, seed=SEED * AT_ONCE, **options).learn(steps)
report = d2d_bench.evaluate({"PPO": model, "selfish_rule": "selfish_rule"}, ENV_ID, episodes)  # the rule learns nothing
print(report)
