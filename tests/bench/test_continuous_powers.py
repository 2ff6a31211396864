"""Policies that set continuous powers are scored with those powers."""

import csv

import gymnasium as gym
import pytest
from stable_baselines3 import PPO, SAC

from d2d_baselines import continuous_wmmse
from d2d_bench import EVALUATION_SEEDS, Entry, evaluate, load_report
from d2d_gym import Cell, solve
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import config_of
from tests.helpers import BATTERY

GAUSSIAN, V2X = "D2DGaussian-v0", "D2DV2X-v0"
SEEDS = EVALUATION_SEEDS[:2]
SHORT = {"num_slots": 4, "payload_bits": 9000}
pytestmark = pytest.mark.usefixtures("no_plots")


def objectives(env, act):
    return pytest.approx([run_episode(env, act, seed=seed).info["objective"] for seed in SEEDS])


def mine(policy, env_id, **settings):
    report = evaluate({"mine": policy}, env_id, 2, settings=settings, bound=False, references=False)
    return report.per_cell("mine", "objective")[0].tolist()


def test_a_saved_sac_is_scored_beside_wmmse(tmp_path):
    env = gym.make(GAUSSIAN, action_mode="continuous", observation="csi")
    model = SAC("MultiInputPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [4]}, seed=0)
    model.save(tmp_path / "sac.zip")
    report = evaluate({"SAC": tmp_path / "sac.zip"}, GAUSSIAN, 2, out=tmp_path)
    assert report.per_cell("SAC", "objective")[0] == objectives(env, lambda x: model.predict(x, deterministic=True)[0])
    cell = Cell.sample(config_of(GAUSSIAN), SEEDS[0])
    channels, cap_w = continuous_wmmse(cell)
    assert report.per_cell(report.baseline, "objective")[0, 0] == solve(cell, channels, cap_w=cap_w).objective
    assert "SAC sets continuous powers, so it may pass the optimum" in str(load_report(tmp_path))
    row = next(row for row in csv.DictReader((tmp_path / "cells.csv").open()) if row["policy"] == report.baseline)
    assert list(map(float, row["cap_w"].split())) == cap_w.tolist()


def test_a_view_may_get_caps_in_some_slots():
    def policy(view):
        return ([0, 1, 0], [0.05, 0.0125, 0]) if view.slot else [2, 1, 1]

    settings = {"num_channels": 2, "num_pairs": 3, "num_slots": 3}
    env = gym.make(BATTERY, action_mode="continuous", **settings)
    first, later = [1, 0, 2 * 0.05**0.5 - 1, 0, 1, 1, 0, 1, 1], [1, 0, 0, 0, 1, -0.5, 1, 0, -1]
    assert mine(policy, BATTERY, **settings) == objectives(env, lambda _: later if env.unwrapped.slot else first)


@pytest.mark.parametrize(
    ("kind", "env_id", "mode", "settings"),
    [
        (D2DSlotsParallelEnv, V2X, "joint", SHORT),
        (D2DSlotsParallelEnv, V2X, "continuous", SHORT),
        (D2DParallelEnv, GAUSSIAN, "continuous", {}),
    ],
)
def test_a_model_of_one_pair_plays_as_in_pettingzoo(kind, env_id, mode, settings):
    env, pair, expected = kind(env_id, action_mode=mode, **settings), gym.Env(), []
    pair.observation_space, pair.action_space = env.observation_space("pair_0"), env.action_space("pair_0")
    model = PPO("MlpPolicy", pair, seed=0)

    def choose(row):
        return model.predict(row, deterministic=True)[0]

    for seed in SEEDS:
        rows, _ = env.reset(seed=seed)
        while env.agents:
            rows, _, _, _, infos = env.step({agent: choose(row) for agent, row in rows.items()})
        expected.append(infos["pair_0"]["objective"])
    for policy in (model, Entry(choose, action_mode=mode)):
        assert mine(policy, env_id, **settings) == pytest.approx(expected, rel=1e-5)
