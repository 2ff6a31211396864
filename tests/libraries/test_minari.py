"""Minari records episodes, and the env that it recovers plays them again."""

import gymnasium as gym
import minari
import numpy as np
import pytest

from d2d_gym import Config, save_cells
from tests.helpers import BATTERY, CAPS, DELAYED, SMALL, sample

pytestmark = pytest.mark.filterwarnings("ignore:`.*` is set to None")
CONFIG = Config(num_channels=3, num_pairs=4, power_caps_w=CAPS, shadowing_db=4, min_cellular_rate=1)


def assert_recovered(env, *resets):
    collector = minari.DataCollector(env, record_infos=True)
    collector.action_space.seed(0)
    for keywords in resets:
        collector.reset(**keywords)
        while not collector.step(collector.action_space.sample())[2]:
            pass
    collector.create_dataset("d2d/random-v0")
    dataset = minari.load_dataset("d2d/random-v0")
    recovered = dataset.recover_environment()
    assert recovered.unwrapped.config == env.unwrapped.config
    assert len(dataset) == len(resets)
    for episode, about in zip(dataset, dataset.storage.get_episode_metadata(range(len(resets))), strict=True):
        recovered.reset(seed=about.get("seed"))
        steps = [recovered.step(action) for action in episode.actions]
        np.testing.assert_array_equal([step[1] for step in steps], episode.rewards)
        assert {name: values[-1] for name, values in episode.infos.items()} == steps[-1][4]


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (SMALL, {}),
        ("D2DUrban-v0", {"action_mode": "auction"}),
        ("D2DAuction-v0", {"config": CONFIG}),
        ("D2DLinks-v0", {"num_pairs": 3}),
        ("D2DGaussian-v0", {"scenario": "d2d_gym.scenarios:Square"}),
        ("D2DV2X-v0", {"num_slots": 3}),
        (BATTERY, {"num_slots": 3}),
        (DELAYED, {"num_slots": 3, "action_mode": "joint", "config": CONFIG}),
    ],
)
def test_a_dataset_recovers_its_env(env_id, settings):
    assert_recovered(gym.make(env_id, constant_info=True, **settings), {"seed": 0}, {"seed": 2**64 - 1}, {})


def test_a_dataset_on_a_file_of_cells(tmp_path):
    save_cells(tmp_path / "cells.npz", [sample(3, 2, seed) for seed in range(4)])
    assert_recovered(gym.make("D2DAuction-v0", constant_info=True, cells=str(tmp_path / "cells.npz")), {"seed": 1})


@pytest.mark.parametrize(("env_id", "settings"), [(SMALL, {}), (BATTERY, {"num_slots": 3})])
def test_minaris_own_reset_option_is_let_through(env_id, settings):
    env = gym.make(env_id, constant_info=True, **settings)
    assert_recovered(env, {"seed": 0}, {"options": {"minari_autoseed": False}})
