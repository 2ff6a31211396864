"""`d2d-gym render` over slots."""

import shlex

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from d2d_baselines import Policy
from d2d_bench.cli import main
from d2d_gym import Trace, save_traces
from tests.helpers import BATTERY, sample


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def render(line):
    return main(["render", *shlex.split(line)])


def test_a_film_of_two_policies_has_a_frame_for_each_slot():
    assert render(f"auction local_rule --env {BATTERY} --set num_slots=2 --set num_pairs=3") == 0
    with Image.open("slots.gif") as film:
        assert (film.size, film.n_frames) == ((960, 960), 2)


def test_the_command_draws_what_the_env_shows(monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "d2d_gym.rendering.picture.render", lambda scenes, *_, **__: drawn.append(scenes) or np.zeros((1, 1, 3), "u1")
    )
    assert render(f"priced --env {BATTERY} --seed 7 --set num_slots=4 --set switch_cost=0.2 --out end.png") == 0
    env = gym.make(BATTERY, action_mode="joint", num_slots=4, switch_cost=0.2, render_mode="rgb_array")
    env.reset(seed=7)
    policy = Policy("priced", env)
    for _ in range(4):
        env.step(policy())
    env.render()
    (found,), (wanted,) = (scenes.values() for scenes in drawn)
    np.testing.assert_equal(found, wanted)


def test_the_seed_picks_one_of_a_users_traces(capsys):
    save_traces("own.npz", [Trace.from_cells([sample(2, 3, seed) for seed in range(count)]) for count in (3, 1)])
    assert render(f"--env {BATTERY} --traces own.npz --seed 2") == 2
    assert "--seed" in capsys.readouterr().err
    assert render(f"--env {BATTERY} --traces own.npz --seed 1") == 0
    with Image.open("slots.gif") as film:
        assert film.n_frames == 1
