"""Which recipe an id and a name lead to, and what the files of a run may do."""

import dataclasses
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest

from d2d_agents import catalogue, load, train
from d2d_agents.slots.direct.recipes import LocalPPO
from d2d_agents.toolkit import fingerprint, read_record
from d2d_agents.training.description import described
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import task_of
from d2d_gym import Cell, Dynamics, Trace
from d2d_gym.toolkit import BLOCKS, IDS, EnvId, slot_settings_of
from tests.helpers import BATTERY, DATA, DELAYED, V2X

TINY = {"num_channels": 2, "num_pairs": 3, "num_slots": 4}
SCENARIO = """
from d2d_gym import Trace

def draw(config, dynamics, rng):
    return Trace.sample(config.replace(scenario=None), dynamics, int(rng.integers(1000)))
"""


def interrupt(progress):
    if progress.steps:
        raise KeyboardInterrupt


def plan_of(monkeypatch, env_id, **keywords):
    monkeypatch.setattr(catalogue, "run", lambda kind, plan, *_: (plan.recipe, plan.steps))
    return train(env_id, **keywords)


@pytest.mark.parametrize(
    ("env_id", "keywords", "wanted"),
    [
        ("D2DUrban-v0", {}, ("imitation", 100_000)),
        ("D2DUrban-v0", {"recipe": "ppo"}, ("equivariant_ppo", 60_000)),
        ("D2DUrban-v0", {"recipe": "mlp"}, ("mlp", 2_000_000)),
        ("D2DGaussian-v0", {}, ("links", 75_000)),
        (BATTERY, {}, ("prices", 160_000)),
        (BATTERY, {"recipe": "local"}, ("local", 1_000_000)),
        (BATTERY, {"recipe": "local", "settings": {"payload_bits": 1000}}, ("local_history", 2_500_000)),
        (DELAYED, {}, ("forecast", 60_000)),
        (DELAYED, {"recipe": "mlp"}, ("mlp", 1_000_000)),
        (DELAYED, {"recipe": "local_history"}, ("local_history", 1_500_000)),
        (V2X, {}, ("local_history", 9_000_000)),
        (V2X, {"recipe": "local"}, ("local_history", 9_000_000)),
    ],
)
def test_names_and_defaults_mean_what_they_did(env_id, keywords, wanted, monkeypatch):
    assert plan_of(monkeypatch, env_id, **keywords) == wanted


def test_a_new_slotted_entry_trains(monkeypatch, tmp_path):
    spec = dataclasses.replace(gym.spec(DELAYED), id="New-v0", kwargs=TINY)
    monkeypatch.setitem(gym.registry, "New-v0", spec)
    monkeypatch.setitem(IDS, "New-v0", EnvId(TINY, slotted=True))
    assert load(train("New-v0", tmp_path, steps=1, validation_cells=1)).dynamics.num_slots == 4
    assert plan_of(monkeypatch, "New-v0") == ("local_history", 1_500_000)


def test_a_derived_entry_keeps_the_recipe_and_the_agents(monkeypatch):
    monkeypatch.setitem(gym.registry, "Mine-v0", dataclasses.replace(gym.spec(DELAYED), id="Mine-v0", kwargs=TINY))
    monkeypatch.setitem(IDS, "Mine-v0", dataclasses.replace(IDS[DELAYED], settings=TINY))
    assert plan_of(monkeypatch, "Mine-v0") == ("forecast", 60_000)
    assert fingerprint(load("Mine-v0/local")) == fingerprint(load(f"{DELAYED}/local"))


def test_an_interrupted_local_run_of_version_2_ends_as_it_would_have(tmp_path):
    folder, seen = shutil.copytree(DATA / "v2" / "training-local", tmp_path / "run"), []
    best = train(
        BATTERY, folder, recipe="local", steps=4800, validation_cells=2, settings=TINY, on_progress=seen.append
    )
    assert [progress.steps for progress in seen] == [2400, 4800]
    assert load(best).KIND == "local"
    assert read_record(folder / "run.json")["curve"][-1]["objective"] == pytest.approx(78.174, rel=1e-3)


@pytest.mark.parametrize("out", [None, "mine"])
def test_a_run_that_began_when_local_meant_local_history_goes_on(out, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    folder, seen = out or f"runs/{BATTERY}-local-0", []
    keywords = {"steps": 1024, "validation_cells": 1, "settings": TINY}
    with pytest.raises(KeyboardInterrupt):
        train(BATTERY, folder, recipe="local_history", **keywords, on_progress=interrupt)
    best = train(BATTERY, out, recipe="local", **keywords, on_progress=lambda progress: seen.append(progress.steps))
    assert (seen, best.parent.as_posix(), load(best).KIND) == ([512, 1024], folder, "local_history")


def test_the_local_recipe_learns_from_traces_with_no_means_and_no_cellular_ues():
    config, _ = slot_settings_of(DELAYED, **TINY, cellular_ues=False)
    traces = [Trace.from_cells(Trace.sample(config, Dynamics(num_slots=4), seed).cells) for seed in range(3)]
    task = task_of(DELAYED, {"cellular_ues": False}, traces=traces)
    recipe = LocalPPO(RunPlan(task, "local", 10_000, 0, 1), "cpu")
    recipe.learn()
    assert 0 < recipe.policy().network.head.weight.abs().sum() < float("inf")


@pytest.mark.parametrize("recipe", ["prices", "forecast", "local_history"])
def test_the_files_of_a_run_under_a_users_scenario_import_nothing(recipe, monkeypatch, tmp_path):
    (tmp_path / "my_scenario.py").write_text(SCENARIO)
    monkeypatch.syspath_prepend(tmp_path)
    settings = TINY | {"scenario": "my_scenario:draw"}
    best = train(BATTERY, tmp_path / "run", recipe=recipe, steps=1, validation_cells=1, settings=settings)
    del sys.modules["my_scenario"]
    assert read_record(best.with_name("run.json"))["plan"]["settings"] == settings
    agent = load(best)
    assert "my_scenario" not in sys.modules
    env = gym.make(BATTERY, **TINY, **agent.env_settings)
    assert env.action_space.contains(agent.predict(env.reset(seed=0)[0])[0])


def even_gains(config, rng):
    gains = np.ones(2), np.ones((2, 3)), np.ones(3), np.ones((3, 3))
    return Cell.from_gains(**dict(zip(BLOCKS, gains, strict=True)), config=config)


def test_later_settings_change_no_checksum_of_version_0_2():
    """With other checksums, its runs under a user's scenario and its evaluations of agents could not go on."""
    settings = {"num_channels": 2, "num_pairs": 3, "scenario": even_gains}
    plan, changed = (
        RunPlan(task_of("D2DAuction-v0", settings | more), "mlp", 1, 0, 1) for more in ({}, {"cellular_power_w": 0.1})
    )
    assert described(plan)["cells"] == 2552300485 != described(changed)["cells"]
    assert described(plan).keys() == {"env_id", "recipe", "steps", "seed", "validation_cells", "settings", "cells"}
    assert fingerprint(load(V2X)).hex().startswith("5f9e503d5c17d879")
