"""The examples. `make rllib` runs the one that needs an environment of its own."""

import re
import runpy

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import ROOT, SMALL


@pytest.mark.parametrize(("script", "row"), [("sb3_ppo", "PPO"), ("maskable_ppo", "MaskablePPO")])
def test_training_examples(script, row, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script, "1", "3"])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    assert re.search(rf"\| {row} +\| +\d+ \|", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("script", "row", "rule"), [("gaussian_sac", "SAC", "all_on"), ("v2x_ppo", "PPO", "selfish_rule")]
)
def test_a_learner_stands_beside_a_rule_that_learns_nothing(script, row, rule, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", [script, "1", "1"])
    monkeypatch.chdir(tmp_path)
    report = runpy.run_path(str(ROOT / "examples" / f"{script}.py"))["report"]
    assert report[row].objective.value > 0
    assert report[rule].objective.value not in (0, report[row].objective.value)


def test_the_custom_reward_adds_up_to_its_objective(capsys):
    wrapper = runpy.run_path(str(ROOT / "examples" / "custom_objective.py"), run_name="__main__")["FairReward"]
    assert capsys.readouterr().out.count("fairness") == 2
    env = wrapper(gym.make(SMALL), floor=0.5)
    start = env.reset(seed=0)[1]["fairness"]
    gained = sum(env.step(channel)[1] for channel in range(6))
    rate = env.unwrapped.outcome().rate
    assert start + gained == pytest.approx(np.log(np.prod(rate + 0.5)))


def test_vehicles_outrun_a_fixed_allocation(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["vehicles", "2"])
    names = runpy.run_path(str(ROOT / "examples" / "vehicles.py"))
    assert np.median(np.hypot(*np.diff(names["path_m"], axis=0).T)) == pytest.approx(14)
    assert names["report"]["predictive"].objective.value > names["report"]["hold"].objective.value
    assert "hold" in capsys.readouterr().out
