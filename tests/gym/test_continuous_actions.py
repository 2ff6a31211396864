"""What an action of the mode "continuous" means, and which actions are clipped or refused."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from d2d_gym import solve
from tests.helpers import BATTERY, SMALL


def test_a_continuous_action_is_scores_and_an_amplitude():
    env = gym.make(SMALL, num_channels=2, num_pairs=3, action_mode="continuous", fixed_power_w=0.1).unwrapped
    env.reset(seed=0)
    info = env.step([0.2, 0.1, 1, -1, -0.5, 0, 0.3, 0.9, -1])[4]
    assert (env.assignment.tolist(), env.outcome().power_w[2:].tolist()) == ([0, 1, 1], [0.1, 0.025, 0])
    assert info == solve(env.cell, [0, 1, 1], [0.1, 0.025, 0]).metrics()
    assert gym.make("D2DGaussian-v0", action_mode="continuous").action_space == gym.spaces.Box(-1, 1, (10,))


@pytest.mark.parametrize("env_id", [SMALL, BATTERY])
def test_a_continuous_action_is_clipped_and_nan_changes_nothing(env_id):
    env, twin = (gym.make(env_id, action_mode="continuous") for _ in range(2))
    envs = gym.make_vec(env_id, 2, action_mode="continuous")
    for each in (env, twin, envs):
        each.reset(seed=0)
    action = np.random.default_rng(0).normal(0, 1, env.action_space.shape)
    action[-1] = np.inf
    broken = np.where(np.arange(len(action)) == 3, np.nan, action)
    with pytest.raises(ValueError, match=r"action\[3\] must be a number"):
        env.step(broken)
    with pytest.raises(ValueError, match=r"actions\[1, 3\] must be a number"):
        envs.step([action, broken])
    step = env.step(action)
    assert data_equivalence(step, twin.step(action.clip(-1, 1)), exact=True)
    assert envs.step([action, action])[1][0] == step[1]
    assert action[-1] == np.inf
