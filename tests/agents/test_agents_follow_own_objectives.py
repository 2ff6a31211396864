"""Agents train and play under a user's objective, given as a setting or as part of a user's id."""

import math
import shlex
import sys

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

import d2d_gym
from d2d_agents import load, train
from d2d_agents.toolkit import read_record
from d2d_baselines.toolkit import CannotPlayError, task_of
from d2d_bench.cli import app
from d2d_gym.objectives import LogRate
from d2d_gym.support import seeds
from d2d_gym.toolkit import IDS
from tests.helpers import BATTERY, DELAYED, SMALL

LINKS = "D2DLinks-v0"
SIZE = {"num_channels": 2, "num_pairs": 3}
TINY = SIZE | {"num_slots": 4}
BRIEF = {"steps": 1, "validation_cells": 1}
MODULE = """
import math
import d2d_gym

def fair(ue):
    return math.log(ue.rate + {floor})

d2d_gym.register("Mine-v0", "D2DDelayed-v0", num_channels=2, num_pairs=3, num_slots=4, objective=fair)
"""


def priced(ue):
    return math.log(ue.rate + 0.5) - 3 * ue.power_w


def twice_the_rate(ue):
    return 2 * ue.rate


@pytest.fixture
def write_module(monkeypatch, tmp_path):
    def write(floor):
        sys.modules.pop("my_goal", None)
        (tmp_path / "my_goal.py").write_text(MODULE.format(floor=floor))

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield write
    for known, name in (sys.modules, "my_goal"), (IDS, "Mine-v0"), (gym.registry, "Mine-v0"):
        known.pop(name, None)


@pytest.mark.parametrize(
    ("env_id", "recipe"),
    [(SMALL, "imitation"), (SMALL, "ppo"), (BATTERY, "prices"), (DELAYED, "forecast"), (BATTERY, "local")],
)
def test_a_run_is_validated_on_the_function(env_id, recipe, tmp_path):
    settings = (SIZE if env_id == SMALL else TINY | {"charge_range": (9, 9), "switch_cost": 0}) | {"objective": priced}
    agent = load(train(env_id, tmp_path, recipe=recipe, settings=settings, **BRIEF))
    assert all(weights.isfinite().all() for weights in agent.network.state_dict().values())
    env = gym.make(env_id, **settings, **agent.env_settings)
    agent = agent.for_env(env)
    observation, total, ended = env.reset(seed=seeds.VALIDATION[0])[0], 0.0, False
    while not ended:
        observation, _, ended, _, _ = env.step(agent.predict(observation)[0])
        if ended or env_id != SMALL:
            outcome = env.unwrapped.outcome()
            total += np.sum(np.log(outcome.rate + 0.5) - 3 * outcome.power_w)
    assert read_record(tmp_path / "run.json")["best"]["objective"] == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("recipe", ["prices", "forecast", "central_ppo", "local"])
def test_recipes_that_see_single_slots_refuse_an_objective_over_the_episode(recipe, tmp_path):
    settings = TINY | {"objective": LogRate(), "objective_over": "episode"}
    with pytest.raises(ValueError, match=r"\(objective_over\)\. The recipes 'local_history', .* and 'mlp' do"):
        train(BATTERY, tmp_path / "run", recipe=recipe, settings=settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore:.*Overriding environment")
@pytest.mark.parametrize(
    "where",
    ["--env my_goal:Mine-v0", f"--env {DELAYED} --set objective=my_goal:fair --set num_slots=4 --set num_pairs=3"],
)
def test_only_the_same_function_resumes_a_run_and_its_files_import_nothing(where, write_module, monkeypatch):
    def command(steps):
        words = f"train {where} --recipe local_history --validation-cells 1 --out run --steps {steps}".split()
        monkeypatch.setattr("sys.argv", ["d2d-gym", *words])
        return CliRunner().invoke(app, words)

    write_module(0.5)
    hint = shlex.split(command(1).stdout.splitlines()[-1])
    assert hint[:5] == ["d2d-gym", "evaluate", "run", *where.split()[:2]]
    write_module(0.25)
    assert "objective had other code or values" in str(command(1024).exception)
    write_module(0.5)
    assert command(1024).exit_code == 0
    del sys.modules["my_goal"]
    agent = load("run/best.safetensors")
    assert agent.info["steps"] == 1024
    assert "my_goal" not in sys.modules
    env = gym.make(DELAYED, num_channels=agent.config.num_channels, **agent.env_settings)
    assert env.action_space.contains(agent.predict(env.reset(seed=0)[0])[0])


@pytest.mark.filterwarnings("ignore:.*Overriding environment")
def test_an_id_that_is_registered_anew_does_not_resume_its_run(write_module):
    d2d_gym.register("Mine-v0", DELAYED, **TINY)
    assert load(train("Mine-v0", "run", **BRIEF)).KIND == "forecast"
    d2d_gym.register("Mine-v0", DELAYED, **TINY, switch_cost=0.5)
    with pytest.raises(ValueError, match="holds a run with id_settings="):
        train("Mine-v0", "run", **BRIEF)


def test_the_network_for_links_takes_any_function_that_is_the_sum_rate():
    agent, cell = load(LINKS), task_of(LINKS).case(0)
    assert np.array_equal(agent.assign(cell.replace(objective=twice_the_rate)), agent.assign(cell))
    with pytest.raises(ValueError, match="the sum rate as its objective"):
        agent.assign(cell.replace(objective=priced))


def test_agents_say_why_they_cannot_play_over_the_episode():
    settings = {"objective": LogRate(), "objective_over": "episode", "action_mode": "joint", "observation": "csi"}
    env = gym.make(DELAYED, **settings)
    observation = env.reset(seed=0)[0]
    with pytest.raises(CannotPlayError, match="learned with objective_over='slot'"):
        load(f"{DELAYED}/local_history").for_env(env)
    with pytest.raises(ValueError, match=r"would ignore objective_over\. Use agent\.schedule"):
        load(DELAYED).for_env(env).predict(observation)
    assert env.action_space.contains(load(DELAYED).schedule(env.unwrapped.view))
