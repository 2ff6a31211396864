"""The example with a learner's own loop."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch

import d2d_gym
from d2d_gym.toolkit import IDS
from tests.helpers import DELAYED, ROOT

SCRIPT = str(ROOT / "examples" / "pair_dqn.py")


def test_it_learns_and_ends_in_a_curve_and_our_table(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["pair_dqn", "--steps", "300", "--episodes", "4", "--validation-episodes", "1"])
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    report = runpy.run_path(SCRIPT, run_name="__main__")["report"]
    trained, untrained, rule, agent = (
        report[row].objective.value for row in ("DQN", "untrained DQN", "local_rule", "shipped agent")
    )
    assert trained > 0.95 * max(rule, agent) > max(untrained, report["greedy"].objective.value)
    assert "| untrained DQN" in capsys.readouterr().out
    steps, scores = np.loadtxt("pair_dqn.csv", delimiter=",", skiprows=1, usecols=(-4, -3), encoding="utf-8").T
    assert (len(steps), steps[0], steps[-1]) == (11, 0, (100 + 300) * 16)
    assert scores[-1] > scores[0]


@pytest.mark.parametrize("base_id", d2d_gym.SLOT_ENV_IDS)
def test_it_takes_any_slotted_id_and_either_reward(base_id):
    d2d_gym.register("Tiny-v0", base_id, num_pairs=4, num_slots=30)
    try:
        names = runpy.run_path(SCRIPT)
        own, team = (names["train"]("Tiny-v0", reward, 2, 0)[1] for reward in ("own", "team"))
        env = gym.make("Tiny-v0", **names["INTERFACE"])
    finally:
        del IDS["Tiny-v0"], gym.registry["Tiny-v0"]
    rows = env.reset(seed=0)[0]
    assert env.action_space.contains(own.act(rows))
    assert not torch.allclose(own(torch.from_numpy(rows)), team(torch.from_numpy(rows)))


def test_channels_that_swap_their_fields_swap_their_values():
    names = runpy.run_path(SCRIPT)
    env = gym.make(DELAYED, power_caps_w=(0.01, 0), **names["INTERFACE"])
    env.reset(seed=0)
    rows, fields = env.step(np.arange(12))[0], env.unwrapped.observation_fields
    swapped = rows.copy()
    for span in fields.values():
        if span.stop - span.start > 1:
            swapped[:, span] = rows[:, span].reshape(12, -1, 4)[..., ::-1].reshape(12, -1)
    values = names["QNetwork"](fields, env.unwrapped.config)(torch.tensor(np.stack([rows, swapped]))).view(2, 12, 3, 4)
    assert torch.allclose(values[0], values[1].flip(-1), atol=1e-5)
