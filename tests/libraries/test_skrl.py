"""skrl's `wrap_env` recognises each kind of env, and plays the episodes that the env plays without it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from skrl import config
from skrl.envs.wrappers.torch import wrap_env

from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from tests.helpers import BATTERY, SMALL

IDS = pytest.mark.parametrize(("env_id", "settings"), [(SMALL, {}), (BATTERY, {"num_slots": 2, "num_pairs": 3})])


@IDS
@pytest.mark.parametrize("count", [None, 3])
def test_gymnasium_envs(env_id, settings, count):
    env, inner = (gym.make_vec(env_id, count, **settings) if count else gym.make(env_id, **settings) for _ in range(2))
    wrapped = wrap_env(inner, verbose=False)
    np.testing.assert_array_equal(wrapped.reset()[0], np.atleast_2d(env.reset(seed=config.torch.key)[0]))
    for channel in (0, 1, 2, 3, 0, 1):
        seen, reward, ended, _, _ = wrapped.step(torch.full((count or 1, 1), channel))
        wanted = env.step(np.full(count, channel) if count else channel)
        np.testing.assert_array_equal(seen, np.atleast_2d(wanted[0]))
        np.testing.assert_allclose(reward[:, 0], wanted[1], rtol=1e-6)
    assert ended.all()


@pytest.mark.parametrize(
    "make", [lambda: D2DParallelEnv(SMALL, rounds=2), lambda: D2DSlotsParallelEnv(BATTERY, num_slots=2)]
)
def test_petting_zoo_envs(make):
    wrapped, env = wrap_env(make(), verbose=False), make()
    wrapped.reset()
    env.reset(seed=config.torch.key)
    while env.agents:
        actions = {pair: index % 4 for index, pair in enumerate(env.agents)}
        rewards = wrapped.step({pair: torch.tensor([[action]]) for pair, action in actions.items()})[1]
        assert {pair: reward.item() for pair, reward in rewards.items()} == pytest.approx(env.step(actions)[1])
        np.testing.assert_array_equal(wrapped.state()["pair_0"][0], env.state())
