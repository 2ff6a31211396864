"""RLlib's PPO with remote env runners. For many machines, replace `local_ray` by `ray.init(address=...)`."""

import gymnasium as gym
import numpy as np
import torch
from local_ray import local_ray

import d2d_bench

ENV_ID = "D2DAuctionSmall-v0"
SEED = 0
RUNNERS = 2  # processes that play episodes
NUM_ENVS = 16  # in each runner


class SpacedSeeds(gym.Wrapper):
    """RLlib seeds env i of runner w with seed + w + i, so two runners would play nearly the same episodes."""

    def __init__(self, settings):
        super().__init__(gym.make(f"d2d_gym:{ENV_ID}", **settings))
        self.offset = settings.worker_index * NUM_ENVS

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=None if seed is None else seed + self.offset, options=options)


with local_ray(num_cpus=2):
    from ray.rllib.algorithms.ppo import PPOConfig
    from ray.tune import register_env

    register_env("d2d", SpacedSeeds)
    algorithm = (
        PPOConfig()
        .environment("d2d")
        .env_runners(num_env_runners=RUNNERS, num_envs_per_env_runner=NUM_ENVS)
        .training(
            gamma=1.0,  # the rewards add up to the objective
            lambda_=0.5,
            lr=1e-3,
            train_batch_size_per_learner=3840,
            minibatch_size=256,
            num_epochs=5,
        )
        .debugging(seed=SEED * 1000)  # runs need seeds that are further apart than all their envs
        .build_algo()
    )
    for iteration in range(8):
        print(f"iteration {iteration}: mean return {algorithm.train()['env_runners']['episode_return_mean']:.2f}")
    module = algorithm.get_module()
    algorithm.stop()


def policy(observation):
    scores = module.forward_inference({"obs": torch.as_tensor(observation[np.newaxis])})["action_dist_inputs"]
    return int(scores.argmax())


report = d2d_bench.evaluate({"RLlib PPO": policy, "myopic": "myopic", "random": "random"}, ENV_ID, episodes=200)
print(report)
assert report["RLlib PPO"].objective.low > report["random"].objective.high, "it has learned nothing"
