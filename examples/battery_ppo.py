"""Train stock PPO on draining batteries, beside two rules that do not plan. Usage: battery_ppo.py [STEPS [EPISODES]]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import d2d_baselines
import d2d_bench
from d2d_agents import D2DVecEnv

SEED, NUM_ENVS = 0, 256  # env i plays the stream of seed + i, so runs need seeds that are NUM_ENVS apart
FIELDS = gym.make("D2DBattery-v0").unwrapped.observation_fields


def capped_auction(view):
    """The auction's channels, with every pair capped at 2.5 mW, which is power level 2."""
    return d2d_baselines.SLOT_BASELINES["auction"]()(view) + 2 * view.cell.config.num_channels


def highest_bid(observation):
    """The choice that adds most to this slot, which the observation shows."""
    return observation[FIELDS["bid"]].argmax()


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
options = {"gamma": 0.9, "gae_lambda": 0.5, "n_steps": 24, "batch_size": 512, "n_epochs": 3, "learning_rate": 1e-3}
model = PPO("MlpPolicy", D2DVecEnv("D2DBattery-v0", NUM_ENVS), seed=SEED * NUM_ENVS, **options).learn(steps)
policies = {"PPO": model, "capped_auction": capped_auction, "highest_bid": highest_bid}
report = d2d_bench.evaluate(policies, "D2DBattery-v0", episodes)
print(report)
