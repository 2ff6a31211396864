"""Train stock PPO on draining batteries, beside two rules that do not plan. Usage: battery_ppo.py [STEPS [EPISODES]]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import d2d_baselines
import d2d_bench
from d2d_agents import D2DVecEnv

SEED = 0
NUM_ENVS = 256  # env i plays the stream of seed + i, so runs need seeds that are NUM_ENVS apart
FIELDS = gym.make("D2DBattery-v0").unwrapped.observation_fields


def capped_auction(view):
    """The auction's channels, with every pair capped at 2.5 mW, which is power level 2."""
    return d2d_baselines.SLOT_BASELINES["auction"]()(view) + 2 * view.cell.config.num_channels


def highest_bid(observation):
    """The choice that adds most to this slot, which the observation shows."""
    return observation[FIELDS["bid"]].argmax()


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else None
model = PPO(
    "MlpPolicy",
    D2DVecEnv("D2DBattery-v0", NUM_ENVS),
    gamma=0.9,  # most of a choice's effect is its own reward
    gae_lambda=0.5,  # later rewards are mostly the noise of the fading
    n_steps=24,  # two slots of each env in a rollout
    batch_size=512,
    n_epochs=3,  # new steps cost less than further passes over old ones
    learning_rate=1e-3,
    seed=SEED * NUM_ENVS,
).learn(steps)
policies = {"PPO": model, "capped_auction": capped_auction, "highest_bid": highest_bid}
report = d2d_bench.evaluate(policies, "D2DBattery-v0", episodes)
print(report)
