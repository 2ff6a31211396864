"""RLlib's PPO with remote env runners. For many machines, replace `local_ray` by `ray.init(address=...)`."""

import gymnasium as gym
import numpy as np
import torch
from local_ray import local_ray

import d2d_bench

ENV_ID = "D2DAuctionSmall-v0"

with local_ray(num_cpus=2):
    from ray.rllib.algorithms.ppo import PPOConfig
    from ray.tune import register_env

    register_env("d2d", lambda settings: gym.make(f"d2d_gym:{ENV_ID}", **settings))
    algorithm = (
        PPOConfig()
        .environment("d2d")
        .env_runners(num_env_runners=2, num_envs_per_env_runner=16)
        .training(gamma=1.0, lambda_=0.5, lr=1e-3, train_batch_size_per_learner=3840, minibatch_size=256, num_epochs=5)
        .debugging(seed=0)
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
assert report["RLlib PPO"].total_utility.low > report["random"].total_utility.high, "it has learned nothing"
