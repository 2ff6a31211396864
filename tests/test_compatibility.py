"""What users stored, or came to rely on, with a release. Commit 6c40fed wrote `data/v1`, and dc9c899 `data/v2`."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pytest

import d2d_agents
from d2d_baselines import BASELINES, greedy
from d2d_bench import EVALUATION_SEEDS, evaluate, load_report, save_report
from d2d_bench.evaluation.optima import stored_optima
from d2d_bench.evaluation.suite import Suite
from d2d_gym import SLOT_ENV_IDS, load_cells, load_traces, solve
from d2d_gym.toolkit import BLOCKS
from tests.helpers import DATA, SMALL, sample

V1, V2 = DATA / "v1", DATA / "v2"
CHOICES = json.loads((V1 / "choices.json").read_text())
with np.load(V1 / "trajectories.npz") as first, np.load(V2 / "trajectories.npz") as second:
    TRAJECTORIES = {**first, **second}


@pytest.mark.parametrize("case", sorted({key.rpartition(" ")[0] for key in TRAJECTORIES}))
def test_the_released_ids_play_as_they_did(case):
    env_id, action_mode, observation = case.split()
    short = {"num_slots": 4} if env_id in SLOT_ENV_IDS else {}
    env = gym.make(env_id, action_mode=action_mode, observation=observation, **short)
    seen, info = env.reset(seed=7)
    steps = [(seen, 0.0, False, False, info), *map(env.step, TRAJECTORIES[f"{case} actions"])]
    for (seen, reward, _, _, info), pinned in zip(steps, TRAJECTORIES[f"{case} steps"], strict=True):
        flat = gym.spaces.flatten(env.observation_space, seen).astype(float)
        assert [reward, info["total_utility"]] == pytest.approx(pinned[:2], rel=1e-9, abs=1e-9)
        assert [flat.sum(), flat @ np.cos(np.arange(flat.size))] == pytest.approx(pinned[2:], abs=1e-5)


@pytest.mark.parametrize("name", CHOICES["baselines"])
def test_the_baselines_choose_as_they_did(name):
    assert [BASELINES[name](sample(10, 20, seed)).tolist() for seed in range(5)] == CHOICES["baselines"][name]


def test_cells():
    (cell,) = load_cells(V1 / "cells.npz")
    assert cell.config == sample(3, 2).config
    np.testing.assert_allclose(cell.pair_to_pair, sample(3, 2).pair_to_pair, rtol=1e-12)
    np.testing.assert_allclose(cell.positions.receivers, sample(3, 2).positions.receivers, rtol=1e-12)


def test_cells_and_traces_with_caps():
    rules = {"fading": "per_channel", "objective": "sum_rate", "power_caps_w": (0.01, 0)}
    cells, (trace,) = load_cells(V2 / "cells.npz"), load_traces(V2 / "traces.npz")
    assert {each.config for each in (*cells, trace)} == {sample(3, 2, **rules).config}
    with np.load(V2 / "cells.npz") as of_cells, np.load(V2 / "traces.npz") as of_trace:
        for name in BLOCKS:
            np.testing.assert_array_equal([getattr(cell, name) for cell in cells], of_cells[name])
            np.testing.assert_array_equal([getattr(cell, name) for cell in trace.cells], of_trace[f"0/cells/{name}"])
            np.testing.assert_array_equal([getattr(cell, name) for cell in trace.means], of_trace[f"0/means/{name}"])
        np.testing.assert_array_equal(trace.charge, of_trace["0/cells/charge"])
        np.testing.assert_array_equal(np.concatenate(cells[1].positions), of_cells["positions"][1])


def test_a_stored_spec():
    spec = gym.envs.registration.EnvSpec.from_json((V2 / "spec.json").read_text())
    np.testing.assert_array_equal(gym.make(spec).reset(seed=0)[0], gym.make(spec.id).reset(seed=0)[0])
    assert gym.make_vec(spec, 2).config == gym.make_vec(spec.id, 2).config


def test_results(tmp_path):
    report, cells = load_report(V1 / "results.json"), [sample(8, 6, seed) for seed in EVALUATION_SEEDS[:2]]
    expected = np.mean([solve(cell, greedy(cell)).total_utility for cell in cells])
    assert report["greedy"].total_utility.value == pytest.approx(expected)
    save_report(report, tmp_path)
    assert str(load_report(tmp_path)) == str(report)


def test_optima():
    suite = Suite.of(SMALL, 3)
    old, shipped = stored_optima(suite, V1 / "optima"), stored_optima(suite)
    assert [record["assignment"] for record in old] == [record["assignment"] for record in shipped]


@pytest.mark.parametrize("name", ["agent.safetensors", "equivariant.zip"])
def test_agents_choose_as_they_did(name):
    report = evaluate({"old": V1 / name}, cells=[sample(8, 6, seed) for seed in range(5)])
    assert report.runs["old"][0].per_cell["assignment"] == CHOICES[name]


def test_the_first_releases_shipped_weights_keep_a_name():
    agent = d2d_agents.load(f"{SMALL}/imitation")
    assert [agent.assign(sample(8, 6, seed)).tolist() for seed in range(5)] == CHOICES["agent.safetensors"]


def test_an_interrupted_training_run_goes_on(tmp_path):
    folder, seen = shutil.copytree(V1 / "training", tmp_path / "run"), []
    size = {"num_channels": 3, "num_pairs": 2}
    best = d2d_agents.train(SMALL, folder, steps=1000, validation_cells=2, settings=size, on_progress=seen.append)
    assert [progress.steps for progress in seen] == [512, 1000]
    assert d2d_agents.load(best).assign(sample(3, 2)).shape == (2,)
