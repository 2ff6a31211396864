"""`Validation` gives a user's own training loop its learning curve."""

# ruff: noqa: NPY002

import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from d2d_agents.toolkit import read_record
from d2d_bench import Entry, Validation, plot_learning_curves
from d2d_bench.support import charts
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from tests.helpers import DELAYED, SMALL, sample


def highest_bid(observation):
    return observation[: len(observation) // 4].argmax()


def first_channel(observation):
    return 0


class OneAtATime:
    def predict(self, observation):
        assert observation.ndim == 1
        return highest_bid(observation), None


def by_hand(act, env):
    return pytest.approx(np.mean([run_episode(env, act, seed=seed).info["objective"] for seed in seeds.VALIDATION[:3]]))


def curve(folder):
    return [(point["steps"], point["objective"]) for point in read_record(folder / "run.json")["curve"]]


def test_any_policy_is_scored_on_the_validation_seeds(tmp_path):
    validation, env = Validation(SMALL, tmp_path, 3, {"num_pairs": 4}), gym.make(SMALL, num_pairs=4)
    scores = [validation.record(policy, steps) for steps, policy in enumerate([highest_bid, "myopic", OneAtATime()])]
    assert scores == [by_hand(highest_bid, env)] * 3
    assert curve(tmp_path) == list(enumerate(scores))
    model = PPO("MlpPolicy", env, seed=0)
    assert validation.record(model, 3) == by_hand(lambda seen: model.predict(seen, deterministic=True)[0], env)
    assert list(read_record(tmp_path / "run.json")["references"]) == ["auction", "optimum"]


def test_slots_and_a_users_drops(tmp_path):
    def loudest(rows):
        return rows[:, :4].argmax(1)

    interface = {"action_mode": "joint", "observation": "local"}
    score = Validation(DELAYED, tmp_path / "slots", 3, {"num_slots": 2}).record(Entry(loudest, **interface), 0)
    assert score == by_hand(loudest, gym.make(DELAYED, num_slots=2, **interface))
    cells = [sample(2, 3, seed) for seed in seeds.VALIDATION[:3]]
    score = Validation("D2DAuction-v0", tmp_path / "own", settings={"cells": cells}).record(highest_bid, 0)
    assert score == by_hand(highest_bid, gym.make(SMALL, num_channels=2, num_pairs=3))


def test_the_random_numbers_of_the_training_are_left_alone(tmp_path):
    def draws(between):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        between()
        return random.random(), np.random.random(), torch.rand(1).item()

    def noisy(observation):
        return (random.randrange(8) + np.random.randint(8) + torch.randint(8, ()).item()) % 8

    assert draws(lambda: Validation(SMALL, tmp_path, 3).record(noisy, 0)) == draws(lambda: None)


def test_a_run_is_resumed_but_never_written_over(tmp_path):
    validation, rival = Validation(SMALL, tmp_path, 3), Validation(SMALL, tmp_path, 3)
    low = [validation.record(first_channel, steps) for steps in (10, 20, 30)][-1]
    with pytest.raises(ValueError, match="steps must be at least the last point's 30, got 29"):
        validation.record(first_channel, 29)
    for other in rival, Validation(SMALL, tmp_path, 3):
        with pytest.raises(ValueError, match="holds a run already"):
            other.record(highest_bid, 10)
    with pytest.raises(ValueError, match="holds a run with validation_cells=3, not 4"):
        Validation(SMALL, tmp_path, 4)
    with pytest.raises(TypeError, match="A policy must be"):
        Validation(SMALL, tmp_path, 3).record(7, 20)
    assert curve(tmp_path) == [(10, low), (20, low), (30, low)]
    high = Validation(SMALL, tmp_path, 3).record(highest_bid, 20)
    assert curve(tmp_path) == [(10, low), (20, high)]


def test_the_untrained_point_does_not_flatten_the_figure(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(charts, "save_panels", lambda panels, stem, notes: drawn.append((panels[0], notes)))
    for name, start in ("bad", first_channel), ("good", highest_bid):
        validation = Validation(SMALL, tmp_path / name, 3)
        validation.record(start, 0)
        validation.record(highest_bid, 1)
        plot_learning_curves(tmp_path / name, tmp_path / name / "curve")
    (cut, [note]), (whole, no_notes) = drawn
    (_, untrained), (_, trained) = curve(tmp_path / "bad")
    assert untrained < 0.99 * trained < cut.floor < trained
    assert f"{untrained:.5g}" in note
    assert str(untrained) in (tmp_path / "bad" / "curve.csv").read_text("utf-8")
    assert (whole.floor, no_notes) == (-np.inf, [])
    plot_learning_curves([tmp_path / "bad", tmp_path / "good"], tmp_path / "both")
    assert [line.label for line in drawn[-1][0].curves] == [str(tmp_path / "bad"), str(tmp_path / "good")]
