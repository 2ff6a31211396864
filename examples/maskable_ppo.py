"""Let MaskablePPO choose both the channel and the pair. Usage: maskable_ppo.py [STEPS]"""

import sys

from sb3_contrib import MaskablePPO

import d2d_bench
from d2d_agents import D2DVecEnv

ENV_ID = "D2DAuctionSmall-v0"

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
envs = D2DVecEnv(ENV_ID, num_envs=64, action_mode="auction")
model = MaskablePPO("MultiInputPolicy", envs, gamma=1.0, n_steps=24, batch_size=256, seed=0).learn(steps)
print(d2d_bench.evaluate({"MaskablePPO": model, "random": "random"}, ENV_ID, episodes=200))
