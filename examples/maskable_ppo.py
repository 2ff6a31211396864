"""Let MaskablePPO choose both the channel and the pair. Usage: maskable_ppo.py [STEPS [EPISODES]]"""

import sys

from sb3_contrib import MaskablePPO

import d2d_bench
from d2d_agents import D2DVecEnv

ENV_ID = "D2DAuctionSmall-v0"
SEED = 0
NUM_ENVS = 64  # env i plays the stream of seed + i, so runs need seeds that are NUM_ENVS apart

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
envs = D2DVecEnv(ENV_ID, NUM_ENVS, action_mode="auction")
model = MaskablePPO(
    "MultiInputPolicy",
    envs,
    gamma=1.0,  # the rewards add up to the objective
    n_steps=24,  # steps of each env in a rollout
    batch_size=256,
    seed=SEED * NUM_ENVS,
).learn(steps)
policies = {"MaskablePPO": model, "myopic": "myopic", "random": "random"}  # the last two learn nothing
report = d2d_bench.evaluate(policies, ENV_ID, episodes)
print(report)
