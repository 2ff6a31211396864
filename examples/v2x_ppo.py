"""Train one MLP for all vehicles with stock PPO. It needs the `agents` extra. Usage: v2x_ppo.py [STEPS [EPISODES]]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import d2d_bench
from d2d_agents import D2DPairsVecEnv

ENV_ID = "D2DV2X-v0"
SEED = 0
AT_ONCE = 64  # episode i plays the stream of seed + i, so runs need seeds that are AT_ONCE apart
GAMMA = 0.5  # most of a choice's effect is the reward of its own slot

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
pairs = D2DPairsVecEnv(ENV_ID, AT_ONCE)  # each pair sees its own row, and gets the team's reward
model = PPO(
    "MlpPolicy",
    VecNormalize(pairs, gamma=GAMMA),
    gamma=GAMMA,
    gae_lambda=0.5,  # later rewards are mostly the noise of the fading
    n_steps=25,  # a quarter of an episode in a rollout
    batch_size=800,
    n_epochs=3,  # new steps cost less than further passes over old ones
    learning_rate=1e-3,
    seed=SEED * AT_ONCE,
).learn(steps)
report = d2d_bench.evaluate({"PPO": model, "selfish_rule": "selfish_rule"}, ENV_ID, episodes)  # the rule learns nothing
print(report)
