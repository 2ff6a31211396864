"""Another objective on the same model: the sum rate, with a minimum rate for every cellular UE."""

import gymnasium as gym
import numpy as np

import d2d_baselines


class SumRateReward(gym.Wrapper):
    """Rewards the change in the sum rate, less `penalty` for each bit/s/Hz that a cellular UE lacks of `min_rate`."""

    def __init__(self, env, min_rate=1.0, penalty=5.0):
        super().__init__(env)
        self.min_rate, self.penalty = min_rate, penalty

    def objective(self):
        outcome = self.unwrapped.outcome()  # per-UE results: K cellular UEs, then D pairs
        lacking = np.maximum(0.0, self.min_rate - outcome.rate[: outcome.config.num_channels])
        return float(outcome.rate.sum() - self.penalty * lacking.sum())

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        self.previous = self.objective()
        return observation, info | {"objective": self.previous}

    def step(self, action):
        observation, _, terminated, truncated, info = self.env.step(action)
        now = self.objective()
        reward, self.previous = now - self.previous, now
        return observation, reward, terminated, truncated, info | {"objective": now}


if __name__ == "__main__":
    env = SumRateReward(gym.make("D2DAuction-v0"))
    for name in ("auction", "greedy"):
        policy = d2d_baselines.Policy(name, env)
        (observation, info), terminated = env.reset(seed=0), False
        while not terminated:
            observation, _, terminated, _, info = env.step(policy(observation))
        print(f"{name}: objective {info['objective']:.1f}")
