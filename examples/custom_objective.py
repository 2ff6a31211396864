"""An objective that the settings do not offer: proportional fairness, the sum of the logarithms of all rates."""

import gymnasium as gym
import numpy as np

import d2d_baselines


class FairReward(gym.Wrapper):
    """Rewards the change in fairness. Each rate counts `floor` more, so that a silent pair costs a finite amount."""

    def __init__(self, env, floor=0.01):
        super().__init__(env)
        self.floor = floor

    def fairness(self):
        rate = self.unwrapped.outcome().rate  # of the K cellular UEs, then of the D pairs
        return float(np.log(rate + self.floor).sum())

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        self.previous = self.fairness()
        return observation, info | {"fairness": self.previous}

    def step(self, action):
        observation, _, terminated, truncated, info = self.env.step(action)
        now = self.fairness()
        reward, self.previous = now - self.previous, now
        return observation, reward, terminated, truncated, info | {"fairness": now}


if __name__ == "__main__":
    # The bids and the baselines still follow the env's own objective.
    env = FairReward(gym.make("D2DPower-v0", objective="sum_rate"))
    for name in ("auction", "local_search"):
        policy = d2d_baselines.Policy(name, env)
        (observation, info), terminated = env.reset(seed=0), False
        while not terminated:
            observation, _, terminated, _, info = env.step(policy(observation))
        print(f"{name}: sum rate {info['sum_rate']:.1f}, fairness {info['fairness']:.1f}")
