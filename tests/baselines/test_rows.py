"""The dice that rules and agents throw from their rows."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from d2d_baselines.toolkit import dice, task_of
from d2d_gym.support import seeds

EQUAL_LINKS = {"scenario.link_m": (30, 30)}


def test_pairs_with_the_same_row_throw_different_dice_and_repeat_them():
    env = gym.make("D2DFair-v0", action_mode="joint", observation="local", **EQUAL_LINKS).unwrapped
    rows = np.tile(env.reset(seed=0)[0][0], (50, 1))
    throws = dice(rows, env.config, 40)
    assert len(np.unique(throws)) == throws.size
    assert stats.kstest(throws.ravel(), "uniform").pvalue > 0.01
    assert np.array_equal(throws, dice(rows.copy(), env.config, 40))


def test_a_row_throws_the_same_alone_and_among_others():
    env = gym.make("D2DFair-v0", action_mode="joint", observation="local").unwrapped
    rows = env.reset(seed=0)[0]
    assert dice(rows, env.config)[0].tolist() == [dice(row[None], env.config).item() for row in rows]


def test_links_of_one_length_take_turns_as_links_of_nearly_one_length_do():
    tasks = [task_of("D2DFair-v0", {"scenario.link_m": lengths}) for lengths in ((30, 30), (29.9, 30.1))]
    equal, unequal = (task.objectives("backoff_rule", [task.case(seeds.VALIDATION[0])])[0] for task in tasks)
    assert equal == pytest.approx(unequal, abs=3)
