"""TorchRL's wrappers play the episodes that the envs play without them."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from torchrl.envs import GymEnv, PettingZooWrapper, check_env_specs

from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from tests.helpers import BATTERY, DELAYED, SMALL

IDS = [(SMALL, {}), ("D2DPower-v0", {}), (BATTERY, {"num_slots": 3}), (DELAYED, {"num_slots": 3})]


@pytest.mark.parametrize("action_mode", ["sequential", "joint"])
@pytest.mark.parametrize(("env_id", "settings"), IDS)
def test_gym_env(env_id, settings, action_mode):
    settings = settings | {"action_mode": action_mode}
    wrapped = GymEnv(f"d2d_gym:{env_id}", categorical_action_encoding=True, **settings)
    check_env_specs(wrapped)
    wrapped.set_seed(3)  # which resets once, as the rollout does
    episode = wrapped.rollout(100)
    env = gym.make(env_id, **settings)
    env.reset(seed=3)
    env.reset()
    steps = [env.step(action) for action in episode["action"].numpy()]
    assert steps[-1][2]
    assert episode["next", "reward"].flatten().tolist() == pytest.approx([step[1] for step in steps], rel=1e-6)


@pytest.mark.parametrize(("env_id", "settings"), IDS)
def test_gym_env_reads_a_constant_info(env_id, settings):
    wrapped = GymEnv(env_id, constant_info=True, **settings).auto_register_info_dict()
    check_env_specs(wrapped)
    assert wrapped.rollout(100)["next", "sum_rate"][-1] > 0


@pytest.mark.parametrize(("env_id", "settings"), IDS[::2])
def test_gym_env_with_several_envs(env_id, settings):
    wrapped = GymEnv(f"d2d_gym:{env_id}", num_envs=2, **settings)
    try:
        steps = wrapped.rollout(40, break_when_any_done=False)
    finally:
        wrapped.close()
    assert steps["next", "done"].any()
    assert not torch.equal(*steps["observation"][:, 0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: D2DParallelEnv(SMALL, rounds=3),
        lambda: D2DSlotsParallelEnv(BATTERY, num_slots=3),
        lambda: D2DSlotsParallelEnv(DELAYED, num_slots=3, reward="team"),
    ],
)
def test_petting_zoo_wrapper(make):
    wrapped, env = PettingZooWrapper(make(), return_state=True, categorical_actions=True), make()
    check_env_specs(wrapped)
    episode = wrapped.rollout(10, tensordict=wrapped.reset(seed=3), auto_reset=False)
    env.reset(seed=3)
    for step in episode:
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, step["pair", "action"].tolist(), strict=True)))
        np.testing.assert_allclose(step["next", "pair", "reward"].flatten(), list(rewards.values()), rtol=1e-6)
        np.testing.assert_array_equal(step["next", "state"], env.state())
        assert step["next", "pair", "info", "sum_rate"][0].item() == pytest.approx(infos["pair_0"]["sum_rate"])
    assert not env.agents
